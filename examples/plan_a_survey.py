"""
Planning a survey
=================

About 10% of athletes are thought to dope. No answer may raise the suspicion against an athlete
above one in three, and the survey should tell 10% from 5%.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from skrr import estimate_prevalence
from skrr.designs import Crosswise, ForcedResponse, Triangular
from skrr.planning import best_design, sample_size, simulate
from skrr.plots import PowerDisplay, PrecisionPrivacyDisplay

TEST = {"prevalence": 0.10, "null": 0.05, "alpha": 0.025, "alternative": "greater"}

# %%
# Which design? The most precise one leaves no as a safe answer, which tempts respondents to give
# it. The symmetric ones do not, at a price.
families = [Triangular, Crosswise, lambda p: ForcedResponse(p / 2, p / 2)]
choice = best_design(families, prevalence=0.10, suspicion=1 / 3)
print(choice)

# %%
# How many respondents?
designs = [Triangular(0.25), Crosswise(0.2)]  # the nearest that birthdays or dice can give
for design in designs:
    print(
        f"{design}: suspicion {design.suspicion(0.1):.2f}, {sample_size(design, **TEST)} "
        "respondents"
    )

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
PrecisionPrivacyDisplay.from_designs([Triangular, Crosswise, *designs], prevalence=0.10, ax=left)
PowerDisplay.from_designs(designs, n=np.arange(100, 3001, 50), ax=right, **TEST)

# %%
# Does the plan hold if some respondents say no whatever the truth? A simulation of the intended
# analysis shows that a few of them are enough to undo it.
design, n = designs[0], sample_size(designs[0], **TEST)


def generate(evasive, random_state):
    answers = design.randomize(random_state.random(n) < 0.10, random_state)
    return answers * (random_state.random(n) >= evasive)


result = simulate(
    generate,
    lambda answers: estimate_prevalence(answers, design),
    conditions={"evasive": [0, 0.05, 0.10]},
    truth=[0.9, 0.1],
    n_replicates=20 if "SKRR_QUICK" in os.environ else 2000,
    random_state=0,
)
draws = result.draws.query("parameter == 1")
table = result.table.query("parameter == 1").set_index("evasive")
table["above 5%"] = (draws["lower"] > 0.05).groupby(draws["evasive"]).mean()
print(table[["mean", "coverage", "above 5%", "n_replicates"]].round(3))
plt.show()
