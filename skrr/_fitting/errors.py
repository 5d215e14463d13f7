"""The choice of covariance: the inverse of an information, or a sandwich around it."""

from typing import NamedTuple

import numpy as np

from skrr._fitting.problem import Problem
from skrr._fitting.record import Method
from skrr._inputs.survey import Survey
from skrr._numerics.covariance import FEW_CLUSTERS, invert, score_covariance, transform
from skrr._typing import Array


class Errors(NamedTuple):
    """A covariance in the likelihood's own parameters, and what else its pass has found."""

    covariance: Array
    kind: str
    log_likelihood: float
    #: The number of parameters that an L2 penalty takes away.
    shrinkage: float
    #: Why the covariance is not to be trusted, if it is not.
    doubt: str = ""


def estimate_errors(
    problem: Problem, survey: Survey, method: Method, params: Array, basis: Array
) -> Errors:
    """Invert the information within a basis, and make it robust if the method says so."""
    likelihood, kind = problem.likelihood, f"{method.information} information"
    if method.information == "expected":
        for design in survey.table.designs:
            design.require_discrete('covariance="expected"')
    with np.errstate(all="ignore"):
        value, score, information = getattr(likelihood, method.information)(params)
        bread = invert(information + np.diag(problem.ridge), basis)
        shrinkage = float(problem.ridge @ np.diag(bread))
        if not method.robust:
            return Errors(bread, kind, float(value), shrinkage)
        # Under a penalty or a restriction, the scores do not sum to zero.
        mean = score[:, None] / likelihood.weights.sum()
        scores = ((rows, part - mean) for rows, part in likelihood.unit_scores(params))
        sampling = method.weight_type == "sampling"
        meat = score_covariance(scores, likelihood.weights, survey.clusters, sampling)
    kind, doubt = f"robust, on the {kind}", ""
    count, units = max(likelihood.weights.sum(), len(likelihood.weights)), "rows or groups"
    if survey.clusters is not None:
        count, units = survey.n_clusters, "clusters"
        kind = f"cluster-{kind} ({count:,} clusters)"
    if count <= max(basis.shape[1], FEW_CLUSTERS):
        doubt = (
            f"{count:.0f} {units} are too few for robust errors of {basis.shape[1]} "
            "parameters, which come out too small. Use model-based errors, or more data."
        )
    return Errors(transform(bread, meat), kind, float(value), shrinkage, doubt)
