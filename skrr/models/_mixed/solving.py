"""Solving a mixed model: its integrals, its starting point, and the number of points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from skrr._fitting.parameters import RandomFactor
from skrr._fitting.problem import Problem
from skrr._likelihoods.binary import BinaryLikelihood
from skrr._likelihoods.mixed.base import MixedLikelihood
from skrr._likelihoods.mixed.groups import Factor, triangle
from skrr._likelihoods.mixed.marginal import FactorsLikelihood
from skrr._likelihoods.mixed.nested import NestedLikelihood, outer_levels
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import ROUGH, Maximum, climb
from skrr._numerics.search import warm_start
from skrr._typing import Array
from skrr.models._mixed.factors import with_random

MAX_OTHER_EFFECTS = 5000
_MAX_POINTS, _MAX_NODES = 2000, 20_000
_POINTS = (3, 5, 7, 11, 17, 27, 43, 69, 111, 179, 289, 467, 755, 1221)
# Each rule hands its fit on to a finer one, which makes up for stopping early.
_RUNG_TOLERANCE = 2e-4


def nests_by_quadrature(factors: list[Factor], weights: Array, n_points: int | None) -> bool:
    """Whether there are two nested factors, with outer levels too small for Laplace's method."""
    if len(factors) != 2 or (n_points is not None and n_points < 5):
        return False
    inner, outer = sorted(factors, key=lambda factor: -factor.n_levels)
    is_small = typical_size(outer, weights) < 100 and len(outer.z) == 1 and len(inner.z) <= 2
    fits = n_points is None or n_points ** (len(inner.z) + 1) <= _MAX_NODES
    return is_small and fits and outer_levels(inner, outer) is not None


def typical_size(factor: Factor, weights: Array) -> float:
    """Return the median number of answers at a level."""
    return float(np.median(np.bincount(factor.codes, weights)))


def points_to_try(n_points: int | None, factors: list[Factor], is_nested: bool) -> list[int]:
    """Check the sizes of the integrals, and return the rules to try in turn."""
    main = max(factors, key=lambda factor: factor.n_levels)
    n_others = sum(factor.n_levels * len(factor.z) for factor in factors if factor is not main)
    if n_others > MAX_OTHER_EFFECTS:
        raise ValueError(
            f"The grouping factors other than the largest have {n_others:,} levels (counting a "
            f"level once for each of its effects), and the limit is {MAX_OTHER_EFFECTS:,}: they "
            "share a dense Cholesky factor. Merge levels, or drop a factor."
        )
    q = len(main.z) + is_nested
    if n_points is None:
        points = [k for k in _POINTS if k**q <= _MAX_NODES / 2]
        points = points[2:] if q == 1 else points[1:] if q < 5 else points
    else:
        points = [n_points] if n_points <= _MAX_POINTS and n_points**q <= _MAX_NODES else []
    if len(points) < (2 if n_points is None else 1):
        raise ValueError(
            f"n_points={n_points} is too many for {q} correlated effects: the limits are "
            f"{_MAX_POINTS} points an effect and {_MAX_NODES:,} in all. Use fewer random slopes, "
            "or set a smaller n_points."
        )
    return points


def mixed_problem(
    fixed: Problem,
    factors: list[Factor],
    random: list[RandomFactor],
    n_points: int,
    is_nested: bool,
) -> Problem:
    """Add the roots of the random covariances to the problem of the fixed effects."""
    assert isinstance(fixed.likelihood, BinaryLikelihood)
    kind = NestedLikelihood if is_nested else FactorsLikelihood
    likelihood, size = kind(fixed.likelihood, factors, n_points), sum(f.n_scales for f in factors)
    plain = warm_start(fixed.objective, fixed.coordinates, fixed.starts[0])
    if plain is fixed.starts[0]:
        fit = climb(fixed.objective, fixed.coordinates, plain, ROUGH)
        plain = fit.params if fit.converged else plain
    roots = _rough_roots(fixed.likelihood, plain, factors)
    starts = [np.append(plain, multiple * roots) for multiple in (1.0, 0.3, 3.0)]
    return Problem(
        likelihood,
        likelihood,
        with_random(fixed.parameters, random),
        Coordinates.whiten(block_diag(fixed.coordinates.metric, np.eye(size))),
        block_diag(fixed.uncentering, np.eye(size)),
        starts,
        np.zeros(len(plain) + size),
        np.append(fixed.spread, np.ones(size)),
        fixed.features,
    )


