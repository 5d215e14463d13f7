"""Likelihood-ratio and Wald tests of parameters."""

from typing import Any

from scipy import stats

from skrr._checks import listing
from skrr._fitting.protocol import Model, fitted
from skrr._fitting.wald import wald
from skrr._results import HypothesisTest, chi_square_test
from skrr._typing import Data
from skrr._warnings import ApproximationWarning, warn
from skrr.inference._fitted import check_same_data, require_independent_rows


def likelihood_ratio_test(small: Any, large: Any) -> HypothesisTest:
    """Test a model against a larger one that contains it.

    Where the larger model adds a variance or a departure rate, the smaller one lies on its
    boundary, and the p-value comes from an even mixture of the chi-square distributions on ``df``
    and ``df - 1`` degrees of freedom. With several such parameters that is conservative.

    Parameters
    ----------
    small : estimator or Pipeline
        The fitted model of the null hypothesis.
    large : estimator or Pipeline
        The larger model, fitted to the same data.

    Returns
    -------
    HypothesisTest
        Twice the gain in log-likelihood, and its p-value.
    """
    models = fitted(small)[0], fitted(large)[0]
    null, full = (model.fit for model in models)
    for model in models:
        require_independent_rows(model.fit, "A likelihood-ratio test")
        if model.fit.method.penalized or model.fit.method.name != "ml":
            raise ValueError(
                f"A likelihood-ratio test needs maximum-likelihood fits, but {model.estimator!r} "
                "is penalised or uses another method. Refit it, or use wald_test."
            )
    check_same_data(null, full.fingerprint)
    df, statistic = full.n_free - null.n_free, 2 * (full.log_likelihood - null.log_likelihood)
    if df < 1:
        raise ValueError(
            f"large must have more free parameters than small; got {full.n_free} and "
            f"{null.n_free}. Swap them, or compare models that are not nested by aic_."
        )
    _check_nested(*models, statistic)
    statistic, notes = max(statistic, 0.0), []
    if not (null.converged and full.converged):
        notes.append("A fit has no finite maximum, so the chi-square approximation is rough.")
        warn(notes[0], ApproximationWarning)

    before, after = null.parameters.vanishing, full.parameters.vanishing
    added = [part for part in after if part not in before]
    if not added:
        return chi_square_test(statistic, df, " ".join(notes))
    if not all(after[part] for part in added):
        raise ValueError(
            "With no departures, the other parameters of large's departure part have no meaning, "
            "so the statistic is not chi-square. Test a constant rate, without departure_features."
        )
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else float(statistic < 1e-7)
    notes.append(f"Allows for the boundary of {' and '.join(added)}.")
    pvalue = (fewer + stats.chi2.sf(statistic, df)) / 2 if statistic >= 1e-7 else 1.0
    return HypothesisTest(statistic, float(pvalue), df, " ".join(notes))


def wald_test(model: Any, R: Data, r: Data = 0) -> HypothesisTest:
    """Test ``R @ params_ == r`` with the model's own covariance, robust or not.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted model.
    R : array-like of shape (q, n_params), str, or list of str
        The hypothesis, or the names of parameters that equal `r`.
    r : float or array-like of shape (q,), default=0
        The right-hand side.

    Returns
    -------
    HypothesisTest
        A chi-square test on the rank of R.
    """
    return chi_square_test(*wald(fitted(model)[0].fit, R, r))


def _check_nested(null: Model, full: Model, statistic: float) -> None:
    """Refuse the pairs that are visibly not nested."""
    reason, before, after = "", null.fit.method, full.fit.method
    if null.fit.parameters.columns.any() and before.link != after.link:
        reason = "their links differ"
    elif before.association not in ("independent", after.association):
        reason = "their associations differ"
    elif statistic < -0.01:
        reason = f"large's log-likelihood is lower, by {-statistic / 2:.3g}"
    extra = _used_columns(null) - _used_columns(full)
    if not reason and extra and _used_columns(full):
        warn(
            f"small uses {listing(sorted(extra))} and large does not. The test holds only if "
            "large's columns can express them; otherwise compare the models by aic_.",
            ApproximationWarning,
        )
    if reason:
        raise ValueError(f"small is not contained in large: {reason}. Compare them by aic_.")


def _used_columns(model: Model) -> set[str]:
    """Return the names of the columns that have a slope, if X had names."""
    names = getattr(model.estimator, "feature_names_in_", ())
    return set(model.fit.parameters.variables) & set(names)
