"""Several questions as one: their combination, or their sum."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from skrr._checks import check_count, listing
from skrr._typing import Array, Data, Seed
from skrr.designs._base import MAX_CLASSES, DiscreteDesign, as_codes

_MAX_ANSWERS = 4096


class SeveralQuestions(DiscreteDesign):
    """A design whose answer is a code, or a row with the answer to each of its questions."""

    @property
    @abstractmethod
    def _questions(self) -> Sequence[DiscreteDesign]:
        """The design of each question."""

    @abstractmethod
    def _join(self, columns: list[Array]) -> Array:
        """Return the codes of some rows, given each question's coded answers."""

    def likelihood(self, answers: Data) -> Array:
        if np.ndim(answers) == 2:
            pairs = zip(self._split("answers", answers), self._questions, strict=True)
            answers = self._join([as_codes("answers", own, d._n_answers) for own, d in pairs])
        return super().likelihood(answers)

    @property
    def _answers_are_labels(self) -> bool:
        return False

    def _split(self, name: str, rows: Data) -> Array:
        columns = np.asarray(rows).T
        if len(columns) != len(self._questions):
            raise ValueError(
                f"{name} must have a column for each of the design's {len(self._questions)} "
                f"questions, or one column of codes; got shape {columns.T.shape}."
            )
        return columns


@dataclass(frozen=True)
class Combined(SeveralQuestions):
    """Several questions as one, each with a device of its own.

    An answer is a row with the answer to each question, or that row's position in lexicographic
    order: for two yes/no questions, 0 is (no, no), 1 is (no, yes), 2 is (yes, no), and 3 is
    (yes, yes). The classes are the combinations of truths, numbered from 0.

    Parameters
    ----------
    designs : sequence of Design
        The design of each question. ``Direct()`` stands for a yes/no question.
    truths : sequence of tuple, optional
        The combinations that can occur, in the order of the classes. By default all.

    See Also
    --------
    skrr.designs.SumScore : Only the number of yeses over several questions.
    skrr.RRMultinomialRegression : Regress the combined classes on features.

    References
    ----------
    :ref:`Cruyff et al. (2016) <cruyff2016>` analyse several randomized questions about one
    behaviour together.

    Examples
    --------
    "Ever?" and "in the last year?" have three possible truths: never, formerly, and recently.

    >>> from skrr.designs import Combined, Warner
    >>> Combined([Warner(0.8)] * 2, truths=[(0, 0), (1, 0), (1, 1)]).matrix
    array([[0.64, 0.16, 0.16, 0.04],
           [0.16, 0.04, 0.64, 0.16],
           [0.04, 0.16, 0.16, 0.64]])
    """

    designs: Sequence[DiscreteDesign]
    truths: Sequence[tuple[int, ...]] | None = None

    def __post_init__(self) -> None:
        designs = tuple(self.designs) if np.iterable(self.designs) else ()
        if len(designs) < 2 or not all(isinstance(d, DiscreteDesign) for d in designs):
            raise ValueError(
                "Combined's designs must list two or more designs with discrete answers; got "
                f"{self.designs!r}."
            )
        object.__setattr__(self, "designs", designs)
        sizes, widths = zip(*(design.matrix.shape for design in designs), strict=True)
        if self.truths is not None:
            object.__setattr__(self, "truths", _read_truths(self.truths, sizes))
        count = math.prod(sizes) if self.truths is None else len(self.truths)
        if count > MAX_CLASSES or math.prod(widths) > _MAX_ANSWERS:
            raise ValueError(
                f"These {len(designs)} questions combine into {count:,} classes and "
                f"{math.prod(widths):,} answers, and the limits are {MAX_CLASSES} and "
                f"{_MAX_ANSWERS:,}. Combine fewer, list the possible truths, or use SumScore."
            )
        self._check_informative()

    @property
    def matrix(self) -> Array:
        """P(answer | truth), with a row for each truth and a column for each answer."""
        matrices = [design.matrix for design in self.designs]
        truths = np.array(
            self.truths or list(itertools.product(*(range(len(m)) for m in matrices)))
        )
        rows = [matrix[own] for matrix, own in zip(matrices, truths.T, strict=True)]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)

    def randomize(self, truth: Data, random_state: Seed = None) -> Array:
        """Draw an answer for each truth.

        Parameters
        ----------
        truth : array-like of shape (n,) or (n, questions)
            Classes coded 0, 1, ..., or a row with each question's truth.
        random_state : int, Generator or RandomState, optional
            For tests and simulation only: whoever knows the seed can undo the noise.

        Returns
        -------
        ndarray
            The answers, in the form of `truth`: codes, or a row with each question's answer.
        """
        if np.ndim(truth) != 2:
            return super().randomize(truth, random_state)
        sizes, widths = zip(*(design.matrix.shape for design in self.designs), strict=True)
        columns = [
            as_codes("truth", *pair)
            for pair in zip(self._split("truth", truth), sizes, strict=True)
        ]
        known = np.array(self.truths or list(itertools.product(*map(range, sizes))))
        classes = np.full(math.prod(sizes), -1)
        classes[np.ravel_multi_index(tuple(known.T), sizes)] = np.arange(len(known))
        codes = classes[np.ravel_multi_index(columns, sizes)]
        if (codes < 0).any():
            row = np.transpose(columns)[codes < 0][0].tolist()
            raise ValueError(f"truth has the row {row}, which is not in truths={self.truths}.")
        return np.column_stack(np.unravel_index(super().randomize(codes, random_state), widths))

    @property
    def _questions(self) -> Sequence[DiscreteDesign]:
        return self.designs

    def _join(self, columns: list[Array]) -> Array:
        return np.ravel_multi_index(columns, [design._n_answers for design in self.designs])


