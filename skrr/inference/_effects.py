"""Probabilities of the truth, their averages and their changes, with errors by the delta method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skrr._fitting.protocol import Model, fitted
from skrr._inputs.tables import Table
from skrr._inputs.vectors import read_levels, read_weights
from skrr._numerics.blocks import dense
from skrr._numerics.covariance import delta_errors
from skrr._numerics.links import get_link
from skrr._results import estimate_table, normal_quantile
from skrr._typing import Array, Columns, Data


def marginal_effects(
    model: Any,
    X: Data,
    *,
    features: Columns | None = None,
    discrete: Columns | None = None,
    sample_weight: Data = None,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Return the average effect of each feature on the probability of the truth.

    For a number it is the derivative. For an indicator it is the change from 0 to 1; indicators
    that were never on with it in `fit`, such as its factor's other levels, are off in both.
    A mixed model's probabilities are population averages.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted model. In a Pipeline, the features are those that the last step sees.
    X : array-like or DataFrame of shape (n, p)
        The rows to average over, which are taken as fixed.
    features : list of str or int, optional
        The features to report. By default all.
    discrete : list of str or int, optional
        The indicators. By default the columns that held 0, 1 and nothing else in `fit`; an
        empty list gives derivatives throughout.
    sample_weight : array-like of shape (n,), optional
        Weights of the average.
    confidence_level : float, default=0.95
        The intended coverage.

    Returns
    -------
    DataFrame
        A row for each feature; with several classes or outcomes, for each feature and each of them.
    """
    model, table, weights = _read(model, X, sample_weight)
    values = np.array(dense(table.values), dtype=float, order="F")
    table, chosen = replace(table, values=values), table.select("features", features, "all")
    factors = model.fit.factors
    indicators = np.flatnonzero(factors >= 0).tolist()
    if discrete is not None:
        indicators = table.select("discrete", discrete)
    # A step that moves the predictor by a fixed amount suits any unit, and a single row.
    slopes = np.abs(model.fit.coefficients()[1]).max(axis=0)
    steps = 1e-4 / np.maximum(slopes, 1 / np.maximum(np.abs(values).max(axis=0), 1e-100))

    def effect(j: int) -> tuple[Array, Array]:
        low, high, width = values.copy(order="F"), values.copy(order="F"), 1.0
        if j in indicators:
            off = factors == factors[j] if factors[j] >= 0 else j
            low[:, off] = high[:, off] = 0
            high[:, j] = 1
        else:
            low[:, j], high[:, j], width = low[:, j] - steps[j], high[:, j] + steps[j], 2 * steps[j]
        ends = [replace(table, values=end) for end in (low, high)]
        return _with_errors(
            model,
            lambda b: (_proba(model, ends[1], b) - _proba(model, ends[0], b)) @ weights / width,
        )

    results = np.array([effect(j) for j in chosen]).reshape(len(chosen), 2, -1)
    index = _index(model, table, [table.names[j] for j in chosen], "feature")
    result = estimate_table(index, results[:, 0].ravel(), results[:, 1].ravel(), confidence_level)
    kinds = ["change from 0 to 1" if j in indicators else "derivative" for j in chosen]
    return result.assign(kind=np.repeat(kinds, results.shape[2]))


def probability_intervals(model: Any, X: Data, *, confidence_level: float = 0.95) -> pd.DataFrame:
    """Return each row's probability of the truth, with a Wald interval on the link's scale.

    A mixed model's probabilities are population averages.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted model.
    X : array-like or DataFrame of shape (n, p)
        The rows to predict.
    confidence_level : float, default=0.95
        The intended coverage.

    Returns
    -------
    DataFrame
        The probability of yes for each row; with several classes or outcomes, that of each of them.
    """
    model, table, _ = _read(model, X, None)
    results = _with_errors(model, lambda b: _proba(model, table, b).T.ravel())
    rows = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(table))
    return _probability_table(model, _index(model, table, rows, "row"), *results, confidence_level)


def subgroup_prevalence(
    model: Any,
    X: Data,
    *,
    by: Data = None,
    sample_weight: Data = None,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Return the mean probability of the truth over some rows, with an interval.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted model.
    X : array-like or DataFrame of shape (n, p)
        The rows of the subgroup or subgroups, which are taken as fixed.
    by : array-like of shape (n,) or str, optional
        A label for each row, or the column of X that holds them. By default all rows are one group.
    sample_weight : array-like of shape (n,), optional
        Weights of the mean.
    confidence_level : float, default=0.95
        The intended coverage.

    Returns
    -------
    DataFrame
        A row for each subgroup; with several classes or outcomes, for each of them too.
    """
    model, table, weights = _read(model, X, sample_weight)
    codes, labels = read_subgroups(X, by, len(table))
    totals = np.bincount(codes, weights)
    if not totals.all():
        raise ValueError(f"The subgroup {labels[totals == 0][0]!r} has no weight. Leave it out.")

    def means(linear: Array) -> Array:
        sums = [np.bincount(codes, weights * row) for row in _proba(model, table, linear)]
        return (sums / totals).T.ravel()

    index = _index(model, table, labels, "subgroup")
    return _probability_table(model, index, *_with_errors(model, means), confidence_level)


def read_subgroups(X: Data, by: Data, n: int) -> tuple[Array, Array]:
    """Return the codes and labels of subgroups that are given as labels, or as a column of X."""
    if isinstance(by, str):
        if by not in getattr(X, "columns", ()):
            raise ValueError(f"by={by!r} is no column of X. Pass a label for each row instead.")
        by = X[by]
    return read_levels("by", np.full(n, "all") if by is None else by, n)


def _read(model: Any, X: Data, sample_weight: Data) -> tuple[Model, Table, Array]:
    model, X = fitted(model, X)
    table = model.read_table(X)
    weights = read_weights(sample_weight, len(table))
    return model, table, weights / weights.sum()


def _proba(model: Model, table: Table, linear: Array) -> Array:
    return np.array(list(model.probabilities(table, linear).values()))


def _with_errors(model: Model, function: Callable[[Array], Array]) -> tuple[Array, Array]:
    covariance = model.fit.usable_covariance("An effect or an interval")
    return function(model.fit.linear), delta_errors(function, model.fit.linear, covariance)


def _index(model: Model, table: Table, rows: Data, name: str) -> pd.Index:
    # Called without parameters, this also gives any warning that a prediction would.
    outputs = list(model.probabilities(table, None))
    index = pd.Index(rows, name=name, tupleize_cols=False)
    if len(outputs) == 1:
        return index
    return pd.MultiIndex.from_product([index, outputs], names=[name, "class"])


def _probability_table(
    model: Model, index: pd.Index, estimates: Array, errors: Array, confidence_level: float
) -> pd.DataFrame:
    link = get_link(model.fit.method.link)
    eta = link.quantile(np.clip(estimates, 1e-300, 1 - 1e-16))
    margin = normal_quantile(confidence_level) * errors / np.maximum(link.evaluate(eta)[2], 1e-300)
    lower, upper = link.evaluate(np.array([eta - margin, eta + margin]))[0]
    limits = {"lower": np.minimum(lower, estimates), "upper": np.maximum(upper, estimates)}
    return pd.DataFrame({"estimate": estimates, "standard_error": errors} | limits, index=index)
