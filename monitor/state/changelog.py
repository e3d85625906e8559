"""A ledger's changelog: its rows in a compacted topic, as numbered chunks.

Each checkpoint writes the rows that changed, and sweeps over as many others. Once a sweep has
rewritten every row, the chunks from before it are deleted. So a checkpoint costs about twice what
changed, and a restore reads two sweeps at most, however long the history.
"""

from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from confluent_kafka import Message
from msgspec import Struct
from msgspec.structs import replace

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.config.identity import needs_format_3
from monitor.counting.ledger import Ledger
from monitor.counting.ledger.table import Columns, Table
from monitor.counting.ledger.users import ADDED_COLUMNS, blank_added_columns, format_1_users
from monitor.events.rows import Rows, joined
from monitor.state import format_1
from monitor.state.encoding import (
    Count,
    NamedArrays,
    StateKey,
    UnreadableError,
    format_of,
    pack,
    unpack,
)
from monitor.state.position import Bookmark, Sweep
from monitor.state.repartition import row_arrays, rows_from, rows_per_record
from monitor.state.snapshot import Snapshot

_LEAST_STEP = 256  # rows; or a trickle of changes would need a chunk for every row


class ChunkHeader(Struct, omit_defaults=True):
    """Says which of a ledger's tables or waiting rooms a chunk's arrays belong to."""

    table: str | None = None
    """The table that the arrays are numbered rows of."""
    extends: str | None = None
    """Or the table whose rows in the chunk before have these `ADDED_COLUMNS`, if any is not blank.
    They stand apart so that the release of format 2 can still read the rest."""
    room: str | None = None
    """Or the waiting room that they arrived in."""
    empties_rooms: bool = False
    """The arrivals of earlier chunks are void."""
    sizes: dict[str, Count] | None = None
    """On a checkpoint's last chunk: how many rows each table has."""
    notes: dict[str, list[int]] | None = None
    """With `sizes`: all of the ledger's state that is not rows."""
    keeps_added_columns: bool = False
    """With `sizes`. Otherwise the release of format 2 wrote it, and has let them go stale."""


class Entry(NamedTuple):
    """What one checkpoint adds to the changelog."""

    chunks: list[tuple[bytes, bytes]]
    dead: list[bytes]
    sweep: Sweep

    def sweep_at(self, first_offset: int) -> Sweep:
        """The sweep to store in the checkpoint, given the offset that the first chunk got."""
        sweep = self.sweep
        if not self.chunks or sweep.current.chunk != sweep.next_chunk - len(self.chunks):
            return sweep
        current = Bookmark(sweep.current.chunk, first_offset)
        is_first = sweep.previous.chunk == current.chunk
        return replace(sweep, current=current, previous=current if is_first else sweep.previous)


def next_entry(key: StateKey, ledger: Ledger, sweep: Sweep) -> Entry:
    """The chunks for all that has changed. Call `ledger.mark_stored` once they are committed."""
    if not ledger.has_unstored:
        return Entry([], [], sweep)
    tables, rooms, notes = ledger.contents()
    changed = {name: table.unstored() for name, table in tables.items()}
    arrivals = {name: room.unstored() for name, room in rooms.items()}
    work = sum(map(len, changed.values())) + sum(rows.size for rows in arrivals.values())
    dead = range(0)
    if begins_sweep := ledger.needs_rewrite or sweep.cursor >= sweep.length:
        arrivals = {name: room.rows for name, room in rooms.items()}
        rows, bookmark = max(table.size for table in tables.values()), Bookmark(sweep.next_chunk)
        previous = bookmark if ledger.needs_rewrite else sweep.current
        dead, length = range(sweep.previous.chunk, previous.chunk), rows + _size(arrivals)
        sweep = Sweep(previous, bookmark, sweep.next_chunk, 0, rows, length)
    cursor = sweep.length if ledger.needs_rewrite else sweep.cursor + max(work, _LEAST_STEP)

    contents = [chunk for name, rows in arrivals.items() for chunk in _room_chunks(name, rows)]
    for name, table in tables.items():
        swept = np.arange(sweep.cursor, min(cursor, sweep.users, table.size))
        is_apart = (changed[name] < sweep.cursor) | (changed[name] >= sweep.cursor + len(swept))
        contents += _table_chunks(name, table, np.append(swept, changed[name][is_apart]))
    contents = contents or [(ChunkHeader(), {})]
    contents[0][0].empties_rooms = begins_sweep
    contents[-1][0].notes, contents[-1][0].keeps_added_columns = notes, True
    contents[-1][0].sizes = {name: table.size for name, table in tables.items()}

    keys = [chunk_key(key, sweep.next_chunk + number) for number in range(len(contents))]
    version = 3 if needs_format_3(ledger.definition) else 2
    chunks = [
        (k, pack(k, *content, narrow=True, version=version))
        for k, content in zip(keys, contents, strict=True)
    ]
    sweep = replace(sweep, cursor=cursor, next_chunk=sweep.next_chunk + len(chunks))
    return Entry(chunks, [chunk_key(key, number) for number in dead], sweep)


