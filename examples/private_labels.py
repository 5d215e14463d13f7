"""
Accuracy against epsilon
========================

The labels of scikit-learn's breast cancer and digits data are randomized for training, and accuracy
is measured on true labels. The same classifier learns with and without knowing the design.
"""

import os

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from skrr import RRClassifier, SimulatedSurvey
from skrr.designs import KRandomizedResponse
from skrr.metrics import make_rr_scorer

QUICK = "SKRR_QUICK" in os.environ
EPSILONS = [1, 3] if QUICK else [0.5, 1, 1.5, 2, 3, 4]
learner = ExtraTreesClassifier(15 if QUICK else 200, min_samples_leaf=3, random_state=0)
options = {
    "scoring": {"accuracy": "accuracy", "epsilon": make_rr_scorer("epsilon")},
    "cv": ShuffleSplit(1 if QUICK else 10, test_size=0.25, random_state=0),
    "n_jobs": 1 if QUICK else -1,
    "refit": False,
}

_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, (name, load) in zip(
    axes, {"breast cancer": load_breast_cancer, "digits": load_digits}.items(), strict=True
):
    X, truth = load(return_X_y=True)
    designs = [KRandomizedResponse(epsilon, truth.max() + 1) for epsilon in EPSILONS]
    aware = SimulatedSurvey(RRClassifier(learner, random_state=0), random_state=0)
    searches = {
        "skrr": GridSearchCV(aware, {"estimator__design": designs}, **options),
        "ignoring the noise": GridSearchCV(
            SimulatedSurvey(learner, random_state=0), {"design": designs}, **options
        ),
    }
    accuracies = {}
    for label, search in searches.items():
        results = search.fit(X, truth).cv_results_
        accuracies[label] = pd.Series(
            results["mean_test_accuracy"], results["mean_test_epsilon"].round(6)
        )
    table = pd.DataFrame(accuracies).rename_axis("epsilon")
    print(name, table.round(3), sep="\n")
    table.plot(ax=ax, marker="o", title=name, ylabel="Accuracy on true labels")
plt.show()
