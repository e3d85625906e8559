"""A ledger's rows in a compacted topic, as numbered chunks.

Each checkpoint writes the rows that changed, and sweeps over as many others. Once a sweep has
rewritten every row, the chunks from before it are dead. So a checkpoint costs about twice what
changed, and a restore reads two sweeps at most, however long the history.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from monitor.arrays import Ints
from monitor.config.identity import needs_format_3
from monitor.counting.ledger import Ledger
from monitor.counting.ledger.table import Table
from monitor.counting.ledger.users import ADDED_COLUMNS
from monitor.events.rows import Rows
from monitor.state.framing import Count, NamedArrays, pack
from monitor.state.keys import StateKey
from monitor.state.ledger.repartition import row_arrays, rows_per_record
from monitor.state.progress import Bookmark, Sweep

_LEAST_STEP = 256  # rows; or a trickle of changes would need a chunk for every row


class ChunkHeader(Struct, omit_defaults=True):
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
        """The sweep, given where the first chunk landed."""
        sweep = self.sweep
        if not self.chunks or sweep.current.chunk != sweep.next_chunk - len(self.chunks):
            return sweep
        current = Bookmark(sweep.current.chunk, first_offset)
        is_first = sweep.previous.chunk == current.chunk
        return replace(sweep, current=current, previous=current if is_first else sweep.previous)


def chunk_key(key: StateKey, number: int) -> bytes:
    return b"%s#%d" % (key.encode(), number)


def next_entry(key: StateKey, ledger: Ledger, sweep: Sweep) -> Entry:
    """All that is unstored. Call `ledger.mark_stored` once it is committed."""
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
