"""Confidence intervals for shares that keep their coverage near 0 and 1.

Where one answer's chance depends on one class's share alone, the count of that answer is binomial
and Clopper and Pearson's interval carries over. Otherwise a score test is inverted: the variance
is that at the share under test. Both start from an unbiased estimate moved into [0, 1], so that
neither can shrink to a point. Weights and clusters reduce the sample size, as Korn and Graubard do.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from skrr._results import normal_quantile
from skrr._typing import Array
from skrr.prevalence._sample import Mix


def share_intervals(
    estimate: Array,
    centre: Array,
    mix: Mix,
    covariance_at: Callable[[Mix, Array], Array | None],
    variances: Array,
    design_effects: Array,
    df: float,
    confidence_level: float,
) -> Array:
    """Return limits of shape (K, 2). `variances` serves where the designs imply none."""
    centre, z = np.clip(centre, 0, 1), normal_quantile(confidence_level)
    design_effects = design_effects * df_effect(df, confidence_level)
    limits = np.empty((len(centre), 2))
    for k, share in enumerate(centre):
        line = _answer_line(mix, k)
        if line is not None:
            limits[k] = _binomial(share, *line, mix[0][1] / design_effects[k], confidence_level)
            continue

        def variance(tested: float, k: int = k) -> float:
            others = np.where(np.arange(len(centre)) == k, 0, centre + 1e-9)
            shares = others * (1 - tested) / others.sum()
            shares[k] = tested
            covariance = covariance_at(mix, shares)
            return design_effects[k] * (variances[k] if covariance is None else covariance[k, k])

        limits[k] = [_score_limit(share, end, z, variance) for end in (0.0, 1.0)]
    return np.column_stack([np.minimum(limits[:, 0], estimate), np.maximum(limits[:, 1], estimate)])


def df_effect(df: float, confidence_level: float) -> float:
    """Return the factor on a variance that turns a normal interval into a t interval."""
    if np.isinf(df):
        return 1.0
    return (
        float(stats.t.ppf((1 + confidence_level) / 2, df) / normal_quantile(confidence_level)) ** 2
    )


def _answer_line(mix: Mix, k: int) -> tuple[float, float] | None:
    """Return c and d if ``P(answer k) = c + d * share k`` for all rows."""
    design = mix[0][0]
    if len(mix) > 1 or design._n_answers != design._n_classes:
        return None
    chances = design._table()[:, k]
    others = np.delete(chances, k)
    return (others[0], chances[k] - others[0]) if np.ptp(others) < 1e-12 else None


def _binomial(share: float, c: float, d: float, n: float, confidence_level: float) -> Array:
    count, tail = n * np.clip(c + d * share, 0, 1), (1 - confidence_level) / 2
    lower = stats.beta.ppf(tail, count, n - count + 1) if count > 1e-9 else 0.0
    upper = stats.beta.isf(tail, count + 1, n - count) if n - count > 1e-9 else 1.0
    return np.sort((np.array([lower, upper]) - c) / d)


def _score_limit(share: float, end: float, z: float, variance: Callable[[float], float]) -> float:
    def excess(tested: float) -> float:
        return (tested - share) ** 2 - z**2 * max(variance(tested), 0)

    near = share + 1e-9 * (end - share)
    if share == end or excess(end) <= 0:
        return end
    return share if excess(near) >= 0 else optimize.brentq(excess, near, end, xtol=1e-10)
