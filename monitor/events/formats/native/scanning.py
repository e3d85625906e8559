"""Reading payloads with the C module, which leaves any unusual record to Python.

The config's field paths are compiled into a table, which the C module follows through each record.
"""

import struct
from collections.abc import Callable, Hashable, Sequence
from enum import IntEnum, auto
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.config.paths import ItemTest, Step, steps_of
from monitor.events.batch import Batch
from monitor.events.each import ORIGIN, Origin
from monitor.events.formats.json_text import parse_json
from monitor.events.formats.native import scanned
from monitor.events.formats.native.scanned import CELL, Kind, Scanned, Store
from monitor.events.paths import TYPED_KEYS, TYPED_LISTS

UNWANTED = -1
_FIELDS = ("code", "key", "target", "count", "number", "slot", "flags", "oneof", "value")
_ROW = struct.Struct("8iq")  # as in nodes.h
_FIRST_KEYS = ("key", "value", "values", *TYPED_LISTS, *TYPED_KEYS)  # as in paths.h

Fields = dict[str, int]

_PARSERS = {"json": 0, "json_schema": 0, "tsv": 1, "avro": 2, "protobuf": 3}  # as in _scanner.c


class Table:
    """Rows of numbers that refer to each other, with texts in between."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def __bytes__(self) -> bytes:
        return bytes(self._bytes)

    def reserve(self, count: int) -> int:
        """Adds rows of zeros, and gives the first one's index."""
        self._bytes += bytes(count * _ROW.size)
        return len(self._bytes) // _ROW.size - count

    def set(self, index: int, fields: Fields) -> None:
        _ROW.pack_into(self._bytes, index * _ROW.size, *(fields.get(name, 0) for name in _FIELDS))

    def rows(self, rows: Sequence[Fields]) -> Fields:
        """Adds rows side by side, and gives the fields that refer to them."""
        first = self.reserve(len(rows))
        for index, fields in enumerate(rows, first):
            self.set(index, fields)
        return {"target": first, "count": len(rows)}

    def text(self, text: str | bytes) -> Fields:
        """Adds a text, and gives the fields that refer to it."""
        data = text.encode(errors="surrogatepass") if isinstance(text, str) else text
        start = self.reserve(len(data) // _ROW.size + 1) * _ROW.size
        self._bytes[start : start + len(data)] = data
        return {"target": start, "count": len(data)}


class _Way(IntEnum):
    """One reading of a path's first dots. A path is a run of these, and then END."""

    END = 0
    STEP_IN = auto()
    LEAF = auto()
    TYPED_LEAF = auto()


class Program:
    """The first four rows refer to the paths, the steps of `each`, `event_keys`, and all keys.

    A way or a step has its `key`, and `count` tests from row `number` on; STEP_IN goes on at row
    `target`. A test has its text, its field's path at row `number`, and `flags` for a prefix.
    """

    def __init__(self, paths: Sequence[str], each: str | None, event_keys: Sequence[str]) -> None:
        self.readers: dict[int, Callable[[bytes], Any]] = {
            Kind.DEFERRED_JSON: parse_json,
            Kind.DEFERRED_ORIGIN: self._origin,
            Kind.DEFERRED_BYTES: bytes,
        }
        self._kinds: dict[Hashable, int] = {}
        self._ids = {key: index for index, key in enumerate(_FIRST_KEYS)}
        self._starts: dict[tuple[tuple[Step, ...], bool], int] = {}
        self._table = table = Table()
        table.reserve(4)
        table.set(0, table.rows([{"target": self._path(steps_of(p), is_top=True)} for p in paths]))
        steps = steps_of(each) if each else ()
        table.set(1, table.rows([self._step(step.key, step.tests) for step in steps]))
        table.set(2, table.rows([self._step(key, ()) for key in event_keys]))
        self._keys = list(self._ids)
        has_indexes = {"flags": any(map(str.isdigit, self._keys))}
        table.set(3, table.rows(list(map(table.text, self._keys))) | has_indexes)
        self.code = bytes(table)

    def key_id(self, key: str) -> int:
        """No path can look at a member whose key is UNWANTED, so parsers pass over it."""
        return self._ids.get(key, UNWANTED)

    def deferred_kind(self, meaning: Hashable, read: Callable[[bytes], Any]) -> int:
        """A kind of value that stays raw bytes until `read`, which never fails, is needed."""
        kind = self._kinds.setdefault(meaning, len(Kind) + len(self._kinds))
        self.readers.setdefault(kind, read)
        return kind

    def _path(self, steps: tuple[Step, ...], *, is_top: bool = False) -> int:
        """The ways are those of `Node._candidates`, in its order."""
        if (steps, is_top) in self._starts:
            return self._starts[steps, is_top]
        ways = []
        for count, step in enumerate(steps, 1):
            way = self._step(".".join(before.key for before in steps[:count]), step.tests)
            if count < len(steps):
                ways.append(way | {"code": _Way.STEP_IN, "target": self._path(steps[count:])})
            elif step.tests:
                ways.append(way | {"code": _Way.TYPED_LEAF})
            if step.tests:
                break
        whole = self._step(".".join(step.written for step in steps), ())
        ways += [whole | {"code": _Way.LEAF if is_top else _Way.TYPED_LEAF}, {"code": _Way.END}]
        return self._starts.setdefault((steps, is_top), self._table.rows(ways)["target"])

    def _step(self, key: str, tests: Sequence[ItemTest]) -> Fields:
        rows = self._table.rows(
            [
                self._table.text(text) | {"number": self._path(steps_of(field)), "flags": is_prefix}
                for field, is_prefix, text in tests
            ]
        )
        key_id = self._ids.setdefault(key, len(self._ids))
        return {"key": key_id, "number": rows["target"], "count": rows["count"]}

    def _origin(self, data: bytes) -> Origin:
        *ids, place = memoryview(data).cast("i")
        return Origin(place, tuple(map(self._keys.__getitem__, ids)))


Planner = Callable[[Program, bytes], bytes | None]
"""Gives the table by which to read the records that start with a frame, if it can."""


class Declined(IntEnum):
    """Why a record was left, as in nodes.h."""

    MALFORMED = 1
    TOO_BIG = auto()
    NO_PLAN = auto()
    UNUSUAL = auto()


class Scanner:
    """Reads the config's fields out of payloads with the C module."""

    def __init__(
        self,
        paths: Sequence[str],
        each: str | None,
        event_keys: Sequence[str],
        format: str,
        planner: Planner | None,
    ) -> None:
        self.paths = paths
        self._names = [*paths, ORIGIN] if each else paths
        self._program = program = Program(paths, each, event_keys)
        self._parser = _PARSERS[format]
        self._plans = partial(planner, program) if planner else None

    def scan(self, payloads: Sequence[bytes | None]) -> tuple[Batch, NDArray[np.uint8]]:
        """The events of the records that it takes, by whole path; and why each is `Declined`."""
        reasons = np.zeros(len(payloads), np.uint8)
        cells, heap, places = scanned._scanner.scan(  # type: ignore[attr-defined]
            tuple(payloads), self._parser, self._program.code, self._plans, reasons
        )
        records, store = np.frombuffer(places, np.int64), Store(heap, self._program.readers)
        by_path = np.frombuffer(cells, CELL).reshape(len(self._names), len(records))
        columns = {n: Scanned(own, store) for n, own in zip(self._names, by_path, strict=True)}
        return Batch(columns, records, len(payloads)), reasons
