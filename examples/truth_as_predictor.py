"""
What does the hidden trait predict?
===================================

Do civilians in Nigeria who have contact with armed groups join civic groups more often (Blair,
2014)? Membership was asked directly, and contact by forced response. A third of those answers were
dictated by a die, so a regression on the answer understates the effect of the contact itself.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skrr import FormulaModel, RRPredictorLogit
from skrr.datasets import fetch_nigeria
from skrr.designs import ForcedResponse
from skrr.inference import correlation, marginal_effects
from skrr.plots import CoefficientDisplay

survey = fetch_nigeria().frame.rename(columns=lambda name: name.removeprefix("cov."))
survey = survey.rename(columns={"rr.q1": "contact", "asset.index": "assets"}).dropna()
design = ForcedResponse(yes=1 / 6, no=1 / 6)

formula = "civic ~ contact + assets + married + I(age/10) + I((age/10)**2) + education + female"
models = {
    "On the answer (naive)": FormulaModel(formula).fit(survey),
    "On the truth": FormulaModel(formula, RRPredictorLogit(design, answer="contact")).fit(survey),
}
print(models["On the truth"].summary())

# %%
# The average effect of contact on the probability of membership, and two correlations.
effects = {name: marginal_effects(m, survey, variables=["contact"]) for name, m in models.items()}
print(pd.concat(effects)[["estimate", "lower", "upper"]].round(3))
print(correlation(survey, {"contact": design}, columns=["contact", "civic", "age"]).round(3))

shown = ["contact", "married", "female", "assets", "education"]
CoefficientDisplay.from_estimator(models, params=shown, scale="odds-ratio")
plt.show()
