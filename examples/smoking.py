"""
Smoking, asked directly and by forced response
==============================================

Simulated data in the shape of Table 5 of Fox, Veen and Klotzke (2018): 305 lung patients answer
three items, 198 of them by forced response. A Poisson count is above zero with a chance that
follows the cloglog link. The published estimates of Model 1 serve as the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skrr import RRLogisticRegression
from skrr.designs import Direct, ForcedResponse
from skrr.inference import goodness_of_fit
from skrr.plots import CoefficientDisplay, ResidualDisplay
from skrr.preprocessing import DesignEncoder

TRUE = [0.61, -1.80, -1.79, 0.79]
forced = ForcedResponse(yes=0.389 * 0.25, no=0.389 * 0.75)

rng = np.random.default_rng(0)
patient, item = np.divmod(np.arange(305 * 3), 3)
X = pd.DataFrame({"item 2": item == 1, "item 3": item == 2, "RR": patient < 198})
truth = rng.poisson(np.exp(TRUE[0] + X.to_numpy() @ TRUE[1:])) > 0
y = np.where(X["RR"], forced.randomize(truth, rng), truth)
X["arm"] = np.where(X["RR"], "forced", "direct")

encoder = DesignEncoder("arm", designs={"direct": Direct(), "forced": forced})
model = make_pipeline(encoder, RRLogisticRegression("columns", link="cloglog")).fit(X, y)
print(model[-1].summary().table.assign(true=TRUE).round(3))
print(goodness_of_fit(model, X, y).pearson)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
CoefficientDisplay.from_estimator(model, ax=left)
ResidualDisplay.from_estimator(model, X, y, ax=right)
plt.show()
