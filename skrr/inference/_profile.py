"""Intervals from the profile likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from skrr._checks import listing
from skrr._fitting.problem import Problem
from skrr._inputs.columns import find_columns
from skrr._numerics.covariance import invert
from skrr._numerics.newton import climb
from skrr._numerics.search import is_doubtful
from skrr._results import normal_quantile
from skrr._typing import Array, Data
from skrr._warnings import ApproximationWarning, warn
from skrr.inference._fitted import fitted, refit_problem, require_independent_rows
from skrr.models._proportions import ProportionsModel

# A side that is still inside after its predictor has moved this far is open.
_FARTHEST = 500.0


def profile_intervals(
    model: Any,
    X: Data,
    y: Data,
    *,
    params: Sequence[str | int] | str | int | None = None,
    confidence_level: float = 0.95,
    sample_weight: Data = None,
    trials: Data = None,
) -> pd.DataFrame:
    """Return the values of each parameter that a likelihood-ratio test would not reject.

    Unlike Wald intervals they can be lopsided, as the likelihood of a rare trait is. With a prior
    or a penalty, the penalised likelihood is profiled.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted model.
    X : array-like or DataFrame of shape (n, p)
        The features that it was fitted to.
    y : array-like
        The answers that it was fitted to.
    params : list of str or int, optional
        Names or positions in ``params_``. By default all.
    confidence_level : float, default=0.95
        The intended coverage.
    sample_weight : array-like of shape (n,), optional
        The weights that it was fitted with.
    trials : array-like of shape (n,), optional
        The trials that a :class:`~skrr.GroupedLogit` was fitted with.

    Returns
    -------
    DataFrame
        Columns ``lower``, ``upper`` and ``estimate``. A side on which the likelihood never falls
        far enough is infinite. An aliased parameter has NaN.
    """
    estimator, X = fitted(model, X)
    require_independent_rows(estimator, "A profile interval")
    if not (estimator._maximises_likelihood() or estimator._penalized):
        raise ValueError(
            f"{estimator!r} maximises no likelihood, so it has no profile. Use conf_int."
        )
    if trials is not None and not isinstance(estimator, ProportionsModel):
        raise ValueError(f"trials does not apply to {type(estimator).__name__}. Leave it out.")
    more = {} if trials is None else {"trials": trials}
    survey = estimator._weighted(estimator._read(X, y, sample_weight, **more))
    problem, centre = refit_problem(estimator, survey)
    if problem.coordinates.n_free != estimator._n_free:
        raise ValueError("The fit ties thresholds around an empty category. Merge it, and refit.")
    names, z = estimator.param_names_.tolist(), normal_quantile(confidence_level)
    positions = (
        range(len(names)) if params is None else find_columns("params", params, names, "params_")
    )
    with np.errstate(all="ignore"):
        top, _, information = problem.objective.evaluate(centre)
    covariance = invert(information, problem.coordinates.basis)

    limits = np.full((len(positions), 2), np.nan)
    for row, position in zip(limits, positions, strict=True):
        bounds = estimator._range(position)
        if bounds is None or estimator._aliased[position]:
            continue
        for side, bound in enumerate(bounds):
            linear = estimator._linear.copy()
            end = _Profile(problem, position, centre, top, covariance).limit(bound, z)
            linear[position] = end if np.isfinite(end) else 0
            row[side] = estimator._report(linear)[0][position] if np.isfinite(end) else end
    skipped = [names[j] for j in positions if estimator._range(j) is None]
    if skipped:
        warn(
            f"The covariances of random slopes are not profiled: {listing(skipped)} get NaN. Use "
            "conf_int for them.",
            ApproximationWarning,
        )
    table = pd.DataFrame(limits, index=[names[j] for j in positions], columns=["lower", "upper"])
    return table.assign(estimate=estimator.params_[list(positions)])


class _Profile:
    """The objective maximised over the other parameters, as a function of one linear parameter."""

    def __init__(
        self, problem: Problem, position: int, centre: Array, top: float, covariance: Array
    ) -> None:
        self.problem, self.position, self.top = problem, position, top
        row = problem.uncentering[position]
        self.estimate = float(row @ centre)
        self.unit = float(np.linalg.norm(row @ problem.coordinates.basis))
        self.error = float(np.sqrt(max(row @ covariance @ row, 1e-300)))
        self.tangent = covariance @ row / self.error**2
        self.path = {self.estimate: (centre, 0.0)}

    def limit(self, bound: float, z: float) -> float:
        """Walk towards a bound until the profile has fallen by ``z**2 / 2``."""
        if self.unit == 0:  # a restriction fixes it
            return self.estimate
        inside, step = self.estimate, min(z * self.error, self.unit)
        direction = np.sign(bound - inside)
        while inside != bound and abs(inside - self.estimate) < _FARTHEST * self.unit:
            value = bound if step >= abs(bound - inside) else inside + direction * step
            if self.root_deviance(value) > z:
                tolerance = 1e-7 * min(self.error, self.unit)
                return optimize.brentq(
                    lambda v: self.root_deviance(v) - z, inside, value, xtol=tolerance
                )
            inside, step = value, max(step, abs(value - self.estimate) / 2)
        return bound

    def root_deviance(self, value: float) -> float:
        """Return the root of twice the fall, which is nearly linear in the value."""
        if value not in self.path:
            fixed = self.problem.fix(self.position, value)
            ends = []
            for start in self._starts(value):
                ends.append(climb(fixed.objective, fixed.coordinates, start))
                if not is_doubtful(fixed.objective, ends[-1]):
                    break
            best = max(ends, key=lambda end: end.value)
            fall = float(np.sqrt(np.clip(2 * (self.top - best.value), 0, 1e6)))
            if not np.isfinite(best.value):
                return fall
            self.path[value] = best.params, fall
        return self.path[value][1]

    def _starts(self, value: float) -> list[Array]:
        """Continue the path. In case that leads astray, also start afresh from both its ends."""
        near, *others = sorted(self.path, key=lambda known: abs(known - value))
        params, slope = self.path[near][0], self.tangent
        if others:
            slope = (params - self.path[others[0]][0]) / (near - others[0])
        return [params + slope * (value - near), params, self.problem.starts[0]]
