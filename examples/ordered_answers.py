"""
Ordered answers and Brant's test
================================

How often respondents cheat, in four ordered categories, asked with a forced category. Stress acts
alike at every cut, but supervision mostly prevents frequent cheating.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from skrr import RROrdinalRegression
from skrr.designs import ForcedCategory
from skrr.inference import brant_test, likelihood_ratio_test
from skrr.plots import BootstrapQQDisplay, CurveDisplay, SlopesByCutDisplay

DESIGN, ORDER = ForcedCategory([0.05] * 4), ["never", "once", "sometimes", "often"]

rng = np.random.default_rng(0)
X = pd.DataFrame({"stress": rng.normal(size=3000), "supervised": rng.integers(2, size=3000)})
at_most = expit([-0.5, 0.5, 1.5] - X.to_numpy() @ [[0.8, 0.8, 0.8], [-0.1, -0.5, -1.0]])
truth = (rng.random((3000, 1)) > at_most).sum(axis=1)
y = pd.Categorical.from_codes(DESIGN.randomize(truth, rng), ORDER, ordered=True)

model = RROrdinalRegression(DESIGN).fit(X, y)
test = brant_test(
    model, X, y, n_bootstrap=50 if "SKRR_QUICK" in os.environ else 500, random_state=0
)
print(test, test.differences.round(2).to_string(), sep="\n\n")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=[3, 2], layout="constrained")
SlopesByCutDisplay.from_result(test, ax=left)
BootstrapQQDisplay.from_result(test, ax=right)

# %%
# The remedy is to free the slope that the test names.
partial = RROrdinalRegression(DESIGN, free_slopes=["supervised"]).fit(X, y)
print(partial.summary(), likelihood_ratio_test(model, partial), sep="\n\n")
CurveDisplay.from_estimator(partial, X, "stress")
plt.show()
