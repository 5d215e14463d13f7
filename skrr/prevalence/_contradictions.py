"""Answers that no shares could have produced under their design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from skrr._checks import listing
from skrr._typing import Array
from skrr._warnings import DesignWarning, warn
from skrr.prevalence._sample import Sample, moment_covariance

_LEVEL, _MOST_NAMED = 0.01, 5


def warn_of_contradictions(
    sample: Sample, strata: dict[Any, Sample], classes: Array, *, bounded: bool
) -> None:
    """Check each arm, each stratum and the whole. The checks of the parts share a level of 1%."""
    parts: dict[str, Sample] = {}
    for label, stratum in strata.items():
        name = f"the stratum {listing([label])}"
        parts |= {name: stratum} | dict(_arms(stratum, f" of {name}"))
    parts |= dict(_arms(sample, ""))
    level = _LEVEL / len(classes)
    found = [
        f"in {name} they put {claim}"
        for name, part in parts.items()
        if (claim := _contradiction(part, classes, level / len(parts), bounded))
    ]
    if not found and (claim := _contradiction(sample, classes, level, bounded)):
        found = [f"they put {claim}"]
    if found:
        more = f"; and likewise in {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
        warn(
            f"The answers contradict the design: {'; '.join(found[:_MOST_NAMED])}{more}. That is "
            "further below zero than chance explains. Check the design's probabilities and which "
            "label means yes; or respondents ignored the instructions.",
            DesignWarning,
        )


def _arms(sample: Sample, suffix: str) -> Iterator[tuple[str, Sample]]:
    """Yield the rows of each design, if there are several, and enough rows to show anything."""
    counts = np.bincount(sample.arms, np.maximum(sample.weights, 1) if sample.is_simple else None)
    for arm in np.flatnonzero(counts >= 5) if np.count_nonzero(counts) > 1 else ():
        rows = np.flatnonzero(sample.arms == arm)
        yield f"the arm {sample.designs[arm]}{suffix}", sample.take(rows).in_use()


def _contradiction(sample: Sample, classes: Array, level: float, bounded: bool) -> str:
    """Name a share whose unbiased estimate lies further below zero than chance explains."""
    influence = sample.rows.indicators(sample.answers, bounded=bounded) / sample.weights.sum()
    estimate = influence @ sample.weights
    if (estimate > -1e-9).all():
        return ""
    variances = np.diag(sample.spread(influence))
    if sample.rows.n_answers is not None:  # in a small sample the answers may not vary at all
        implied = moment_covariance(
            sample.mix, np.maximum(estimate, 0) / np.maximum(estimate, 0).sum()
        )
        assert implied is not None
        variances = np.maximum(variances, np.diag(implied) * sample.weighting_effect)
    limit = special.stdtrit(min(sample.df, 1e9), level) * np.sqrt(variances) - 1e-9
    k = np.argmin(estimate - limit)
    return f"the share of {listing([classes[k]])} at {estimate[k]:.3f}" * bool(
        estimate[k] < limit[k]
    )
