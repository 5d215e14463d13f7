"""Differences and ratios between the prevalences of subgroups."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from skrr._checks import check_choice, listing
from skrr._fitting.protocol import bind_average
from skrr._results import estimate_table, normal_quantile
from skrr._typing import Array, Data
from skrr._warnings import ApproximationWarning, warn
from skrr.inference._delta import Averages, delta_method, probabilities, with_outputs
from skrr.inference._probabilities import read_rows
from skrr.prevalence import PrevalenceResult

_COLUMNS = ["estimate", "standard_error", "lower", "upper", "pvalue"]
# A share's own interval is near enough to Wald's if neither side differs by more than this.
_NEAR_NORMAL = 0.12


def prevalence_contrasts(
    model: Any,
    X: Data = None,
    by: Data = None,
    reference: Any = None,
    scale: str = "difference",
    *,
    sample_weight: Data = None,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Compare the prevalence in each subgroup with that in a reference subgroup.

    Each subgroup is taken as it is, with its own mix of the other variables. For the effect of one
    variable with the others held fixed, use :func:`marginal_effects`.

    Parameters
    ----------
    model : estimator, Pipeline or PrevalenceResult
        A fitted model, or a result of ``estimate_prevalence`` with strata.
    X : array-like or DataFrame of shape (n, p), optional
        For a model, the rows to average over, which are taken as fixed.
    by : array-like of shape (n,) or str, optional
        For a model, a label for each row, or the column of X that holds them.
    reference : label, optional
        The subgroup to compare with. By default the first.
    scale : {"difference", "ratio"}, default="difference"
        A ratio is tested against 1, and gets its interval on the log scale.
    sample_weight : array-like of shape (n,), optional
        Weights of the means.
    confidence_level : float, default=0.95
        The intended coverage.

    Returns
    -------
    DataFrame
        Columns ``estimate``, ``standard_error``, ``lower``, ``upper`` and ``pvalue``. A row for
        each other subgroup; with several classes or outcomes, for each of them too.
    """
    check_choice("scale", scale, ("difference", "ratio"))
    if isinstance(model, PrevalenceResult):
        if not model.strata or not (X is None and by is None and sample_weight is None):
            raise ValueError(
                "A PrevalenceResult is compared by its own strata, and takes no X, by or weights. "
                "Give estimate_prevalence the subgroups as strata."
            )
        return _of_strata(model, reference, scale == "ratio", confidence_level)
    if X is None or by is None:
        raise ValueError('A model needs X and by, as in prevalence_contrasts(model, X, by="sex").')
    declared = getattr(
        X[by] if isinstance(by, str) and by in getattr(X, "dtypes", ()) else by, "dtype", None
    )
    X, by, sample_weight = bind_average(model, X, by, sample_weight)
    model, table = read_rows(model, X)
    average = Averages.of(model.fit, X, by, sample_weight, len(table))
    labels = average.labels.tolist()
    order = [labels.index(c) for c in getattr(declared, "categories", labels) if c in labels]
    first, others = _choose([labels[k] for k in order], reference)
    first, others = order[first], [order[k] for k in others]

    def contrasts(linear: Array) -> Array:
        means = average(probabilities(model, table, linear)).reshape(len(labels), -1)
        means = np.log(np.maximum(means, 1e-300)) if scale == "ratio" else means
        return (means[others] - means[first]).ravel()

    values, errors, corrected = delta_method(model.fit, contrasts)
    index = with_outputs(model, table, {"subgroup": [labels[k] for k in others]})
    found = estimate_table(index, values, errors, confidence_level, corrected)[_COLUMNS]
    return _as_ratios(found) if scale == "ratio" else found


def _choose(labels: list[Any], reference: Any) -> tuple[int, list[int]]:
    """Return the position of the reference, and those of the others."""
    if len(labels) < 2 or (reference is not None and reference not in labels):
        raise ValueError(
            f"A contrast needs two subgroups, with the reference among them; got {listing(labels)} "
            f"and reference={reference!r}."
        )
    first = 0 if reference is None else labels.index(reference)
    return first, [k for k in range(len(labels)) if k != first]


