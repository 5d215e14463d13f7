"""
Franklin's design for three groups
==================================

Chen and Singh compare one number from a Franklin device with three questions under ``Warner(0.7)``.
Their efficiencies reproduce, but rest on fourth moments that no distribution has.
"""

import itertools
import os
import warnings

import numpy as np
from scipy.stats import norm

from skrr import DesignWarning, estimate_prevalence
from skrr.designs import Franklin, Warner
from skrr.planning import relative_efficiency, simulate
from skrr.prevalence import search_pseudo_bayes_priors

QUICK = "SKRR_QUICK" in os.environ
MEANS, VARIANCES, SHARES = [57.3, 65.2, 60.3], [6.25, 16, 10], [0.1, 0.1, 0.8]

with warnings.catch_warnings(action="ignore", category=DesignWarning):
    devices = [
        Franklin.from_moments(MEANS, [[variance, third, fourth] for variance in VARIANCES])
        for third, fourth in itertools.product([-2, 0, 3, 5, 10, 20], [2, 3, 5, 10])
    ]
efficiencies = [relative_efficiency(device, Warner(0.7), prevalence=SHARES) for device in devices]
print(
    "Their moments:",
    (100 * np.mean(efficiencies, axis=0)).round(1),
    "published 308.0, 693.1, 492.0",
)

design = Franklin(
    [norm(mean, variance**0.5) for mean, variance in zip(MEANS, VARIANCES, strict=True)]
)
for method in ["moments", "ml"]:
    efficiency = relative_efficiency(design, Warner(0.7), prevalence=SHARES, method=method)
    print(f"Normal devices, {method}:", (100 * efficiency).round(1))

# %%
# With numbers near 60, any pseudo-Bayes prior of a useful size pulls towards impossible shares.
priors = search_pseudo_bayes_priors(design, n=1000, prevalence=SHARES)
print(priors.filter(regex="prior|efficiency$").iloc[[0, len(priors) // 2, -1]])


# %%
# The reported errors against the simulated spread.
def generate(random_state):
    return design.randomize(random_state.choice(3, 2000, p=SHARES), random_state)


table = simulate(
    generate,
    lambda answers, method: estimate_prevalence(answers, design, method),
    conditions={"method": ["moments", "ml"]},
    truth=SHARES,
    n_replicates=5 if QUICK else 1000,
    random_state=0,
    n_jobs=1 if QUICK else -1,
).table
columns = ["method", "truth", "mean", "sd", "mean_standard_error", "coverage", "n_replicates"]
print(table[columns].round(4).to_string())

# %%
# In many small strata, an estimated prior lowers the error.
rng = np.random.default_rng(0)
true = rng.dirichlet([4, 6, 10], 10 if QUICK else 200)
strata = np.repeat(np.arange(len(true)), 30)
answers = design.randomize(rng.multinomial(1, true[strata]).argmax(axis=1), rng)
for method in ["ml", "bayes", "empirical-bayes"]:
    parts = estimate_prevalence(answers, design, method, strata=strata).strata.values()
    print(
        f"{method}: mean squared error "
        f"{np.mean(([part.estimate for part in parts] - true) ** 2):.4f}"
    )
