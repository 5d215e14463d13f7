"""
Several answers from each student
=================================

Do some students cheat more than others? In the survey of Höglinger, Jann and Diekmann, 4,281
students each answered five questions on misconduct. A mixed model gives every student and every
question a random effect.

Five randomized answers say little about one student, so the posterior distribution of a student's
effect is wide and skewed. Laplace's approximation, which lme4 uses for this model, then puts the
variance between students at 0.44. skrr integrates by quadrature, and finds 3.64.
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

# %%
# A positive effect means more misconduct than average. The questions are clearly ordered. The
# students differ as a group, but the band shows that few of them can be told from the average.
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
GroupEffectsDisplay.from_estimator(crossed, "Question", ax=left)
GroupEffectsDisplay.from_estimator(crossed, "id", ax=right)
label = "Effect on the log odds, with its 95% interval"
left.set(title="Questions", xlabel=label)
right.set(title="Students", xlabel=label, ylabel="Rank of the student")
plt.show()
