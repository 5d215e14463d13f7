"""
Recovering a mixed model
========================

The study behind Table 3 of Fox, Veen and Klotzke (2018): a slope of 1 and a variance between
persons of 0.5, under forced response, for all four links.
"""

import os

import pandas as pd

from skrr import RRMixedLogisticRegression
from skrr.datasets import make_mixed_survey
from skrr.designs import ForcedResponse
from skrr.planning import simulate

QUICK = "SKRR_QUICK" in os.environ
DESIGN = ForcedResponse(0.111, 0.111)


def generate(n_persons, n_questions, link, random_state):
    X, y = make_mixed_survey(n_persons, n_questions, DESIGN, link=link, random_state=random_state)
    return pd.get_dummies(X, columns=["question"], drop_first=True), y


result = simulate(
    generate,
    RRMixedLogisticRegression(DESIGN, groups="person"),
    conditions={
        "n_persons": [200] if QUICK else [200, 500],
        "n_questions": [10] if QUICK else [10, 20],
        "link": ["logit", "probit", "cloglog", "cauchit"],
    },
    truth={"x": 1.0, "var(person)": 0.5},
    n_replicates=3 if QUICK else 200,
    random_state=0,
    n_jobs=1 if QUICK else -1,
)

table = result.table.dropna(subset="truth")
print(f"{table['n_replicates'].max()} replicates, {table['n_runaway'].sum()} runaways")
for value in ("mean", "coverage"):
    cells = table.pivot(
        index=["parameter", "n_persons", "n_questions"], columns="link", values=value
    )
    print(f"\n{value}\n{cells.round(3)}")
