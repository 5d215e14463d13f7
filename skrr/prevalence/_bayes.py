"""Posteriors of the shares under a Dirichlet prior.

The posterior is integrated by importance sampling in log ratios, from a t distribution that is
fitted to it. The points are a fixed Sobol sequence, so results need no seed.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from skrr._checks import listing
from skrr._likelihoods.shares import LogRatioPosterior, log_shares
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import ROUGH, climb
from skrr._typing import Array
from skrr._warnings import ApproximationWarning, warn
from skrr.prevalence._frequentist import ml_influence, ml_shares, moments
from skrr.prevalence._intervals import df_effect
from skrr.prevalence._result import PrevalenceResult
from skrr.prevalence._sample import Sample, ml_covariance

_DEGREES = 5
_LEVELS = special.ndtr(np.linspace(-4, 4, 801))


class Draws(NamedTuple):
    """Weighted points that stand for a posterior."""

    logs: Array  # log shares, shape (points, K)
    log_weights: Array  # normalised


def bayes(sample: Sample, classes: Array, prior: Array) -> PrevalenceResult:
    """Return the posterior's mean, covariance and equal-tailed intervals."""
    draws = draw(LogRatioPosterior(*evidence(sample), prior), 2 ** min(10 + len(prior), 15))
    weights = np.exp(draws.log_weights)
    if 1 / (weights @ weights) < 400:
        warn(
            f"The posterior of {len(prior)} classes rests on {1 / (weights @ weights):.0f} "
            'effective points, so it is rough. Merge classes, or use method="ml".',
            ApproximationWarning,
        )
    return summarize(draws, sample, classes, prior, "bayes", weights @ np.exp(draws.logs))


def summarize(
    draws: Draws, sample: Sample, classes: Array, prior: Array, method: str, estimate: Array
) -> PrevalenceResult:
    """Return an estimate with the draws' spread around it, and their equal-tailed intervals."""
    shares, weights, quantiles = np.exp(draws.logs), np.exp(draws.log_weights), []
    for share in shares.T:
        order = np.argsort(share)
        below = np.cumsum(weights[order]) - weights[order] / 2
        quantiles.append(np.interp(_LEVELS, below, share[order]))
    covariance, n = (
        (shares - estimate).T * weights @ (shares - estimate),
        float(sample.weights.sum()),
    )
    intervals = partial(_credible_intervals, np.array(quantiles))
    return PrevalenceResult(classes, estimate, covariance, method, n, intervals, prior)


def evidence(sample: Sample) -> tuple[Array, Array]:
    """Return the tallied answers, counted down to their effective number."""
    likelihood, weights = sample.tallied()
    if sample.is_simple:
        return likelihood, weights
    shares = ml_shares(sample)
    implied = ml_covariance(sample.mix, shares)
    effects = sample.design_effects(ml_influence(sample, shares, implied), implied)
    return likelihood, weights / (effects.mean() * df_effect(sample.df, 0.95))


def draw(posterior: LogRatioPosterior, n_points: int) -> Draws:
    """Place points where the posterior is, and weight them."""
    size = len(posterior.prior) - 1
    start = np.log(posterior.prior[1:] + 1) - np.log(posterior.prior[0] + 1)
    mode = climb(posterior, Coordinates.whiten(np.eye(size)), start, ROUGH)
    centre = mode.params
    root = mode.axes / np.sqrt(np.maximum(mode.curvatures * posterior.total, 1e-3))
    points, log_density = _standard_points(size, n_points)
    for _ in range(3):
        ratios = centre + points @ root.T
        logs = log_shares(ratios)
        log_weights = special.log_softmax(posterior.values(logs) - log_density)
        weights = np.exp(log_weights)
        if n_points * weights @ weights < 1.3:  # the proposal fits already
            break
        centre = weights @ ratios
        spread = (ratios - centre).T * weights @ (ratios - centre)
        root = np.linalg.cholesky(0.8 * spread + 0.05 * root @ root.T)
    return Draws(logs, log_weights)


@lru_cache(maxsize=8)
def _standard_points(size: int, n_points: int) -> tuple[Array, Array]:
    """Return evenly spread points of a product of t distributions, and their log density."""
    uniforms = stats.qmc.Sobol(size, scramble=False).random(n_points) + 0.5 / n_points
    points = stats.t.ppf(uniforms, _DEGREES)
    return points, stats.t.logpdf(points, _DEGREES).sum(axis=1)


def _credible_intervals(quantiles: Array, confidence_level: float) -> Array:
    tails = [(1 - confidence_level) / 2, (1 + confidence_level) / 2]
    return np.array([np.interp(tails, _LEVELS, row) for row in quantiles])


def warn_of_pull(result: PrevalenceResult, sample: Sample) -> None:
    """Warn where the default prior, which grows with the classes, outweighs a share's answers."""
    plain = moments(sample, result.classes)
    is_clear = np.minimum(plain.estimate, 1 - plain.estimate) > 3 * plain.standard_errors
    pulled = is_clear & (np.abs(result.estimate - plain.estimate) > 0.6 * plain.standard_errors)
    if len(sample.mix) == 1 and sample.rows.answers_are_labels and pulled.any():
        warn(
            f"The default prior, one count for each of {len(pulled)} classes, pulls the share of "
            f"{listing(result.classes[pulled])} well away from what the answers say. Pass the "
            'prior that you mean, or use method="ml".',
            ApproximationWarning,
        )
