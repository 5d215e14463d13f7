"""The covariance of estimates from a sample with strata, a finite population or replicates."""

import numpy as np

from skrr._fitting.problem import Problem
from skrr._inputs.survey import Survey
from skrr._likelihoods.base import IndexLikelihood
from skrr._numerics.covariance import transform
from skrr._numerics.newton import climb
from skrr._numerics.progress import progress_bar
from skrr._numerics.structure import Structure
from skrr._typing import Array


def sample_covariances(
    problem: Problem, survey: Survey, params: Array, root: Array
) -> tuple[Array, Array]:
    """Return the covariance, and that of a simple random sample. The bread is ``root @ root.T``."""
    structure, weights, likelihood = survey.structure, survey.weights, problem.likelihood
    assert structure is not None and isinstance(likelihood, IndexLikelihood)
    influence = root @ np.hstack([root.T @ part for _, part in likelihood.unit_scores(params)])
    influence -= (influence @ weights / weights.sum())[:, None]  # as a penalty makes it necessary
    simple = (influence * weights) @ influence.T * len(weights) / max(len(weights) - 1, 1)
    influence *= weights
    if structure.multipliers is not None:
        is_interior = root.shape[1] == problem.coordinates.n_free
        return _replicated(problem, structure, params, influence, is_interior), simple
    covariance = structure.spread(influence, np.zeros(len(weights), np.intp), 1)[0][0]
    if structure.fractions.any():  # the factor 1 - f has taken this much of the device's variance
        for design in survey.table.designs:
            design.require_discrete("A regression with Sampling's population")
        factors = structure.row_fractions * structure.weights * weights
        noise = transform(root.T, likelihood.device_noise(params, factors))
        variances, axes = np.linalg.eigh(np.nan_to_num(noise))
        covariance += transform(root @ axes, np.diag(np.maximum(variances, 0)))
    return (covariance + covariance.T) / 2, simple


def _replicated(
    problem: Problem, structure: Structure, params: Array, influence: Array, is_interior: bool
) -> Array:
    """Refit with each replicate's weights. Where that has no maximum, one linear step serves."""
    assert structure.multipliers is not None and structure.scales is not None
    changes = influence @ structure.multipliers
    with progress_bar("Replicates", "fit", len(structure.scales)) as bar:
        for r, multipliers in enumerate(structure.multipliers.T if is_interior else ()):
            objective = problem.objective.reweighted(problem.likelihood.weights * multipliers)
            end = climb(objective, problem.coordinates, params)
            if end.converged:
                changes[:, r] = end.params - params
            bar.update()
    return transform(changes, np.diag(structure.scales))


def describe(structure: Structure) -> str:
    """Say how the sample enters the standard errors."""
    if structure.scales is not None:
        return f"from {len(structure.scales):,} replicates"
    units = f"{structure.sizes.sum():,} {'clusters' if structure.is_clustered else 'rows'}"
    strata = f" in {len(structure.sizes):,} strata" * (len(structure.sizes) > 1)
    return f"linearised, for {units}{strata}" + ", from a finite population" * bool(
        structure.fractions.any()
    )
