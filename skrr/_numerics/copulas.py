"""Joint probabilities of two yes/no outcomes, from their margins u, v and an association a.

Cells are in the order 00, 01, 10, 11, and C = p11. Each margin comes with its complement, so that
every cell can be computed without subtracting nearly equal numbers.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from skrr._typing import Array

_SMALLEST = 1e-100


class Margins(NamedTuple):
    """P(first), its complement, P(second), and its complement."""

    u: Array
    not_u: Array
    v: Array
    not_v: Array

    @classmethod
    def of(cls, cdf: Array, sf: Array) -> "Margins":
        """Take them from arrays of shape (2, n), kept just off zero."""
        cdf, sf = np.maximum(cdf, _SMALLEST), np.maximum(sf, _SMALLEST)
        return cls(cdf[0], sf[0], cdf[1], sf[1])


class Copula(ABC):
    """A family of associations, in which a = 0 is independence and a > 0 positive dependence."""

    @abstractmethod
    def cells(self, margins: Margins, a: Array) -> Array:
        """Return the four cells, shape (4, n)."""

    @abstractmethod
    def derivatives(self, margins: Margins, a: Array, cells: Array) -> tuple[Array, Array]:
        """Return the gradient (3, n) and Hessian (3, 3, n) of C in (u, v, a)."""


class OddsRatio(Copula):
    """Plackett's family: a is the log of p00 p11 / (p01 p10)."""

    def cells(self, margins: Margins, a: Array) -> Array:
        # Swapping the second outcome's classes turns a negative association into a positive one.
        u, not_u, swap = margins.u, margins.not_u, a < 0
        v, not_v = np.where(swap, [margins.not_v, margins.v], [margins.v, margins.not_v])
        excess = np.expm1(np.minimum(np.abs(a), 200))
        gap = u * not_v - not_u * v
        root = np.sqrt(1 + 2 * excess * (u * not_v + not_u * v) + (excess * gap) ** 2)
        both = 2 * (1 + excess) * u * v / (1 + excess * (u + v) + root)
        neither = 2 * (1 + excess) * not_u * not_v / (1 + excess * (not_u + not_v) + root)
        product, size = both * neither / (1 + excess), np.abs(gap)
        smaller = 2 * product / np.maximum(size + np.sqrt(size**2 + 4 * product), 1e-300)
        cells = np.array(
            [neither, smaller + np.maximum(-gap, 0), smaller + np.maximum(gap, 0), both]
        )
        return np.where(swap, cells[[1, 0, 3, 2]], cells)

    def derivatives(self, margins: Margins, a: Array, cells: Array) -> tuple[Array, Array]:
        # Differentiate log p00 - log p01 - log p10 + log p11 = a, once and twice.
        inverse = 1 / np.maximum(cells, _SMALLEST)
        scale = 1 / inverse.sum(axis=0)
        i00, i01, i10, i11 = inverse * scale
        c_u, rest_u, c_v, rest_v = i10 + i00, i01 + i11, i01 + i00, i10 + i11
        slopes = inverse[:, None] * np.array(
            [
                [-rest_u, -rest_v, scale],
                [-c_u, rest_v, -scale],
                [rest_u, -c_v, -scale],
                [c_u, c_v, scale],
            ]
        )
        signed = slopes * (np.array([1.0, -1, -1, 1])[:, None] * scale)[:, None]
        return np.array([c_u, c_v, scale]), np.einsum("cin,cjn->ijn", signed, slopes)


class CookGross(Copula):
    """Ali, Mikhail and Haq's family: C = u v / (1 - theta (1 - u) (1 - v)), theta = 1 - exp(-a).

    a is minus Cook and Gross's Delta. Below `LOWEST` cells could be negative, so it is held there.
    """

    LOWEST = -float(np.log(2))

    def cells(self, margins: Margins, a: Array) -> Array:
        u, not_u, v, not_v = margins
        rest, theta, denominator = self._parts(margins, a)
        neither = np.where(theta >= 0, rest + theta * (u + v), 1 + theta - theta * (not_u + not_v))
        cells = [
            not_u * not_v * neither,
            not_u * v * (v + rest * not_v),
            u * not_v * (u + rest * not_u),
        ]
        return np.array([*cells, u * v]) / denominator

    def derivatives(self, margins: Margins, a: Array, cells: Array) -> tuple[Array, Array]:
        u, not_u, v, not_v = margins
        rest, theta, denominator = self._parts(margins, a)
        first = np.array([v * (v + rest * not_v), u * (u + rest * not_u), u * v * not_u * not_v])
        c_u, c_v, c_t = first / denominator**2
        pull = 2 / denominator
        uv = (1 + theta * (v - not_v)) / denominator**2 - pull * theta * not_u * c_u
        ut = -v * not_v / denominator**2 + pull * not_u * not_v * c_u
        vt = -u * not_u / denominator**2 + pull * not_u * not_v * c_v
        uu, vv = -pull * theta * not_v * c_u, -pull * theta * not_u * c_v
        slope = np.where(a < self.LOWEST, 0, rest)
        tt = pull * not_u * not_v * c_t
        return _in_a((c_u, c_v, c_t), (uu, uv, vv, ut, vt, tt), slope, -slope)

    def _parts(self, margins: Margins, a: Array) -> tuple[Array, Array, Array]:
        rest = np.minimum(np.exp(-np.maximum(a, self.LOWEST)), 2)
        u, not_u, v, not_v = margins
        return rest, 1 - rest, u + not_u * v + rest * not_u * not_v


