"""Answers with their designs and weights, and the variances that designs imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrr._inputs.row_designs import RowDesigns, listed_designs
from skrr._numerics.covariance import score_covariance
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
