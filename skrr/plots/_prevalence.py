"""A picture of prevalences."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skrr.plots._display import Display, draw_series, label_rows, text
from skrr.prevalence import PrevalenceResult


class PrevalenceDisplay(Display):
    """Prevalences with their intervals, by subgroup.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``. If its index has several levels, the last
        one sets the colours, and the others the rows.
    """

    @classmethod
    def from_result(
        cls, result: PrevalenceResult, *, confidence_level: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw the share of yes, or of each class, in each subgroup.

        Parameters
        ----------
        result : PrevalenceResult
            From :func:`~skrr.estimate_prevalence`.
        confidence_level : float, default=0.95
            The intended coverage.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        PrevalenceDisplay
            The display.
        """
        if not isinstance(result, PrevalenceResult):
            raise ValueError(
                f"result must come from estimate_prevalence; got {type(result).__name__}. For a "
                "model, pass the table of subgroup_prevalence to PrevalenceDisplay."
            )
        return cls(result.to_frame(confidence_level)).plot(ax)

    def _draw(self, ax: Any) -> None:
        series = self._series()
        label_rows(ax, draw_series(ax, series))
        least = min(np.nanmin(self.table[["estimate", "lower"]]), 0)
        ax.set_xlim(left=least - 0.015 * (ax.get_xlim()[1] - least))  # room for a marker
        names = [text(name or "") for name in self.table.index.names]
        ax.set(xlabel="Prevalence", ylabel=", ".join(names[:-1] or names))
        if len(series) > 1:
            ax.get_legend().set_title(names[-1])
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        ax.grid(axis="x", color="0.9")
        ax.set_axisbelow(True)

    def _series(self) -> dict[Any, pd.DataFrame]:
        if self.table.index.nlevels == 1:
            return {"": self.table}
        return {name: part.droplevel(-1) for name, part in self.table.groupby(level=-1, sort=False)}

    def _height(self) -> float:
        return min(1.4 + (0.35 if self.table.index.nlevels == 1 else 0.17) * len(self.table), 20)
