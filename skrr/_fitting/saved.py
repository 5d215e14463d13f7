"""The saved state of an estimator: plain data with a format number, which names no private class.

An estimator takes `save` and `load` as its ``__getstate__`` and ``__setstate__``.
"""

from typing import Any

from skrr._fitting.columns import ColumnFacts
from skrr._fitting.few_groups import allow_for_few_groups
from skrr._fitting.parameters import Parameters, RandomFactor
from skrr._fitting.record import Fit, Method
from skrr._fitting.upgrade import FORMAT, upgrade
from skrr._numerics.small_sample import Correction


def save(estimator: Any) -> dict[str, Any]:
    """Return the attributes, with the `Fit` as dicts."""
    state = vars(estimator) | {"_format": FORMAT}
    if fit := state.get("_fit"):
        random = [factor._asdict() for factor in fit.parameters.random]
        parameters = vars(fit.parameters) | {"random": random}
        state["_fit"] = vars(fit) | {
            "parameters": parameters,
            "method": vars(fit.method),
            "features": fit.features._asdict(),
            "correction": fit.correction and fit.correction._asdict(),
        }
    return state


def load(estimator: Any, state: dict[str, Any]) -> None:
    """Set the attributes from a state of this or any earlier format."""
    state = upgrade(state, type(estimator))
    if fit := state.get("_fit"):
        random = tuple(RandomFactor(**factor) for factor in fit["parameters"]["random"])
        parts = {
            "parameters": Parameters(**fit["parameters"] | {"random": random}),
            "method": Method(**fit["method"]),
            "features": ColumnFacts(**fit["features"]),
            "correction": fit["correction"] and Correction(**fit["correction"]),
        }
        state["_fit"] = allow_for_few_groups(Fit(**fit | parts))  # format 1 had none
    vars(estimator).update(state)
