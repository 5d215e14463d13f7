"""Rules for averaging over normal variables."""

import itertools
from functools import lru_cache

import numpy as np
from scipy import special

from skrr._typing import Array


@lru_cache(maxsize=32)
def hermite_rule(n_points: int, dimension: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes, shape (nodes, dimension), and log weights for N(0, I)."""
    nodes, weights = special.roots_hermitenorm(n_points)
    near = np.abs(nodes) < 14  # a large rule spends most of its nodes where nothing is
    nodes, weights = nodes[near], weights[near]
    index = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
    logs = np.log(weights / weights.sum())[index].sum(axis=1)
    if dimension > 1 and n_points >= 5:
        # The corners of a product rule weigh less, all together, than its own error.
        rising = np.sort(logs)
        spare = np.searchsorted(np.cumsum(np.exp(rising)), np.clip(weights.min(), 1e-12, 1e-4))
        index, logs = (part[logs > rising[spare] - 1e-9] for part in (index, logs))
    return nodes[index], logs - special.logsumexp(logs)


def normal_rule(largest_sd: float) -> tuple[Array, Array]:
    """Return nodes and weights that average a link over N(0, sd**2), for any sd up to a limit.

    Evenly spaced nodes resolve the link's bend however wide the normal is; Hermite's would not.
    """
    if largest_sd == 0:
        return np.zeros(1), np.ones(1)
    step = max(min(0.7, 0.35 / largest_sd), 0.005)
    nodes = step * np.arange(-np.ceil(7 / step), np.ceil(7 / step) + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
