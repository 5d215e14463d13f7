"""
Relating two randomized questions
=================================

Do students who copy in exams also use crib notes? Both answers are randomized, each with its own
design, which weakens their association (Hoeglinger, Jann and Diekmann's survey).
"""

import numpy as np

from skrr import BivariateLogit, FormulaModel
from skrr.datasets import fetch_student_misconduct
from skrr.inference import likelihood_ratio_test, profile_intervals
from skrr.preprocessing import DesignEncoder

answers = fetch_student_misconduct().frame.set_index("id")
copied, crib = (answers[answers["Question"] == name] for name in ("copied", "crib notes"))
survey = copied.join(crib.add_prefix("crib_")).dropna(subset="gender")
survey = survey.rename(columns={"RR_response": "copied", "crib_RR_response": "crib"})
designs = [DesignEncoder(f"{p}RRmodel", f"{p}p1", f"{p}p2") for p in ("", "crib_")]

formula = "copied + crib ~ gender"
model = FormulaModel(formula, BivariateLogit(), design=designs).fit(survey)
print(model.summary())

independent = FormulaModel(formula, BivariateLogit(association="independent"), design=designs)
print(likelihood_ratio_test(independent.fit(survey), model))
limits = profile_intervals(model, survey, params="association")
print("Odds ratio of the truths", np.exp(limits).round(2), sep="\n")
naive = FormulaModel(formula, BivariateLogit()).fit(survey)
print(f"Odds ratio of the answers {np.exp(naive.association_):.2f}")
