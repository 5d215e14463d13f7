"""A progress bar for work that turns out to be long."""

import multiprocessing
import sys
import threading

from tqdm import tqdm

_DELAY = 3.0


def progress_bar(description: str, unit: str, total: int | None = None) -> tqdm:
    """Return a bar that shows after a few seconds: on a terminal or in a notebook, in no worker."""
    is_worker = (
        multiprocessing.parent_process() is not None
        or multiprocessing.current_process().name != "MainProcess"
        or threading.current_thread() is not threading.main_thread()
    )
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = is_notebook or getattr(sys.stderr, "isatty", bool)()
    # Left unset, `disable` follows the environment variable TQDM_DISABLE.
    options = {} if is_watched and not is_worker else {"disable": True}
    return tqdm(
        desc=description, unit=unit, total=total, delay=_DELAY, leave=False, miniters=0, **options
    )
