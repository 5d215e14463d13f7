"""
Two symptoms of coal miners
===========================

Breathlessness and wheeze by age (Ashford and Sowden 1970): one symptom alone, both as seemingly
unrelated regressions, and both in one joint distribution.
"""

import warnings

import numpy as np
import pandas as pd

from skrr import BivariateLogit, BoundaryWarning, DependentLogitSUR, GroupedLogit
from skrr.inference import independence_test

# Miners with neither symptom, wheeze alone, breathlessness alone, and both; ages 22, 27, ..., 62.
COUNTS = np.array(
    [
        [1841, 1654, 1863, 2357, 1778, 1712, 1324, 967, 526],
        [95, 105, 177, 257, 273, 324, 245, 225, 132],
        [7, 9, 19, 48, 54, 88, 117, 152, 106],
        [9, 23, 54, 121, 169, 269, 404, 406, 372],
    ]
).T
CELLS = pd.DataFrame({"breathless": [0, 0, 1, 1], "wheeze": [0, 1, 0, 1]})

ages, trials = pd.DataFrame({"age": np.arange(-4, 5)}), COUNTS.sum(axis=1)  # in five years from 42
shares = (COUNTS @ CELLS).div(trials, axis=0)
print(independence_test(COUNTS.sum(axis=0).reshape(2, 2)))

for method in ["ml", "min-chi2", "min-logit-chi2", "ols"]:
    fit = GroupedLogit(method).fit(ages, shares["breathless"], trials=trials)
    print(f"{method:>14}: slope {fit.coef_[0]:.4f} ({fit.standard_errors_[1]:.4f}), {fit.pearson_}")

# %%
# Zellner's method works from the shares. Zellner and Lee's also uses how the symptoms coincide.
X, y, weights = ages.loc[ages.index.repeat(4)], pd.concat([CELLS] * 9), COUNTS.ravel()
print(DependentLogitSUR("zellner").fit(ages, shares, trials=trials).summary())
joint = DependentLogitSUR("zellner-lee").fit(X, y, weights)
print(joint.summary(), f"Equal slopes? {joint.f_test([0, 1, 0, -1])}", sep="\n")

# %%
# The dependence is too strong for Cook and Gross's model, which ends on its bound and says so.
for association in ["independent", "cook-gross", "odds-ratio", "gaussian"]:
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        fit = BivariateLogit(association=association).fit(X, y, weights)
    print(f"{association:>11}: AIC {fit.aic_:.1f}, converged {fit.converged_}")
print(BivariateLogit(association_features=["age"]).fit(X, y, weights).summary())
