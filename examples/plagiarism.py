"""
Plagiarism among students
=========================

Table 4 of Fox, Veen and Klotzke (2018), from the survey of Jann, Jerke and Krumpal (2012). Some
students were asked directly and the others crosswise (``RR``), about partial (``pp``) and severe
plagiarism.
"""

import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

from skrr import FormulaModel, RRLogisticRegression
from skrr.datasets import fetch_plagiarism
from skrr.inference import marginal_effects, profile_intervals
from skrr.preprocessing import DesignEncoder

# Estimates, their errors, and the AIC.
PUBLISHED = {
    "logit": ([0.63, -0.26, 1.34, 2.40], [2.94, 0.13, 0.52, 1.09], 813.32),
    "probit": ([0.49, -0.14, 0.69, 1.11], [1.46, 0.07, 0.27, 0.43], 813.25),
    "cauchit": ([-21.53, -0.34, 3.18, 24.53], [28.29, 0.24, 1.79, 27.79], 815.18),
    "cloglog": ([0.16, -0.23, 1.24, 2.29], [2.73, 0.12, 0.48, 1.07], 813.39),
}

survey, design = fetch_plagiarism().frame, DesignEncoder("RRmodel", "RRp1", "RRp2")
estimator = RRLogisticRegression()
model = FormulaModel("response ~ age + RR + pp", estimator, design=design, missing="drop")

# %%
# Select a link. Severe plagiarism is so rare that some folds have no finite maximum, so the search
# uses Jeffreys' prior. The links differ by far less than the folds do.
grid = {"estimator__link": list(PUBLISHED), "estimator__prior": ["jeffreys"]}
search = GridSearchCV(model, grid, cv=KFold(5, shuffle=True, random_state=0)).fit(
    survey.dropna(subset="age")
)
scores = pd.DataFrame(search.cv_results_, index=list(PUBLISHED))
print(scores[["mean_test_score", "std_test_score"]].round(4))
print("Selected:", search.best_params_["estimator__link"])

# %%
# Table 4, by maximum likelihood.
for link, (estimates, errors, aic) in PUBLISHED.items():
    fit = model.set_params(estimator__link=link).fit(survey)
    columns = {"estimate": fit.params_, "published": estimates}
    columns |= {"error": fit.standard_errors_, "published error": errors}
    print(f"\n{link}: AIC {fit.aic_:.2f}, published {aic}")
    print(pd.DataFrame(columns, fit.param_names_).round(2))

# %%
# The likelihood is lopsided, so profile intervals say more than errors do.
model.set_params(estimator__link="logit").fit(survey)
print("\nProfile intervals of the logit model", profile_intervals(model, survey).round(2), sep="\n")
print(
    "\nEffects on the chance of plagiarism",
    marginal_effects(model, survey).round(3).to_string(),
    sep="\n",
)
