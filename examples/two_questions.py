"""
Relating two randomized questions
=================================

Do students who copy in exams also use crib notes? Both answers are randomized, each with its own
design, which weakens their association (Hoeglinger, Jann and Diekmann's survey).
"""

import numpy as np
from sklearn.pipeline import make_pipeline

from skrr import BivariateLogit
from skrr.datasets import fetch_student_misconduct
from skrr.inference import likelihood_ratio_test, profile_intervals
from skrr.preprocessing import DesignEncoder

survey = fetch_student_misconduct().frame.set_index("id")
copied, crib = (survey[survey["Question"] == name] for name in ("copied", "crib notes"))
design = ["RRmodel", "p1", "p2"]
X = (
    copied[design]
    .join(crib[design].add_prefix("crib_"))
    .assign(female=copied["gender"] == "female")
)
y = copied[["RR_response"]].set_axis(["copied"], axis=1).assign(crib=crib["RR_response"])

encoders = (
    DesignEncoder(*design),
    DesignEncoder(*(f"crib_{name}" for name in design), prefix="crib_"),
)
model = make_pipeline(*encoders, BivariateLogit("columns")).fit(X, y)
print(model[-1].summary())

independent = make_pipeline(*encoders, BivariateLogit("columns", association="independent")).fit(
    X, y
)
print(likelihood_ratio_test(independent, model))
print(
    "Odds ratio of the truths",
    np.exp(profile_intervals(model, X, y, params="association")).round(2),
    sep="\n",
)
print(
    f"Odds ratio of the answers {np.exp(BivariateLogit().fit(X[['female']], y).association_):.2f}"
)
