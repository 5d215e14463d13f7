"""Pictures of what a model estimates."""

from typing import Any, Self

import numpy as np

from skrr._checks import listing
from skrr._fitting.protocol import fitted
from skrr._inputs.columns import find_columns
from skrr._results import estimate_table
from skrr._typing import Column, Columns, Data
from skrr.inference._probabilities import probability_curve
from skrr.plots._display import GUIDE, Display, draw_intervals, label_rows, text


class CoefficientDisplay(Display):
    """Coefficients with their intervals.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, as from a summary, ``profile_intervals`` or
        ``marginal_effects``.
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        *,
        params: Columns | None = None,
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's coefficients with Wald intervals.

        Parameters
        ----------
        model : estimator or Pipeline
            A fitted model.
        params : list of str or int, optional
            Names or positions in ``params_``. By default the slopes, or all if there are none.
        confidence_level : float, default=0.95
            The intended coverage.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        CoefficientDisplay
            The display.
        """
        model = fitted(model)[0]
        table = model.estimator.summary(confidence_level).table
        columns = model.fit.parameters.columns
        if params is not None:
            table = table.iloc[find_columns("params", params, table.index.tolist(), "params_")]
        elif columns.any():
            table = table[columns > 0]
        return cls(table).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.axvline(0, **GUIDE)
        draw_intervals(ax, np.arange(len(self.table)), self.table)
        label_rows(ax, self.table.index)
        ax.set_xlabel("Estimate")

    def _height(self) -> float:
        return min(1.2 + 0.35 * len(self.table), 20)


class CurveDisplay(Display):
    """The probability of the truth along one feature, with its band.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by the feature's values, and by class
        if there are several.
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Data,
        feature: Column,
        *,
        n_points: int = 40,
        confidence_level: float = 0.95,
        ax: Any = None,
        sample_weight: Data = None,
    ) -> Self:
        """Draw the mean prediction over the rows of X, as one feature runs through its range.

        Parameters
        ----------
        model : estimator or Pipeline
            A fitted model.
        X : array-like or DataFrame of shape (n, p)
            The rows to average over; of more than 200, a fixed sample of 200.
        feature : str or int
            A numeric column of X, before any step of a Pipeline.
        n_points : int, default=40
            The number of values along the curve.
        confidence_level : float, default=0.95
            The pointwise coverage of the band.
        ax : matplotlib Axes, optional
            Where to draw.
        sample_weight : array-like of shape (n,), optional
            Weights of the mean.

        Returns
        -------
        CurveDisplay
            The display.
        """
        table = probability_curve(model, X, feature, n_points, sample_weight, confidence_level)
        return cls(table).plot(ax)

    def _draw(self, ax: Any) -> None:
        several = self.table.index.nlevels > 1
        for label, part in (
            self.table.groupby(level=1, sort=False) if several else [("", self.table)]
        ):
            x = part.index.get_level_values(0)
            (line,) = ax.plot(x, part["estimate"], label=text(label))
            ax.fill_between(
                x, part["lower"], part["upper"], color=line.get_color(), alpha=0.2, linewidth=0
            )
        ax.set(xlabel=text(self.table.index.names[0]), ylabel="Probability of the truth")
        ax.set_ylim(bottom=0)
        if several:
            ax.legend(frameon=False)


class GroupEffectsDisplay(Display):
    """A mixed model's group effects, sorted, with their intervals.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by level.
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        group: str | None = None,
        *,
        effect: str = "intercept",
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw posterior means, with normal intervals from the posterior standard deviations.

        Parameters
        ----------
        model : RRMixedLogisticRegression or Pipeline
            A fitted model.
        group : str, optional
            A key of ``random_effects_``. By default the first.
        effect : str, default="intercept"
            The intercept, or a column with a random slope.
        confidence_level : float, default=0.95
            The intended coverage.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        GroupEffectsDisplay
            The display.
        """
        tables = getattr(fitted(model)[0].estimator, "random_effects_", {})
        effects = tables.get(next(iter(tables), None) if group is None else group)
        if effects is None or f"{effect}_sd" not in effects:
            raise ValueError(
                f"The model has no random effect {effect!r} for group={group!r}. Its grouping "
                f"factors are: {listing(tables) or 'none'}."
            )
        effects = effects.sort_values(effect, ascending=False)
        means, spreads = effects[effect].to_numpy(), effects[f"{effect}_sd"].to_numpy()
        table = estimate_table(effects.index, means, spreads, confidence_level)
        return cls(table[["estimate", "lower", "upper"]]).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.axvline(0, **GUIDE)
        positions, name = np.arange(len(self.table)), text(self.table.index.name or "group")
        if len(positions) <= 40:
            draw_intervals(ax, positions, self.table)
            label_rows(ax, self.table.index)
        else:
            lower, upper = self.table["lower"], self.table["upper"]
            ax.fill_betweenx(positions, lower, upper, alpha=0.25, linewidth=0, step="mid")
            ax.plot(self.table["estimate"], positions)
            ax.set(ylabel=f"Rank of {name}", ylim=(len(positions), -1))
        ax.set_xlabel(f"Effect of {name}")

    def _height(self) -> float:
        return 1.2 + 0.25 * len(self.table) if len(self.table) <= 40 else 4.2
