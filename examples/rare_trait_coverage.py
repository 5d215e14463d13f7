"""
Which interval to trust for a rare trait
========================================

When a trait is rare, randomized answers say little about it, and the usual intervals can fail.
Here about one respondent in ten has the trait, the design is ``Crosswise(0.25)``, and the true
slope is 0.8. The simulation compares Wald and profile-likelihood intervals, with and without
Jeffreys' prior. A 95% interval should cover the true slope in 95% of the surveys.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skrr import RRLogisticRegression
from skrr.datasets import make_survey
from skrr.designs import Crosswise
from skrr.inference import profile_intervals
from skrr.planning import simulate
from skrr.plots import CoefficientDisplay

QUICK = "SKRR_QUICK" in os.environ
DESIGN, SLOPE = Crosswise(0.25), 0.8


def generate(n, random_state):
    return make_survey(n, DESIGN, coef=[SLOPE], intercept=-2.4, random_state=random_state)


def intervals(model, X, y):
    wald, profile = model.summary().table.loc["x0"], profile_intervals(model, X, y, params="x0")
    return pd.DataFrame({"Wald": wald, "profile": profile.loc["x0"]}).T[
        ["estimate", "lower", "upper"]
    ]


result = simulate(
    generate,
    RRLogisticRegression(DESIGN),
    conditions={"n": [400, 1000, 4000], "prior": [None, "jeffreys"]},
    truth=[SLOPE, SLOPE],
    collect=intervals,
    n_replicates=4 if QUICK else 2000,
    random_state=0,
    n_jobs=1 if QUICK else -1,
)

# %%
# A fit *runs away* if its estimate is infinite. It then has no Wald interval, so the Wald coverage
# counts only the other fits. The widths are medians, because a profile interval can be unbounded.
widths = (result.draws["upper"] - result.draws["lower"]).groupby(
    [result.draws["condition"], result.draws["parameter"]], sort=False
)
table = result.table.assign(width=widths.median().to_numpy()).fillna({"prior": "none"})
shown = ["n", "prior", "parameter", "coverage", "coverage_mc_error", "width", "power", "n_runaway"]
print(f"{table['n_replicates'][0]} simulated surveys for each row")
print(table[shown].round(3).to_string(index=False))

# %%
# The picture shows the intervals themselves, for the first four surveys of each size. Each panel
# has its own surveys, and an arrowhead marks a limit that is infinite or off the scale. Four
# surveys show what the intervals look like, but only the table of a full run gives their coverage.
first = result.draws.query("replicate < 4").fillna({"prior": "none"})
first["survey"] = [f"n = {n:,}, survey {k + 1}" for n, k in first[["n", "replicate"]].to_numpy()]
first["estimate"] = first["estimate"].where(first["estimate"].abs() < 6)
first["lower"] = first["lower"].mask(first["lower"] < -6, -np.inf)
first["upper"] = first["upper"].mask(first["upper"] > 6, np.inf)
titles = {"none": "Maximum likelihood", "jeffreys": "With Jeffreys' prior"}

_, axes = plt.subplots(1, 2, figsize=(9, 4.6), sharex=True, sharey=True, layout="constrained")
for ax, (prior, title) in zip(axes, titles.items(), strict=True):
    rows = first[first["prior"] == prior].rename(columns={"parameter": "model"})
    CoefficientDisplay(rows.set_index(["model", "survey"])).plot(ax)
    ax.axvline(SLOPE, color="black", linewidth=1, label="True slope")
    ax.set(title=title, xlabel="Slope, with its 95% interval")
    ax.legend(loc="lower right")
plt.show()
