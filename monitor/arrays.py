"""Names for the array types in use, and what several stages need of an array."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def run_starts(values: Ints | Hashes) -> Ints:
    """Where each run of equal values begins, in an array that is not empty."""
    return np.flatnonzero(np.concatenate(([True], values[1:] != values[:-1])))
