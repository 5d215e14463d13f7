"""
Smoking, asked directly and by forced response
==============================================

Do patients admit more smoking when their answers are randomized? These data are simulated in the
shape of Table 5 of :ref:`Fox, Veen and Klotzke (2018) <fox2018>`, whose estimates for Model 1
serve as the true coefficients. Of 305 lung patients who answer three items, 198 do so by forced
response. Each item asks whether a Poisson count is above zero, which leads to the complementary
log-log link.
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
X = pd.DataFrame({"item 2": item == 1, "item 3": item == 2, "randomized": patient < 198})
truth = rng.poisson(np.exp(TRUE[0] + X.to_numpy() @ TRUE[1:])) > 0
y = np.where(X["randomized"], forced.randomize(truth, rng), truth)
X["arm"] = np.where(X["randomized"], "forced", "direct")

encoder = DesignEncoder("arm", designs={"direct": Direct(), "forced": forced})
model = make_pipeline(encoder, RRLogisticRegression("columns", link="cloglog")).fit(X, y)
print(model[-1].summary().table.assign(true=TRUE).round(3))
print("Pearson's test of fit:", goodness_of_fit(model, X, y).pearson)

# %%
# On the left, the positive coefficient of ``randomized`` means that more smoking is admitted under
# forced response. This sample overestimates it: one 95% interval in twenty misses its true value.
# On the right, each dot is one item under one way of asking. Residuals between -2 and 2 give no
# sign of a poor fit.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
CoefficientDisplay.from_estimator(model, ax=left)
left.plot(TRUE[1:], np.arange(3) - 0.15, "kv", label="True value")
left.set(title="Estimated and true coefficients", xlabel="Estimate, with its 95% interval")
left.legend()
ResidualDisplay.from_estimator(model, X, y, ax=right)
right.set(title="Fit of the model", xlabel="Expected share of yes answers")
right.set(ylabel="Pearson residual", ylim=(-2, 2))
plt.show()
