"""Python expressions in a formula that run, but do not mean what they would in R."""

import ast
from collections.abc import Callable

import pandas as pd

_OF_MANY_ROWS = {"mean", "median", "mode", "min", "max", "std", "var", "sum", "len", "average"}
_OF_MANY_ROWS |= {"quantile", "percentile", "rank", "argsort", "cumsum", "shift", "diff", "lag"}


def from_other_rows(what: str) -> ValueError:
    """Return the refusal of a term whose value in one row depends on the others."""
    return ValueError(
        f"The term {what} is computed from other rows, as with a mean, so predictions would depend "
        "on which rows come together. Use center(x) or scale(x), a fixed number, or a new column."
    )


def check_expression(text: str, table: pd.DataFrame, restore: Callable[[str], str]) -> None:
    """Refuse summaries of a column, and sums of booleans, which numpy takes for "or"."""
    for node in ast.walk(ast.parse(text, mode="eval")):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", "")).removeprefix("nan")
            if name in _OF_MANY_ROWS and not any(k.arg == "axis" for k in node.keywords):
                raise from_other_rows(repr(restore(text)))
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)):
            continue
        if _is_boolean(node.left, table) and _is_boolean(node.right, table):
            raise ValueError(
                f"In {restore(text)}, a sum of booleans would be their logical or. To count them, "
                "multiply the first by one, as in I(1 * (a > 0) + (b > 0))."
            )


def _is_boolean(node: ast.expr, table: pd.DataFrame) -> bool:
    if isinstance(node, ast.Name):
        return node.id in table and pd.api.types.infer_dtype(table[node.id]) == "boolean"
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert) and _is_boolean(node.operand, table)
    if isinstance(node, ast.BinOp):
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult)
        return is_logical and _is_boolean(node.left, table) and _is_boolean(node.right, table)
    if isinstance(node, ast.Call):
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        is_identity = name == "I" and len(node.args) == 1 and _is_boolean(node.args[0], table)
        return is_identity or name in ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
    return isinstance(node, ast.Compare)
