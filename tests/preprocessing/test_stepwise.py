import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.pipeline import make_pipeline

from skrr import GroupedLogit
from skrr.preprocessing import StepwiseLogitSelector

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 6)) + 0.7 * RNG.normal(size=(60, 1))
TRIALS = RNG.integers(200, 400, 60)
Y = RNG.binomial(TRIALS, expit(X @ [0, 0.5, 0, -0.3, 0.1, 0])) / TRIALS
W = TRIALS * Y * (1 - Y)


def regression(z, columns):
    return sm.WLS(z, sm.add_constant(X[:, columns]), W).fit()


def test_refitting_form_against_repeated_regressions():
    path, chosen = StepwiseLogitSelector(n_features_to_select=5).fit(X, Y, trials=TRIALS).path_, []
    for _, step in path.iterrows():
        fits = {j: regression(logit(Y), [*chosen, j]) for j in range(6) if j not in chosen}
        chosen.append(max(fits, key=lambda j: fits[j].rsquared))
        best = fits[chosen[-1]]
        found = step[["position", "coef", "explained", "pvalue"]].astype(float)
        assert_allclose(
            found, [chosen[-1], best.params[-1], best.rsquared, best.pvalues[-1]], atol=1e-9
        )


def test_stagewise_form_regresses_residuals_on_raw_features():
    path = StepwiseLogitSelector("stagewise", n_features_to_select=4).fit(X, Y, trials=TRIALS).path_
    z, left, total = logit(Y), set(range(6)), regression(logit(Y), [0]).centered_tss
    for _, step in path.iterrows():
        j = min(left, key=lambda j: regression(z, [j]).ssr)
        fit = regression(z, [j])
        assert_allclose(
            step[["position", "coef", "explained"]].astype(float),
            [j, fit.params[1], 1 - fit.ssr / total],
        )
        z, left = fit.resid, left - {j}


def test_stopping_rules_in_a_pipeline():
    model = make_pipeline(StepwiseLogitSelector(pvalue=0.001), GroupedLogit())
    model.fit(X, Y, stepwiselogitselector__trials=TRIALS, groupedlogit__trials=TRIALS)
    assert model[0].get_support(indices=True).tolist() == [1, 3, 4]
    explained = (
        StepwiseLogitSelector(explained=0.8).fit(X, Y, trials=TRIALS).path_["explained"].to_numpy()
    )
    assert explained[-2] < 0.8 <= explained[-1]
    assert StepwiseLogitSelector(explained=1).fit(X[:, [1, 1, 3]], Y).get_support().tolist() == [
        True,
        False,
        True,
    ]
    with pytest.raises(ValueError, match="at most the 6"):
        StepwiseLogitSelector(n_features_to_select=7).fit(X, Y)
