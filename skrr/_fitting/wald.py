"""Wald tests and intervals of a fit's parameters, and the summary that shows them."""

import numpy as np
import pandas as pd

from skrr._checks import listing
from skrr._fitting.record import Fit
from skrr._inputs.restrictions import read_restrictions
from skrr._numerics.covariance import in_span, transform, wald_statistic
from skrr._results import Summary, estimate_table, normal_quantile
from skrr._typing import Data


def wald_table(fit: Fit, confidence_level: float) -> pd.DataFrame:
    """Tabulate the parameters. A variance gets an interval on the log scale, and no test."""
    table = estimate_table(fit.parameters.names, fit.params, fit.standard_errors, confidence_level)
    for j in fit.parameters.variances:
        variance, error = fit.params[j], fit.standard_errors[j]
        with np.errstate(all="ignore"):
            factor = np.exp(normal_quantile(confidence_level) * error / variance)
        table.iloc[j, 2:] = np.nan, np.nan, variance and variance / factor, variance * factor
    return table


def summarize(fit: Fit, title: str, confidence_level: float) -> Summary:
    """Lay a fit out for reading."""
    table, log_odds = wald_table(fit, confidence_level), fit.parameters.log_odds
    if log_odds.any():
        with np.errstate(over="ignore"):
            for name, source in {"": "estimate", "_lower": "lower", "_upper": "upper"}.items():
                table[f"odds_ratio{name}"] = np.exp(table[source].where(log_odds))
    criteria = "no AIC or BIC: sampling weights give a pseudo-likelihood"
    if fit.method.weight_type != "sampling":
        criteria = f"AIC {fit.criterion('aic_'):.2f}, BIC {fit.criterion('bic_'):.2f}"
    facts = fit.facts | {
        "Answers": f"{fit.n_answers:,.10g}",
        "Log-likelihood": f"{fit.log_likelihood:.3f} ({criteria})",
        "Standard errors": f"{fit.error_kind}; {100 * confidence_level:g}% Wald intervals",
    }
    return Summary(title, facts, table, fit.notes)


def wald(fit: Fit, R: Data, r: Data) -> tuple[float, int]:
    """Return the Wald statistic of ``R @ params == r``, and its degrees of freedom."""
    rows, values = read_restrictions(R, r, fit.parameters.names)
    lacking = rows.any(axis=0) & np.isnan(fit.standard_errors)
    if lacking.any():
        raise ValueError(
            f"R involves {listing(fit.parameters.named(lacking))}, which has no standard error: "
            "see the notes of summary(). Use likelihood_ratio_test."
        )
    gap, covariance = rows @ fit.params - values, transform(rows, np.nan_to_num(fit.covariance))
    # What the model's own restrictions fix has a variance of rounding error alone.
    fixed = np.diag(covariance) < 1e-14 * (np.abs(rows) @ np.nan_to_num(fit.standard_errors)) ** 2
    covariance[fixed] = covariance[:, fixed] = 0
    statistic, rank = wald_statistic(gap, covariance)
    if rank == 0 or not in_span(gap, covariance):
        raise ValueError(
            "The rows of R contradict each other, or test what has no sampling variance, such "
            "as the model's own restrictions. Remove those rows."
        )
    return statistic, rank
