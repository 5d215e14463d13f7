"""
Respondents who deny a sensitive attitude
=========================================

What if some people who hold a sensitive attitude say no, against the instructions? Radukic and
Musch (2014) asked about attitudes to minarets with a *stochastic lie detector*. It has two arms
under the design of :ref:`Mangat (1994) <mangat1994>`, which together reveal the share of carriers
of the attitude who deny it. That share is the ``departure_rate`` below.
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
print("\nProfile-likelihood intervals")
print(profile_intervals(model, survey, params=["leftRight", "departure_rate"]).round(3))

# %%
# A model in which everyone complies is rejected, and puts the prevalence far lower.
compliant = FormulaModel(model.formula, design=arms).fit(survey)
print("Does anyone deny?", likelihood_ratio_test(compliant, model))
for name, fit in {"some deny": model, "everyone complies": compliant}.items():
    print(f"\nPrevalence if {name}")
    print(subgroup_prevalence(fit, survey).round(3).to_string(index=False))

# %%
# The left panel shows the model that allows for denial, with a 95% band. The right panel shows why
# the other model fails: in both arms, the share of yes answers is far from the range it expects.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
CurveDisplay.from_estimator(model, survey, "leftRight", ax=left)
left.set(title="Allowing for denial", xlabel="Political position, from left to right")
left.set(ylabel="Probability of the sensitive attitude")
ObservedExpectedDisplay.from_estimator(compliant, survey, by="condition", ax=right)
right.set(title="Assuming that everyone complies", xlabel="Share of yes answers")
right.set(ylabel="", yticklabels=["Arm 1", "Arm 2"])
right.legend(loc="lower right")
plt.show()
