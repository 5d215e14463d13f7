"""
A table of prevalences
======================

Hoeglinger, Jann and Diekmann asked 4,281 students about five kinds of misconduct. Each student was
asked directly or by one of three randomized techniques. Three lines give the prevalence of each
kind under each technique, and its difference from the direct question.
"""

import matplotlib.pyplot as plt

from skrr import estimate_prevalence
from skrr.datasets import fetch_student_misconduct
from skrr.inference import prevalence_contrasts
from skrr.plots import PrevalenceDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_student_misconduct().frame

design = DesignEncoder("RRmodel", "p1", "p2")
result = estimate_prevalence("RR_response", design, data=survey, by=["Question", "RRmodel"])
differences = prevalence_contrasts(result, reference="DQ")

print(result)
print(differences.round(3).to_string())

# %%
# The crosswise estimates are the highest. That may mean more honest answers, but random answering
# would raise them too.
PrevalenceDisplay.from_result(result)
plt.show()
