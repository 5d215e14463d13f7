"""
A table of prevalences
======================

How common is misconduct among students, and does the way of asking matter? Höglinger, Jann and
Diekmann asked 4,281 students about five kinds of misconduct, either directly or by one of three
randomized techniques. One call estimates the prevalence of each kind under each technique, and a
second compares each technique with the direct question.
"""

import matplotlib.pyplot as plt

from skrr import estimate_prevalence
from skrr.datasets import fetch_student_misconduct
from skrr.inference import prevalence_contrasts
from skrr.plots import PrevalenceDisplay
from skrr.preprocessing import DesignEncoder

survey = fetch_student_misconduct().frame
names = {"DQ": "Direct", "UQM": "Unrelated question", "Forced": "Forced response"}
survey["technique"] = survey["RRmodel"].cat.rename_categories(names)

design = DesignEncoder("RRmodel", "p1", "p2")
result = estimate_prevalence("RR_response", design, data=survey, by=["Question", "technique"])
differences = prevalence_contrasts(result, reference="Direct")

print(result)
print("\nDifferences from the direct question")
print(differences.round(3).to_string())

# %%
# The crosswise estimate is the highest for every question. That may mean more honest answers, but
# respondents who answer at random would raise it too.
figure, ax = plt.subplots(figsize=(7.5, 4.8), layout="constrained")
PrevalenceDisplay.from_result(result, ax=ax)
ax.set(xlabel="Share of students, with its 95% interval")
ax.legend(title="Technique", loc="lower right")
figure.suptitle("Student misconduct under four ways of asking")
plt.show()
