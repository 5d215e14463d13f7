"""A likelihood together with its parameters' names, scales, penalties and restrictions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skrr._checks import listing
from skrr._inputs.tables import MAX_COLUMNS
from skrr._likelihoods.base import IndexLikelihood, Likelihood
from skrr._likelihoods.layout import Layout
from skrr._likelihoods.penalties import Ridge
from skrr._numerics.blocks import Features
from skrr._numerics.coordinates import Coordinates
from skrr._numerics.newton import Maximum, Objective
from skrr._numerics.search import maximize
from skrr._typing import Array, Data

Restrictions = tuple[Array, Array]


@dataclass(frozen=True)
class Problem:
    """All that the solver needs.

    The likelihood's parameters belong to centred columns. ``uncentering @ params`` are the
    *linear* parameters, which belong to the user's columns.

    Attributes
    ----------
    objective : Objective
        The likelihood plus any penalties.
    ridge : ndarray of shape (n_params,)
        What the L2 penalty adds to the diagonal of the information.
    spread : ndarray of shape (n_params,)
        How far a unit of each parameter moves its predictor, in root mean square.
    """

    likelihood: Likelihood
    objective: Objective
    layout: Layout
    coordinates: Coordinates
    uncentering: Array
    names: list[str]
    starts: Sequence[Array]
    ridge: Array
    spread: Array
    features: Features

    @classmethod
    def build(
        cls,
        likelihood: IndexLikelihood,
        names: list[str],
        starts: Sequence[Array],
        *,
        alpha: float = 0.0,
        restrictions: Restrictions | None = None,
    ) -> "Problem":
        """Set up a model of linear predictors, with an L2 penalty on its slopes."""
        layout, features = likelihood.layout, likelihood.features
        strengths = alpha * (layout.columns > 0)
        uncentering, metric = layout.uncentering(features), layout.metric(features)
        rows = None if restrictions is None else restrictions[0] @ uncentering
        problem = cls(
            likelihood,
            Ridge(likelihood, strengths) if alpha else likelihood,
            layout,
            # With a penalty, repeated columns are identified and share their effect.
            Coordinates.whiten(metric + np.diag(strengths), rows),
            uncentering,
            names,
            starts,
            likelihood.total * strengths,
            np.sqrt(np.diag(features.gram))[layout.columns],
            features,
        )
        return problem if restrictions is None else problem.restrict(*restrictions)

    def restrict(self, rows: Array, values: Array) -> "Problem":
        """Require ``rows @ linear parameters == values``."""
        return replace(self, coordinates=self.coordinates.restrict(rows @ self.uncentering, values))

    def fix(self, position: int, value: float) -> "Problem":
        """Hold one linear parameter at a value."""
        return self.restrict(np.eye(1, len(self.names), position), np.array([value]))

    def solve(self) -> Maximum:
        """Find the best finite maximum, or failing that the best runaway."""
        maximum = maximize(self.objective, self.coordinates, self.starts)
        if not np.isfinite(maximum.value):
            raise ValueError(
                "The answers are impossible under this model at every starting point. Check the "
                "design, and any restrictions."
            )
        return maximum

    def unbounded(self, maximum: Maximum) -> Array:
        """Return which linear parameters move along the directions that have no maximum."""
        flat = self.coordinates.basis @ maximum.axes[:, : maximum.n_flat]
        movement = np.linalg.norm(self.uncentering @ flat, axis=1) * self.spread
        return movement > min(0.02, movement.max(initial=0) / 2)


def check_size(n_slopes: int) -> None:
    """Refuse more slopes than a dense Hessian can serve."""
    if n_slopes > MAX_COLUMNS:
        raise ValueError(
            f"The model has {n_slopes:,} slopes in all, and the limit is {MAX_COLUMNS:,}: the "
            "solver and the standard errors need a dense Hessian. Use fewer columns."
        )


def parameter_names(layout: Layout, features: Sequence[str], parts: Sequence[str]) -> list[str]:
    """Name each parameter by its column, after the name of its part if that has one."""
    columns, owners = ["intercept", *features], np.abs(layout.enters).argmax(axis=0)
    return [
        f"{parts[owner]}:{columns[j]}" if parts[owner] else columns[j]
        for owner, j in zip(owners, layout.columns, strict=True)
    ]


def read_restrictions(R: Data, r: Data, names: Sequence[str]) -> Restrictions:
    """Return ``R @ params = r`` as arrays. R is a matrix, or names whose parameters equal r."""
    items = np.atleast_1d(np.asarray(R, dtype=object))
    if items.ndim == 1 and all(isinstance(item, str) for item in items):
        unknown = [item for item in items if item not in names]
        if unknown:
            raise ValueError(
                f"R names {listing(unknown)}, but the parameters are {listing(names)}."
            )
        items = np.eye(len(names))[[list(names).index(item) for item in items]]
    try:
        matrix = np.atleast_2d(items.astype(float))
        values = np.broadcast_to(np.asarray(r, dtype=float).ravel(), len(matrix))
        valid = matrix.shape[1:] == (len(names),) and np.isfinite(matrix.sum() + values.sum())
    except (TypeError, ValueError):
        valid = False
    if not valid or not matrix.size:
        raise ValueError(
            f"R must be a finite matrix with a column for each of the {len(names)} parameters "
            f"({listing(names)}), and r a number or one for each row of R; got shapes "
            f"{items.shape} and {np.shape(r)}."
        )
    return matrix, values


def restrictions_argument(restrictions: Data, names: Sequence[str]) -> Restrictions | None:
    """Read an estimator's ``restrictions=(R, r)``."""
    if restrictions is None:
        return None
    if not isinstance(restrictions, tuple | list) or len(restrictions) != 2:
        raise ValueError(f"restrictions must be a pair (R, r) or None; got {restrictions!r}.")
    return read_restrictions(restrictions[0], restrictions[1], names)
