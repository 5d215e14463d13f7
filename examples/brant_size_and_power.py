"""
Size and power of Brant's tests
===============================

A proportional-odds model is fitted to 2,000 ordered answers, direct or randomized. Where the true
link is the logit, the tests should reject 5% of the time. Where it is the cloglog, all slopes
change together from cut to cut, which is what the directed test looks for.
"""

import os

from skrr import RROrdinalRegression
from skrr.datasets import make_ordinal_survey
from skrr.designs import Direct, ForcedCategory
from skrr.inference import brant_test
from skrr.planning import simulate

QUICK = "SKRR_QUICK" in os.environ


def generate(design, true_link, random_state):
    model = {"coef": [0.3, -0.3, 0.2, 0.2], "thresholds": [-1.2, -0.3, 0.5], "link": true_link}
    return make_ordinal_survey(2000, design, random_state=random_state, **model)


def tests(model, X, y):
    result = brant_test(model, X, y)
    return {"omnibus": result.omnibus, "directed": result.directed}


result = simulate(
    generate,
    RROrdinalRegression(),
    conditions={
        "true_link": ["logit", "cloglog"],
        "design": [Direct(), ForcedCategory([0.06] * 4)],
    },
    collect=tests,
    n_replicates=10 if QUICK else 4000,
    random_state=0,
    n_jobs=1 if QUICK else -1,
)

shown = [
    "true_link",
    "design",
    "parameter",
    "power",
    "power_mc_error",
    "n_replicates",
    "n_runaway",
    "n_failed",
]
print(result.table[shown].rename(columns={"power": "rejected"}).round(3).to_string(index=False))
