"""X as users give it, split into features, design columns and group labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skrr._checks import listing
from skrr._inputs.columns import (
    as_table,
    column,
    column_names,
    find_columns,
    has_names,
    take_columns,
    take_rows,
)
from skrr._inputs.design_columns import locate_designs, read_design_columns, refuse_unused_designs
from skrr._inputs.numbers import numeric_columns
from skrr._inputs.row_designs import OneDesign, RowDesigns
from skrr._inputs.vectors import as_vector
from skrr._numerics.blocks import dense
from skrr._typing import Array, Columns, Data
from skrr.designs import Design

MAX_COLUMNS = 5000


@dataclass(frozen=True)
class Table:
    """The parts of X."""

    #: The features, an array or a sparse matrix of shape (n, p).
    values: Data
    #: The names of all columns of X, and where each feature stands among them.
    all_names: list[str]
    positions: list[int]
    #: The designs of each outcome, and the labels of each grouping factor.
    designs: tuple[RowDesigns, ...] = ()
    groups: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def names(self) -> list[str]:
        """The names of the features."""
        return [self.all_names[j] for j in self.positions]

    @property
    def design(self) -> RowDesigns:
        """The designs of a model with one outcome."""
        return self.designs[0]

    def joint_chances(self, rows: slice) -> Array:
        """Return the chance of each pair of answers under each pair of truths, for two outcomes."""
        for design in self.designs:
            design.require_discrete("The chance of each answer")
        first, second = (design.chances(rows) for design in self.designs)
        pairs = first[:, None, :, None] * second[:, None]
        return pairs.reshape(len(first) * len(second), -1, pairs.shape[-1])

    def select(self, argument: str, columns: Columns | None, default: str = "none") -> list[int]:
        """Return which features an argument names. None means all or none of them."""
        if columns is None:
            return list(range(len(self.positions))) if default == "all" else []
        found = find_columns(argument, columns, self.all_names)
        reserved = [self.all_names[j] for j in found if j not in self.positions]
        if reserved:
            raise ValueError(
                f"{argument} names {listing(reserved)}, which X uses for designs or groups. "
                "Name features only."
            )
        return [self.positions.index(j) for j in found]

    def with_intercept(self, features: list[int]) -> Array:
        """Return a row of ones and then some features, shape (1 + features, n)."""
        return np.vstack([np.ones(len(self)), dense(self.values[:, features]).T])

    def take(self, rows: Array) -> "Table":
        """Return some rows."""
        designs = tuple(design.take(rows) for design in self.designs)
        groups = {name: labels[rows] for name, labels in self.groups.items()}
        return replace(self, values=take_rows(self.values, rows), designs=designs, groups=groups)


def read_table(
    estimator: Any,
    X: Data,
    reset: bool,
    designs: Sequence[Design | None] = (),
    n_classes: int = 2,
    groups: Columns | None = None,
    raw: bool = False,
) -> Table:
    """Check X and split it.

    A design of None is to be read from X's design columns. With `raw`, the features are left as
    they are, for another estimator to check. After a fit, group labels may be missing: whatever
    uses them checks that.
    """
    X = as_table(X)
    if groups is not None and not reset:
        X = _with_blank_groups(X, getattr(estimator, "feature_names_in_", None), groups)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    known = getattr(estimator, "feature_names_in_", None)
    names = column_names(X) if known is None else known.tolist()
    group_positions = [] if groups is None else find_columns("groups", groups, names)
    sets = locate_designs(names, sum(d is None for d in designs), n_classes, known is not None)
    if reset and designs and not sets:
        refuse_unused_designs(X, names, n_classes)
    reserved = {*group_positions, *(j for columns in sets for j in columns)}
    positions = [j for j in range(len(names)) if j not in reserved]
    if len(positions) > MAX_COLUMNS and not raw:
        raise ValueError(
            f"X has {len(positions):,} features, and the limit is {MAX_COLUMNS:,}: the solver "
            "and the standard errors need a dense Hessian. Select features first, or use "
            "RRClassifier with a sparse learner."
        )
    from_columns = [read_design_columns(X, columns, names) for columns in sets]
    values = take_columns(X, positions) if raw else numeric_columns(X, positions, names)
    rows = tuple(from_columns.pop(0) if d is None else OneDesign(d, n_classes) for d in designs)
    labels = {names[j]: column(X, j) for j in group_positions}
    for name in labels if reset else ():
        as_vector(f"The group column {name!r}", labels[name])
    return Table(values, names, positions, rows, labels)


def _with_blank_groups(X: Data, known: Array | None, groups: Columns) -> Data:
    """Put back, as missing values, the group columns that a table with names leaves out."""
    if known is None or not has_names(X):
        return X
    names = known.tolist()
    absent = [names[j] for j in find_columns("groups", groups, names) if names[j] not in X.columns]
    is_rest = list(X.columns) == [name for name in names if name not in absent]
    return X.reindex(columns=names) if absent and is_rest else X
