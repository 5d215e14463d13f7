"""
Several answers from each student
=================================

4,281 students answered five questions on misconduct (Hoeglinger, Jann and Diekmann). Five noisy
answers say little about one student, so each posterior is wide and skewed. lme4's Laplace method
puts the variance between students at 0.44 in the crossed model; quadrature finds 3.64.
"""

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skrr import RRMixedLogisticRegression
from skrr.datasets import fetch_student_misconduct
from skrr.inference import likelihood_ratio_test
from skrr.plots import GroupEffectsDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_student_misconduct().frame
X, y = survey[["id", "Question", "RRmodel", "p1", "p2"]], survey["RR_response"]
encoder = DesignEncoder("RRmodel", "p1", "p2")

crossed = RRMixedLogisticRegression("columns", groups=["id", "Question"])
print(make_pipeline(encoder, crossed).fit(X, y)[-1].summary())

questions_only = RRMixedLogisticRegression("columns", groups="Question")
make_pipeline(encoder, questions_only).fit(X.drop(columns="id"), y)
print("\nDo students differ?", likelihood_ratio_test(questions_only, crossed))

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
GroupEffectsDisplay.from_estimator(crossed, "Question", ax=left)
GroupEffectsDisplay.from_estimator(crossed, "id", ax=right)
plt.show()
