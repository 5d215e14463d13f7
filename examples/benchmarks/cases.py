"""What is timed against what. Every fit of skrr includes its standard errors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from skrr import (
    BivariateLogit,
    DependentLogitSUR,
    RRClassifier,
    RRCompositeRegression,
    RRLogisticRegression,
    RRMixedLogisticRegression,
    RROrdinalRegression,
)
from skrr.datasets import make_mixed_survey, make_ordinal_survey, make_survey
from skrr.designs import Crosswise, ForcedResponse, Warner
from skrr.inference import brant_test
from skrr.planning import simulate
from skrr.preprocessing import DesignEncoder

DESIGN = ForcedResponse(0.111, 0.111)


class Task(NamedTuple):
    ours: Callable
    baseline: Callable
    input_bytes: int = 0
    peers: tuple = ()
    data: Any = None


class Case(NamedTuple):
    name: str
    make: Callable[[int], Task]
    size: int
    baseline: str
    target: float
    grows: bool = True


def slopes(p):
    return np.linspace(-1, 1, p) / np.sqrt(p)


def survey(n, p=20):
    return make_survey(n, DESIGN, coef=slopes(p), intercept=-0.5, random_state=0)


def scikit_learn(X, y):
    return partial(LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit, X, y)


def against_scikit_learn(model, X, y, *peers):
    task = partial(model.fit, X, y)
    return Task(task, scikit_learn(*survey(len(y))), np.asarray(X, float).nbytes, peers, (X, y))


def logistic(n, p=20):
    X, y = survey(n, p)
    return Task(partial(RRLogisticRegression(DESIGN).fit, X, y), scikit_learn(X, y), X.nbytes)


def composite(n):
    X, truth = make_survey(n, coef=slopes(20), intercept=-0.5, random_state=0)
    arm, arms = np.arange(n) % 2, {0: Warner(0.8), 1: Warner(0.2)}
    y = np.choose(arm, [design.randomize(truth, 0) for design in arms.values()])
    y *= np.random.default_rng(0).random(n) > 0.15
    X = DesignEncoder(20, designs=arms).fit_transform(np.column_stack([X, arm]))
    fits = (
        partial(kind("columns").fit, X, y) for kind in (RRCompositeRegression, RRLogisticRegression)
    )
    return Task(*fits, X.nbytes)


def mixed(n, questions):
    X, y = make_mixed_survey(n // 20, 20, random_state=0)
    groups = ["person", "question"] if questions == "crossed" else ["person"]
    if questions == "fixed":
        X = pd.get_dummies(X, columns=["question"], drop_first=True, dtype=float)
    elif questions == "none":
        X = X.drop(columns="question")
    peers = ["lme4"] if questions != "fixed" else []
    return against_scikit_learn(RRMixedLogisticRegression(DESIGN, groups=groups), X, y, *peers)


def ordered(n):
    return make_ordinal_survey(
        n, coef=slopes(20), thresholds=[-1.5, -0.5, 0.5, 1.5], random_state=0
    )


def ordinal(n):
    return against_scikit_learn(
        RROrdinalRegression(), *ordered(n), "statsmodels", "mord", "ordinal"
    )


def brant(n):
    (X, y), model = ordered(n), RROrdinalRegression()
    model.fit(X, y)

    def test():
        result = brant_test(model, X, y)
        return result.omnibus, result.directed, result.by_feature

    return Task(test, partial(model.fit, X, y), X.nbytes)


def outcomes(n, count):
    rng = np.random.default_rng(0)
    X, shared = rng.normal(size=(n, 20)), rng.normal(size=(n, 1))
    eta = X @ rng.permuted(np.tile(slopes(20), (count, 1)), axis=1).T + shared
    return X, (rng.logistic(size=(n, count)) < eta).astype(int)


def bivariate(n):
    return against_scikit_learn(BivariateLogit(), *outcomes(n, 2), "VGAM")


def iterated(n):
    return against_scikit_learn(DependentLogitSUR("iterated"), *outcomes(n, 5))


def classifier(n):
    rng, design = np.random.default_rng(0), Crosswise(0.25)
    X = rng.normal(size=(n, 10))
    y = design.randomize(rng.logistic(size=n) < 2 * np.sin(2 * X[:, 0]) + X[:, 1] ** 2 - 1, rng)
    plain = HistGradientBoostingClassifier(random_state=0)
    return Task(
        partial(RRClassifier(plain, design=design, random_state=0).fit, X, y),
        partial(plain.fit, X, y),
        X.nbytes,
    )


def warner_study(random_state):
    X = random_state.uniform(-3, 3, (1000, 3))
    return X, Warner(0.1).randomize(random_state.logistic(size=1000) < X.sum(axis=1), random_state)


def study(n, n_jobs):
    model = RRLogisticRegression(Warner(0.1))
    return partial(
        simulate, warner_study, model, n_replicates=n, random_state=0, n_jobs=n_jobs, progress=False
    )


def overhead(n):
    def bare():
        rng, model = np.random.default_rng(0), RRLogisticRegression(Warner(0.1))
        for _ in range(n):
            model.fit(*warner_study(rng))

    return Task(study(n, 1), bare)


PLAIN, PLAIN_20 = "scikit-learn", "scikit-learn on 20 columns"
CASES = [
    Case("logistic, 3 columns", partial(logistic, p=3), 1000, PLAIN, 1),
    Case("logistic, 20 columns", logistic, 100_000, PLAIN, 1),
    Case("logistic, 20 columns", logistic, 1_000_000, PLAIN, 1),
    Case("composite", composite, 100_000, "RRLogisticRegression", 5),
    Case("mixed, one factor", partial(mixed, questions="none"), 100_000, PLAIN_20, 5),
    Case(
        "mixed, one factor and 20 slopes", partial(mixed, questions="fixed"), 100_000, PLAIN_20, 5
    ),
    Case("mixed, crossed", partial(mixed, questions="crossed"), 100_000, PLAIN_20, 36),
    Case("ordinal, 5 classes", ordinal, 100_000, PLAIN, 1.5),
    Case("brant_test", brant, 100_000, "the ordinal fit", 5),
    Case("bivariate", bivariate, 100_000, PLAIN, 6),
    Case("iterated, 5 outcomes", iterated, 100_000, PLAIN, 20),
    Case("classifier, gradient boosting", classifier, 20_000, "one plain fit", 12),
    Case("simulate, one core", overhead, 500, "a bare loop", 1.5, grows=False),
    Case(
        "simulate, two cores",
        lambda n: Task(study(n, 2), study(n, 1)),
        20_000,
        "one core",
        0.625,
        grows=False,
    ),
]
