"""Result objects and tables that several rooms return."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skrr._checks import check_probability
from skrr._typing import Array


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        The chance of a statistic at least as large under the null hypothesis.
    df : int or tuple of int
        The degrees of freedom; a pair for an F test.
    note : str
        Anything that qualifies the p-value.
    """

    statistic: float
    pvalue: float
    df: Any
    note: str = ""

    def __repr__(self) -> str:
        note = f", note={self.note!r}" if self.note else ""
        return (
            f"{type(self).__name__}(statistic={self.statistic:.5g}, pvalue={self.pvalue:.4g}, "
            f"df={self.df}{note})"
        )


def chi_square_test(statistic: float, df: int, note: str = "") -> HypothesisTest:
    """Refer a statistic to the chi-square distribution."""
    if df < 1:
        return HypothesisTest(float(statistic), np.nan, 0, "No degrees of freedom are left.")
    return HypothesisTest(float(statistic), float(stats.chi2.sf(statistic, df)), int(df), note)


def normal_quantile(confidence_level: float) -> float:
    """Return the multiple of a standard error that a two-sided interval extends."""
    check_probability("confidence_level", confidence_level, strict=True)
    return float(special.ndtri((1 + confidence_level) / 2))


def estimate_table(
    names: Sequence[Any], estimates: Array, errors: Array, confidence_level: float
) -> pd.DataFrame:
    """Tabulate estimates with their Wald tests and intervals."""
    margin = normal_quantile(confidence_level) * errors
    with np.errstate(over="ignore"):
        z = estimates / np.where(errors > 0, errors, np.nan)
    columns = {
        "estimate": estimates,
        "standard_error": errors,
        "z": z,
        "pvalue": 2 * special.ndtr(-np.abs(z)),
        "lower": estimates - margin,
        "upper": estimates + margin,
    }
    return pd.DataFrame(columns, index=names)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit, laid out for a terminal or a notebook.

    Attributes
    ----------
    title : str
        The model.
    facts : dict of str to str
        The design, the sample, the kind of standard errors, and measures of fit.
    table : DataFrame
        One row for each of ``params_``.
    notes : tuple of str
        What a reader of the table should know.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = self._formatted().to_string()
        width = max(len(name) for name in self.facts) + 2
        facts = [f"{name + ':':<{width}}{value}" for name, value in self.facts.items()]
        notes = [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self.title, *facts, "", table, *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        facts = "<br>".join(
            f"<strong>{html.escape(name)}:</strong> {html.escape(value)}"
            for name, value in self.facts.items()
        )
        notes = "".join(f"<p><em>Note:</em> {html.escape(note)}</p>" for note in self.notes)
        table = self._formatted().to_html(border=0)
        return f"<div><h4>{html.escape(self.title)}</h4><p>{facts}</p>{table}{notes}</div>"

    def _formatted(self) -> pd.DataFrame:
        text = self.table.map(lambda value: "" if np.isnan(value) else _digits(value))
        text["pvalue"] = text["pvalue"].mask(self.table["pvalue"] < 1e-4, "<0.0001")
        text["z"] = self.table["z"].map(lambda value: "" if np.isnan(value) else f"{value:.2f}")
        short = {"standard_error": "std. error", "odds_ratio": "odds ratio"}
        short |= {"odds_ratio_lower": "OR lower", "odds_ratio_upper": "OR upper"}
        return text.rename(columns=short)


def _digits(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-4 <= abs(value) < 1e5 else f"{value:.2e}"