def restore(ledger: Ledger, key: StateKey, snapshot: Snapshot, records: Iterator[Message]) -> None:
    """Fill an empty ledger from its changelog's records, of any format.

    Raises `UnreadableError` unless they agree with the snapshot.
    """
    sweep, reader = snapshot.checkpoint.sweep, ChunkReader(ledger)
    for number in range(sweep.previous.chunk, sweep.next_chunk):
        wanted = chunk_key(key, number)
        value = next((record.value() for record in records if record.key() == wanted), None)
        if value is None:
            raise UnreadableError(f"lacks chunk {number}")
        reader.read(wanted, value)
    reader.fill(snapshot)


def chunk_key(key: StateKey, number: int) -> bytes:
    return b"%s#%d" % (key.encode(), number)


class ChunkReader:
    """Rebuilds a ledger: call `read` with each chunk in order, and then `fill`."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._tables: dict[str, Table] = {}
        self._arrivals: dict[str, list[Rows]] = {}
        self._last = ChunkHeader()
        self._numbers = np.empty(0, np.int64)
        self._extended = set[Table]()

    def read(self, key: bytes, value: bytes) -> None:
        if format_of(value) == 1:
            header, arrays = _format_1_chunk(key, value, self._ledger.definition)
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
        """Load the ledger. Raises `UnreadableError` unless the chunks agree with the snapshot."""
        ledger, tally = self._ledger, snapshot.tally
        if any(not table["keys"].all() for table in self._tables.values()):
            raise UnreadableError("lacks some of its rows")
        sizes, notes = self._last.sizes, self._last.notes
        arrivals = {name: joined(pieces) for name, pieces in self._arrivals.items()}
        try:
            ledger.load(tally, self._tables, arrivals, notes or self._format_1_notes(snapshot))
        except (LookupError, ValueError):
            raise UnreadableError("does not fit its experiment") from None
        found = {name: table.size for name, table in ledger.contents().tables.items()}
        if sizes not in (None, found) or not ledger.agrees_with_tally():
            raise UnreadableError("holds other rows than its snapshot counts")

    def _format_1_notes(self, snapshot: Snapshot) -> dict[str, list[int]]:
        checkpoint, outcomes = snapshot.checkpoint, snapshot.tally.attribution
        times = [checkpoint.expired_before, checkpoint.overflowed_before]
        notes = {"waiting": [*times, outcomes.expired, outcomes.overflowed]}
        if users := self._tables.get("users"):
            notes["negatives"] = np.flatnonzero((users["totals"] < 0).any(axis=0)).tolist()
        return self._ledger.contents().notes | notes


def _size(arrivals: dict[str, Rows]) -> int:
    return sum(rows.size for rows in arrivals.values())


def _room_chunks(name: str, rows: Rows) -> Iterator[tuple[ChunkHeader, NamedArrays]]:
    limit = rows_per_record(rows)
    for start in range(0, rows.size, limit):
        yield ChunkHeader(room=name), row_arrays(rows.take(slice(start, start + limit)))


def _table_chunks(name: str, table: Table, rows: Ints) -> Iterator[tuple[ChunkHeader, NamedArrays]]:
    limit = rows_per_record([rows, *table.read(rows[:0]).values()])
    for start in range(0, len(rows), limit):
        # Rows keep their numbers through a restore, since the sweep's cursor is one of them.
        numbers = rows[start : start + limit]
        columns = {column: values.copy() for column, values in table.read(numbers).items()}
        added = {column: columns.pop(column) for column in ADDED_COLUMNS if column in columns}
        yield ChunkHeader(table=name), {"numbers": numbers.astype(np.int32)} | columns
        if any(values.any() for values in added.values()):
            yield ChunkHeader(extends=name), added


class _Format1Header(Struct):
    holds: Literal["users", "waiting", "all_waiting"]
    size: Count
    measures: Count


def _format_1_chunk(
    key: bytes, value: bytes, definition: Definition
) -> tuple[ChunkHeader, Columns]:
    header, arrays = format_1.unpack(key, value, _Format1Header)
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
