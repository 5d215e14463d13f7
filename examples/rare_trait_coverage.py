"""
Which interval to trust for a rare trait
========================================

The coverage of 95% intervals for a slope of 0.8 under ``Crosswise(0.25)``, where about one
respondent in ten has the trait.
"""

import os

import pandas as pd

from skrr import RRLogisticRegression
from skrr.datasets import make_survey
from skrr.designs import Crosswise
from skrr.inference import profile_intervals
from skrr.planning import simulate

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
# A fit that runs away has no Wald interval, so Wald's coverage is over the other fits. Widths are
# medians, since a profile interval can be open.
widths = (result.draws["upper"] - result.draws["lower"]).groupby(
    [result.draws["condition"], result.draws["parameter"]], sort=False
)
table = result.table.assign(width=widths.median().to_numpy()).fillna({"prior": "none"})
shown = ["n", "prior", "parameter", "coverage", "coverage_mc_error", "width", "power", "n_runaway"]
print(f"{table['n_replicates'][0]} replicates\n{table[shown].round(3).to_string(index=False)}")
