"""
Seeing through the noise
========================

Under ``Crosswise(0.25)`` a true yes makes the answer yes *less* likely, and the share of yes moves
only between 25% and 75%. The fit recovers the curve of the truth from those answers.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from skrr import RRLogisticRegression
from skrr.datasets import make_survey
from skrr.designs import Crosswise
from skrr.plots import CurveDisplay

X, answers = make_survey(5000, Crosswise(0.25), coef=[1.0], intercept=-1.0, random_state=0)
model = RRLogisticRegression(Crosswise(0.25)).fit(X, answers)

_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
CurveDisplay.from_estimator(model, X, 0, ax=ax)
ax.lines[0].set_label("Fitted truth, with its 95% band")
grid = np.linspace(X.min(), X.max())
ax.plot(grid, expit(grid - 1), "k:", label="Hidden truth")
means = (
    pd.DataFrame({"x": X[:, 0], "yes": answers}).groupby(pd.qcut(X[:, 0], 15), observed=True).mean()
)
ax.plot(means["x"], means["yes"], "o", color="C1", markersize=4, label="Share of the answer yes")
ax.set(ylabel="Probability", ylim=(0, 1.2), yticks=[0, 0.5, 1])
ax.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
plt.show()