def _as_ratios(logs: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = np.exp(logs[["estimate", "lower", "upper"]])
    return logs.assign(**ratios, standard_error=ratios["estimate"] * logs["standard_error"])


def _of_strata(
    result: PrevalenceResult, reference: Any, is_ratio: bool, level: float
) -> pd.DataFrame:
    labels, parts = list(result.strata), list(result.strata.values())
    first, others = _choose(labels, reference)
    if result.dependence:
        warn(
            f"The strata are taken as independent, but they share {result.dependence}, so these "
            "errors are rough. Fit a model with the subgroups as a factor, and contrast that.",
            ApproximationWarning,
        )
    classes = range(len(result.classes)) if len(result.classes) > 2 else [1]
    rows = [_Pair(parts[k], parts[first], c, is_ratio).row(level) for k in others for c in classes]
    index = pd.Index([labels[k] for k in others], name="subgroup", tupleize_cols=False)
    if len(classes) > 1:
        index = pd.MultiIndex.from_product([index, pd.Index(result.classes, name="class")])
    return pd.DataFrame(rows, index, _COLUMNS)


class _Pair:
    """Two independent shares of one class.

    Near 0 or 1, or with few clusters, a share's own interval is far from Wald's. The limits are
    then combined from those intervals, by Zou and Donner's method of recovered variances.
    """

    def __init__(
        self, own: PrevalenceResult, base: PrevalenceResult, k: int, is_ratio: bool
    ) -> None:
        self.results, self.k, self.is_ratio = (own, base), k, is_ratio
        self.shares = np.array([r.estimate[k] for r in self.results])
        self.errors = np.array([r.standard_errors[k] for r in self.results])

    def row(self, level: float) -> list[float]:
        """Return the estimate, its error, its limits and its p-value."""
        with np.errstate(all="ignore"):
            value = np.subtract(*self._scaled(self.shares))
            error = np.linalg.norm(self.errors / (self.shares if self.is_ratio else 1))
            table = estimate_table([0], np.array([value]), np.array([error]), level)[_COLUMNS]
            sides = np.abs(self._limits(0.95) - self._scaled(self.shares))
            usual = normal_quantile(0.95) * self.errors / (self.shares if self.is_ratio else 1)
            if not (np.abs(sides / usual - 1) < _NEAR_NORMAL).all():
                table.loc[0, ["lower", "upper", "pvalue"]] = *self._combined(level), self._pvalue()
            return (_as_ratios(table) if self.is_ratio else table).iloc[0].tolist()

    def _scaled(self, shares: Array) -> Array:
        return np.log(np.maximum(shares, 0)) if self.is_ratio else shares

    def _limits(self, level: float) -> Array:
        return self._scaled(np.column_stack([r.conf_int(level)[self.k] for r in self.results]))

    def _combined(self, level: float) -> tuple[float, float]:
        (own, base), (lower, upper) = self._scaled(np.clip(self.shares, 0, 1)), self._limits(level)
        low = own - base - np.hypot(own - lower[0], upper[1] - base)
        high = own - base + np.hypot(upper[0] - own, base - lower[1])
        # A share of zero has no log: its ratios are bounded by the two limits alone.
        low, high = np.where(
            np.isnan([low, high]), [lower[0] - upper[1], upper[0] - lower[1]], [low, high]
        )
        return float(low), float(high)

    def _pvalue(self) -> float:
        """Return the level at which the interval just reaches no difference."""

        def margin(pvalue: float) -> float:
            low, high = self._combined(1 - pvalue)
            return float(np.clip(max(low, -high), -1e3, 1e3))

        if margin(1e-9) > 0:
            return 1e-9
        if not margin(1 - 1e-6) > 0:
            return 1.0
        return float(
            np.exp(optimize.brentq(lambda t: margin(np.exp(t)), np.log(1e-9), -1e-6, xtol=1e-3))
        )
