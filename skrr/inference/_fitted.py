"""The fitted estimator behind a Pipeline or a search, and the data that it was fitted to."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrr._fitting.problem import Problem
from skrr._inputs.pipelines import unwrap
from skrr._inputs.survey import Survey
from skrr._typing import Array, Data
from skrr.models._parametric import ParametricModel


def fitted(model: Any, X: Data = None) -> tuple[Any, Data]:
    """Return the fitted skrr estimator, and X as it sees it."""
    estimator, X = unwrap(model, X)
    if not isinstance(estimator, ParametricModel):
        raise ValueError(
            "model must be a skrr estimator with parameters, or a Pipeline or fitted search that "
            f"ends in one; got {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    return estimator, X


def refit_problem(estimator: Any, survey: Survey) -> tuple[Problem, Array]:
    """Return a survey's problem and the estimates in it, unless it is not the survey of the fit."""
    check_same_data(estimator, estimator._digest(survey))
    problem = estimator._problem(survey)
    params = np.linalg.solve(problem.uncentering, estimator._linear)
    with np.errstate(all="ignore"):
        value = problem.likelihood.evaluate(params).value
    allowed = max(problem.likelihood.noise, 1e-8) * (1 + abs(value))
    if not abs(value - estimator.log_likelihood_) <= allowed:
        raise ValueError("X is not the data that the model was fitted to, or not in y's order.")
    return problem, params


def check_same_data(estimator: Any, fingerprint: Any) -> None:
    """Compare a summary of answers, designs and weights with the one that the fit kept."""
    known = estimator._fingerprint
    if known.shape != fingerprint.shape or not np.allclose(
        known, fingerprint, rtol=1e-7, atol=1e-9
    ):
        raise ValueError(
            "These are not the answers, designs and weights that the model was fitted to. Use the "
            "same X, y and sample_weight throughout."
        )


def require_independent_rows(estimator: Any, what: str) -> None:
    """Refuse what rests on a true likelihood."""
    estimator._require_likelihood(what)
    if estimator._clustered:
        raise ValueError(
            f"{what} needs a true likelihood, but the model was fitted with clusters, whose rows "
            "are dependent. Use Wald tests and intervals, or a mixed model."
        )