class Gaussian(Copula):
    """Two thresholded normal variables, with correlation tanh(a)."""

    def cells(self, margins: Margins, a: Array) -> Array:
        h, k, rho, root = self._parts(margins, a)
        u, not_u, v, _ = margins
        owen = special.owens_t(h, (k - rho * h) / (h * root))
        owen += special.owens_t(k, (h - rho * k) / (k * root))
        both = (u + v) / 2 - owen - 0.5 * (h * k < 0)
        cells = np.array([not_u - v + both, v - both, u - both, both])
        # Owen's formula is exact to 1e-16 in absolute terms, which is too coarse for small cells.
        cell, row = np.nonzero(cells < 1e-7)
        first, second = np.where(cell >= 2, 1, -1), np.where(cell % 2, 1, -1)
        small = _small_orthant(first * h[row], second * k[row], first * second * rho[row])
        cells[cell, row] = np.clip(small, cells[cell, row] - 1e-14, cells[cell, row] + 1e-14)
        cells = np.maximum(cells, 0)
        return cells / cells.sum(axis=0)

    def derivatives(self, margins: Margins, a: Array, cells: Array) -> tuple[Array, Array]:
        h, k, rho, root = self._parts(margins, a)
        z_k, z_h = (k - rho * h) / root, (h - rho * k) / root
        at_k, at_h, pdf_h, pdf_k = (
            np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (z_k, z_h, h, k)
        )
        density = pdf_h * at_k / root
        second = (
            -rho / root * at_k / pdf_h,
            at_k / (root * pdf_k),
            -rho / root * at_h / pdf_k,
            -at_k * z_h / root**2,
            -at_h * z_k / root**2,
            density * (rho + z_h * z_k) / root**2,
        )
        first = (special.ndtr(z_k), special.ndtr(z_h), density)
        return _in_a(first, second, root**2, -2 * rho * root**2)

    @staticmethod
    def _parts(margins: Margins, a: Array) -> tuple[Array, Array, Array, Array]:
        def quantile(p: Array, rest: Array) -> Array:
            z = np.where(p < rest, 1, -1) * special.ndtri(np.minimum(p, rest))
            return np.where(z == 0, 1e-17, z)  # Owen's formula divides by it

        a = np.clip(a, -18, 18)
        return quantile(*margins[:2]), quantile(*margins[2:]), np.tanh(a), 1 / np.cosh(a)


COPULAS: dict[str, Copula] = {
    "odds-ratio": OddsRatio(),
    "cook-gross": CookGross(),
    "gaussian": Gaussian(),
    "independent": OddsRatio(),  # with no parameter, so that a = 0
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _small_orthant(h: Array, k: Array, rho: Array) -> Array:
    """Return P(Z1 < h, Z2 < k) as its value at rho = 0 or -1, plus a positive integral."""
    countermonotone = special.ndtr(np.minimum(h, k)) - special.ndtr(-np.maximum(h, k))
    total = np.where(rho >= 0, special.ndtr(h) * special.ndtr(k), np.maximum(countermonotone, 0))
    start = np.where(rho >= 0, 0, -np.pi / 2)
    half = (np.arcsin(rho) - start) / 2
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        angle = start + half * (node + 1)
        exponent = (h - k * np.sin(angle)) ** 2 / np.cos(angle) ** 2 + k**2
        total += weight * half * np.exp(-exponent / 2) / (2 * np.pi)
    return total


def _in_a(
    first: tuple[Array, ...], second: tuple[Array, ...], slope: Array, bend: Array
) -> tuple[Array, Array]:
    """Carry derivatives in (u, v, t) to (u, v, a), given t'(a) and t''(a)."""
    c_u, c_v, c_t = first
    uu, uv, vv, ut, vt, tt = second
    ua, va, aa = ut * slope, vt * slope, tt * slope**2 + c_t * bend
    return np.array([c_u, c_v, c_t * slope]), np.array([[uu, uv, ua], [uv, vv, va], [ua, va, aa]])
