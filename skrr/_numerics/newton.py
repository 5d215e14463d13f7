"""The one solver: Newton's method with capped, halved steps and one rule for convergence.

A point is a maximum when the remaining step is negligible and the information is well above
zero in every direction. It is a runaway when nothing is left to gain although some direction
has no information: there the likelihood is flat, or creeps towards a supremum at infinity.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrr._numerics.coordinates import Coordinates
from skrr._typing import Array

MAX_ITERATIONS = 150
# Information this small, for the whole sample, is a standard error of 1,000 on the link scale.
NO_INFORMATION = 1e-6
# The error that may remain, on the link scale. Where passes are dear, it may be a thousandth of
# a standard error; and a starting point needs still less.
_TIGHT, LOOSE, ROUGH = 1e-9, 3e-6, 3e-3
MANY_ROWS = 30_000
_GAIN_TOLERANCE = 1e-7
_FIRST_CAP = 4.0
_MAX_HALVINGS = 25


class Evaluation(NamedTuple):
    """An objective's value, its gradient, and minus its Hessian."""

    value: float
    score: Array
    information: Array


class Objective(ABC):
    """A sum over weighted rows, to be maximised."""

    #: The sum of the weights, and the number of rows.
    total: float
    n_rows: int
    #: Whether there can be only one maximum.
    concave = False
    #: By how much the value may disagree with its gradient, relative to its size.
    noise = 1e-13
    #: The least error that its derivatives allow, on the link scale.
    tolerance = 0.0
    #: A step that gains less than this ends the climb, since its derivatives allow no better.
    enough_gain = 0.0
    #: Whether it has done all the work that it may.
    is_exhausted = False

    @abstractmethod
    def evaluate(self, params: Array) -> Evaluation:
        """Return the value and derivatives. Impossible parameters may give NaN or -inf."""

    def trial(self, params: Array, at_least: float) -> Evaluation:
        """Evaluate, but feel free to skimp on the information if the value is below `at_least`."""
        return self.evaluate(params)

    def slope(self, params: Array) -> tuple[float, Array] | None:
        """Return the value and the score alone, if that is much cheaper than an evaluation."""
        return None

    def reach(self, step: Array, enough: float) -> float:
        """Return how far a step moves any row's predictor, or a bound that is below `enough`."""
        return float(np.abs(step).max(initial=0))

    def value_noise(self, value: float) -> float:
        """Return the change in the value that says nothing of whether a step has gained."""
        return self.noise * abs(value)

    def thinned(self) -> "Objective | None":
        """Return the objective on a subsample, if that gives a cheap starting point."""
        return None

    def reweighted(self, weights: Array) -> "Objective":
        """Return the objective with other weights for its rows."""
        raise NotImplementedError

    @property
    def sample_size(self) -> float:
        """The size by which tolerances scale: neither tiny weights nor huge ones distort it."""
        return min(max(self.total, self.n_rows), 1e6)


@dataclass(frozen=True)
class Maximum:
    """Where a climb ended."""

    params: Array
    value: float
    #: Eigenvalues (rising) and eigenvectors of the information of a unit of weight.
    curvatures: Array
    axes: Array
    #: How many of the first axes have no finite maximum. Zero means converged.
    n_flat: int
    n_iter: int
    #: Whether some runaway reached a higher value than this finite maximum.
    beaten: bool = False
    #: Whether the information was a subsample's, so that one step with the exact one still gains.
    is_rough: bool = False

    @property
    def converged(self) -> bool:
        """Whether this is a finite, well-conditioned maximum."""
        return self.n_flat == 0


def climb(
    objective: Objective, coordinates: Coordinates, start: Array, tolerance: float = 0.0
) -> Maximum:
    """Go uphill from `start` to the nearest maximum, or until the climb proves endless."""
    tolerance = max(
        tolerance, objective.tolerance, LOOSE if objective.n_rows > MANY_ROWS else _TIGHT
    )
    # Trial steps may overflow. They are rejected by their value, so numpy need not warn.
    with np.errstate(all="ignore"):
        return _climb(objective, coordinates, start, tolerance)


