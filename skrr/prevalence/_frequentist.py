"""The method of moments and maximum likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skrr._likelihoods.shares import RootShares
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import climb
from skrr._typing import Array
from skrr.prevalence._intervals import share_intervals
from skrr.prevalence._result import PrevalenceResult
from skrr.prevalence._sample import Mix, Sample, ml_covariance, moment_covariance, simplex_inverse


def moments(sample: Sample, classes: Array) -> PrevalenceResult:
    """Average the unbiased indicators of the classes. The result can leave [0, 1]."""
    influence = sample.rows.indicators(sample.answers) / sample.weights.sum()
    estimate = influence @ sample.weights
    implied = moment_covariance(sample.mix, estimate)
    covariance_at: Any = moment_covariance
    if implied is None or np.linalg.eigvalsh(implied)[0] < -1e-9 * np.abs(implied).max():
        # The device's moments are unknown or impossible: the answers' own spread must serve.
        implied, covariance_at = sample.spread(influence), _no_covariance
    return _result(
        "moments", sample, classes, estimate, estimate, influence, implied, covariance_at
    )


def maximum_likelihood(sample: Sample, classes: Array) -> PrevalenceResult:
    """Maximise the likelihood over the simplex."""
    estimate = ml_shares(sample)
    _, score, information = RootShares(*sample.tallied()).in_shares(estimate)
    if sample.rows.n_answers is None and estimate.all():
        implied = simplex_inverse(information)
    else:
        implied = ml_covariance(sample.mix, estimate)
    # Shares that are held at zero bias the others. One scoring step, free of that bound, does not.
    centre = estimate if estimate.all() else estimate + implied @ (score - sample.weights.sum())
    influence = np.zeros(0) if sample.is_simple else ml_influence(sample, estimate, implied)
    return _result("ml", sample, classes, estimate, centre, influence, implied, ml_covariance)


def ml_influence(sample: Sample, shares: Array, covariance: Array) -> Array:
    """Return each row's influence on the maximum-likelihood shares, shape (K, n)."""
    likelihood = sample.rows.likelihood(sample.answers)
    return covariance @ (likelihood / (shares @ likelihood))


def ml_shares(sample: Sample) -> Array:
    """Return the maximum-likelihood shares."""
    size, objective = sample.n_classes, RootShares(*sample.tallied())
    if len(sample.mix) == 1 and sample.rows.answers_are_labels:
        frequencies = np.bincount(sample.answers, sample.weights, size) / objective.total
        shares = np.linalg.solve(sample.mix[0][0]._table().T, frequencies)
        if shares.min() > -1e-12:  # then they reproduce the answers exactly
            return np.maximum(shares, 0) / np.maximum(shares, 0).sum()
    roots = climb(objective, Coordinates.whiten(np.eye(size)), np.full(size, size**-0.5)).params
    shares = np.where(roots**2 < 1e-12, 0, roots**2)
    return shares / shares.sum()


def _no_covariance(mix: Mix, shares: Array) -> None:
    return None


def _result(
    method: str,
    sample: Sample,
    classes: Array,
    estimate: Array,
    centre: Array,
    influence: Array,
    implied: Array,
    covariance_at: Callable[[Mix, Array], Array | None],
) -> PrevalenceResult:
    covariance = implied if sample.is_simple else sample.spread(influence)
    effects = sample.design_effects(influence, implied)
    intervals = partial(
        share_intervals,
        estimate,
        centre,
        sample.mix,
        covariance_at,
        np.diag(implied),
        effects,
        sample.df,
    )
    n = float(sample.weights.sum())
    return PrevalenceResult(classes, estimate, covariance, method, n, intervals)
