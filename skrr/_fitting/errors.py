"""The choice of covariance: the inverse of an information, or a sandwich around it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrr._fitting.complex_sample import describe, sample_correction, sample_covariances
from skrr._fitting.problem import Problem
from skrr._fitting.record import Method
from skrr._inputs.survey import Survey
from skrr._numerics.covariance import (
    FEW_CLUSTERS,
    as_matrix,
    inverse_root,
    score_covariance,
    transform,
)
from skrr._numerics.small_sample import Correction, correct_sandwich
from skrr._typing import Array


class Errors(NamedTuple):
    """A covariance in the likelihood's own parameters, and what else its pass has found."""

    covariance: Array
    kind: str
    log_likelihood: float
    #: The number of parameters that an L2 penalty takes away.
    shrinkage: float
    #: How far one Newton step on the likelihood alone would move the estimates.
    pull: Array
    #: For a sandwich, what tests and intervals of the linear parameters use in its place.
    correction: Correction | None = None
    #: Why the covariance is not to be trusted, if it is not.
    doubt: str = ""
    #: For a declared sample: the covariance of a simple random one, and the degrees of freedom.
    simple: Array | None = None
    df: int | None = None
    note: str = ""


def estimate_errors(
    problem: Problem, survey: Survey, method: Method, params: Array, basis: Array
) -> Errors:
    """Invert the information within a basis, and make it robust if the method says so."""
    if method.information == "expected":
        for design in survey.table.designs:
            design.require_discrete('covariance="expected"')
    with np.errstate(all="ignore"):
        value, score, information = getattr(problem.likelihood, method.information)(params)
        ridge = as_matrix(problem.ridge)
        root = inverse_root(information + ridge, basis)
        bread, kind = root @ root.T, f"{method.information} information"
        errors = Errors(bread, kind, float(value), np.vdot(ridge, bread), bread @ score)
        if not method.robust:
            return errors
        meat, correction = _sandwich(
            problem, survey, method, params, root, value, score, information
        )
        if survey.structure is not None:
            return _of_sample(
                problem, survey, params, root, errors, transform(bread, meat), correction
            )
    kind, doubt, weights = f"robust, on the {kind}", "", problem.likelihood.weights
    count, units = max(weights.sum(), len(weights)), "rows or groups"
    if survey.clusters is not None:
        count, units = survey.n_clusters, "clusters"
        kind = f"cluster-{kind} ({count:,} clusters)"
    if count <= max(basis.shape[1], FEW_CLUSTERS):
        doubt = (
            f"{count:.0f} {units} are too few for robust errors of {basis.shape[1]} "
            "parameters, which come out too small. Use model-based errors, or more data."
        )
    covariance = transform(bread, meat)
    return errors._replace(covariance=covariance, kind=kind, correction=correction, doubt=doubt)


def _of_sample(
    problem: Problem,
    survey: Survey,
    params: Array,
    root: Array,
    plain: Errors,
    sandwich: Array,
    corrected: Correction,
) -> Errors:
    """Return the errors under a declared sample, given the sandwich that ignores its strata."""
    structure = survey.structure
    assert structure is not None
    covariance, simple = sample_covariances(problem, survey, params, root)
    df = int(structure.df(np.zeros(len(survey.weights), np.intp), 1)[0])
    is_census = (structure.fractions == 1).all()  # then no variance is estimated from the units
    usable, doubt = 1e9 if is_census else max(df, 1), ""
    if usable < max(root.shape[1], FEW_CLUSTERS) and not structure.refusal:
        doubt = (
            f"The sample's {df} degrees of freedom are too few for the standard errors of "
            f"{root.shape[1]} parameters, which come out too small. Use fewer, or more clusters."
        )
    own, sandwich = (transform(problem.uncentering, matrix) for matrix in (covariance, sandwich))
    correction, note = sample_correction(survey, own, usable, sandwich, corrected)
    kind = f"{describe(structure)}, on the {plain.kind}"
    return Errors(covariance, kind, *plain[2:5], correction, doubt, simple, df, note)


def _sandwich(
    problem: Problem,
    survey: Survey,
    method: Method,
    params: Array,
    root: Array,
    value: float,
    score: Array,
    information: Array,
) -> tuple[Array, Correction]:
    """Return the middle of the sandwich, and its correction for small samples."""
    likelihood, sampling = problem.likelihood, method.weight_type == "sampling"
    units = likelihood.weights, survey.clusters, sampling

    def scores() -> Iterator[tuple[slice, Array]]:
        # Under a penalty or a restriction, the scores do not sum to zero.
        mean = score[:, None] / likelihood.weights.sum()
        return ((rows, part - mean) for rows, part in likelihood.unit_scores(params))

    if sampling:  # the variance of a weighted score has the squared weights
        squared = likelihood.reweighted(likelihood.weights**2)
        information = getattr(squared, method.information)(params).information
    dispersion = max(-2 * value / likelihood.total, 1e-100) if method.name == "ols" else 1.0
    return score_covariance(scores(), *units), correct_sandwich(
        scores, *units, root, problem.uncentering, dispersion * information, dispersion
    )
