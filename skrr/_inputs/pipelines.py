"""The estimator at the end of a Pipeline or a search, and the data as it sees them."""

from typing import Any

from sklearn.pipeline import Pipeline

from skrr._typing import Data


def unwrap(model: Any, X: Data = None) -> tuple[Any, Data]:
    """Return the final estimator, and X after the steps before it, if X is given."""
    while True:
        if hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "estimator") and hasattr(model, "refit"):  # a search not yet fitted
            model = model.estimator
        elif isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            model = model.steps[-1][1]
        else:
            return model, X
