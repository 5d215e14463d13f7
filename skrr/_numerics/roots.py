"""Many roots at once, by Chandrupatla's mix of bisection and inverse quadratic steps."""

from collections.abc import Callable

import numpy as np

from skrr._typing import Array


def find_roots(function: Callable[[Array], Array], a: Array, b: Array, tolerance: float) -> Array:
    """Return where each entry of a function falls through zero, on the way from a to b.

    That is a if it is not positive there, and b if it is still positive there.
    """
    fa, fb = function(a), function(b)
    is_open, ends = (fa > 0) & (fb < 0), np.where(fa > 0, b, a)
    is_done, t = ~is_open, np.full(len(a), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(100):
            if is_done.all():
                break
            x = np.where(is_done, a, a + t * (b - a))
            fx = function(x)
            stays = is_done | (np.sign(fx) == np.sign(fa))
            c, fc = np.where(stays, a, b), np.where(stays, fa, fb)
            a, fa, b, fb = x, fx, np.where(stays, b, a), np.where(stays, fb, fa)
            least = tolerance / np.abs(b - a)
            is_done |= (least > 0.5) | (fa == 0)
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            step = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
                fc - fb
            )
            t = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), step, 0.5)
            t = np.minimum(np.maximum(t, least), 1 - least)
    return np.where(is_open, np.where(np.abs(fa) < np.abs(fb), a, b), ends)
