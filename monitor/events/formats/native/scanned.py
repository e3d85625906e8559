"""Columns that the C module filled. A value becomes a Python object only when one is asked for."""

import ctypes
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.events import times, values
from monitor.events.batch import Column, Repeating

HAS_SCANNER = False
with suppress(ImportError):
    from monitor.events.formats.native import _scanner

    HAS_SCANNER = True

CELL = np.dtype([("kind", np.int32), ("size", np.int32), ("value", np.int64)])
"""`value` holds a number's bits, where some bytes start in the heap, or an object's index."""
Cells = NDArray[np.void]
_WHOLE_CELL = np.dtype((np.void, CELL.itemsize))  # copied many times faster than field by field


class Kind(IntEnum):
    """What a cell holds, as in nodes.h. Plans add further deferred kinds."""

    NOTHING = 0
    BLANK = auto()
    BLANK_OBJECT = auto()
    PYTHON_OBJECT = auto()
    TEXT = auto()
    BOOLEAN = auto()
    INTEGER = auto()
    UNSIGNED = auto()
    REAL = auto()
    OBJECT = auto()
    LIST = auto()
    DEFERRED_JSON = auto()
    DEFERRED_ORIGIN = auto()
    DEFERRED_BYTES = auto()


def _fastest_xxh3() -> int | Callable[[bytes], int]:
    """The address of xxhash's own C function, where its build exports that; else its wrapper."""
    try:
        library = ctypes.CDLL(sys.modules[xxh3_64_intdigest.__module__].__file__)
        return ctypes.cast(library.XXH3_64bits, ctypes.c_void_p).value or xxh3_64_intdigest
    except (AttributeError, KeyError, OSError):
        return xxh3_64_intdigest


_XXH3 = _fastest_xxh3()


@dataclass(frozen=True, slots=True)
class Store:
    """What the cells of one batch refer to."""

    heap: bytes
    readers: Mapping[int, Callable[[bytes], Any]]
    """For each deferred kind."""
    objects: list[Any] = field(default_factory=list)

    def cells_for(self, column: Column) -> Cells:
        cells = np.zeros(len(column), CELL)
        blanks = list(map(values.is_blank, column))
        cells["kind"] = np.where(blanks, Kind.BLANK_OBJECT, Kind.PYTHON_OBJECT)
        cells["value"] = np.arange(len(column)) + len(self.objects)
        self.objects.extend(column)
        return cells

    def value(self, kind: int, held: Any) -> Any:
        return self.objects[held] if kind <= Kind.PYTHON_OBJECT else self.readers[kind](held)


class Scanned(Repeating):
    """A column that C has filled. It converts ordinary cells, and leaves others to Python."""

    def __init__(self, cells: Cells, store: Store) -> None:
        self._cells, self._store = cells, store

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(Scanned(self._cells[at].copy(), self._store))
        return super().__getitem__(at)

    def or_else(self, fallback: "Scanned") -> "Scanned":
        """This column, with the values of another of the same batch where it is blank."""
        if not (blanks := self.blanks()).any():
            return self
        own, other = (column._cells.view(_WHOLE_CELL) for column in (self, fallback))
        return Scanned(np.where(blanks, other, own).view(CELL), self._store)

    def joined(self, more: Column, order: Ints) -> "Scanned":
        """These values and some more, rearranged."""
        parts = self._cells, self._store.cells_for(more)
        cells = np.concatenate([part.view(_WHOLE_CELL) for part in parts])
        return Scanned(cells[order].view(CELL), self._store)

    def blanks(self) -> Flags:
        return self._cells["kind"] <= Kind.BLANK_OBJECT.value

    def user_hashes(self) -> tuple[Hashes, Flags]:
        hashes, kinds = np.empty(len(self), np.uint64), self._cells["kind"]
        _scanner.hashes(self._cells, self._store.heap, hashes, _XXH3)
        is_id = kinds == Kind.TEXT.value
        if not is_id.all():
            is_id |= (kinds == Kind.INTEGER.value) | (kinds == Kind.UNSIGNED.value)
            if rest := self._rest(~is_id):
                hashes[rest[0]], is_id[rest[0]] = values.user_hashes(rest[1])
        return hashes, is_id

    def numbers(self) -> Floats:
        numbers = self._plain_numbers()
        if rest := self._rest(np.isnan(numbers)):
            numbers[rest[0]] = values.numbers(rest[1].values)[rest[1].places]
        return numbers

    def read_times(self) -> Ints:
        """As `times.read_times`."""
        if (self._cells["kind"] == Kind.INTEGER.value).all():
            return times.epoch_microseconds(self._cells["value"].astype(np.float64), self)
        if self.blanks().all():
            return np.full(len(self), values.NO_TIME)
        moments = np.empty(len(self), np.int64)
        if (written_out := _scanner.times(self._cells, self._store.heap, moments)) == len(self):
            return moments
        epochs, is_open = self._plain_numbers(), moments == 0
        others = times.epoch_microseconds(epochs, self)
        if rest := self._rest(is_open & np.isnan(epochs)):
            others[rest[0]] = times.read_times(rest[1].values)[rest[1].places]
        return np.where(is_open, others, moments) if written_out else others

    def _plain_numbers(self) -> Floats:
        numbers = np.empty(len(self))
        _scanner.numbers(self._cells, self._store.heap, numbers)
        return numbers

    def _rest(self, is_open: Flags) -> "tuple[Ints, Scanned] | None":
        """Those of some cells that are not blank, and where they stand."""
        rows = np.flatnonzero(is_open & ~self.blanks()) if is_open.any() else ()
        return (np.asarray(rows), Scanned(self._cells[rows], self._store)) if len(rows) else None

    @cached_property
    def _parts(self) -> tuple[Sequence[Any], Ints]:  # type: ignore[override]
        places = np.empty(len(self), np.int64)
        return _scanner.places(self._cells, self._store.heap, places, self._store.value), places


def hash_texts(data: Any, offsets: NDArray[np.int32]) -> Hashes:
    """The XXH3 of each `data[offsets[i]:offsets[i + 1]]`, which is how Arrow lays out texts.

    >>> hash_texts(b"u1u22", np.array([0, 2, 5])).item(1) == xxh3_64_intdigest(b"u22")
    True
    """
    count = len(offsets) - 1
    if not HAS_SCANNER:
        texts = map(bytes(data).__getitem__, map(slice, offsets.tolist(), offsets[1:].tolist()))
        return np.fromiter(map(xxh3_64_intdigest, texts), np.uint64, count)
    cells, hashes = np.empty(count, CELL), np.empty(count, np.uint64)
    cells["kind"], cells["size"], cells["value"] = Kind.TEXT, np.diff(offsets), offsets[:-1]
    _scanner.hashes(cells, data, hashes, _XXH3)
    return hashes


def hash_integers(numbers: NDArray[np.int64]) -> Hashes:
    """The XXH3 of each number's decimal spelling.

    >>> hash_integers(np.array([-42])).item() == xxh3_64_intdigest(b"-42")
    True
    """
    if not HAS_SCANNER:
        return values.user_hashes(numbers.tolist())[0]
    cells, hashes = np.zeros(len(numbers), CELL), np.empty(len(numbers), np.uint64)
    cells["kind"], cells["value"] = Kind.INTEGER.value, numbers
    _scanner.hashes(cells, b"", hashes, _XXH3)
    return hashes
