"""Sources of randomness."""

import os

import numpy as np

from skrr._checks import check_count
from skrr._typing import Array, Seed


def generator(random_state: Seed, stream: int = 0) -> np.random.Generator:
    """Return a generator. Different streams of one integer seed are independent."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is not None:
        check_count("random_state", random_state, least=0)
    return np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=(stream,)))


def private_uniforms(n: int, random_state: Seed) -> Array:
    """Draw the numbers in (0, 1) that hide respondents.

    Without a seed they come from the operating system, so that they can be neither predicted nor
    shared by forked workers. A seed gets a stream of its own, because simulations tend to draw
    the truth with the same seed.
    """
    if random_state is None:
        bits = np.frombuffer(os.urandom(8 * n), dtype=np.uint64) >> np.uint64(12)
    else:
        bits = generator(random_state, stream=0x5EED).integers(2**52, size=n, dtype=np.uint64)
    return (bits + 0.5) / 2**52


def draw_categories(probabilities: Array, uniforms: Array) -> Array:
    """Draw one category for each row of probabilities, shape (n, K)."""
    edges = np.cumsum(probabilities, axis=1)
    return (uniforms[:, None] * edges[:, -1:] > edges[:, :-1]).sum(axis=1)
