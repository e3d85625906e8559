"""Putting a ledger together again from its changelog's chunks, of any format."""

from itertools import product
from typing import Literal

import numpy as np
from msgspec import Struct

from monitor.config import Definition
from monitor.counting.ledger import Ledger
from monitor.counting.ledger.table import Columns, Table
from monitor.counting.ledger.users import ADDED_COLUMNS, blank_added_columns, format_1_users
from monitor.events.rows import Rows, joined
from monitor.state import format_1
from monitor.state.framing import Count, UnreadableError, format_of, unpack
from monitor.state.ledger.changelog import ChunkHeader
from monitor.state.ledger.repartition import rows_from
from monitor.state.snapshot import Snapshot


class _ReleasedHeader(Struct):
    holds: Literal["users", "waiting", "all_waiting"]
    size: Count
    measures: Count


class ChunkReader:
    """Give it the chunks in order with `read`, and then `fill` the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._tables: dict[str, Table] = {}
        self._arrivals: dict[str, list[Rows]] = {}
        self._last = ChunkHeader()
        self._numbers = np.empty(0, np.int64)
        self._extended = set[Table]()

    def read(self, key: bytes, value: bytes) -> None:
        if format_of(value) == 1:
            header, arrays = _released_chunk(key, value, self._ledger.definition)
        else:
            header, arrays = unpack(key, value, ChunkHeader)
        if header.empties_rooms:
            self._arrivals.clear()
        if header.room is not None:
            self._arrivals.setdefault(header.room, []).append(rows_from(arrays, Rows))
        if header.table is not None:
            self._numbers = arrays.pop("numbers")
            if "signatures" in arrays:  # a table of users
                arrays |= blank_added_columns(self._ledger.definition, len(self._numbers))
            if header.table not in self._tables:
                self._tables[header.table] = Table.like(arrays)
            self._tables[header.table].overwrite(self._numbers, arrays)
        if header.extends is not None:
            self._extended.add(table := self._tables[header.extends])
            for name, column in arrays.items():
                table[name][self._numbers] = column
        if header.sizes is not None:
            self._last = header
            self._tables = {n: table for n, table in self._tables.items() if n in header.sizes}
            if not header.keeps_added_columns:
                for table, name in product(self._extended, ADDED_COLUMNS):
                    table[name][:] = 0
                self._extended.clear()

    def fill(self, snapshot: Snapshot) -> None:
        """Raises `UnreadableError` unless the chunks agree with the snapshot."""
        ledger, tally = self._ledger, snapshot.tally
        if any(not table["keys"].all() for table in self._tables.values()):
            raise UnreadableError("lacks some of its rows")
        sizes, notes = self._last.sizes, self._last.notes
        arrivals = {name: joined(parts) for name, parts in self._arrivals.items()}
        try:
            ledger.load(tally, self._tables, arrivals, notes or self._released_notes(snapshot))
        except (LookupError, ValueError):
            raise UnreadableError("does not fit its experiment") from None
        found = {name: table.size for name, table in ledger.contents().tables.items()}
        if sizes not in (None, found) or not ledger.agrees_with_tally():
            raise UnreadableError("holds other rows than its snapshot counts")

    def _released_notes(self, snapshot: Snapshot) -> dict[str, list[int]]:
        checkpoint, outcomes = snapshot.checkpoint, snapshot.tally.attribution
        times = [checkpoint.expired_before, checkpoint.overflowed_before]
        notes = {"waiting": [*times, outcomes.expired, outcomes.overflowed]}
        if users := self._tables.get("users"):
            notes["negatives"] = np.flatnonzero((users["totals"] < 0).any(axis=0)).tolist()
        return self._ledger.contents().notes | notes


def _released_chunk(
    key: bytes, value: bytes, definition: Definition
) -> tuple[ChunkHeader, Columns]:
    header, arrays = format_1.unpack(key, value, _ReleasedHeader)
    types = ("<i4" if header.holds == "users" else "<i8", "<u8", "i1", "<i8")
    numbers, seeds, variants, times = (arrays.take(dtype, header.size) for dtype in types)
    amounts = arrays.take("<f8", header.size, header.measures)
    if header.holds == "users":
        columns = format_1_users(definition, seeds, variants, times, amounts)
        return ChunkHeader(table="users"), columns | {"numbers": numbers}
    rows = Rows(numbers, seeds, variants, times, amounts)
    return ChunkHeader(
        room="waiting", empties_rooms=header.holds == "all_waiting"
    ), rows.stored_columns()
