"""
A sensitive trait with three classes
====================================

Who has never used a drug, who used it formerly, and who used it in the last year? Two randomized
questions, "ever?" and "in the last year?", have four pairs of answers, but only three pairs can be
true. A multinomial regression relates those three classes to age and to going to a gym. The data
are simulated, so the estimates can be compared with the true slopes.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skrr import RRMultinomialRegression
from skrr.designs import Combined, Warner
from skrr.inference import marginal_effects
from skrr.plots import CoefficientDisplay, CurveDisplay

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.normal(size=4000), "gym": rng.integers(2, size=4000)})
slopes = np.array([[0, 0.8, 0.2], [0, 0.5, 1.5]])
truth = (X.to_numpy() @ slopes + [0, -1.5, -2] + rng.gumbel(size=(4000, 3))).argmax(axis=1)

design = Combined([Warner(5 / 6), Warner(5 / 6)], truths=[(0, 0), (1, 0), (1, 1)])
model = RRMultinomialRegression(design, categories=["never", "formerly", "last year"])
model.fit(X, design.randomize(truth, rng))

print(model.summary())
print("\nAverage effects on the probability of each class")
print(marginal_effects(model, X).round(3).to_string())

# %%
# On the left, a positive slope makes a class more likely relative to "never". On the right, the
# same fit is shown as the probability of each class. Bars and bands are 95% intervals.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
CoefficientDisplay.from_estimator(model, ax=left)
left.plot(slopes[:, 1:].T.ravel(), np.arange(4) - 0.15, "kv", label="True value")
left.set(title="Estimated and true slopes", xlabel='Log odds ratio against "never"')
left.legend()
CurveDisplay.from_estimator(model, X, "age", ax=right)
right.set(title="Drug use by age", xlabel="Age (standardized)", ylabel="Probability of the class")
plt.show()
