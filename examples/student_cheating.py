"""
Random or fixed item effects
============================

The four models of Table 7 of Fox, Veen and Klotzke (2018), on simulated data of that shape: 338
students in seven programs answer 13 items by forced response.
"""

import numpy as np
import pandas as pd

from skrr import RRMixedLogisticRegression
from skrr.designs import ForcedResponse

DESIGN = ForcedResponse(yes=1 / 6, no=1 / 12)
PROGRAMS = pd.Series(
    {"CS": -1.46, "PAT": -0.61, "ACS": -0.59, "ST": -0.97, "EST": -0.93, "ME": -1.19, "PS": -0.93}
)

rng = np.random.default_rng(1)
student, item = np.divmod(np.arange(338 * 13), 13)
program, male = rng.choice(PROGRAMS.index, 338)[student], rng.integers(2, size=338)[student]
eta = PROGRAMS[program].to_numpy() - 0.07 * male
eta += rng.normal(0, np.sqrt(0.76), 338)[student] + rng.normal(0, np.sqrt(0.07), 13)[item]
y = DESIGN.randomize(rng.logistic(size=len(eta)) < eta, rng)

groups = pd.DataFrame({"student": student, "item": item})
background = groups.assign(male=male).join(pd.get_dummies(program))
fixed_items = pd.get_dummies(background, columns=["item"], drop_first=True)

# Each program has its own level, so the last three models have no intercept.
crossed, by_student = {"groups": ["student", "item"]}, {"groups": "student", "fit_intercept": False}
models = {
    "Model 0": (groups, crossed),
    "Model 1": (background, crossed | {"fit_intercept": False}),
    "Model 2": (fixed_items, by_student),
    "Model 3": (fixed_items, by_student | {"link": "probit"}),
}
columns = {}
for name, (X, options) in models.items():
    fit = RRMixedLogisticRegression(DESIGN, **options).fit(X, y)
    cells = [
        f"{b:.2f} ({error:.2f})" for b, error in zip(fit.params_, fit.standard_errors_, strict=True)
    ]
    columns[name] = dict(zip(fit.param_names_, cells, strict=True))
    columns[name] |= {"AIC": f"{fit.aic_:.1f}", "deviance": f"{-2 * fit.log_likelihood_:.1f}"}

table = pd.DataFrame(columns).fillna("")
print(
    table.sort_index(
        key=lambda names: names.str.match("var") + 2 * names.isin(["AIC", "deviance"]),
        kind="stable",
    )
)
