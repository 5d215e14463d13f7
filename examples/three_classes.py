"""
Never, formerly, or in the last year
====================================

Two randomized questions, "ever?" and "in the last year?", have four pairs of answers but only three
possible truths. A multinomial model of those truths recovers effects that the answers blur.
"""

import numpy as np
import pandas as pd

from skrr import RRMultinomialRegression
from skrr.designs import Combined, Warner
from skrr.inference import marginal_effects

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.normal(size=4000), "gym": rng.integers(2, size=4000)})
slopes = np.array([[0, 0.8, 0.2], [0, 0.5, 1.5]])
truth = (X.to_numpy() @ slopes + [0, -1.5, -2] + rng.gumbel(size=(4000, 3))).argmax(axis=1)

design = Combined([Warner(5 / 6), Warner(5 / 6)], truths=[(0, 0), (1, 0), (1, 1)])
model = RRMultinomialRegression(design, categories=["never", "formerly", "last year"])
model.fit(X, design.randomize(truth, rng))

print(model.summary())
print("\nTrue slopes of age and gym: 0.8 and 0.5 for formerly, 0.2 and 1.5 for last year.\n")
print(marginal_effects(model, X).round(3))
