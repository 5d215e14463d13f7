"""The method of moments and maximum likelihood."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from skrr._checks import listing
from skrr._likelihoods.shares import RootShares
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import climb
from skrr._typing import Array
from skrr._warnings import DesignWarning, warn
from skrr.prevalence._intervals import share_intervals
from skrr.prevalence._result import PrevalenceResult
from skrr.prevalence._sample import Mix, Sample, ml_covariance, moment_covariance, simplex_inverse


def moments(sample: Sample, classes: Array) -> PrevalenceResult:
    """Average the unbiased indicators of the classes. The result can leave [0, 1]."""
    influence = sample.rows.indicators(sample.answers) / sample.weights.sum()
    estimate = influence @ sample.weights
    implied = moment_covariance(sample.mix, estimate)
    if implied is None or np.linalg.eigvalsh(implied)[0] < -1e-9 * np.abs(implied).max():
        # The device's moments are unknown or impossible: the answers' own spread must serve.
        observed = sample.spread(influence)
        return _result("moments", sample, classes, estimate, observed, observed, _no_covariance)
    covariance = implied if sample.is_simple else sample.spread(influence)
    return _result("moments", sample, classes, estimate, covariance, implied, moment_covariance)


def maximum_likelihood(sample: Sample, classes: Array) -> PrevalenceResult:
    """Maximise the likelihood over the simplex."""
    objective = RootShares(*sample.tallied())
    estimate = _ml_shares(sample, objective)
    if sample.rows.n_answers is None and estimate.all():
        implied = simplex_inverse(objective.in_shares(estimate).information)
    else:
        implied = ml_covariance(sample.mix, estimate)
    covariance = implied
    if not sample.is_simple:
        likelihood = sample.rows.likelihood(sample.answers)
        covariance = sample.spread(implied @ (likelihood / (estimate @ likelihood)))
    return _result("ml", sample, classes, estimate, covariance, implied, ml_covariance)


def design_effects(sample: Sample, covariance: Array, implied: Array) -> Array:
    """Return by how much weights and clusters multiply the variance of each share."""
    if sample.is_simple:
        return np.ones(len(covariance))
    # Where the answers do not vary, they show no effect, and Kish's figure for the weights serves.
    kish = np.mean(sample.weights**2) if sample.sampling else 1.0
    actual, simple = np.diag(covariance), np.diag(implied)
    varies = (simple > 1e-11 / sample.weights.sum()) & (actual > 1e-9 * simple)
    # An effect below 1 is mostly chance, and would shorten intervals just when they are off.
    return np.maximum(np.divide(actual, simple, out=np.full(len(actual), kish), where=varies), 1)


def warn_of_contradiction(sample: Sample, classes: Array, *, bounded: bool) -> None:
    """Warn where an unbiased share lies further below zero than chance explains at 1%."""
    influence = sample.rows.indicators(sample.answers, bounded=bounded) / sample.weights.sum()
    estimate = influence @ sample.weights
    if (estimate > -1e-9).all():
        return
    variances = np.diag(sample.spread(influence))
    if sample.rows.n_answers is not None:  # in a small sample the answers may not vary at all
        feasible = np.maximum(estimate, 0) / np.maximum(estimate, 0).sum()
        variances = np.maximum(variances, np.diag(moment_covariance(sample.mix, feasible)))  # type: ignore[arg-type]
    limit = special.ndtri(0.01 / len(classes)) * np.sqrt(variances) - 1e-9
    if (estimate < limit).any():
        k = np.argmin(estimate - limit)
        warn(
            f"The answers contradict the design: they put the share of {listing([classes[k]])} at "
            f"{estimate[k]:.3f}, further below zero than chance explains. Check the design's "
            "probabilities and which label means yes; or respondents ignored the instructions.",
            DesignWarning,
        )


def _ml_shares(sample: Sample, objective: RootShares) -> Array:
    size = sample.n_classes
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
    covariance: Array,
    implied: Array,
    covariance_at: Callable[[Mix, Array], Array | None],
) -> PrevalenceResult:
    effects = design_effects(sample, covariance, implied)
    intervals = partial(
        share_intervals, estimate, sample.mix, covariance_at, np.diag(covariance), effects
    )
    n = float(sample.weights.sum())
    return PrevalenceResult(classes, estimate, covariance, method, n, intervals)
