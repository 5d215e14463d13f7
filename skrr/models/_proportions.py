"""What the logit models of proportions share."""

from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skrr._inputs.survey import Survey
from skrr._inputs.tables import Table, read_table
from skrr._likelihoods.grouped import binomial_values, empirical_logits
from skrr._typing import Array, Data
from skrr._warnings import ApproximationWarning
from skrr.models._parametric import ParametricModel


class ProportionsModel(ParametricModel):
    """A model whose survey has answers and trials of shape (n, outcomes)."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, "trials": True}
    __metadata_request__score: ClassVar = {"sample_weight": True, "trials": True}
    correction: float
    _outcomes: list[str]

    def score(self, X: Data, y: Data, sample_weight: Data = None, trials: Data = None) -> float:
        """Return the mean log-likelihood of one trial, summed over the outcomes.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, p)
            The columns seen in `fit`.
        y : array-like of shape (n,) or (n, outcomes)
            Proportions, or yes/no answers.
        sample_weight : array-like of shape (n,), optional
            Weights of the rows.
        trials : array-like of shape (n,) or (n, outcomes), optional
            The number of trials behind each proportion. By default all count alike.

        Returns
        -------
        float
            Higher is better.
        """
        check_is_fitted(self)
        survey = self._read(X, y, sample_weight, trials=trials)  # type: ignore[call-arg]
        return float((self._log_likelihoods(survey) / (survey.weights @ survey.trials)).sum())

    def _read_table(self, X: Data, reset: bool = False) -> Table:
        return read_table(self, X, reset=reset)

    def _margins(self, X: Data) -> Array:
        check_is_fitted(self)
        return special.expit(self._predictors(self._read_table(X))).T

    def _reported_proba(self, table: Table, linear: Array | None = None) -> dict[Any, Array]:
        return dict(
            zip(self._outcomes, special.expit(self._predictors(table, linear)), strict=True)
        )

    def _logits(self, survey: Survey) -> tuple[Array, Array]:
        """Return the observed logits and their inverse variances, shape (outcomes, n)."""
        y, trials = counts(survey)
        logits, precisions, n_extreme = empirical_logits(y, trials, self.correction)
        note = (
            f"{n_extreme:,} proportions are 0 or 1, and have {self.correction:g} added to their "
            "successes and to their failures."
        )
        if n_extreme and note not in self._notes:
            self._note(note)
        return logits, precisions

    def _log_likelihoods(self, survey: Survey) -> Array:
        return binomial_values(self._predictors(survey.table), *counts(survey)) @ survey.weights

    def _store_binomial(self, survey: Survey) -> None:
        """Report the binomial log-likelihood at the estimates, whatever they minimised."""
        self.log_likelihood_ = float(self._log_likelihoods(survey).sum())
        self._n_answers = float(np.mean(survey.weights @ survey.trials))
        self._log_odds = self._columns > 0

    def _warn_of_few_trials(self, rows: Survey, remedy: str) -> None:
        """Observed logits and Pearson's statistic mislead where many expected counts are small."""
        eta = self._predictors(rows.table)
        thin = np.average(
            counts(rows)[1] * special.expit([eta, -eta]) < 5, axis=-1, weights=rows.weights
        ).mean()
        if thin > 0.2:
            self._note(
                f"{thin:.0%} of the expected successes and failures are below 5, where this method "
                f'is biased, however many rows there are. Use method="{remedy}".',
                ApproximationWarning,
            )

    def _digest(self, survey: Survey) -> Array:
        y, trials = counts(survey)
        return np.concatenate([y * trials, trials]) @ survey.weights


def counts(survey: Survey) -> Array:
    """Return the proportions and the trials, shape (2, outcomes, n)."""
    assert survey.trials is not None
    return np.ascontiguousarray([survey.answers.T, survey.trials.T], dtype=float)


def mean_logits(survey: Survey) -> Array:
    """Return the logit of each outcome's overall share, as a starting point."""
    y, trials = counts(survey)
    shares = (y * trials) @ survey.weights / (trials @ survey.weights)
    return special.logit(np.clip(shares, 0.01, 0.99))
