"""The warnings that skrr raises."""

import inspect
import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn.exceptions import ConvergenceWarning


class BoundaryWarning(ConvergenceWarning):
    """The likelihood has no finite maximum, or has it on the edge of what the model allows."""


class IdentificationWarning(UserWarning):
    """The data do not determine a parameter or an effect well.

    For example, a column is a linear combination of others, or only the shape of the link function
    determines a parameter.
    """


class LabelWarning(UserWarning):
    """Which label means yes, or the order of the labels, had to be assumed."""


class DesignWarning(UserWarning):
    """The answers contradict the design, or no device has the stated moments."""


class ApproximationWarning(UserWarning):
    """A result rests on an approximation that is poor for these data."""


class UsageWarning(UserWarning):
    """A tool around the estimator, such as a search, mishandles randomized answers.

    It treats the answers as true labels, or does not pass on something that skrr needs.
    """


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather skrr's warnings instead of showing them, in a way that is safe for threads."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning], skip: tuple[str, ...] = ()) -> None:
    """Warn at the first line outside skrr, which is the one that the user can change.

    With `skip`, it is the first line outside all calls of the modules whose names start so.
    """
    found = _collected.get()
    if found is not None:
        found.append(category(message))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for depth in itertools.count(level + 1) if skip else ():
        if frame is None:
            break
        level = depth if str(frame.f_globals.get("__name__")).startswith(skip) else level
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
