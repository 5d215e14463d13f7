"""X as users give it, split into features, design columns and group labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from skrr._checks import listing, n_rows
from skrr._inputs.row_designs import (
    DesignColumns,
    OneDesign,
    RowDesigns,
    find_design_columns,
    invalid_design_rows,
)
from skrr._inputs.vectors import as_vector
from skrr._numerics.blocks import dense
from skrr._typing import Array, Columns, Data
from skrr.designs import Design, Direct

MAX_COLUMNS = 5000


@dataclass(frozen=True)
class Table:
    """The parts of X.

    Attributes
    ----------
    values : ndarray or sparse matrix of shape (n, p)
        The features.
    all_names : list of str
        The names of all columns of X.
    positions : list of int
        Where each feature stands in X.
    designs : tuple of RowDesigns
        One for each outcome.
    groups : dict of str to ndarray
        The labels of each grouping factor.
    """

    values: Data
    all_names: list[str]
    positions: list[int]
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

    def take(self, rows: Array) -> "Table":
        """Return some rows."""
        return replace(
            self,
            values=take_rows(self.values, rows),
            designs=tuple(design.take(rows) for design in self.designs),
            groups={name: labels[rows] for name, labels in self.groups.items()},
        )


def read_table(
    estimator: Any,
    X: Data,
    *,
    reset: bool,
    designs: Sequence[Design | None] = (),
    n_classes: int = 2,
    groups: Columns | None = None,
    raw: bool = False,
) -> Table:
    """Check X and split it.

    A design of None is to be read from X's design columns. With `raw`, the features are left as
    they are, for another estimator to check.
    """
    X = as_table(X)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    known = getattr(estimator, "feature_names_in_", None)
    names = column_names(X) if known is None else known.tolist()
    group_positions = [] if groups is None else find_columns("groups", groups, names)
    sets = locate_designs(names, sum(d is None for d in designs), n_classes, known is not None)
    if designs and not sets:
        _refuse_unused_designs(X, names)
    reserved = {*group_positions, *(j for columns in sets for j in columns)}
    positions = [j for j in range(len(names)) if j not in reserved]
    if len(positions) > MAX_COLUMNS and not raw:
        raise ValueError(
            f"X has {len(positions):,} features, and the limit is {MAX_COLUMNS:,}: the solver "
            "and the standard errors need a dense Hessian. Select features first, or use "
            "RRClassifier with a sparse learner."
        )
    from_columns = [read_design_columns(X, columns, names) for columns in sets]
    return Table(
        take_columns(X, positions) if raw else numeric_columns(X, positions, names),
        names,
        positions,
        tuple(from_columns.pop(0) if d is None else OneDesign(d, n_classes) for d in designs),
        {
            names[j]: as_vector(f"The group column {names[j]!r}", column(X, j))
            for j in group_positions
        },
    )


def _refuse_unused_designs(X: Data, names: list[str]) -> None:
    for columns in find_design_columns(names):
        if not invalid_design_rows(numeric_columns(X, columns, names)).any():
            raise ValueError(
                f"X has the design columns {listing(names[j] for j in columns)}, which would be "
                'taken for features. Set design="columns" to use them, or drop them.'
            )


def as_table(X: Data) -> Data:
    """Return a pandas DataFrame, a CSR matrix or a two-dimensional array."""
    if is_polars(X):
        return pd.DataFrame({name: X[name].to_numpy() for name in X.columns})
    if sparse.issparse(X):
        return X.tocsr()
    if isinstance(X, pd.DataFrame):
        return X
    array = np.asarray(X)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.array(X, dtype=object)  # keeps the numbers of mixed rows as numbers
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(
            f"Found array with 0 feature(s) (shape={array.shape}) while a minimum of 1 is "
            "required. For a model without features, pass a DataFrame with no columns."
        )
    if array.ndim != 2 or array.size == 0 or array.dtype.kind == "c":
        check_array(array, dtype=None, ensure_all_finite=False, input_name="X")  # raises
    return array


def is_polars(X: Data) -> bool:
    """Tell a polars frame without importing polars."""
    return type(X).__module__.startswith("polars.") and hasattr(X, "columns")


def has_names(X: Data) -> bool:
    """Tell whether scikit-learn regards the columns as named."""
    return hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)


def column_names(X: Data) -> list[str]:
    """Return the names of the columns, or x0, x1, ..."""
    return list(X.columns) if has_names(X) else [f"x{j}" for j in range(X.shape[1])]


def column(X: Data, position: int) -> Array:
    """Return one column as an array."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, position].to_numpy()
    return dense(X[:, [position]])[:, 0]


