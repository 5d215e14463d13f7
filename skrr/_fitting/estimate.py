"""From a `Problem` to its `Fit`: solve, find the errors, record, diagnose."""

import numpy as np

from skrr._checks import listing
from skrr._fitting.errors import Errors, estimate_errors
from skrr._fitting.problem import Problem
from skrr._fitting.record import Fit, Method
from skrr._inputs.survey import Survey
from skrr._numerics.covariance import transform
from skrr._numerics.newton import Maximum
from skrr._typing import Array
from skrr._warnings import ApproximationWarning, BoundaryWarning, IdentificationWarning


def estimate(
    problem: Problem,
    survey: Survey,
    method: Method,
    maximum: Maximum | None = None,
    errors: Errors | None = None,
    at_edge: Array | None = None,
) -> Fit:
    """Fit a problem. A model that finds its maximum or errors in its own way passes them in."""
    maximum = maximum or problem.solve()
    errors = errors or estimate_errors(
        problem, survey, method, maximum.params, problem.determined(maximum)
    )
    aliased, unbounded = problem.coordinates.aliased, problem.unbounded(maximum)
    linear = problem.uncentering @ maximum.params
    linear_covariance = transform(problem.uncentering, errors.covariance)
    params, jacobian = problem.parameters.report(linear)
    at_edge = np.zeros_like(aliased) if at_edge is None else at_edge
    params[at_edge] = params[at_edge].round()  # the edges are 0 and 1
    covariance = transform(jacobian, linear_covariance)
    lacking = aliased | at_edge | (np.abs(jacobian) @ unbounded > 0)
    covariance[lacking] = covariance[:, lacking] = np.nan
    fit = Fit(
        problem.parameters,
        method,
        linear,
        linear_covariance,
        params,
        covariance,
        aliased,
        unbounded,
        at_edge,
        errors.log_likelihood,
        n_free=problem.coordinates.n_free,
        n_effective=problem.coordinates.n_free - errors.shrinkage,
        n_answers=float(survey.weights.sum()),
        n_clusters=survey.n_clusters,
        n_iter=maximum.n_iter,
        converged=maximum.converged,
        fingerprint=survey.fingerprint(),
        factors=problem.features.factors(),
        error_kind=errors.kind,
        notes=problem.notes,
    )
    return _diagnose(fit, errors.doubt, maximum.beaten, problem.remedy)


def _diagnose(fit: Fit, doubt: str, beaten: bool, remedy: str) -> Fit:
    """Note, and warn of, whatever a reader of the estimates should know."""
    named = fit.parameters.named
    if doubt:
        fit = fit.noted(doubt, ApproximationWarning)
    if fit.aliased.any():
        fit = fit.noted(
            f"Aliased columns, which repeat what earlier ones say: {listing(named(fit.aliased))}. "
            "Each gets a zero coefficient and no standard error. Drop them (for one-hot columns, "
            "use drop='first').",
            IdentificationWarning,
        )
    if not fit.converged:
        fit = fit.noted(
            f"The likelihood has no finite maximum in {listing(named(fit.unbounded))}: the "
            f"estimates run away or are not determined, and get no standard errors. {remedy}",
            BoundaryWarning,
        )
    if beaten:
        fit = fit.noted(
            "This is the best finite maximum found. A step function, with infinite "
            "coefficients, fits these answers better still, so the data say little."
        )
    return fit
