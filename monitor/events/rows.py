"""The events that count in one experiment, as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Hashes, Ints

NO_VARIANT = -1
"""An outcome whose variant an exposure event has to supply."""


class Rows(NamedTuple):
    records: Ints
    """Where each row came from: its record's index in the batch, until a caller renumbers it."""
    users: Hashes
    variants: Ints
    times: Ints
    """Microseconds, or NO_TIME."""
    values: Floats
    """[row, measure]"""

    @property
    def size(self) -> int:
        return len(self.users)

    def take(self, chosen: NDArray[Any] | slice) -> "Rows":
        if isinstance(chosen, slice):
            return Rows._make(column[chosen] for column in self)
        # Several times faster than indexing, for two dimensions.
        rows = chosen.nonzero()[0] if chosen.dtype == np.bool_ else chosen
        return Rows._make(column.take(rows, axis=0) for column in self)


def no_rows(measures: int) -> Rows:
    none = np.empty(0, np.int64)
    return Rows(none, np.empty(0, np.uint64), none, none, np.empty((0, measures)))


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
