"""
Carriers who deny
=================

Radukic and Musch (2014) asked about attitudes to minarets with a stochastic lie detector: two arms
of Mangat's design, which together reveal how many carriers say no against the instructions.
"""

import matplotlib.pyplot as plt

from skrr import FormulaModel, RRCompositeRegression
from skrr.datasets import fetch_minarets
from skrr.designs import Mangat
from skrr.inference import likelihood_ratio_test, profile_intervals, subgroup_prevalence
from skrr.plots import CurveDisplay, ObservedExpectedDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_minarets().frame.query("condition > 0")
arms = DesignEncoder("condition", designs={1: Mangat(2 / 12), 2: Mangat(10 / 12)})

deniers = RRCompositeRegression(departure="carriers-deny")
model = FormulaModel("rrt ~ age + leftRight", deniers, design=arms).fit(survey)
print(model.summary())
print(profile_intervals(model, survey, params=["leftRight", "departure_rate"]).round(3))

# %%
# A model in which everyone complies is rejected, and puts the prevalence far lower.
compliant = FormulaModel(model.formula, design=arms).fit(survey)
print(likelihood_ratio_test(compliant, model))
for name, fit in {"with deniers": model, "all comply": compliant}.items():
    print(name, subgroup_prevalence(fit, survey).round(3).to_dict("records")[0])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
CurveDisplay.from_estimator(model, survey, "leftRight", ax=left)
ObservedExpectedDisplay.from_estimator(compliant, survey, by="condition", ax=right)
right.set_title("If everyone complied")
plt.show()