def take_columns(X: Data, positions: Sequence[int]) -> Data:
    """Return some columns, as a view where they are adjacent."""
    first = positions[0] if positions else 0
    adjacent = list(positions) == list(range(first, first + len(positions)))
    key = slice(first, first + len(positions)) if adjacent else list(positions)
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, key]
    return X if adjacent and len(positions) == X.shape[1] else X[:, key]


def take_rows(X: Data, rows: Array) -> Data:
    """Return some rows, by position."""
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def find_columns(
    argument: str, columns: Columns, names: Sequence[str], where: str = "X"
) -> list[int]:
    """Return the positions of columns that are given by name or position."""
    found = []
    for item in [columns] if isinstance(columns, str) or not np.iterable(columns) else columns:
        if isinstance(item, Integral) and not isinstance(item, bool):
            matches = [int(item) % len(names)] if -len(names) <= int(item) < len(names) else []
        else:  # a ColumnTransformer puts its step's name in front
            matches = [j for j, name in enumerate(names) if name == item]
            matches = matches or [j for j, name in enumerate(names) if name.endswith(f"__{item}")]
        if len(matches) != 1:
            unnamed = where == "X" and isinstance(item, str) and names[0] == "x0"
            raise ValueError(
                f"{argument} names {item!r}, but {where} has {len(matches) or 'none'} of that name "
                f"or position. Give one of {listing(names)}, or a position below {len(names)}."
                + ' In a Pipeline, names survive with set_output(transform="pandas").'
                * unnamed
            )
        if matches[0] in found:
            raise ValueError(f"{argument} names {item!r} twice. Remove one.")
        found += matches
    return found


def locate_designs(names: list[str], n_sets: int, n_classes: int, named: bool) -> list[list[int]]:
    """Return the positions of the design columns: by name if possible, else the last ones."""
    if n_sets == 0:
        return []
    width = n_classes + 1
    if named:
        sets = find_design_columns(names)
    else:
        starts = range(len(names) - n_sets * width, len(names), width)
        sets = [list(range(start, start + width)) for start in starts if start >= 0]
    if len(sets) != n_sets or any(len(columns) != width for columns in sets):
        raise ValueError(
            f'design="columns" needs {n_sets} set{"s" * (n_sets > 1)} of design columns c_0 .. '
            f"c_{n_classes - 1}, d in X; got the columns {listing(names[::-1][:12][::-1], 12)}. "
            "Put a DesignEncoder before the estimator, and keep its columns through later steps."
        )
    return sets


def count_design_sets(X: Data) -> int:
    """Return how many sets of yes/no design columns X has, where one or two are expected."""
    if has_names(X):
        return len(find_design_columns(column_names(X)))
    earlier = list(range(X.shape[1] - 6, X.shape[1] - 3))
    if (
        earlier[0] >= 0
        and not invalid_design_rows(dense(numeric_columns(X, earlier, column_names(X)))).any()
    ):
        raise ValueError(
            'design="columns" is ambiguous: the last six columns of X look like two sets of design '
            'columns. Pass design=("columns", "columns") if they are, or else use a DataFrame.'
        )
    return 1


def design_in_columns(X: Data) -> Design:
    """Return a design with as many classes as X's design columns, if their names tell."""
    sets = find_design_columns(column_names(X))
    return Direct()._sized(len(sets[0]) - 1) if sets else Direct()


