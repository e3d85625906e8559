"""Rows of fixed size behind an open-addressing index of 64-bit keys."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Hashes, Ints, run_starts
from monitor.stats.weights import user_seeds

Columns = dict[str, NDArray[Any]]
Records = NDArray[Any]
"""A structured array. A row's columns lie together, so that reading it misses the cache once."""
NO_ROW = -1
_FIRST_CAPACITY = 256
_GROWTH = 1.4
_INDEX_BLOCK = 1 << 16  # rows at a time, to keep temporaries small


class Table:
    """A hash table of rows with named columns, held in numpy arrays.

    Rows are only ever appended, so a row's number is stable. Keys must be well mixed.

    It knows which rows have changed since they were stored. With `keep_journal`, it also keeps
    what edited rows held before, until that is taken.
    """

    def __init__(self, blank: Mapping[str, NDArray[Any]]) -> None:
        """`blank` has each column's value in a new row."""
        blank = {"keys": np.zeros((), np.uint64), **blank}
        names = sorted(blank, key=lambda name: (-blank[name].itemsize, name))
        layout = np.dtype([(name, blank[name].dtype, blank[name].shape) for name in names], True)
        self.size = 0
        self._blank = np.array([tuple(blank[name] for name in names)], layout)
        self._records = np.empty(0, layout)
        self._is_unstored = np.empty(0, np.bool_)
        self._journal: list[tuple[Ints, Records]] | None = None
        self._slots = np.full(_FIRST_CAPACITY, NO_ROW, np.int32)

    @classmethod
    def like(cls, columns: Mapping[str, NDArray[Any]]) -> "Table":
        """An empty table for such columns."""
        return cls({name: np.zeros(c.shape[1:], c.dtype) for name, c in columns.items()})

    def __getitem__(self, column: str) -> NDArray[Any]:
        """A view of a column, valid until a row is added. Call `edit` before writing to it."""
        return self._records[column][: self.size]

    @property
    def nbytes(self) -> int:
        return self._records.nbytes + self._is_unstored.nbytes + self._slots.nbytes

    def find(self, keys: Hashes) -> Ints:
        """Each key's row, or NO_ROW."""
        found, known, slots = np.full(len(keys), NO_ROW), self["keys"], self._home(keys)
        probing = np.arange(len(keys) if self.size else 0)
        while len(probing):
            found[probing] = rows = self._slots.take(slots).astype(np.int64)
            go_on = ((known[rows] != keys) & (rows != NO_ROW)).nonzero()[0]
            probing, keys = probing.take(go_on), keys.take(go_on)
            slots = (slots.take(go_on) + 1) & (len(self._slots) - 1)
        return found

    def find_or_add(self, distinct_keys: Hashes) -> Ints:
        rows = self.find(distinct_keys)
        if len(new := np.flatnonzero(rows == NO_ROW)):
            rows[new] = self.append({"keys": distinct_keys.take(new)})
        return rows

    def append(self, columns: Mapping[str, NDArray[Any]]) -> Ints:
        """Add rows whose keys are new. A column that is left out is blank."""
        start, end = self.size, self.size + len(columns["keys"])
        self._grow(end)
        _raw(self._records)[start:end] = _raw(self._blank)
        for name, column in columns.items():
            self._records[name][start:end] = column
        self._is_unstored[start:end] = True
        if 2 * end > len(self._slots):
            self._reindex()
        else:
            self._index(start, end)
        return np.arange(start, end)

    def records(self, rows: Ints) -> Records:
        return taken(self._records, rows)

    def read(self, rows: Ints) -> Columns:
        records = self.records(rows)
        return {name: records[name] for name in records.dtype.names or ()}

    def edit(self, distinct_rows: Ints) -> Records:
        """Announce that these rows will change. Returns a copy, which `write` can put back."""
        self._is_unstored[distinct_rows] = True
        records = self.records(distinct_rows)
        if self._journal is not None:
            self._journal.append((distinct_rows, _raw(records).copy()))
        return records

    def write(self, rows: Ints, records: Records) -> None:
        _raw(self._records).put(rows, _raw(records))

    def keep_journal(self, keeps: bool) -> None:
        """Start an empty journal, or stop keeping one."""
        self._journal = [] if keeps else None

    @property
    def has_journal_entries(self) -> bool:
        return bool(self._journal)

    def take_journal(self) -> tuple[Ints, Records]:
        """The rows edited since the last call, and what they held before."""
        entries, self._journal = self._journal, []
        rows, held = entries[0] if entries else (np.empty(0, np.int64), self._records[:0])
        if entries and len(entries) > 1:
            rows, held = map(np.concatenate, zip(*entries, strict=True))
            order = rows.argsort()
            firsts = np.minimum.reduceat(order, run_starts(rows[order])) if len(rows) else order
            rows, held = rows.take(firsts), held.take(firsts)
        return rows, held.view(self._records.dtype)

    @property
    def has_unstored(self) -> bool:
        return bool(self._is_unstored.any())

    def unstored(self) -> Ints:
        return np.flatnonzero(self._is_unstored)

    def mark_stored(self) -> None:
        self._is_unstored[: self.size] = False

    def overwrite(self, rows: Ints, stored: Mapping[str, NDArray[Any]]) -> None:
        """Put stored rows back under their old numbers, for another table to `adopt`."""
        self._grow(max(self.size, int(rows.max(initial=-1)) + 1))
        records = np.zeros(len(rows), self._records.dtype)
        for name in records.dtype.names or ():
            records[name] = stored[name]
        self.write(rows, records)

    def adopt(self, other: "Table") -> None:
        """Take over the rows of a table with the same columns. Raises `ValueError` for others."""
        if other._records.dtype != self._records.dtype:
            raise ValueError("other columns")
        self.size, self._records, self._is_unstored = other.size, other._records, other._is_unstored
        self._reindex()

    def clear(self) -> None:
        self.adopt(Table.like(self.read(np.empty(0, np.int64))))

    def _home(self, keys: Hashes) -> Ints:
        return (keys >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)

    def _grow(self, size: int) -> None:
        if size > len(self._records):
            capacity = max(_FIRST_CAPACITY, int(size * _GROWTH))
            self._records = _grown(self._records[: self.size], capacity)
            self._is_unstored = _grown(self._is_unstored, capacity)
        self.size = size

    def _reindex(self) -> None:
        slots = max(_FIRST_CAPACITY, 1 << (2 * self.size).bit_length())
        self._slots = np.full(slots, NO_ROW, np.int32)
        for start in range(0, self.size, _INDEX_BLOCK):
            self._index(start, min(start + _INDEX_BLOCK, self.size))

    def _index(self, start: int, end: int) -> None:
        rows, slots = np.arange(start, end, dtype=np.int32), self._home(self["keys"][start:end])
        while len(rows):
            taken = self._slots.take(slots)
            self._slots[slots] = np.where(taken == NO_ROW, rows, taken)  # of rivals, one wins
            lost = (self._slots.take(slots) != rows).nonzero()[0]
            rows, slots = rows.take(lost), (slots.take(lost) + 1) & (len(self._slots) - 1)


