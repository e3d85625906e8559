"""The ledger's rows: one per user, in arrays, behind an open-addressing index."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Hashes, Ints

UNASSIGNED, MIXED = -1, -2
NEVER = np.iinfo(np.int64).max
NO_ROW = -1
_FIRST_CAPACITY = 256
_GROWTH = 1.25
_INDEX_BLOCK = 1 << 16  # rows at a time, to keep temporaries small


class UserRows(NamedTuple):
    seeds: Hashes
    variants: NDArray[np.int8]
    """An index on the variant axis, or MIXED."""
    first_exposures: Ints
    totals: Floats
    """[user, measure], before any cap."""


class UserTable:
    """Rows are only ever appended, so a row's number is stable."""

    def __init__(self, measures: int) -> None:
        self.size = 0
        self.rows = UserRows(
            np.empty(0, np.uint64),
            np.empty(0, np.int8),
            np.empty(0, np.int64),
            np.empty((0, measures)),
        )
        self._is_changed = np.empty(0, np.bool_)
        self._slots = np.full(_FIRST_CAPACITY, NO_ROW, np.int32)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.rows, self._is_changed, self._slots))

    def find(self, seeds: Hashes) -> Ints:
        """Each seed's row, or NO_ROW."""
        found = np.full(len(seeds), NO_ROW)
        probing, slots = np.arange(len(seeds) if self.size else 0), self._home(seeds)
        while len(probing):
            rows = self._slots[slots]
            is_taken = rows != NO_ROW
            is_match = is_taken & (self.rows.seeds[rows] == seeds[probing])
            found[probing[is_match]] = rows[is_match]
            go_on = np.flatnonzero(is_taken ^ is_match)
            probing, slots = probing[go_on], (slots[go_on] + 1) & (len(self._slots) - 1)
        return found

    def find_or_add(self, distinct_seeds: Hashes) -> Ints:
        rows = self.find(distinct_seeds)
        new = np.flatnonzero(rows == NO_ROW)
        if len(new):
            start, end = self.size, self.size + len(new)
            self._grow(end)
            rows[new] = np.arange(start, end)
            self.rows.seeds[start:end] = distinct_seeds[new]
            self.rows.variants[start:end] = UNASSIGNED
            self.rows.first_exposures[start:end] = NEVER
            self.size = end
            if 2 * end > len(self._slots):
                self.reindex()
            else:
                self._index(start, end)
        return rows

    def read(self, rows: Ints) -> UserRows:
        return UserRows._make(column.take(rows, axis=0) for column in self.rows)

    def overwrite(self, rows: Ints, stored: UserRows) -> None:
        """Put stored rows back under their old numbers. Call `reindex` after the last."""
        self._grow(size := max(self.size, int(rows.max(initial=-1)) + 1))
        self.rows.variants[self.size : size] = UNASSIGNED
        self.size = size
        self.rows.seeds[rows] = stored.seeds
        self.rows.variants[rows] = stored.variants
        self.rows.first_exposures[rows] = stored.first_exposures
        self.rows.totals[rows] = stored.totals

    def reindex(self) -> None:
        self._slots = np.full(
            max(_FIRST_CAPACITY, 1 << (2 * self.size).bit_length()), NO_ROW, np.int32
        )
        for start in range(0, self.size, _INDEX_BLOCK):
            self._index(start, min(start + _INDEX_BLOCK, self.size))

    def mark_changed(self, rows: Ints) -> None:
        self._is_changed[rows] = True

    def changed(self) -> Ints:
        return np.flatnonzero(self._is_changed)

    def mark_all_stored(self) -> None:
        self._is_changed[: self.size] = False

    def _home(self, seeds: Hashes) -> Ints:
        # The top bits, since the low ones choose the ledger partition.
        return (seeds >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)

    def _grow(self, size: int) -> None:
        if size > len(self._is_changed):
            capacity = max(_FIRST_CAPACITY, int(size * _GROWTH))
            self.rows = UserRows._make(_grown(column, capacity) for column in self.rows)
            self._is_changed = _grown(self._is_changed, capacity)

    def _index(self, start: int, end: int) -> None:
        rows, slots = np.arange(start, end, dtype=np.int32), self._home(self.rows.seeds[start:end])
        while len(rows):
            is_free = self._slots[slots] == NO_ROW
            self._slots[slots[is_free]] = rows[is_free]  # of rows that want one slot, one wins
            lost = np.flatnonzero(self._slots[slots] != rows)
            rows, slots = rows[lost], (slots[lost] + 1) & (len(self._slots) - 1)


def _grown(array: NDArray[Any], capacity: int) -> NDArray[Any]:
    grown = np.zeros((capacity, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown
