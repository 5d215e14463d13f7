"""Every estimator with a small survey that it fits, for tests that hold of all of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from skrr import (
    BivariateLogit,
    DependentLogitSUR,
    GroupedLogit,
    RRClassifier,
    RRCompositeRegression,
    RRLogisticRegression,
    RRMixedLogisticRegression,
    RRMultinomialRegression,
    RROrdinalRegression,
    RRPredictorLinear,
    RRPredictorLogit,
    SimulatedSurvey,
)
from skrr.designs import ForcedCategory, Warner
from skrr.preprocessing import DesignEncoder, StepwiseLogitSelector

N = 600


class Case(NamedTuple):
    """X starts with the features a and b. Any other columns hold groups, designs or answers."""

    estimator: Any
    X: pd.DataFrame
    y: np.ndarray
    trials: np.ndarray | None = None

    def fit(self, X=None, y=None, *, rows=slice(None), options=None, **keywords):
        if self.trials is not None:
            keywords["trials"] = self.trials[rows]
        X = self.X.iloc[rows] if X is None else X
        model = clone(self.estimator).set_params(**(options or {}))
        return model.fit(X, self.y[rows] if y is None else y, **keywords)


def predictions(model, X):
    if isinstance(model, StepwiseLogitSelector):
        return model.path_[["position", "explained"]].to_numpy()
    return getattr(model, "predict_proba", model.predict)(X)


def _cases():
    rng = np.random.RandomState(0)
    X = pd.DataFrame(rng.normal(size=(N, 2)).round(3), columns=["a", "b"])
    eta, person = (X @ [1, -0.6]).to_numpy(), np.arange(N) // 12
    latent = eta + rng.logistic(size=N)
    design, forced = Warner(0.9), ForcedCategory([0.05] * 3)
    y = design.randomize(latent > 0, 0)
    pair = np.column_stack([y, design.randomize(0.4 * latent + rng.logistic(size=N) > 0, 1)])
    trials = rng.randint(30, 60, N)
    shares = rng.binomial(trials[:, None], expit(0.3 * eta[:, None] + [0, 0.4])) / trials[:, None]
    arm, arms = np.arange(N) % 2, {0: Warner(0.95), 1: Warner(0.05)}
    in_arms = DesignEncoder("arm", designs=arms).fit_transform(X.assign(arm=arm))
    protective = np.where(arm, arms[1].randomize(latent > 0, 2), arms[0].randomize(latent > 0, 2))
    clustered = design.randomize(latent + rng.normal(size=N // 12)[person] > 0, 3)
    ordered = forced.randomize(np.digitize(latent, [-0.7, 0.7]), 4)
    outcome = 0.4 * X["b"].to_numpy() + (latent > 0) + np.random.RandomState(1).normal(size=N) - 0.5
    return {
        "logistic": Case(RRLogisticRegression(design), X, y),
        "composite": Case(
            RRCompositeRegression("columns"), in_arms, protective * (rng.rand(N) > 0.15)
        ),
        "mixed": Case(
            RRMixedLogisticRegression(design, groups=-1), X.assign(person=person), clustered
        ),
        "ordinal": Case(RROrdinalRegression(forced), X, ordered),
        "multinomial": Case(RRMultinomialRegression(forced), X, ordered),
        "bivariate": Case(BivariateLogit(design), X, pair),
        "grouped": Case(GroupedLogit(), X, shares[:, 0], trials),
        "zellner": Case(DependentLogitSUR(), X, shares, trials),
        "iterated": Case(DependentLogitSUR(), X, pair),
        "classifier": Case(
            RRClassifier(LogisticRegression(tol=1e-9), design=design, random_state=0), X, y
        ),
        "simulated": Case(
            SimulatedSurvey(RRLogisticRegression(design), random_state=0),
            X,
            (latent > 0).astype(int),
        ),
        "predictor": Case(RRPredictorLogit(design, answer=-1), X.assign(q=y), (outcome > 0) * 1),
        "linear": Case(RRPredictorLinear(design, answer=-1), X.assign(q=y), outcome),
        "selector": Case(StepwiseLogitSelector(), X, y),
    }


CASES = _cases()
PARAMETRIC = [name for name, case in CASES.items() if hasattr(case.estimator, "summary")]
YES_NO = [
    "logistic",
    "composite",
    "mixed",
    "bivariate",
    "iterated",
    "classifier",
    "selector",
    "predictor",
]


def tolerance(name):
    """Quadrature stops when the fit moves by 0.001; the other solvers go much further."""
    return 1e-3 if name == "mixed" else 1e-6
