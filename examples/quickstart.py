"""
Quickstart
==========

A generated survey in which half the respondents answered crosswise and half by forced response.
A Pipeline reads each row's design, a search picks the link, and the estimates stand beside the
values that generated the data.
"""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skrr import RRLogisticRegression
from skrr.datasets import make_survey
from skrr.designs import Crosswise, ForcedResponse
from skrr.preprocessing import DesignEncoder

TRUE = {"intercept": -1.0, "stress": 1.5, "income": -0.5}
features, truth = make_survey(20_000, coef=[1.5, -0.5], intercept=-1.0, random_state=1)

# Nobody sees the truth. The file holds the features, each row's design, and the answer.
is_crosswise = np.arange(len(truth)) % 2 == 0
X = pd.DataFrame(features, columns=["stress", "income"])
X["design"] = np.where(is_crosswise, "Crosswise", "Forced")
X["p1"] = np.where(is_crosswise, 0.15, 0.8)
X["p2"] = np.where(is_crosswise, np.nan, 0.5)
y = np.where(
    is_crosswise,
    Crosswise(0.15).randomize(truth, random_state=1),
    ForcedResponse(yes=0.1, no=0.1).randomize(truth, random_state=2),
)

model = make_pipeline(DesignEncoder("design", "p1", "p2"), RRLogisticRegression(design="columns"))
links = ["logit", "probit", "cloglog", "cauchit"]
search = GridSearchCV(model, {"rrlogisticregression__link": links}).fit(X, y)

print("Held-out log-likelihood of the answers")
print(pd.Series(search.cv_results_["mean_test_score"], links).round(5).to_string(), end="\n\n")
summary = search.best_estimator_[-1].summary()
print(summary, end="\n\n")
print("Beside the true values, which are on the logit scale")
print(summary.table[["estimate", "lower", "upper"]].assign(true=pd.Series(TRUE)).round(3))
