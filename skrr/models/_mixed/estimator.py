"""Regression of a yes/no truth with random effects."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skrr._checks import check_choice, check_count, check_flag
from skrr._fitting.problem import Problem
from skrr._inputs.survey import Survey
from skrr._inputs.tables import Table
from skrr._likelihoods.mixed.base import MixedLikelihood, Posterior
from skrr._likelihoods.mixed.groups import Factor, triangle
from skrr._likelihoods.mixed.nested import outer_levels
from skrr._numerics.links import get_link
from skrr._results import normal_quantile
from skrr._typing import Array, Columns, Data
from skrr._warnings import ApproximationWarning
from skrr.designs import Design
from skrr.models._answers import YesNoModel
from skrr.models._mixed.effects import Mixture, effects_table, find_levels, in_raw_units
from skrr.models._mixed.solving import (
    effect_columns,
    mixed_problem,
    nests_by_quadrature,
    points_to_try,
    read_factor,
    read_slopes,
    solve_as_asked,
    solve_to_accuracy,
    tidy_roots,
    typical_size,
)
from skrr.models._parametric import ParametricModel
from skrr.models._yes_no.logistic import binary_problem


class RRMixedLogisticRegression(YesNoModel, ParametricModel):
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
        A weight repeats a row within its groups. Sampling weights are refused.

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
    _runaway_remedy: ClassVar[str] = "Drop or merge those columns, or use fewer random effects."
    random_covariances_: dict[str, Array]
    random_effects_: dict[str, pd.DataFrame]
    _posteriors: list[Posterior]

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

    def fit(self, X: Data, y: Data, sample_weight: Data = None, clusters: Data = None) -> Self:
        """Fit the model to the answers.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, p)
            The features, the group columns, and any design columns.
        y : array-like of shape (n,)
            The answers.
        sample_weight : array-like of shape (n,), optional
            How many times each row counts.
        clusters : array-like of shape (n,), optional
            Labels of clusters that hold whole groups, which make the errors cluster-robust.

        Returns
        -------
        self
            The fitted estimator.
        """
        survey = self._prepare(X, y, sample_weight, clusters)
        self._check_options(survey)
        factors, levels = self._learn_factors(survey)
        if factors:
            self._fit_effects(survey, factors, levels)
        else:
            self.n_points_, self._posteriors = 0, []
            self.random_covariances_, self.random_effects_ = {}, {}
            problem = self._problem(survey)
            self._store(problem, problem.solve(), survey, "observed")
            self._note("No groups were given, so the model has no random effects.")
        self.intercept_, self.coef_ = (self._sign * a for a in self._coefficients(survey.table))
        self._log_odds = (self._columns > 0) & (self.link == "logit")
        return self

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

    def _group_columns(self) -> Columns | None:
        return self.groups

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
        if len(survey.table.groups) > 1 and (self._is_robust() or survey.clusters is not None):
            raise ValueError(
                "Robust errors and clusters need independent groups, so a single grouping factor. "
                "With several, add the clusters to groups instead."
            )

    def _learn_factors(self, survey: Survey) -> tuple[list[Factor], list[Array]]:
        self._slopes = read_slopes(survey.table, self.random_slopes)
        read = [read_factor(survey, name, slopes) for name, slopes in self._slopes.items()]
        self._maps = [to_raw for _, _, to_raw in read]
        names = survey.table.names
        self._effect_names = {
            g: ["intercept", *(names[j] for j in s)] for g, s in self._slopes.items()
        }
        return [factor for factor, _, _ in read], [levels for _, levels, _ in read]

    def _fit_effects(self, survey: Survey, factors: list[Factor], levels: list[Array]) -> None:
        is_nested = nests_by_quadrature(factors, survey.weights, self.n_points)
        points = points_to_try(self.n_points, factors, is_nested)
        by_group = _with_group_clusters(survey, factors[0])
        problem = self._build(survey, factors, points[0])
        likelihood = problem.likelihood
        assert isinstance(likelihood, MixedLikelihood)
        is_asked = self.n_points is not None
        maximum, is_settled = (
            solve_as_asked(problem) if is_asked else solve_to_accuracy(problem, points)
        )
        self.n_points_ = likelihood.n_points
        maximum = tidy_roots(maximum, [factor.n_scales for factor in factors])
        self._store(problem, maximum, by_group, "observed")

        self._posteriors = in_raw_units(likelihood.posteriors(), self._raw_roots(self._linear))
        self.random_covariances_ = dict(
            zip(self._slopes, self._covariances(self._linear), strict=True)
        )
        self.random_effects_ = {
            name: effects_table(posterior, name, labels, self._effect_names[name])
            for name, posterior, labels in zip(self._slopes, self._posteriors, levels, strict=True)
        }
        counts = [f"{name} ({len(table):,})" for name, table in self.random_effects_.items()]
        self._description |= {"Groups": ", ".join(counts), "Quadrature points": f"{self.n_points_}"}
        self._note_boundaries()
        if not is_nested:
            self._note_thin_levels(factors, survey.weights)
        if is_asked and not is_settled:
            self._note(
                f"n_points={self.n_points} is too few for these data: more points would move the "
                "estimates by over a standard error. Leave n_points at its default.",
                ApproximationWarning,
            )
        elif maximum.converged and not is_settled:
            self._note(
                f"The fit was still moving at {self.n_points_} quadrature points, the most that "
                "are tried. The groups' effects may be too large to estimate.",
                ApproximationWarning,
            )

    def _note_thin_levels(self, factors: list[Factor], weights: Array) -> None:
        main = max(factors, key=lambda factor: factor.n_levels)
        for name, factor in zip(self._slopes, factors, strict=True):
            size = typical_size(factor, weights)
            if factor is not main and size < 20 and self.random_covariances_[name].any():
                self._note(
                    f"The levels of {name} have about {size:g} answers each, too few for Laplace's "
                    "method, by which all but the largest factor are integrated. Its variance is "
                    "likely too small.",
                    ApproximationWarning,
                )

    def _note_boundaries(self) -> None:
        for name, root in zip(self._slopes, self._roots(self._linear), strict=True):
            if not root.any():
                self._note(
                    f"The variance of {name} is zero, the edge of its range, where it has no "
                    "standard error. Use profile_intervals for its interval."
                )
            elif not np.diag(root).all():
                self._note(
                    f"The covariance of {name} is singular, the edge of its range: a variance is "
                    "zero, or effects are perfectly correlated. Its standard errors are rough."
                )
        self._withhold_errors((self.params_ == 0) & (np.arange(len(self.params_)) >= self._n_fixed))

    def _problem(self, survey: Survey) -> Problem:
        factors = [read_factor(survey, name, slopes)[0] for name, slopes in self._slopes.items()]
        return self._build(survey, factors, self.n_points_)

    def _build(self, survey: Survey, factors: list[Factor], n_points: int) -> Problem:
        fixed = binary_problem(survey, get_link(self.link), self.fit_intercept)
        self._n_fixed, names = len(fixed.names), []
        for group, effects in self._effect_names.items():
            labels = [group, *(f"{group}:{effect}" for effect in effects[1:])]
            for a, c in zip(*np.tril_indices(len(labels)), strict=True):
                names.append(f"var({labels[a]})" if a == c else f"cov({labels[c]}, {labels[a]})")
        is_nested = nests_by_quadrature(factors, survey.weights, self.n_points)
        return mixed_problem(fixed, factors, names, n_points, is_nested) if factors else fixed

    def _root_sizes(self) -> list[int]:
        return [len(m) * (len(m) + 1) // 2 for m in self._maps]

    def _roots(self, linear: Array) -> list[Array]:
        """Return the roots of the covariances, for standardised columns."""
        ends = self._n_fixed + np.cumsum([0, *self._root_sizes()])
        return [triangle(linear[first:last]) for first, last in pairwise(ends)]

    def _raw_roots(self, linear: Array) -> list[Array]:
        return [to_raw @ root for to_raw, root in zip(self._maps, self._roots(linear), strict=True)]

    def _covariances(self, linear: Array) -> list[Array]:
        return [root @ root.T for root in self._raw_roots(linear)]

    def _report(self, linear: Array) -> tuple[Array, Array]:
        def reported(point: Array) -> Array:
            entries = [c[np.tril_indices(len(c))] for c in self._covariances(point)]
            return np.concatenate([point[: self._n_fixed], *entries])

        # Covariances are quadratic in the roots, so central differences are exact.
        jacobian = np.eye(len(linear))
        for j in range(self._n_fixed, len(linear)):
            step = np.eye(1, len(linear), j)[0]
            jacobian[:, j] = (reported(linear + step) - reported(linear - step)) / 2
        return reported(linear), jacobian

    def _range(self, position: int) -> tuple[float, float] | None:
        if position < self._n_fixed:
            return -np.inf, np.inf
        sizes = self._root_sizes()
        return (0.0, np.inf) if np.repeat(sizes, sizes)[position - self._n_fixed] == 1 else None

    def _wald_columns(self, confidence_level: float) -> Array:
        """Take a variance's Wald interval on the log scale, and leave out its Wald test."""
        columns = super()._wald_columns(confidence_level)
        diagonals = [np.eye(len(m), dtype=bool)[np.tril_indices(len(m))] for m in self._maps]
        rows = np.concatenate([np.zeros(self._n_fixed, dtype=bool), *diagonals])
        estimates, errors = self.params_[rows], self.standard_errors_[rows]
        with np.errstate(all="ignore"):
            factor = np.exp(normal_quantile(confidence_level) * errors / estimates)
        columns[rows, 2:4] = np.nan
        columns[rows, 4] = np.where(estimates == 0, 0, estimates / factor)
        columns[rows, 5] = estimates * factor
        return columns

    def _truth_proba(
        self, table: Table, linear: Array | None = None, effects: str = "posterior"
    ) -> Array:
        check_choice("effects", effects, ("posterior", "conditional", "population", "zero"))
        linear = self._linear if linear is None else linear
        mixture = Mixture(self._predictors(table, linear)[0])
        levels = [
            find_levels(known.index, table.groups[name])
            for name, known in self.random_effects_.items()
        ]
        factors = zip(
            self._slopes.values(), self._covariances(linear), self._posteriors, strict=True
        )
        for f, (slopes, covariance, posterior) in enumerate(factors if effects != "zero" else ()):
            z, is_known = (
                effect_columns(table, slopes).T,
                (levels[f] >= 0) & (effects != "population"),
            )
            mixture.add_population(~is_known, z[~is_known], covariance)
            add = mixture.add_posterior if effects == "posterior" else mixture.add_mean
            add(np.flatnonzero(is_known), z[is_known], levels[f][is_known], posterior)
            if effects == "posterior" and "outer" in posterior:
                mixture.add_nesting(z, levels[f], levels[1 - f], posterior)
        return mixture.average(get_link(self.link))

    def _reported_proba(self, table: Table, linear: Array | None = None) -> dict[Any, Array]:
        return {self._categories.tolist()[1]: self._truth_proba(table, linear, "population")[1]}

    def _bounded_parts(self) -> dict[str, bool]:
        return {
            f"the variance of {g}'s {e}": True for g, es in self._effect_names.items() for e in es
        }

    def _facts(self) -> dict[str, str]:
        return self._outcome_facts() | {"Link": self.link}


def _with_group_clusters(survey: Survey, factor: Factor) -> Survey:
    """Return the survey with a cluster for each group, the unit of the scores, not for each row."""
    if survey.clusters is None:
        return survey
    clusters = outer_levels(factor, Factor(survey.clusters, factor.z))
    if clusters is None:
        raise ValueError("clusters must hold whole groups, but a group lies in several clusters.")
    return replace(survey, clusters=clusters)
