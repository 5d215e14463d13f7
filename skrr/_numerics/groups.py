"""Sums within groups of rows, in time and memory that are linear in both."""

import numpy as np
from scipy import sparse

from skrr._typing import Array


def cross(outer: Array, inner: Array) -> tuple[Array, Array, Array]:
    """Number the pairs of two codes in sorted order. Return each row's, and each pair's codes."""
    width = int(inner.max()) + 1
    pairs = outer.astype(np.int64) * width + inner
    if pairs.max() < 4 * len(pairs):  # counting is then far quicker than sorting
        is_used = np.bincount(pairs) > 0
        codes, keys = (np.cumsum(is_used) - 1)[pairs], np.flatnonzero(is_used)
    else:
        keys, codes = np.unique(pairs, return_inverse=True)
    return codes, *np.divmod(keys, width)


def group_sums(groups: Array, values: Array, count: int) -> Array:
    """Sum values of shape (d, n) into shape (d, count)."""
    return np.array([np.bincount(groups, row, count) for row in values])


def group_products(groups: Array, values: Array, weights: Array, count: int) -> Array:
    """Sum the weighted outer products of values of shape (d, n), into shape (count, d, d)."""
    if count == 1:
        return ((values * weights) @ values.T)[None]
    if len(values) < 4:
        return np.array([group_sums(groups, values * row, count) for row in values * weights]).T
    members = indicator(groups, weights, count)
    return np.stack([members @ (values * row).T for row in values], axis=1)


def indicator(groups: Array, weights: Array, count: int) -> sparse.csc_array:
    """Return the matrix, shape (count, n), that sums weighted rows within their groups."""
    n = len(groups)
    return sparse.csc_array((weights, groups, np.arange(n + 1)), shape=(count, n))
