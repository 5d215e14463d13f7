"""The rounds of RRClassifier: fits of any classifier to soft labels, and the choice of how many."""

from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import Pipeline

from skrr._inputs.columns import take_rows
from skrr._inputs.pipelines import unwrap
from skrr._inputs.survey import Survey
from skrr._numerics.random import draw_categories
from skrr._typing import Array, Data

# Inverting can give a class less than nothing. It keeps this much, so that an answer can revive it.
_LEAST_SHARE = 0.002


class Rounds:
    """Fits to the answers (round 0) and to posteriors (later rounds). Rows are on the last axis."""

    def __init__(self, estimator: Any, survey: Survey, rng: np.random.Generator) -> None:
        self.estimator, self.survey, self.rng = estimator, survey, rng
        # Shifted and scaled into [0, 1], the unbiased indicators are labels whose mean is linear in
        # P(truth). Under one coin-like design they are just the answers.
        indicators = survey.table.design.indicators(survey.answers, bounded=True)
        self.offsets = np.minimum(indicators[:, survey.weights > 0].min(axis=1), 0).round(12)
        self.labels = (indicators - self.offsets[:, None]) / (1 - self.offsets.sum())
        # Weights make this learner's binning up to twenty times as slow as its whole plain fit.
        self.avoids_weights = isinstance(unwrap(estimator)[0], HistGradientBoostingClassifier)
        self._n_trees = 0

    def choose(self, folds: Array, max_rounds: int) -> tuple[int, Array, Array | None]:
        """Return the number of rounds, the held-out scores, and the last round's prior."""
        held, rest = np.flatnonzero(folds == 0), np.flatnonzero(folds > 0)
        priors: list[Array | None] = [None]
        scores: list[float] = []
        while True:
            predicted = np.empty_like(self.labels)
            predicted[:, held] = self.predict(rest, held, priors[-1])
            chances = (predicted[:, held] * self.survey.likelihood[:, held]).sum(axis=0)
            logs = np.log(np.maximum(chances, 1e-16))
            scores.append(np.average(logs, weights=self.survey.weights[held]))
            best = int(np.argmax(scores))
            if best < len(scores) - 1 or best == max_rounds:
                return best, np.array(scores), priors[best]
            for fold in range(1, folds.max() + 1):
                train, test = rest[folds[rest] != fold], rest[folds[rest] == fold]
                predicted[:, test] = self.predict(train, test, priors[-1])
            priors.append(predicted)

    def predict(self, train: Array, test: Array, prior: Array | None) -> Array:
        """Fit some rows, and return P(truth) of others."""
        offsets = self.offsets if prior is None else np.zeros_like(self.offsets)
        X = take_rows(self.survey.table.values, test)
        return truth_proba(self.fit(train, prior), X, offsets)

    def fit(self, rows: Array, prior: Array | None) -> Any:
        """Fit the answers of some rows or, given a prior, their posteriors."""
        rows = rows[self.survey.weights[rows] > 0]
        labels = self.labels[:, rows]
        if prior is not None:
            labels = np.maximum(prior[:, rows], 1e-12) * self.survey.likelihood[:, rows]
            labels /= labels.sum(axis=0)
        copies, classes, shares = self._hard_labels(labels.T.round(9))
        X = take_rows(self.survey.table.values, rows[copies])
        weights = shares * self.survey.weights[rows[copies]]
        if np.ptp(classes) == 0:  # which most classifiers refuse
            return DummyClassifier().fit(X, classes)
        keywords = {} if (weights == 1).all() else {_weight_keyword(self.estimator): weights}
        model = clone(self.estimator)
        if self.avoids_weights:
            self._settle_early_stopping(unwrap(model)[0], has_copies=len(copies) > len(rows))
        with config_context(enable_metadata_routing=False):  # these weights are not the user's
            model.fit(X, classes, **keywords)
        if self.avoids_weights and unwrap(model)[0].early_stopping:
            self._n_trees = unwrap(model)[0].n_iter_
        return model

    def _settle_early_stopping(self, booster: Any, has_copies: bool) -> None:
        """Keep folds and copies of rows from changing when gradient boosting stops."""
        stops = booster.early_stopping
        booster.early_stopping = len(self.survey.table) > 10_000 if stops == "auto" else stops
        if booster.early_stopping and has_copies and self._n_trees:
            # Its own held-out rows would have twins in training. Posteriors are less noisy than
            # answers, so they bear somewhat more trees than round 0 took.
            booster.early_stopping = False
            booster.max_iter = min(booster.max_iter, round(1.25 * self._n_trees))

    def _hard_labels(self, labels: Array) -> tuple[Array, Array, Array]:
        """Return copies of the rows, with a class and a weight each, that stand for soft labels.

        A copy for each class is exact. Where that is slow, a few classes are drawn at evenly spaced
        quantiles, which is unbiased and adds little noise.
        """
        copies, classes = np.nonzero(labels > 0)
        n, n_draws = len(labels), 2 if self.avoids_weights else 3
        if len(copies) == n or (len(copies) <= n_draws * n and not self.avoids_weights):
            return copies, classes, labels[copies, classes]
        quantiles = ((self.rng.random((n, 1)) + np.arange(n_draws)) / n_draws).ravel()
        copies = np.repeat(np.arange(n), n_draws)
        shares = np.full(len(copies), 1 if self.avoids_weights else 1 / n_draws)
        return copies, draw_categories(labels[copies], quantiles), shares


def truth_proba(model: Any, X: Data, offsets: Array) -> Array:
    """Return P(truth), shape (K, n), undoing the shift of round 0's labels if there was one."""
    found = model.predict_proba(X)
    shares = np.zeros((len(offsets), len(found)))
    shares[model.classes_] = found.T
    if offsets.any():
        shares = np.maximum(shares * (1 - offsets.sum()) + offsets[:, None], _LEAST_SHARE)
    shares = np.maximum(shares, 1e-16)  # as in scikit-learn's log loss, so that scores stay finite
    return shares / shares.sum(axis=0)


def _weight_keyword(estimator: Any) -> str:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    return "sample_weight"
