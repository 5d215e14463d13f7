import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from skrr import estimate_prevalence
from skrr.designs import Franklin
from skrr.prevalence import search_pseudo_bayes_priors

MEANS, VARIANCES = np.array([57.3, 65.2, 60.3]), np.array([6.25, 16, 10])
DESIGN = Franklin([stats.norm(m, np.sqrt(v)) for m, v in zip(MEANS, VARIANCES, strict=True)])


def as_printed(z, prior):
    """Chen and Singh's eqs. 5.2 to 5.4, for answers on the last axis."""
    second = VARIANCES + MEANS**2
    (d1, d2), (t1, t2) = second[:2] - second[2], MEANS[:2] - MEANS[2]
    a = (z.sum(axis=-1) + prior[0]) / (z.shape[-1] + sum(prior)) - MEANS[2]
    b = ((z**2).sum(axis=-1) + prior[1]) / (z.shape[-1] + sum(prior)) - second[2]
    first, other = (d2 * a - t2 * b) / (t1 * d2 - t2 * d1), (t1 * b - d1 * a) / (t1 * d2 - t2 * d1)
    return np.stack([first, other, 1 - first - other], axis=-1)


def test_estimate_is_the_printed_one():
    answers = DESIGN.randomize(np.arange(900) % 3, 0)
    result = estimate_prevalence(answers, DESIGN, "pseudo-bayes", prior=[0.1, 0.3, 0.2])
    assert_allclose(result.estimate, as_printed(answers, [0.1, 0.3, 0.2]))
    assert_allclose(result.mean_squared_error, result.standard_errors**2 + result.bias**2)


def test_bias_and_error_match_a_simulation():
    rng, shares, prior = np.random.default_rng(0), [0.2, 0.3, 0.5], [0.02, 0.05, 0.01]
    errors = (
        as_printed(DESIGN.randomize(rng.choice(3, 10**6, p=shares), rng).reshape(-1, 100), prior)
        - shares
    )
    row = search_pseudo_bayes_priors(DESIGN, n=100, prevalence=shares, priors=[prior]).iloc[0]
    assert_allclose(row.filter(like="bias"), errors.mean(axis=0), atol=0.005)
    assert_allclose(row.filter(like="mean_squared"), (errors**2).mean(axis=0), rtol=0.04)
    table = search_pseudo_bayes_priors(DESIGN, n=100, prevalence=shares)
    assert table["efficiency"].is_monotonic_decreasing
    assert table["efficiency"].iloc[-1] < 0.01
