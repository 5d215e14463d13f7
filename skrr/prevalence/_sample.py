"""Answers with their designs and weights, and the variances that designs imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrr._inputs.row_designs import RowDesigns, listed_designs
from skrr._numerics.covariance import score_covariance
from skrr._numerics.small_sample import adjustment, scarcity, unevenness
from skrr._typing import Array
from skrr.designs import Design

#: Each design, with the weight of the answers given under it.
Mix = Sequence[tuple[Design, float]]


@dataclass(frozen=True)
class Sample:
    """Coded answers. `arms` holds each row's position in `designs`."""

    designs: list[Design]
    n_classes: int
    arms: Array
    answers: Array
    weights: Array
    clusters: Array | None
    sampling: bool

    @cached_property
    def rows(self) -> RowDesigns:
        """The design of each row."""
        return listed_designs(self.designs, self.arms, self.n_classes)

    @cached_property
    def mix(self) -> Mix:
        """The designs in use."""
        totals = np.bincount(self.arms, self.weights, len(self.designs))
        pairs = zip(self.designs, totals, strict=True)
        return [(design._sized(self.n_classes), total) for design, total in pairs if total > 0]

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent draws, so that the design fixes the variance."""
        return self.clusters is None and not self.sampling

    @property
    def weighting_effect(self) -> float:
        """Kish's design effect of unequal sampling weights."""
        return float(np.mean(self.weights**2)) if self.sampling else 1.0

    @cached_property
    def df(self) -> float:
        """The effective number of clusters or rows behind `spread`, less one."""
        if self.is_simple:
            return np.inf
        concentration = (self.weights**2).sum() / self.weights.sum() ** 2
        if self.clusters is not None:
            concentration = unevenness(np.bincount(self.clusters, self.weights))
        return max(min(1 / concentration, max(self.weights.sum(), len(self.weights))) - 1, 1)

    def in_use(self) -> "Sample":
        """Return the sample without the designs that no row has."""
        used, arms = np.unique(self.arms, return_inverse=True)
        return replace(self, designs=[self.designs[arm] for arm in used], arms=arms)

    def take(self, rows: Array) -> "Sample":
        """Return some rows. Sampling weights keep a mean of one."""
        weights = self.weights[rows]
        weights = weights / weights.mean() if self.sampling else weights
        arms, answers = self.arms[rows], self.answers[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, arms=arms, answers=answers, weights=weights, clusters=clusters)

    def tallied(self) -> tuple[Array, Array]:
        """Return P(answer | truth) of each distinct design and answer, and its weight."""
        n_answers = self.rows.n_answers
        if n_answers is None:
            return self.rows.likelihood(self.answers), self.weights
        totals = np.bincount(self.arms * n_answers + self.answers, self.weights)
        arms, answers = np.divmod(np.flatnonzero(totals), n_answers)
        designs = listed_designs(self.designs, arms, self.n_classes)
        return designs.likelihood(answers), totals[totals > 0]

    def spread(self, influence: Array) -> Array:
        """Return the covariance of a weighted sum of each row's influence, shape (K, n)."""
        centred = influence - np.average(influence, axis=1, weights=self.weights)[:, None]
        return score_covariance(
            [(slice(None), centred)], self.weights, self.clusters, self.sampling
        )

    def design_effects(self, influence: Array, implied: Array) -> Array:
        """Return by how much weights and clusters multiply each share's `implied` variance.

        Like a regression's sandwich, the spread is corrected for leverage and for few events.
        """
        if self.is_simple:
            return np.ones(len(implied))
        units = np.arange(len(self.weights)) if self.clusters is None else self.clusters
        factors = adjustment(np.bincount(units, self.weights) / self.weights.sum())[units]
        parts = (influence - influence @ self.weights[:, None] / self.weights.sum()) * self.weights
        actual = np.array([(np.bincount(units, row * factors) ** 2).sum() for row in parts])
        concentration = (parts**4).sum(axis=1) / np.maximum((parts**2).sum(axis=1), 1e-150) ** 2
        simple = np.diag(implied)
        # Where the answers do not vary, they show no effect, and Kish's figure serves.
        varies = (simple > 1e-11 / self.weights.sum()) & (actual > 1e-9 * simple)
        effects = np.divide(actual, simple, out=np.zeros(len(actual)), where=varies)
        reach = np.where(varies, [scarcity(value) for value in concentration], 1)
        effects += reach * np.maximum(self.weighting_effect - effects, 0)
        # An effect below 1 is mostly chance, and would shorten intervals just when they are off.
        return np.maximum(effects, 1)


def moment_covariance(mix: Mix, shares: Array) -> Array | None:
    """Return the covariance of the moment estimate, unless a device's moments are unknown."""
    n = sum(weight for _, weight in mix)
    second = np.zeros((len(shares), len(shares)))
    for design, weight in mix:
        products = design._indicator_products()
        if products is None:
            return None
        second += weight / n * np.tensordot(shares, products, 1)
    return (second - np.outer(shares, shares)) / n


def ml_covariance(mix: Mix, shares: Array) -> Array:
    """Return the inverse expected information on the simplex."""
    information = np.zeros((len(shares), len(shares)))
    for design, weight in mix:
        table = design._table()
        information += weight * (table / np.maximum(shares @ table, 1e-13)) @ table.T
    return simplex_inverse(information)


def simplex_inverse(information: Array) -> Array:
    """Invert the information of free shares, given that they sum to one."""
    scale = np.sqrt(np.diag(information))
    inverse = np.linalg.pinv(information / scale / scale[:, None], hermitian=True)
    inverse /= np.outer(scale, scale)
    sums = inverse.sum(axis=1)
    return inverse - np.outer(sums, sums) / sums.sum()
