"""Posteriors of the shares under a Dirichlet prior, which may be estimated across strata.

The posterior is integrated by importance sampling in log ratios, from a t distribution that is
fitted to it. The points are a fixed Sobol sequence, so results need no seed.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from skrr._likelihoods.shares import LogRatioPosterior, log_shares
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import ROUGH, climb
from skrr._typing import Array
from skrr._warnings import ApproximationWarning, warn
from skrr.prevalence._frequentist import design_effects, maximum_likelihood
from skrr.prevalence._result import PrevalenceResult
from skrr.prevalence._sample import Sample, ml_covariance

_DEGREES = 5
_LEVELS = special.ndtr(np.linspace(-4, 4, 801))


class _Draws(NamedTuple):
    logs: Array  # log shares, shape (points, K)
    log_weights: Array  # normalised


def bayes(sample: Sample, classes: Array, prior: Array, method: str = "bayes") -> PrevalenceResult:
    """Return the posterior's mean, covariance and equal-tailed intervals."""
    draws = _draw(LogRatioPosterior(*_evidence(sample), prior), 2 ** min(10 + len(prior), 15))
    shares, weights = np.exp(draws.logs), np.exp(draws.log_weights)
    if 1 / (weights @ weights) < 400:
        warn(
            f"The posterior of {len(prior)} classes rests on {1 / (weights @ weights):.0f} "
            'effective points, so it is rough. Merge classes, or use method="ml".',
            ApproximationWarning,
        )
    quantiles = []
    for share in shares.T:
        order = np.argsort(share)
        below = np.cumsum(weights[order]) - weights[order] / 2
        quantiles.append(np.interp(_LEVELS, below, share[order]))
    covariance, n = np.cov(shares.T, aweights=weights, bias=True), float(sample.weights.sum())
    intervals = partial(_credible_intervals, np.array(quantiles))
    return PrevalenceResult(classes, weights @ shares, covariance, method, n, intervals, prior)


def estimate_prior(strata: Sequence[Sample], pooled: PrevalenceResult) -> Array:
    """Return the Dirichlet prior under which the strata's answers are most likely.

    It is not allowed to be surer of the shares than all the answers together are.
    """
    size = len(pooled.estimate)
    mean = (pooled.n * pooled.estimate + 0.5) / (pooled.n + size / 2)
    most = min(float(mean @ (1 - mean) / max(np.trace(pooled.covariance), 1e-300)), pooled.n)
    evidence = [_evidence(stratum) for stratum in strata]
    prior = mean * min(2 * size, most)
    for _ in range(30):
        draws = [
            _draw(LogRatioPosterior(*data, prior), 2 ** min(7 + size, 12)) for data in evidence
        ]
        stacked = _Draws(*map(np.array, zip(*draws, strict=True)))
        before, prior = prior, _improve_prior(prior, stacked)
        prior = np.maximum(prior * min(1, most / prior.sum()), 0.02)
        if np.abs(np.log(prior / before)).max() < 0.01:
            break
    return prior


def _improve_prior(prior: Array, draws: _Draws) -> Array:
    """Maximise the marginal likelihood nearby, by reweighting each stratum's draws."""

    def loss(log_prior: Array) -> tuple[float, Array]:
        new = np.exp(log_prior)
        tilted = draws.log_weights + draws.logs @ (new - prior)
        totals = special.logsumexp(tilted, axis=1, keepdims=True)
        means = np.einsum("sp,spk->k", np.exp(tilted - totals), draws.logs) / len(totals)
        value = totals.mean() - special.gammaln(new).sum() + special.gammaln(new.sum())
        slope = means - special.digamma(new) + special.digamma(new.sum())
        return -value * len(totals), -slope * new * len(totals)

    bounds = [(value - 1, value + 1) for value in np.log(prior)]
    options = {"ftol": 1e-14}
    return np.exp(
        optimize.minimize(loss, np.log(prior), jac=True, bounds=bounds, options=options).x
    )


def _evidence(sample: Sample) -> tuple[Array, Array]:
    """Return the tallied answers, counted down to their effective number."""
    likelihood, weights = sample.tallied()
    if sample.is_simple:
        return likelihood, weights
    fit = maximum_likelihood(sample, np.arange(sample.n_classes))
    effects = design_effects(sample, fit.covariance, ml_covariance(sample.mix, fit.estimate))
    return likelihood, weights / effects.mean()


def _draw(posterior: LogRatioPosterior, n_points: int) -> _Draws:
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
    return _Draws(logs, log_weights)


@lru_cache(maxsize=8)
def _standard_points(size: int, n_points: int) -> tuple[Array, Array]:
    """Return evenly spread points of a product of t distributions, and their log density."""
    uniforms = stats.qmc.Sobol(size, scramble=False).random(n_points) + 0.5 / n_points
    points = stats.t.ppf(uniforms, _DEGREES)
    return points, stats.t.logpdf(points, _DEGREES).sum(axis=1)


def _credible_intervals(quantiles: Array, confidence_level: float) -> Array:
    tails = [(1 - confidence_level) / 2, (1 + confidence_level) / 2]
    return np.array([np.interp(tails, _LEVELS, row) for row in quantiles])
