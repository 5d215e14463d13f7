"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Whatever a user may hand in: a list, an array, a pandas or polars object, a sparse matrix.
Data: TypeAlias = Any
Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
