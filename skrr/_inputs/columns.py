"""Frames, arrays and sparse matrices behind one way of naming and taking columns."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array

from skrr._checks import listing
from skrr._numerics.blocks import dense
from skrr._typing import Array, Columns, Data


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
