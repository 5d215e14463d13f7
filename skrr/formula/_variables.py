"""The columns that a formula uses, as numbers or as factors, and never one taken for the other."""

import re
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skrr._checks import listing, n_rows
from skrr._warnings import LabelWarning, warn

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*")
# A declared factor may have numerals for labels, but not this many.
_MANY_NUMERALS = 20


def learn_levels(name: str, column: pd.Series, is_marked: bool) -> list[Any] | None:
    """Return the levels in use if a column is a factor, by its type or since C() marks it."""
    column = _plain(column)
    if column.dtype.kind != "O" and not is_marked:
        return None
    counts = column.value_counts(sort=False)
    counts, is_declared = counts[counts > 0], isinstance(column.dtype, pd.CategoricalDtype)
    levels = counts.index.tolist()
    if not is_marked:
        _refuse_numbers(name, column, counts, is_declared)
    if len(levels) < 2:
        raise ValueError(
            f"The factor {name!r} has the one level {listing(levels)} in these rows, so it has no "
            "effect to estimate. Leave it out of the formula."
        )
    spellings = pd.Series([str(level).strip().casefold() for level in levels])
    if (twins := spellings.duplicated(keep=False)).any() and not is_declared:
        warn(
            f"The levels {listing(counts.index[twins])} of {name!r} differ only in case or spaces, "
            "yet count as different. Recode them, or if that is meant use a Categorical.",
            LabelWarning,
        )
    return levels if is_declared else sorted(levels, key=lambda v: (isinstance(v, str), v))


def prepare(name: str, column: pd.Series, levels: list[Any] | None, keeps_ints: bool) -> Any:
    """Return a column for formulaic: a Categorical of the fit's levels, or numbers."""
    column = _plain(column)
    if levels is not None:
        codes, labels = pd.factorize(column)
        positions = pd.Index(levels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
        if (positions < 0).any():
            raise ValueError(
                f"The factor {name!r} has the level {listing(labels[positions < 0])} in "
                f"{n_rows((positions[codes] < 0).sum())}, which the fit did not see. Its levels "
                f"were {listing(levels)}. Recode or remove those rows."
            )
        if not keeps_ints or not all(isinstance(level, Number) for level in levels):
            return pd.Categorical.from_codes(positions[codes], levels, ordered=True)
        column = pd.Series(np.array(levels)[positions[codes]])
    if column.dtype.kind == "O":
        _refuse_numbers(name, column, column.value_counts(), False)
        raise ValueError(
            f"The column {name!r} held numbers in fit, but has {listing(column.unique(), 4)}."
        )
    if column.dtype.kind in "iu":  # a square of Stata's small integers would overflow
        return column.to_numpy(np.int64 if keeps_ints else float)
    return column.to_numpy({"f": float, "b": bool}.get(column.dtype.kind))


def _plain(column: pd.Series) -> pd.Series:
    """Give objects that are all numbers, or all booleans, their own type."""
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    types: dict[str, Any] = {"boolean": bool, "integer": np.int64}
    types |= dict.fromkeys(["floating", "mixed-integer-float", "decimal"], float)
    return column.astype(types[kind]) if kind in types else column


def _refuse_numbers(name: str, column: pd.Series, counts: pd.Series, is_declared: bool) -> None:
    """Refuse what is mostly numbers, but would become a factor."""
    labels = counts.index.tolist()
    is_real = np.array([isinstance(label, Number) for label in labels])
    is_number = is_real | [bool(_NUMBER.fullmatch(str(label))) for label in labels]
    if is_declared and (is_real.all() or not (is_real.any() or is_number.sum() > _MANY_NUMERALS)):
        return
    if is_number.mean() <= 0.5 and counts[is_number].sum() <= counts.sum() / 2:
        return
    commas = [label for label in counts.index[is_number] if "," in str(label)]
    odd = counts.index[~is_number].tolist() or commas or labels
    row = column.index[column.isin(odd[:1])][0]
    if not is_number.all():
        cause, remedy = "stray text", "Mark such cells as missing, and convert the column"
    elif commas:
        cause, remedy = "decimal commas", 'Read the file with decimal=",", or thousands=","'
    else:
        cause, remedy = "the type of text", "Convert it with pandas.to_numeric"
    raise ValueError(
        f"The column {name!r} holds numbers with {cause}: {listing(odd, 4)}, first in the row "
        f"{listing([row])}. {remedy}. If it is a factor, write factor({name})."
    )
