"""Regression of a yes/no truth with random effects."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from skrr._checks import check_choice, check_count, check_flag
from skrr._fitting.estimate import estimate
from skrr._fitting.problem import Problem
from skrr._fitting.record import Fit, Method
from skrr._inputs.survey import Survey
from skrr._inputs.tables import Table
from skrr._likelihoods.mixed.base import MixedLikelihood, Posterior
from skrr._likelihoods.mixed.groups import Factor, triangle
from skrr._likelihoods.mixed.nested import outer_levels
from skrr._numerics.links import get_link
from skrr._typing import Array, Columns, Data
from skrr._warnings import ApproximationWarning
from skrr.designs import Design
from skrr.models._answers import AnswerModel
from skrr.models._mixed.effects import Mixture, effects_table, find_levels, in_raw_units
from skrr.models._mixed.factors import read_factors
from skrr.models._mixed.solving import (
    mixed_problem,
    nests_by_quadrature,
    points_to_try,
    solve_as_asked,
    solve_to_accuracy,
    tidy_roots,
    typical_size,
)
from skrr.models._parametric import ParametricModel
from skrr.models._yes_no.logistic import binary_problem


class RRMixedLogisticRegression(AnswerModel, ParametricModel):
    """Binary regression for randomized answers, with normal random effects.

    ``P(truth = yes | effects) = F(intercept + x coef + the effects of the row's groups)``, fitted
    by maximum likelihood. The factor with the most levels is integrated by adaptive quadrature,
    and the others by Laplace's method; two nested factors with small groups both get quadrature.

    A fitted model holds an effect for each group. Where a group is a person, that is an estimate
    of their sensitive trait, and so personal data.

    Parameters
    ----------
    design : Design or "columns", optional
        How the answers were randomized. None means direct answers.
    groups : str, int or list of these, optional
        The columns of X that hold group labels, of any type. Each gets a random intercept and no
        coefficient. Factors may be nested or crossed; a label must mean one group throughout.
        None leaves a model with no random effects.
    random_slopes : dict, optional
        Maps a group column to features whose slopes vary with it. They keep their fixed effects,
        and are correlated with the group's intercept.
    link : {"logit", "probit", "cloglog", "cauchit"}, default="logit"
        The function F.
    n_points : int, optional
        Quadrature points for each effect; 1 is Laplace's method. By default points are added until
        the estimates move by less than 0.001, in standardised units.
    pos_label : label, optional
        The answer that means yes.
    fit_intercept : bool, default=True
        Whether the model has a fixed intercept.
    covariance : {None, "observed", "robust"}, default=None
        None is the observed information. Robust errors take each group as a cluster, and need a
        single grouping factor.
    weight_type : {"frequency"}, default="frequency"
        A weight repeats a row within its groups. Sampling weights are refused, and the `clusters`
        of `fit` must hold whole groups.

    Attributes
    ----------
    random_covariances_ : dict of str to ndarray
        The covariance matrix of each factor's effects, intercept first. It can be zero.
    random_effects_ : dict of str to DataFrame
        For each factor, the posterior mean of each level's effects, and in the ``_sd`` columns
        their posterior standard deviations, at the estimated parameters.
    n_points_ : int
        The number of points used.
    params_ : ndarray of shape (n_params,)
        The intercept, the slopes, then each factor's variances and covariances: the lower triangle,
        row by row. The other fitted attributes are those of :class:`RRLogisticRegression`.

    Examples
    --------
    >>> from skrr import RRMixedLogisticRegression
    >>> from skrr.datasets import make_mixed_survey
    >>> from skrr.designs import Warner
    >>> X, y = make_mixed_survey(1000, 20, Warner(0.9), random_state=0)
    >>> model = RRMixedLogisticRegression(Warner(0.9), groups="person").fit(X, y)
    >>> model.random_covariances_["person"].round(1)
    array([[0.5]])
    """

    _title: ClassVar[str] = "Randomized-response mixed model"

    def __init__(
        self,
        design: Design | str | None = None,
        *,
        groups: Columns | None = None,
        random_slopes: dict[Any, Columns] | None = None,
        link: str = "logit",
        n_points: int | None = None,
        pos_label: Any = None,
        fit_intercept: bool = True,
        covariance: str | None = None,
        weight_type: str = "frequency",
    ) -> None:
        self.design = design
        self.groups = groups
        self.random_slopes = random_slopes
        self.link = link
        self.n_points = n_points
        self.pos_label = pos_label
        self.fit_intercept = fit_intercept
        self.covariance = covariance
        self.weight_type = weight_type

    def predict_proba(self, X: Data, *, effects: str = "posterior") -> Array:
        """Return the probability of each class of the truth.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, p)
            The columns seen in `fit`.
        effects : {"posterior", "conditional", "population", "zero"}, default="posterior"
            ``"posterior"`` averages over a known group's posterior, and ``"conditional"`` takes
            its mean effect; both average over the population for a group not seen in `fit`.
            ``"population"`` does that for all rows, and ``"zero"`` sets all effects to zero.

        Returns
        -------
        ndarray of shape (n, 2)
            Columns follow ``classes_``.
        """
        return self._by_class(self._truth_proba(self._fitted_table(X), effects=effects))

    def _check_options(self, survey: Survey) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        if self.n_points is not None:
            check_count("n_points", self.n_points)
        if self.weight_type != "frequency":
            raise ValueError(
                f'weight_type must be "frequency" in a mixed model; got {self.weight_type!r}. For '
                "sampling weights use RRLogisticRegression with clusters."
            )
        if self.covariance == "expected":
            raise ValueError('covariance="expected" has no closed form here. Use "observed".')
        if len(survey.table.groups) > 1 and (
            self.covariance == "robust" or survey.clusters is not None
        ):
            raise ValueError(
                "Robust errors and clusters need independent groups, so a single grouping factor. "
                "With several, add the clusters to groups instead."
            )

    def _estimate(self, survey: Survey) -> Fit:
        self._check_options(survey)
        problem, factors, labels = self._build(survey)
        method = self._method(survey, "observed", link=self.link)
        if factors:
            fit, self._posteriors = self._fit_effects(problem, survey, method, factors)
        else:
            fit, self._posteriors = estimate(problem, survey, method), []
            fit = fit.noted("No groups were given, so the model has no random effects.")
        random = fit.parameters.random
        self.random_covariances_ = {factor.name: factor.covariance(fit.linear) for factor in random}
        self.random_effects_ = {
            factor.name: effects_table(posterior, factor.name, levels, factor.effects)
            for factor, posterior, levels in zip(random, self._posteriors, labels, strict=True)
        }
        self.n_points_ = fit.method.n_points
        self.intercept_, self.coef_ = self._towards_last_class(fit)
        return fit

    def _fit_effects(
        self, problem: Problem, survey: Survey, method: Method, factors: list[Factor]
    ) -> tuple[Fit, list[Posterior]]:
        likelihood, random = problem.likelihood, problem.parameters.random
        assert isinstance(likelihood, MixedLikelihood)
        is_nested = nests_by_quadrature(factors, survey.weights, self.n_points)
        by_group = _with_group_clusters(survey, factors[0])
        error = 0.0
        if self.n_points is None:
            maximum, is_settled = solve_to_accuracy(
                problem, points_to_try(None, factors, is_nested)
            )
        else:
            maximum, is_settled, error = solve_as_asked(problem)
        maximum = tidy_roots(maximum, random)
        at_edge = problem.parameters.in_part("random")
        at_edge &= problem.parameters.report(maximum.params)[0] == 0
        method = replace(method, n_points=likelihood.n_points, fixed_rule=self.n_points is not None)
        fit = _note_boundaries(estimate(problem, by_group, method, maximum, at_edge=at_edge))
        if not is_nested:
            fit = _note_thin_levels(fit, factors, survey.weights)
        if not is_settled and self.n_points is not None:
            fit = fit.noted(
                f"n_points={self.n_points} is too few for these data: more points would move the "
                "estimates by over a standard error. Leave n_points at its default.",
                ApproximationWarning,
            )
        elif not is_settled and maximum.converged:
            fit = fit.noted(
                f"The fit was still moving at {method.n_points} quadrature points, the most that "
                "are tried. The groups' effects may be too large to estimate.",
                ApproximationWarning,
            )
        counts = [f"{f.name} ({rows.n_levels:,})" for f, rows in zip(random, factors, strict=True)]
        facts = {"Groups": ", ".join(counts), "Quadrature points": f"{method.n_points}"}
        roots = [factor.root(fit.linear) for factor in random]
        return replace(fit, facts=facts, integration_error=error), in_raw_units(
            likelihood.posteriors(), roots
        )

    def _problem(self, survey: Survey) -> Problem:
        return self._build(survey, self.n_points_)[0]

    def _build(
        self, survey: Survey, n_points: int = 0
    ) -> tuple[Problem, list[Factor], list[Array]]:
        """Return the problem with some rule, by default the first, and its factors and labels."""
        problem = binary_problem(survey, get_link(self.link), self.fit_intercept)
        factors, random, labels = read_factors(survey, self.random_slopes, len(problem.spread))
        if factors:
            is_nested = nests_by_quadrature(factors, survey.weights, self.n_points)
            n_points = n_points or points_to_try(self.n_points, factors, is_nested)[0]
            problem = mixed_problem(problem, factors, random, n_points, is_nested)
        remedy = "Drop or merge those columns, or use fewer random effects."
        return replace(problem, remedy=remedy), factors, labels

    def _truth_proba(
        self, table: Table, linear: Array | None = None, effects: str = "posterior"
    ) -> Array:
        check_choice("effects", effects, ("posterior", "conditional", "population", "zero"))
        linear = self._fit.linear if linear is None else linear
        mixture = Mixture(self._fit.predictors(table, linear)[0])
        levels = [
            find_levels(known.index, table.groups[name])
            for name, known in self.random_effects_.items()
        ]
        factors = zip(self._fit.parameters.random, self._posteriors, strict=True)
        for f, (factor, posterior) in enumerate(factors if effects != "zero" else ()):
            z = table.with_intercept(factor.slopes).T
            is_known = (levels[f] >= 0) & (effects != "population")
            mixture.add_population(~is_known, z[~is_known], factor.covariance(linear))
            add = mixture.add_posterior if effects == "posterior" else mixture.add_mean
            add(np.flatnonzero(is_known), z[is_known], levels[f][is_known], posterior)
            if effects == "posterior" and "outer" in posterior:
                mixture.add_nesting(z, levels[f], levels[1 - f], posterior)
        return mixture.average(get_link(self.link))

    def _reported_proba(self, table: Table, linear: Array | None = None) -> dict[Any, Array]:
        return {self._categories.tolist()[1]: self._truth_proba(table, linear, "population")[1]}

    def _expected_answers(self, table: Table, effects: str | None) -> Array:
        return table.design.answer_proba(self._truth_proba(table, None, effects or "conditional"))

    def _facts(self) -> dict[str, str]:
        return self._outcome_facts() | {"Link": self.link}


def _note_boundaries(fit: Fit) -> Fit:
    for factor in fit.parameters.random:
        root = triangle(fit.linear[factor.positions])
        if not root.any():
            if not factor.slopes:
                (j,) = factor.positions.tolist()
                fit = replace(fit, edge_errors=fit.edge_errors | {j: fit.linear_covariance[j, j]})
            fit = fit.noted(
                f"The variance of {factor.name} is zero, the edge of its range, where it has no "
                "standard error. Its interval is rough: use profile_intervals."
            )
        elif not np.diag(root).all():
            fit = fit.noted(
                f"The covariance of {factor.name} is singular, the edge of its range: a variance "
                "is zero, or effects are perfectly correlated. Its standard errors are rough."
            )
    return fit


def _note_thin_levels(fit: Fit, factors: list[Factor], weights: Array) -> Fit:
    main = max(factors, key=lambda factor: factor.n_levels)
    for factor, rows in zip(fit.parameters.random, factors, strict=True):
        size = typical_size(rows, weights)
        if rows is not main and size < 20 and fit.linear[factor.positions].any():
            fit = fit.noted(
                f"The levels of {factor.name} have about {size:g} answers each, too few for "
                "Laplace's method, by which all but the largest factor are integrated. Its "
                "variance is likely too small.",
                ApproximationWarning,
            )
    return fit


def _with_group_clusters(survey: Survey, factor: Factor) -> Survey:
    """Return the survey with a cluster for each group, the unit of the scores, not for each row."""
    if survey.clusters is None:
        return survey
    clusters = outer_levels(factor, Factor(survey.clusters, factor.z))
    if clusters is None:
        raise ValueError("clusters must hold whole groups, but a group lies in several clusters.")
    return replace(survey, clusters=clusters)
