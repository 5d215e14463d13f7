"""Pictures of Brant's test."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from skrr._checks import check_choice
from skrr._typing import Data
from skrr.inference import BrantTest, brant_test
from skrr.plots._display import GUIDE, Display, draw_intervals, label_rows, text


class SlopesByCutDisplay(Display):
    """Each feature's slope at each cut, with 95% intervals, beside the common slope.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower``, ``upper`` and ``common``, indexed by cut and feature.
    """

    @classmethod
    def from_estimator(
        cls, model: Any, X: Data, y: Data = None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run :func:`skrr.inference.brant_test`, and draw its separate fits.

        Parameters
        ----------
        model : RROrdinalRegression or Pipeline
            A fitted model.
        X : array-like or DataFrame of shape (n, p)
            The features that it was fitted to.
        y : array-like of shape (n,), optional
            The answers that it was fitted to. A formula model finds them in X.
        ax : matplotlib Axes, optional
            Where to draw.
        **options : dict
            Passed to the test.

        Returns
        -------
        SlopesByCutDisplay
            The display.
        """
        return cls.from_result(brant_test(model, X, y, **options), ax=ax)

    @classmethod
    def from_result(cls, result: BrantTest, *, ax: Any = None) -> Self:
        """Draw the separate fits of a test. A slope with no finite estimate is left blank.

        Parameters
        ----------
        result : BrantTest
            The test.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        SlopesByCutDisplay
            The display.
        """
        table = result.coefficients
        table = table[np.arange(len(table)) % (1 + len(result.common_slopes)) > 0]
        estimates = table["estimate"].where(table["standard_error"].notna())
        return cls(
            table.assign(estimate=estimates, common=np.tile(result.common_slopes, len(result.cuts)))
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        cuts = list(self.table.groupby(level=0, sort=False))
        features = cuts[0][1].index.get_level_values(1)
        rows = np.arange(len(features))
        ax.axvline(0, **GUIDE)
        for (cut, part), shift in zip(
            cuts, np.linspace(-0.35, 0.35, len(cuts) + 2)[1:-1], strict=True
        ):
            draw_intervals(ax, rows + shift, part, label=f"Cut {text(cut)}")
        ax.vlines(
            cuts[0][1]["common"], rows - 0.35, rows + 0.35, color="black", label="Common slope"
        )
        label_rows(ax, features)
        ax.set_xlabel("Slope")
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))

    def _height(self) -> float:
        return min(1.5 + 0.25 * len(self.table), 20)


class BootstrapQQDisplay(Display):
    """Bootstrap replicates of a Brant statistic against chi-square quantiles.

    Parameters
    ----------
    table : DataFrame
        Columns ``chi_square`` and ``replicate``, sorted, and ``observed``, the data's statistic.
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Data,
        y: Data = None,
        *,
        test: str = "directed",
        n_bootstrap: int = 200,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Run the bootstrap of :func:`skrr.inference.brant_test`, and draw it.

        Parameters
        ----------
        model : RROrdinalRegression or Pipeline
            A fitted model.
        X : array-like or DataFrame of shape (n, p)
            The features that it was fitted to.
        y : array-like of shape (n,), optional
            The answers that it was fitted to. A formula model finds them in X.
        test : {"directed", "omnibus"}, default="directed"
            The statistic.
        n_bootstrap : int, default=200
            The number of replicates.
        ax : matplotlib Axes, optional
            Where to draw.
        **options : dict
            Passed to the test.

        Returns
        -------
        BootstrapQQDisplay
            The display.
        """
        return cls.from_result(
            brant_test(model, X, y, n_bootstrap=n_bootstrap, **options), test=test, ax=ax
        )

    @classmethod
    def from_result(cls, result: BrantTest, *, test: str = "directed", ax: Any = None) -> Self:
        """Draw the bootstrap of a test.

        Parameters
        ----------
        result : BrantTest
            A test with a bootstrap.
        test : {"directed", "omnibus"}, default="directed"
            The statistic.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        BootstrapQQDisplay
            The display.
        """
        check_choice("test", test, ("directed", "omnibus"))
        if result.bootstrap is None:
            raise ValueError("result has no bootstrap. Run brant_test with n_bootstrap=200.")
        values, row = np.sort(result.bootstrap.replicates[test]), result.bootstrap.table.loc[test]
        quantiles = stats.chi2.ppf((np.arange(len(values)) + 0.5) / len(values), row["df"])
        table = pd.DataFrame(
            {"chi_square": quantiles, "replicate": values, "observed": row["statistic"]}
        )
        return cls(table).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.axline((0, 0), slope=1, **GUIDE)
        ax.plot(
            self.table["chi_square"], self.table["replicate"], "o", markersize=3, label="Replicates"
        )
        ax.axhline(self.table["observed"].max(), color="C1", label="Observed")
        ax.set(xlabel="Chi-square quantile", ylabel="Bootstrap statistic")
        ax.legend(frameon=False)
