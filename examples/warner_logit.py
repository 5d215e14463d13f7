"""
The Warner logit and the choice of p
====================================

Hussain and Shabbir's (2008) Table 1 and Figures 3 and 4: three uniform features with slopes of 1,
and no intercept. ``Warner(1)`` is a direct question.
"""

import os

import matplotlib.pyplot as plt
import pandas as pd

from skrr import RRLogisticRegression
from skrr.designs import ForcedResponse, Warner
from skrr.planning import relative_efficiency, simulate
from skrr.plots import SimulationDisplay

QUICK = "SKRR_QUICK" in os.environ
# The standard deviations of the first slope in Table 1, for 1,000 and 10,000 rows.
PUBLISHED = {(1000, p): sd for p, sd in {1: 0.091, 0.1: 0.132, 0.2: 0.201, 0.4: 0.300}.items()}
PUBLISHED |= {(10_000, p): sd for p, sd in {1: 0.028, 0.1: 0.04, 0.2: 0.057, 0.4: 0.212}.items()}


def generate(n, p, random_state):
    X = random_state.uniform(-3, 3, (n, 3))
    return X, Warner(p).randomize(random_state.logistic(size=n) < X.sum(axis=1), random_state)


sizes = [1000, 10_000] if QUICK else [1000, 2000, 5000, 10_000]
chances = [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0]
result = simulate(
    generate,
    RRLogisticRegression(Warner(0.9)),
    conditions=[{"n": n, "p": p, "design__p": p} for n in sizes for p in chances],
    truth=[0, 1, 1, 1],
    n_replicates=4 if QUICK else 500,
    random_state=0,
    n_jobs=1 if QUICK else -1,
)

# %%
# Near p = 0.5 with few rows, many fits run away. The mean and the SD leave them out, and the median
# counts them. The paper's SDs are too large for the direct question, and too small at p = 0.4 with
# 1,000 rows.
table = result.table.query("parameter == 'x0'").set_index(["n", "p"])
table["median"] = result.draws.query("parameter == 'x0'").groupby(["n", "p"])["estimate"].median()
table["published sd"] = pd.Series(PUBLISHED)
print(
    table[["mean", "median", "sd", "published sd", "n_replicates", "n_runaway"]]
    .round(3)
    .to_string()
)

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, value in zip(axes, ["mean", "sd"], strict=True):
    SimulationDisplay.from_result(result, "p", value, params=["x0"], ax=ax)

# %%
# The paper concludes that Warner's design always protects better than Corstange's coin. It does
# not: here the coin casts less suspicion, and is more precise too. What the coin gives up is that a
# no is certain, so its epsilon is infinite.
for design in [Warner(0.7), ForcedResponse(yes=0.5)]:
    print(
        f"{design}: jeopardy of yes {design.jeopardy()[1, 1]:.2f}, suspicion "
        f"{design.suspicion(0.2):.3f}, epsilon {design.epsilon:.2f}, efficiency "
        f"{relative_efficiency(design, prevalence=0.2):.3f}"
    )
plt.show()
