"""What estimators with parameters share: solving, standard errors, intervals and the summary."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrr._checks import check_choice, listing
from skrr._fitting.problem import Problem, read_restrictions
from skrr._inputs.survey import Survey
from skrr._inputs.tables import Table
from skrr._inputs.vectors import read_clusters, scale_weights
from skrr._likelihoods.layout import Layout
from skrr._numerics.covariance import (
    FEW_CLUSTERS,
    in_span,
    invert,
    score_covariance,
    standard_errors,
    transform,
    wald_statistic,
)
from skrr._numerics.newton import Maximum
from skrr._results import WALD_COLUMNS, Summary, wald_columns
from skrr._typing import Array, Data
from skrr._warnings import ApproximationWarning, BoundaryWarning, IdentificationWarning, warn


class ParametricModel(BaseEstimator, ABC):
    """The base of estimators whose parameters maximise an objective.

    A subclass reads its data into a `Survey` and builds a `Problem` from it. The private state
    holds the *linear* parameters, in which predictors are linear. ``params_`` differs from them
    only where users read another scale, such as a variance, a rate or a correlation.
    """

    covariance: str | None
    weight_type: str
    _title: ClassVar[str]
    _runaway_remedy: ClassVar[str] = "Drop or merge those columns, or collect more answers."

    @abstractmethod
    def _problem(self, survey: Survey) -> Problem:
        """Build the likelihood of a survey."""

    @abstractmethod
    def _read_table(self, X: Data, reset: bool = False) -> Table:
        """Check X and split it into its parts."""

    @abstractmethod
    def _read(self, X: Data, y: Data, sample_weight: Data, *, reset: bool = False) -> Survey:
        """Check the data. With `reset`, also learn its columns and labels."""

    @abstractmethod
    def _reported_proba(self, table: Table, linear: Array | None = None) -> dict[Any, Array]:
        """Return the probabilities that effects and intervals speak of, by class or outcome."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Describe the model for the summary."""

    @property
    def aic_(self) -> float:
        """Akaike's information criterion. Under an L2 penalty it counts effective parameters."""
        self._require_likelihood("aic_", AttributeError)
        return -2 * self.log_likelihood_ + 2 * self._n_effective

    @property
    def bic_(self) -> float:
        """Schwarz's information criterion, with the number of answers as the sample size."""
        self._require_likelihood("bic_", AttributeError)
        return -2 * self.log_likelihood_ + float(np.log(self._n_answers)) * self._n_effective

    def conf_int(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return Wald intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The intended coverage.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, and a row for each of ``params_``.
        """
        check_is_fitted(self)
        return self._table(confidence_level)[["lower", "upper"]]

    def summary(self, confidence_level: float = 0.95) -> Summary:
        """Return the estimates with their errors, tests and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The intended coverage of the intervals.

        Returns
        -------
        Summary
            It prints well in a terminal and a notebook, and its ``table`` is a DataFrame.
        """
        check_is_fitted(self)
        table = self._table(confidence_level)
        if self._log_odds.any():
            with np.errstate(over="ignore"):
                for name, source in {"": "estimate", "_lower": "lower", "_upper": "upper"}.items():
                    table[f"odds_ratio{name}"] = np.exp(table[source].where(self._log_odds))
        fit = f"{self.log_likelihood_:.3f}"
        if self._withheld:
            fit += f" (no AIC or BIC: {self._withheld})"
        else:
            fit += f" (AIC {self.aic_:.2f}, BIC {self.bic_:.2f})"
        facts = self._description | {
            "Answers": f"{self._n_answers:,.10g}",
            "Log-likelihood": fit,
            "Standard errors": f"{self._error_kind}; {100 * confidence_level:g}% Wald intervals",
        }
        return Summary(self._title, facts, table, tuple(self._notes))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "params_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _prepare(
        self, X: Data, y: Data, sample_weight: Data, clusters: Data, **more: Any
    ) -> Survey:
        """Start a fit: forget the last one, and read the data that has weight."""
        self.__dict__.pop("params_", None)  # a fit that fails must not pass for the one before
        check_choice("covariance", self.covariance, (None, "expected", "observed", "robust"))
        survey = self._read(X, y, sample_weight, reset=True, **more)
        self._notes: list[str] = []
        self._withheld = ""
        if self.weight_type == "sampling":
            self._withheld = "sampling weights give a pseudo-likelihood"
        return self._weighted(replace(survey, clusters=read_clusters(clusters, survey.weights)))

    def _weighted(self, survey: Survey) -> Survey:
        return replace(survey, weights=scale_weights(survey.weights, self.weight_type)).counted()

    def _store(self, problem: Problem, maximum: Maximum, survey: Survey, default: str) -> None:
        """Keep the estimates and their covariance. `default` names the information to invert."""
        covariance = self._estimate_covariance(problem, maximum, survey, default)
        self._columns, self._enters = problem.layout.columns, problem.layout.enters
        self._linear = problem.uncentering @ maximum.params
        self._linear_covariance = transform(problem.uncentering, covariance)
        self._n_free = problem.coordinates.n_free
        self._n_answers = float(survey.weights.sum())
        self._fingerprint = self._digest(survey)
        self._penalized = problem.objective is not problem.likelihood
        self._aliased = problem.coordinates.aliased
        self._unbounded = problem.unbounded(maximum)
        self._factors = problem.features.factors()
        self._description = self._facts()
        self._log_odds = np.zeros(len(problem.names), dtype=bool)

        self.params_, jacobian = self._report(self._linear)
        self.param_names_ = np.array(problem.names, dtype=object)
        self.covariance_ = transform(jacobian, self._linear_covariance)
        self.standard_errors_ = standard_errors(self.covariance_)
        self.n_iter_, self.converged_ = maximum.n_iter, maximum.converged
        self._withhold_errors(self._aliased | (np.abs(jacobian) @ self._unbounded > 0))
        self._diagnose(maximum)

    def _estimate_covariance(
        self, problem: Problem, maximum: Maximum, survey: Survey, default: str
    ) -> Array:
        kind = self.covariance if self.covariance in ("expected", "observed") else default
        if kind == "expected":
            for design in survey.table.designs:
                design.require_discrete('covariance="expected"')
        basis = problem.coordinates.basis @ maximum.axes[:, maximum.n_flat :]
        return self._covariance_at(problem, maximum.params, basis, survey, kind)

    def _covariance_at(
        self, problem: Problem, params: Array, basis: Array, survey: Survey, kind: str
    ) -> Array:
        """Invert one kind of information within a basis, and make it robust if that is wanted."""
        likelihood, sampling = problem.likelihood, self.weight_type == "sampling"
        self._error_kind, self._clustered = f"{kind} information", survey.clusters is not None
        with np.errstate(all="ignore"):
            value, score, information = getattr(likelihood, kind)(params)
            covariance = invert(information + np.diag(problem.ridge), basis)
            self.log_likelihood_ = float(value)
            shrinkage = float(problem.ridge @ np.diag(covariance))
            self._n_effective = problem.coordinates.n_free - shrinkage
            if not (self._is_robust() or sampling or self._clustered):
                return covariance
            # Under a penalty or a restriction, the scores do not sum to zero.
            mean = score[:, None] / likelihood.weights.sum()
            scores = ((rows, part - mean) for rows, part in likelihood.unit_scores(params))
            meat = score_covariance(scores, likelihood.weights, survey.clusters, sampling)
        self._error_kind = f"robust, on the {kind} information"
        count, units = max(likelihood.weights.sum(), len(likelihood.weights)), "rows or groups"
        if survey.clusters is not None:
            count, units = len(np.unique(survey.clusters)), "clusters"
            self._error_kind = f"cluster-{self._error_kind} ({count:,} clusters)"
        if count <= max(basis.shape[1], FEW_CLUSTERS):
            self._note(
                f"{count:.0f} {units} are too few for robust errors of {basis.shape[1]} "
                "parameters, which come out too small. Use model-based errors, or more data.",
                ApproximationWarning,
            )
        return transform(covariance, meat)

    def _diagnose(self, maximum: Maximum) -> None:
        if self._aliased.any():
            self._note(
                f"Aliased columns, which repeat what earlier ones say: "
                f"{listing(self.param_names_[self._aliased])}. Each gets a zero coefficient and "
                "no standard error. Drop them (for one-hot columns, use drop='first').",
                IdentificationWarning,
            )
        if not maximum.converged:
            self._note(self._runaway_message(), BoundaryWarning)
        if maximum.beaten:
            self._note(
                "This is the best finite maximum found. A step function, with infinite "
                "coefficients, fits these answers better still, so the data say little."
            )

    def _runaway_message(self) -> str:
        return (
            f"The likelihood has no finite maximum in {listing(self.param_names_[self._unbounded])}"
            f": the estimates run away or are not determined, and get no standard errors. "
            f"{self._runaway_remedy}"
        )

    def _note(self, message: str, category: type[Warning] | None = None) -> None:
        """Put a message in the summary, and warn with it if a category is given."""
        self._notes.append(message)
        if category is not None:
            warn(message, category)

    def _withhold_errors(self, which: Array) -> None:
        self.standard_errors_[which] = self.covariance_[which] = self.covariance_[:, which] = np.nan

    def _require_likelihood(self, what: str, error: type[Exception] = ValueError) -> None:
        check_is_fitted(self)
        if self._withheld:
            raise error(f"{what} needs a true likelihood, but {self._withheld}. Use Wald tests.")

    def _usable_covariance(self, what: str) -> Array:
        """Return the covariance of the linear parameters, unless some of them ran away."""
        if self._unbounded.any():
            raise ValueError(f"{what} needs standard errors. {self._runaway_message()}")
        return self._linear_covariance

    def _wald(self, R: Data, r: Data) -> tuple[float, int]:
        """Return the Wald statistic of ``R @ params_ == r``, and its degrees of freedom."""
        rows, values = read_restrictions(R, r, self.param_names_.tolist())
        lacking = rows.any(axis=0) & np.isnan(self.standard_errors_)
        if lacking.any():
            raise ValueError(
                f"R involves {listing(self.param_names_[lacking])}, which has no standard error: "
                "see the notes of summary(). Use likelihood_ratio_test."
            )
        gap, covariance = (
            rows @ self.params_ - values,
            transform(rows, np.nan_to_num(self.covariance_)),
        )
        # What the model's own restrictions fix has a variance of rounding error alone.
        fixed = (
            np.diag(covariance) < 1e-14 * (np.abs(rows) @ np.nan_to_num(self.standard_errors_)) ** 2
        )
        covariance[fixed] = covariance[:, fixed] = 0
        statistic, rank = wald_statistic(gap, covariance)
        if rank == 0 or not in_span(gap, covariance):
            raise ValueError(
                "The rows of R contradict each other, or test what has no sampling variance, such "
                "as the model's own restrictions. Remove those rows."
            )
        return statistic, rank

    def _maximises_likelihood(self) -> bool:
        return not self._penalized

    def _is_robust(self) -> bool:
        return self.covariance == "robust"

    def _report(self, linear: Array) -> tuple[Array, Array]:
        """Return the parameters on the scale that users read, and their Jacobian."""
        return linear.copy(), np.eye(len(linear))

    def _range(self, position: int) -> tuple[float, float] | None:
        """Return where a linear parameter maps monotonely to its reported one, if it does."""
        return -np.inf, np.inf

    def _bounded_parts(self) -> dict[str, bool]:
        """Name the parts that vanish on a boundary, and tell which leave no parameter adrift."""
        return {}

    def _digest(self, survey: Survey) -> Array:
        """Sum up the answers and designs, so that fits to different data can be told apart."""
        return np.append(survey.likelihood @ survey.weights, survey.weights @ survey.answers)

    def _table(self, confidence_level: float) -> pd.DataFrame:
        return pd.DataFrame(
            self._wald_columns(confidence_level), self.param_names_.tolist(), WALD_COLUMNS
        )

    def _wald_columns(self, confidence_level: float) -> Array:
        return wald_columns(self.params_, self.standard_errors_, confidence_level)

    def _predictors(self, table: Table, linear: Array | None = None) -> Array:
        """Return the linear predictors, shape (n_predictors, n)."""
        linear = self._linear if linear is None else linear
        return Layout(self._columns, self._enters).predictors(table.values, linear)

    def _coefficients(self, table: Table) -> tuple[Array, Array]:
        """Return each predictor's intercept, and its slopes on all the features."""
        layout = Layout(self._columns, self._enters)
        matrix = layout.coefficients(self._linear, 1 + len(table.positions))
        return matrix[:, 0], matrix[:, 1:]
