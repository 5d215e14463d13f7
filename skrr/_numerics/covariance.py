"""Covariances of estimates: inverse information, sandwiches, and the delta method."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from skrr._typing import Array

#: With this many independent units or fewer, a robust covariance is not to be trusted.
FEW_CLUSTERS = 9
_SINGULAR = 1e-13


def invert(information: Array, basis: Array) -> Array:
    """Invert the information within the span of `basis`."""
    curvatures, axes = np.linalg.eigh(basis.T @ information @ basis)
    floor = max(1e-15 * curvatures.max(initial=0), 1e-100)
    root = basis @ axes / np.sqrt(np.maximum(curvatures, floor))
    return root @ root.T


def score_covariance(
    scores: Iterable[tuple[slice, Array]], weights: Array, clusters: Array | None, sampling: bool
) -> Array:
    """Return the middle of the sandwich, from unweighted scores of shape (n_params, rows).

    A frequency w stands for w independent rows and enters once. A sampling weight multiplies one
    row's score and enters squared. Within a cluster, both kinds add up before squaring.
    """
    total: Array = np.zeros(())
    if clusters is None:
        for rows, score in scores:
            total = total + (score * weights[rows] ** (2 if sampling else 1)) @ score.T
        return total
    for rows, score in scores:
        if total.ndim == 0:
            total = np.zeros((clusters.max() + 1, len(score)))
        present, local = np.unique(clusters[rows], return_inverse=True)
        members = sparse.csr_array((weights[rows], (local, np.arange(len(local)))))
        total[present] += members @ score.T
    return total.T @ total


def transform(matrix: Array, covariance: Array) -> Array:
    """Return the covariance of ``matrix @ estimates``, exactly symmetric."""
    result = matrix @ covariance @ matrix.T
    return (result + result.T) / 2


def standard_errors(covariance: Array) -> Array:
    """Return the roots of the variances, which rounding can leave just below zero."""
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def delta_errors(function: Callable[[Array], Array], params: Array, covariance: Array) -> Array:
    """Return the standard errors of any smooth function of the parameters.

    Differences run along the axes of the covariance, so no step depends on a column's units.
    """
    scale, variances, axes = _spectrum(covariance)
    total = np.zeros_like(function(params))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > 0:
            step = 1e-3 * np.sqrt(variance) * scale * axis
            total += ((function(params + step) - function(params - step)) / 2e-3) ** 2
    return np.sqrt(total)


def wald_statistic(estimate: Array, covariance: Array) -> tuple[float, int]:
    """Return ``estimate' inv(covariance) estimate`` and the rank of the covariance."""
    scale, variances, axes = _spectrum(covariance)
    kept = variances > _SINGULAR
    return float(((estimate / scale @ axes)[kept] ** 2 / variances[kept]).sum()), int(kept.sum())


def in_span(estimate: Array, covariance: Array) -> bool:
    """Tell whether an estimate is zero in every direction that has no variance."""
    scale, variances, axes = _spectrum(covariance)
    parts = np.abs(estimate / scale @ axes)
    return bool((parts[variances <= _SINGULAR] <= 1e-6 * (1 + parts.max())).all())


def _spectrum(covariance: Array) -> tuple[Array, Array, Array]:
    """Return the standard errors, and the eigenvalues and vectors of the correlations."""
    scale = standard_errors(covariance)
    scale[scale == 0] = 1
    return scale, *np.linalg.eigh(covariance / scale / scale[:, None])