def _climb(
    objective: Objective, coordinates: Coordinates, start: Array, tolerance: float
) -> Maximum:
    basis, size, n_free = coordinates.basis, objective.sample_size, coordinates.n_free
    params = coordinates.params(coordinates.locate(start))
    here = objective.evaluate(params)
    if not _is_finite(here):
        return Maximum(params, -np.inf, np.zeros(n_free), np.eye(n_free), max(n_free, 1), 0)
    if n_free == 0:
        return Maximum(params, here.value, np.zeros(0), np.eye(0), 0, 0)

    cap, floor, last = _FIRST_CAP, NO_INFORMATION / size, 0.0
    for iteration in range(1, MAX_ITERATIONS + 1):
        curvatures, axes = np.linalg.eigh(basis.T @ here.information @ basis / objective.total)
        slopes = here.score @ basis @ axes / objective.total
        # Where the surface curves upwards, shifting the whole spectrum keeps the step uphill.
        moves = slopes / (curvatures + (max(-2 * curvatures[0], 0) + 1e-3 * floor))
        gain = float(slopes @ moves)
        if gain * size < _GAIN_TOLERANCE:
            if abs(curvatures[0]) <= floor:
                break
            if curvatures[0] < 0:
                moves[0] = 1.0  # a saddle point, which is left along its upward axis
        step = basis @ (axes @ moves)
        # Steps that shrink tell how much would remain after this one. A runaway's do not shrink.
        length = math.sqrt(moves @ moves)
        remaining = length * (length / last) ** 2 if length < last else length
        is_near = remaining < tolerance and length**2 < tolerance
        is_near |= gain * objective.total < objective.enough_gain and length < 0.01
        if objective.is_exhausted:  # as good a point as can be had, unless it is no maximum
            step, gain, is_near = 0 * step, 0.0, True
            if curvatures[0] <= floor:
                break
        if curvatures[0] > floor and is_near:
            value = here.value + gain * objective.total / 2
            return Maximum(params + step, value, curvatures, axes, 0, iteration)

        reach = objective.reach(step, cap)
        found = _line_search(objective, params, step * (cap / max(reach, cap)), here)
        if found is None:
            if curvatures[0] > floor and gain * objective.total < 100 * objective.enough_gain:
                return Maximum(params, here.value, curvatures, axes, 0, iteration)
            break
        params, here, fraction = found
        last = length if fraction == 1 and reach <= cap else 0.0
        if reach > cap:
            cap = 2 * cap if fraction == 1 else max(cap * fraction, _FIRST_CAP)
    n_flat = max(int((curvatures <= 10 * floor).sum()), 1)
    return Maximum(params, here.value, curvatures, axes, n_flat, iteration)


def _line_search(
    objective: Objective, params: Array, step: Array, here: Evaluation
) -> tuple[Array, Evaluation, float] | None:
    """Halve the step until it gains. A gain too small for the value to show is read off slopes."""
    noise = objective.value_noise(here.value)
    slope, fraction = here.score @ step, 1.0
    for _ in range(_MAX_HALVINGS):
        trial = params + fraction * step
        there = objective.trial(trial, here.value - noise)
        gain = there.value - here.value
        if abs(gain) <= noise:
            gain = fraction * (slope + there.score @ step) / 2
        if gain >= 1e-4 * fraction * slope and _is_finite(there):
            return trial, there, fraction
        if objective.is_exhausted:
            return params, here, 0.0
        fraction /= 2
        if objective.enough_gain and fraction < 0.2 and fraction * slope < noise:
            break  # all that is left is noise
    return None


def _is_finite(evaluation: Evaluation) -> bool:
    return math.isfinite(evaluation.value + evaluation.score.sum() + evaluation.information.sum())
