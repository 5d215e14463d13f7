"""
From a survey to a paper's table
================================

Blair (2014) asked civilians in Nigeria, by forced response, whether they had contact with armed
groups. One formula gives the regression. Effects, a contrast and a table follow in the survey's own
variables.
"""

import matplotlib.pyplot as plt

from skrr import FormulaModel
from skrr.datasets import fetch_nigeria
from skrr.designs import ForcedResponse
from skrr.inference import compare_models, marginal_effects, prevalence_contrasts, wald_test
from skrr.plots import CoefficientDisplay, CurveDisplay

survey = fetch_nigeria().frame.rename(columns=lambda name: name.removeprefix("cov."))
survey = survey.rename(columns={"rr.q1": "contact", "asset.index": "assets"})
design = ForcedResponse(yes=1 / 6, no=1 / 6)

formula = "contact ~ assets + married + I(age / 10) + I((age / 10)**2) + education * female"
model = FormulaModel(formula, design=design, missing="drop").fit(survey)
print(model.summary())

# %%
# The effect of a year of age allows for its square, and that of sex for its interaction.
print(marginal_effects(model, survey).round(4).to_string())
print(prevalence_contrasts(model, survey, by="female", scale="ratio").round(3))
print("Does age matter?", wald_test(model, ["I(age / 10)", "I((age / 10)**2)"]))

# %%
# Models that are compared need the same rows.
complete = survey.dropna(subset=["contact", "assets", "married", "age", "education", "female"])
formulas = {"Sex": "contact ~ female", "Wealth": "contact ~ female + assets + education"}
models = {name: FormulaModel(text, design=design).fit(complete) for name, text in formulas.items()}
print(compare_models(models | {"Full": model}).round(3).to_string(na_rep=""))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
CoefficientDisplay.from_estimator(models, scale="odds-ratio", ax=left)
CurveDisplay.from_estimator(model, survey, "age", ax=right)
plt.show()
