"""The result of estimate_prevalence."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skrr._checks import check_probability
from skrr._numerics.covariance import standard_errors
from skrr._typing import Array


@dataclass(frozen=True, repr=False, eq=False)
class PrevalenceResult:
    """The estimated share of each class of the truth.

    Attributes
    ----------
    classes : ndarray of shape (K,)
        The labels, in the order (no, yes) or that of the categories.
    estimate : ndarray of shape (K,)
        Their shares.
    covariance : ndarray of shape (K, K)
        The covariance of the estimate, or of the posterior.
    method : str
        How it was estimated.
    n : float
        The number of answers.
    prior : ndarray of shape (K,) or None
        The prior counts that were given or estimated.
    bias : ndarray of shape (K,) or None
        For ``"pseudo-bayes"``, its bias if the moment estimate were the truth.
    strata : dict
        A result for each stratum, if strata were given.
    dependence : str
        What the estimates of the strata share, such as clusters; empty if they are independent.
    """

    classes: Array
    estimate: Array
    covariance: Array
    method: str
    n: float
    _intervals: Callable[[float], Array]
    prior: Array | None = None
    bias: Array | None = None
    strata: dict[Any, "PrevalenceResult"] = field(default_factory=dict)
    dependence: str = ""

    @property
    def standard_errors(self) -> Array:
        """The standard error, or posterior standard deviation, of each share."""
        return standard_errors(self.covariance)

    @property
    def mean_squared_error(self) -> Array:
        """The variance of each share, plus its squared bias where that is known."""
        return self.standard_errors**2 + (0 if self.bias is None else self.bias**2)

    @property
    def prevalence(self) -> float:
        """The share of yes, where there are two classes."""
        if len(self.classes) != 2:
            raise AttributeError(f"With {len(self.classes)} classes there is no yes: use estimate.")
        return float(self.estimate[1])

    @property
    def table(self) -> pd.DataFrame:
        """Shares, errors and 95% intervals by class, and by stratum if there are strata."""
        if not self.strata:
            return self._own_table()
        tables = {label: result.table for label, result in self.strata.items()}
        return pd.concat(tables, names=["stratum"])

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Return confidence intervals, or credible intervals for the Bayesian methods.

        They lie in [0, 1], and keep their coverage near both ends.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The intended coverage.

        Returns
        -------
        ndarray of shape (K, 2)
            The lower and upper limit for each class.
        """
        check_probability("confidence_level", confidence_level, strict=True)
        return np.clip(self._intervals(confidence_level), 0, 1)

    def __repr__(self) -> str:
        strata = f", {len(self.strata)} strata" if self.strata else ""
        head = f"PrevalenceResult(method={self.method!r}, n={self.n:.10g}{strata})"
        return f"{head}\n{self._own_table().round(4)}"

    def _own_table(self) -> pd.DataFrame:
        return pd.DataFrame(
            np.column_stack([self.estimate, self.standard_errors, self.conf_int()]),
            index=pd.Index(self.classes, name="class"),
            columns=["estimate", "standard_error", "lower", "upper"],
        )