def _rough_roots(fixed: BinaryLikelihood, params: Array, factors: list[Factor]) -> Array:
    """Guess diagonal roots from how much the levels' scores vary beyond chance."""
    matrix = fixed.coefficients(params)
    with np.errstate(all="ignore"):
        eta = np.hstack([matrix @ fixed.features.block(rows) for rows in fixed.blocks])
        score = fixed.terms(eta, fixed.data).score[0]
        entries = []
        for codes, z in factors:
            sums = np.array([np.bincount(codes, fixed.weights * score * column) for column in z])
            sizes = np.array(
                [np.bincount(codes, fixed.weights * (score * column) ** 2) for column in z]
            )
            variances = np.nan_to_num((sums**2 - sizes).sum(axis=1) / (sizes**2).sum(axis=1))
            # Without the effects in the model, their spread shows attenuated.
            entries.append(
                np.diag(1.1 * np.sqrt(np.clip(variances, 0.03, 4)))[np.tril_indices(len(z))]
            )
    return np.concatenate(entries)


def solve_to_accuracy(problem: Problem, points: list[int]) -> tuple[Maximum, bool]:
    """Add points until the fit stops moving. Also tell whether it did."""
    likelihood, coordinates = problem.likelihood, problem.coordinates
    assert isinstance(likelihood, MixedLikelihood)
    maximum, rung = climb(likelihood, coordinates, problem.starts[0], _RUNG_TOLERANCE), 0
    while rung < len(points) - 1:
        before = maximum
        # Large effects make the integrands steep. A coarse rule then stalls or invents a runaway,
        # so a much finer one starts afresh.
        is_random = problem.parameters.in_part("random")
        is_lost = not before.converged and problem.unbounded(before)[is_random].any()
        rung = min(rung + (2 if is_lost else 1), len(points) - 1)
        likelihood.use(points[rung])
        start = problem.starts[0] if is_lost else before.params
        maximum = climb(likelihood, coordinates, start, _RUNG_TOLERANCE)
        maximum = replace(maximum, n_iter=maximum.n_iter + before.n_iter)
        move = (
            coordinates.locate(maximum.params) - coordinates.locate(before.params)
        ) @ maximum.axes
        is_still = np.linalg.norm(move[maximum.n_flat :]) < 1e-3
        gain = abs(maximum.value - before.value)
        if is_still and gain < max(0.002, 2e-7 * abs(maximum.value)):
            return maximum, True
    return maximum, False


def solve_as_asked(problem: Problem) -> tuple[Maximum, bool, float]:
    """Solve with the user's number of points. Tell if a fine rule agrees, and the gap in value."""
    likelihood, coordinates = problem.likelihood, problem.coordinates
    assert isinstance(likelihood, MixedLikelihood)
    maximum = climb(likelihood, coordinates, problem.starts[0])
    for start in problem.starts[1:]:
        if not maximum.converged:
            other = climb(likelihood, coordinates, start)
            maximum = other if other.converged and other.value > maximum.value - 2 else maximum
    asked, q = likelihood.n_points, likelihood.dimension
    fine = {1: 27, 2: 11, 3: 7, 4: 5}.get(q, 0)
    if asked >= fine or not maximum.converged:
        return maximum, True, 0.0
    likelihood.use(fine)
    with np.errstate(all="ignore"):
        value, score, _ = likelihood.evaluate(maximum.params)
    likelihood.use(asked)
    slopes = score @ coordinates.basis @ maximum.axes
    distance = float(slopes**2 @ (1 / (maximum.curvatures * likelihood.total)))
    return maximum, distance < 1, maximum.value - value - distance / 2


def tidy_roots(maximum: Maximum, random: Sequence[RandomFactor]) -> Maximum:
    """Give each root a diagonal that is not negative, and make its vanishing entries zero."""
    params = maximum.params.copy()
    signs = np.ones(len(params))
    for own in (factor.positions for factor in random):
        root = triangle(params[own])
        signs[own] = np.where(np.diag(root) < 0, -1, 1)[np.tril_indices(len(root))[1]]
        params[own] = np.where(np.abs(params[own]) < 1e-4, 0, params[own] * signs[own])
    # The roots are the last coordinates too, so the axes change sign with them.
    return replace(maximum, params=params, axes=maximum.axes * signs[-len(maximum.axes) :, None])
