"""A table with its answers and weights: all that a likelihood is made from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrr._inputs.tables import Table
from skrr._typing import Array


@dataclass(frozen=True)
class Survey:
    """Checked data. Answers are coded as the design codes them, or are proportions of trials."""

    table: Table
    answers: Array
    weights: Array
    clusters: Array | None = None
    trials: Array | None = None

    @cached_property
    def likelihood(self) -> Array:
        """P(answer | truth), shape (K, n). For two outcomes, K counts the pairs of truths."""
        if self.answers.ndim == 1:
            return self.table.design.likelihood(self.answers)
        first, second = (
            design.likelihood(column if design.n_answers is None else column.astype(np.intp))
            for design, column in zip(self.table.designs, self.answers.T, strict=True)
        )
        return (first[:, None] * second).reshape(-1, len(self.table))

    def take(self, rows: Array) -> "Survey":
        """Return some rows."""
        return replace(
            self,
            table=self.table.take(rows),
            answers=self.answers[rows],
            weights=self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            trials=None if self.trials is None else self.trials[rows],
        )

    def counted(self) -> "Survey":
        """Return the rows that have weight: a row of weight zero is one that is not there."""
        return self if self.weights.all() else self.take(np.flatnonzero(self.weights))
