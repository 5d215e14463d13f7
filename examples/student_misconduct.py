"""
Several answers from each student
=================================

4,281 students answered five questions on misconduct (Hoeglinger, Jann and Diekmann). Five noisy
answers say little about one student, so each posterior is wide and skewed. lme4's Laplace method
puts the variance between students at 0.44 in the crossed model; quadrature finds 3.64.
"""

import matplotlib.pyplot as plt

from skrr import FormulaModel
from skrr.datasets import fetch_student_misconduct
from skrr.inference import likelihood_ratio_test
from skrr.plots import GroupEffectsDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_student_misconduct().frame
design = DesignEncoder("RRmodel", "p1", "p2")

crossed = FormulaModel("RR_response ~ (1 | id) + (1 | Question)", design=design).fit(survey)
print(crossed.summary())

questions_only = FormulaModel("RR_response ~ (1 | Question)", design=design).fit(survey)
print("\nDo students differ?", likelihood_ratio_test(questions_only, crossed))

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
GroupEffectsDisplay.from_estimator(crossed, "Question", ax=left)
GroupEffectsDisplay.from_estimator(crossed, "id", ax=right)
plt.show()
