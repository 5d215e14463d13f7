"""
Do the designs find the truth?
==============================

A randomized-response estimate can rarely be checked. In the survey of
:ref:`Höglinger and Jann (2016) <hoeglinger2016>` on Mechanical Turk it can, because one dice game
recorded who cheated. The players were then asked whether they had cheated, directly or under one
of three designs. An estimator undoes only the noise that the design describes, so any gap beyond
sampling error comes from respondents who lie or misunderstand.
"""

import matplotlib.pyplot as plt
import numpy as np

from skrr import estimate_prevalence
from skrr.datasets import fetch_mturk
from skrr.plots import PrevalenceDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_mturk().frame.query("Question == 'cheating dice game' and cheater != 'unknown'")
survey = survey.dropna(subset="RR_response")
names = {"DQ": "Direct", "UQM": "Unrelated question", "Forced": "Forced response"}
survey["technique"] = survey["RRmodel"].cat.rename_categories(names)
cheated = (survey["cheater"] == "cheater").astype(bool)
survey["player"] = cheated.map({True: "among cheaters", False: "among the honest"})

# The method of moments is unbiased, at the price that an estimate can fall below zero.
design = DesignEncoder("RRmodel", "RRp1", "RRp2")
overall, by_player = (
    estimate_prevalence("RR_response", design, "moments", data=survey, by=by).to_frame()
    for by in ("technique", ["technique", "player"])
)

# %%
# If everyone followed the instructions, the last two columns would be 1 and 0.
table = overall[["n", "estimate", "lower", "upper"]].join(by_player["estimate"].unstack())
table.insert(1, "observed", cheated.groupby(survey["technique"], observed=True).mean())
print(table.round(3).to_string())

# %%
# On the left, the crosswise estimate is too high and the forced-response estimate too low. On the
# right, no design finds more of the cheaters than the direct question does, and the crosswise
# design also counts honest players as cheaters. The bars are 95% intervals, which stop at zero.
_, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), sharey=True, layout="constrained")
PrevalenceDisplay(overall).plot(left)
left.plot(table["observed"], np.arange(len(table)) - 0.15, "kv", label="Observed share")
left.set(title="All players", xlabel="Estimated share who cheated", xlim=(-0.04, 0.2))
left.legend(loc="lower right")
PrevalenceDisplay(by_player).plot(right)
right.set(title="By what the players really did", xlabel="Estimated share who cheated")
right.set(xlim=(-0.1, 1.35), xticks=np.linspace(0, 1, 5))
right.legend(loc="lower right")
plt.show()
