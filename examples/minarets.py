"""
Carriers who deny
=================

Radukic and Musch (2014) asked about attitudes to minarets with a stochastic lie detector: two arms
of Mangat's design, which together reveal how many carriers say no against the instructions.
"""

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skrr import RRCompositeRegression, RRLogisticRegression
from skrr.datasets import fetch_minarets
from skrr.designs import Mangat
from skrr.inference import likelihood_ratio_test, profile_intervals, subgroup_prevalence
from skrr.plots import CurveDisplay, ObservedExpectedDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_minarets().frame.query("condition > 0")
X, y = survey[["age", "leftRight", "condition"]], survey["rrt"]
encoder = DesignEncoder("condition", designs={1: Mangat(2 / 12), 2: Mangat(10 / 12)})

model = make_pipeline(encoder, RRCompositeRegression("columns", departure="carriers-deny")).fit(
    X, y
)
print(model[-1].summary())
print(profile_intervals(model, X, y, params=["leftRight", "departure_rate"]).round(3))

# %%
# A model in which everyone complies is rejected, and puts the prevalence far lower.
compliant = make_pipeline(encoder, RRLogisticRegression("columns")).fit(X, y)
print(likelihood_ratio_test(compliant, model))
for name, fit in {"with deniers": model, "all comply": compliant}.items():
    print(name, subgroup_prevalence(fit, X).round(3).to_dict("records")[0])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
CurveDisplay.from_estimator(model, X, "leftRight", ax=left)
ObservedExpectedDisplay.from_estimator(compliant, X, y, by="condition", ax=right)
right.set_title("If everyone complied")
plt.show()