def taken(records: Records, rows: Ints) -> Records:
    """A copy of some records."""
    return _raw(records).take(rows).view(records.dtype)


def is_among(keys: Hashes, members: Hashes) -> Flags:
    """Like `np.isin`, but most keys are spared the search."""
    found = may_be_among(keys, members)
    found[found] = np.isin(keys[found], members)
    return found


def may_be_among(keys: Hashes, members: Hashes) -> Flags:
    """Flags the keys whose top bits are those of some member: all members, and a few others."""
    shift = np.uint64(64 - min(24, len(members).bit_length() + 5))
    table = np.zeros(1 << (64 - int(shift)), np.bool_)
    table[(members >> shift).view(np.int64)] = True
    return table[(keys >> shift).view(np.int64)]


def combined(keys: Hashes, *others: NDArray[Any]) -> Hashes:
    """One well-mixed key for each row of several columns of 64 bits."""
    for column in others:
        keys = user_seeds(keys ^ user_seeds(column.view(np.uint64), 1), 2)
    return keys


def _raw(records: Records) -> NDArray[np.void]:
    """As plain bytes, which numpy copies several times faster than field by field."""
    return records.view(np.dtype((np.void, records.itemsize)))


def _grown(array: NDArray[Any], capacity: int) -> NDArray[Any]:
    grown = np.zeros(capacity, array.dtype)
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown
