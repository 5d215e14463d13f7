"""
Do the designs find the truth?
==============================

In Hoeglinger and Jann's survey on Mechanical Turk, one dice game recorded who cheated. Each
design's estimate can therefore stand beside the observed rate. An estimator can only undo the noise
that the design describes: it cannot tell when respondents lie or misunderstand.
"""

import pandas as pd

from skrr import estimate_prevalence
from skrr.datasets import fetch_mturk
from skrr.designs import Misclassification
from skrr.preprocessing import DesignEncoder

survey = fetch_mturk().frame.query("Question == 'cheating dice game' and cheater != 'unknown'")
survey = survey.dropna(subset="RR_response")
columns = DesignEncoder("RRmodel", "RRp1", "RRp2").fit_transform(
    survey[["RRmodel", "RRp1", "RRp2"]]
)
survey["design"] = [
    Misclassification([[1 - c, c], [1 - c - d, c + d]])
    for c, d in zip(columns["c_1"], columns["d"], strict=True)
]


def estimate(rows):
    return estimate_prevalence(rows["RR_response"], rows["design"], "moments")


table = {}
for name, rows in survey.groupby("RRmodel", observed=True):
    result, cheated = estimate(rows), rows["cheater"] == "cheater"
    lower, upper = result.conf_int()[1]
    table[name] = {
        "n": len(rows),
        "observed": cheated.mean(),
        "estimate": result.prevalence,
        "lower": lower,
        "upper": upper,
        "among cheaters": estimate(rows[cheated]).prevalence,
        "among the honest": estimate(rows[~cheated]).prevalence,
    }

# %%
# If everyone followed the instructions, the last two columns would be 1 and 0.
print(pd.DataFrame(table).T.astype({"n": int}).round(3).to_string())