@dataclass(frozen=True)
class SumScore(SeveralQuestions):
    """The number of yeses over several items, each randomized on its own by one yes/no design.

    The truth is the number of true yeses, from 0 to `n_items`. An answer is the number of yeses
    given, or a row with the answer to each item.

    Parameters
    ----------
    design : Design
        The yes/no design of every item.
    n_items : int
        The number of items.

    See Also
    --------
    skrr.designs.Combined : Keep the answer to each question.
    skrr.RROrdinalRegression : Regress the true number of yeses on features.

    Examples
    --------
    >>> from skrr.designs import SumScore, Warner
    >>> SumScore(Warner(0.8), 2).matrix
    array([[0.64, 0.32, 0.04],
           [0.16, 0.68, 0.16],
           [0.04, 0.32, 0.64]])
    """

    design: DiscreteDesign
    n_items: int

    def __post_init__(self) -> None:
        if not isinstance(self.design, DiscreteDesign) or self.design.matrix.shape != (2, 2):
            raise ValueError(
                f"SumScore needs a yes/no design such as Warner(0.8); got {self.design!r}."
            )
        check_count("SumScore's n_items", self.n_items)
        if self.n_items >= MAX_CLASSES:
            raise ValueError(
                f"n_items={self.n_items} would make {self.n_items + 1:,} classes, and the limit is "
                f"{MAX_CLASSES}. Use fewer items."
            )
        self._check_informative()

    @property
    def matrix(self) -> Array:
        """P(number of yeses given | number of true yeses)."""
        no, yes = self.design.matrix
        items = ([yes] * k + [no] * (self.n_items - k) for k in range(self.n_items + 1))
        return np.array([reduce(np.convolve, own) for own in items])

    @property
    def _questions(self) -> Sequence[DiscreteDesign]:
        return [self.design] * self.n_items

    def _join(self, columns: list[Array]) -> Array:
        return np.sum(columns, axis=0)


def _read_truths(truths: Data, sizes: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    rows = [tuple(row) if np.iterable(row) else () for row in truths] if np.iterable(truths) else []
    is_valid = all(
        len(row) == len(sizes) and all(v in range(size) for v, size in zip(row, sizes, strict=True))
        for row in rows
    )
    if not is_valid or len(rows) < 2 or len(set(rows)) < len(rows):
        raise ValueError(
            f"Combined's truths must list two or more different combinations, each with a class "
            f"for every question, coded from 0 to below {listing(sizes)}; got {truths!r}."
        )
    return tuple(tuple(map(int, row)) for row in rows)