def read_design_set(X: Data, n_classes: int) -> DesignColumns:
    """Return the one set of design columns in X."""
    names = column_names(X)
    return read_design_columns(X, locate_designs(names, 1, n_classes, has_names(X))[0], names)


def read_design_columns(X: Data, positions: list[int], names: list[str]) -> DesignColumns:
    """Return the designs in some columns, unless a later step has tampered with them."""
    columns = dense(numeric_columns(X, positions, names))
    invalid = invalid_design_rows(columns)
    if invalid.any():
        raise ValueError(
            f"The design columns {listing(names[j] for j in positions)} do not describe a design "
            f"in {n_rows(invalid.sum())}, such as {columns[invalid][0].round(4).tolist()}. A step "
            "after DesignEncoder may have scaled or displaced them: make the encoder the last "
            "step before the estimator. If a class has no answer, list it in categories."
        )
    return DesignColumns(columns)


def numeric_columns(X: Data, positions: list[int], names: list[str]) -> Data:
    """Return finite numbers, without a copy where X already holds floats."""
    part, names = take_columns(X, positions), [names[j] for j in positions]
    if part.shape[0] == 0:
        raise ValueError("X has no rows. Pass at least one.")
    if isinstance(part, pd.DataFrame):
        if all(dtype.kind in "biuf" for dtype in part.dtypes):
            narrow = all(dtype == np.float32 for dtype in part.dtypes)
            part = part.to_numpy(dtype=np.float32 if narrow else float, na_value=np.nan)
        else:
            part = _parse_columns(part, names)
    elif part.dtype.kind not in "biuf":
        part = _parse_columns(part, names)
    stored = part.data if sparse.issparse(part) else part
    if stored.dtype.kind == "f" and stored.size:
        largest = max(float(stored.max()), -float(stored.min()))
        if not largest < 1e100:
            _refuse_extremes(part, names)
    return part


class _NotNumbers(ValueError, TypeError):
    """Bad input is a ValueError in skrr, but scikit-learn expects a TypeError for such objects."""


def _parse_columns(part: Data, names: list[str]) -> Array:
    numbers = np.empty(part.shape)
    for j, name in enumerate(names):
        values = column(part, j)
        if values.dtype.kind in "mMc":
            raise ValueError(
                f"The column {name!r} of X has type {values.dtype}. Make it real numbers."
            )
        try:
            numbers[:, j] = np.where(pd.isna(values), np.nan, values.astype(object)).astype(float)
        except ValueError:
            raise ValueError(_text_message(name, values)) from None
        except TypeError as error:
            raise _NotNumbers(f"The column {name!r} of X must hold numbers: {error}.") from None
    return numbers


def _text_message(name: str, values: Array) -> str:
    labels = pd.Series(values).dropna().drop_duplicates()
    text = labels[pd.to_numeric(labels, errors="coerce").isna()].tolist()
    if all(re.fullmatch(r"\s*[-+]?[\d. ]*,\d+\s*", str(value)) for value in text):
        remedy = 'These look like decimal commas: read the file with decimal=",".'
    else:
        remedy = (
            "Encode categories with OneHotEncoder(drop='first') or pandas.get_dummies, mark "
            "missing-value codes as missing, or leave the column out."
        )
    return f"The column {name!r} of X holds text, not numbers: {listing(text, 4)}. {remedy}"


def _refuse_extremes(values: Data, names: list[str]) -> None:
    entries = sparse.coo_array(values) if sparse.issparse(values) else None
    stored = values if entries is None else entries.data
    missing = ~np.isfinite(stored)
    wrong = missing if missing.any() else np.abs(stored) >= 1e100
    rows, columns = (
        np.nonzero(wrong) if entries is None else (entries.row[wrong], entries.col[wrong])
    )
    where = f"{n_rows(len(np.unique(rows)))}, in {listing(names[j] for j in np.unique(columns))}"
    if missing.any():
        raise ValueError(
            f"X has missing or infinite values (NaN, None, NA or inf) in {where}. Remove or "
            "impute them first: skrr drops no rows by itself."
        )
    raise ValueError(f"X has values beyond 1e100 in {where}. Rescale those columns.")
