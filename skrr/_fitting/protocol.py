"""All that the rooms above may know of an estimator, besides its public members."""

from collections.abc import Callable
from typing import Any, NamedTuple

from skrr._fitting.problem import Problem
from skrr._fitting.record import Fit
from skrr._inputs.pipelines import unwrap
from skrr._inputs.survey import Survey
from skrr._inputs.tables import Table
from skrr._typing import Array, Data


class Lacking(ValueError, AttributeError):
    """The refusal of something that is asked for both by functions and as an attribute."""


class Model(NamedTuple):
    """A fitted estimator with parameters, as its ``__skrr_model__`` presents it."""

    estimator: Any
    fit: Fit
    read_table: Callable[[Data], Table]
    #: From X, y, sample_weight and trials.
    read: Callable[[Data, Data, Data, Data], Survey]
    problem: Callable[[Survey], Problem]
    #: P(truth) by class or outcome, at some linear parameters. None also warns, as predictions do.
    probabilities: Callable[[Table, Array | None], dict[Any, Array]]
    #: P(answer), shape (answers, n), given which random effects to expect. None for proportions.
    answer_probabilities: Callable[[Table, str | None], Array] | None


class Target(NamedTuple):
    """What y is to a classifier, as its ``__skrr_target__`` says. Others take the defaults."""

    #: "answers" that follow the design, "departing" answers, or the "truth".
    kind: str = ""
    #: Once it is fitted, the labels in the design's order.
    categories: Array | None = None


def fitted(model: Any, X: Data = None) -> tuple[Model, Data]:
    """Return the model at the end of a Pipeline or a search, and X as it sees it."""
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "__skrr_model__"):
        raise ValueError(
            "model must be a skrr estimator with parameters, or a Pipeline or fitted search that "
            f"ends in one; got {type(estimator).__name__}."
        )
    return estimator.__skrr_model__(), X


def target_of(estimator: Any) -> Target:
    """Return what y is to any estimator."""
    return getattr(estimator, "__skrr_target__", Target)()
