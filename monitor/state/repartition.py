"""The records of the repartition topic: one edition's rows for one part of its ledger.

During a recount, the origin's rows that are to be taken back travel among the others, in the log's
order. Such a retraction is told by its variant, which is mirrored into the negative numbers.
"""

from collections.abc import Iterable, Iterator
from math import prod
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.counting.ledger import as_retractions
from monitor.events.rows import NO_VARIANT, AnyRows, Rows, id_columns, joined
from monitor.kafka.clients import BATCH_BYTES
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.state.encoding import Count, NamedArrays, Signed, UnreadableError, pack, unpack
from monitor.state.position import ORDINAL_BITS, Progress

PAYLOAD_BYTES = BATCH_BYTES - (16 << 10)  # the rest is for a header that names every column

_MIRROR = 2 * NO_VARIANT - 1


class Span(Struct, frozen=True, array_like=True):
    """A range of positions in an input partition. All of a part's rows in it come with it."""

    source: Source
    begin: Count
    end: Count
    opening: Progress | None
    """On the first span after a partition was opened at a place that no part has reached."""
    rewinds: Count
    watermark: Signed
    is_idle: bool
    size: Count = 0
    seen: OffsetAndEpoch | None = None
    """An offset and leader epoch of the log that the rows were read from."""
    is_past_end: bool = False
    """The partition's latest events are from after the experiment's `end`, and so give no rows."""


class _Header(Struct):
    spans: list[Span]


class PositionedRows(Rows):
    """Rows from one input partition, in the log's order, on their way to a ledger."""

    __slots__ = ()

    @property
    def positions(self) -> Ints:
        """Each row's offset << ORDINAL_BITS, plus its number among the rows of that record."""
        return self.places


Load = tuple[Span, PositionedRows]


def encode_records(key: bytes, loads: Iterable[Load]) -> Iterator[tuple[bytes, list[Span]]]:
    """Pack spans and their rows into records that fit a batch. Yields each with its spans."""
    record: list[Load] = []
    size = 0
    for span, rows in _split(loads):
        needed = len(msgspec.json.encode(span)) + rows.size * _row_bytes(rows)
        if record and size + needed > PAYLOAD_BYTES:
            yield _encode(key, record)
            record, size = [], 0
        record.append((span, rows))
        size += needed
    if record:
        yield _encode(key, record)


def decode_record(key: bytes, value: bytes) -> Iterator[Load]:
    """The spans in a record, each with its rows."""
    header, arrays = unpack(key, value, _Header)
    rows = rows_from(arrays, PositionedRows)
    start = 0
    for span in header.spans:
        yield span, rows.take(slice(start, start + span.size))
        start += span.size


def interleaved(
    rows: list[AnyRows],
    retracted: list[AnyRows],
    earlier: Definition,
    definition: Definition,
) -> AnyRows:
    """One partition's rows and its retractions, as one stream in the log's order."""
    retractions = (as_retractions(piece, earlier, definition) for piece in retracted)
    pieces = [*rows, *(piece._replace(variants=_MIRROR - piece.variants) for piece in retractions)]
    if len(widths := {id_columns(earlier), id_columns(definition)}) > 1:
        pieces = [
            piece._replace(ids=np.pad(piece.ids, ((0, 0), (0, max(widths) - piece.ids.shape[1]))))
            for piece in pieces
        ]
    both = joined(pieces)
    return both.take(both.places.argsort(kind="stable")) if retracted else both


def separated(
    both: PositionedRows, earlier: Definition, definition: Definition
) -> tuple[PositionedRows, PositionedRows]:
    """Undo `interleaved`: the rows to add, and those to take back."""
    is_added = both.variants >= NO_VARIANT
    rows, retractions = both.take(is_added), both.take(~is_added)
    return (
        rows._replace(ids=rows.ids[:, : id_columns(definition)]),
        retractions._replace(
            variants=_MIRROR - retractions.variants, ids=retractions.ids[:, : id_columns(earlier)]
        ),
    )


def rows_per_record(columns: Iterable[NDArray[Any]]) -> int:
    """How many rows of these columns fit in one record."""
    return PAYLOAD_BYTES // _row_bytes(columns)


def _row_bytes(columns: Iterable[NDArray[Any]]) -> int:
    return sum(column.itemsize * prod(column.shape[1:]) for column in columns)


def row_arrays(rows: Rows) -> NamedArrays:
    return rows.stored_columns() | {"variants": rows.variants.astype(np.int8)}


def rows_from(arrays: NamedArrays, kind: type[AnyRows]) -> AnyRows:
    try:
        rows = kind.from_stored(arrays)
    except KeyError:
        raise UnreadableError("is corrupt: it lacks a column") from None
    return rows._replace(variants=rows.variants.astype(np.int64))


def _split(loads: Iterable[Load]) -> Iterator[Load]:
    for span, rows in loads:
        limit = rows_per_record(rows)
        while rows.size > limit:
            # Between two records, unless one alone is too large.
            record_start = rows.positions.item(limit) >> ORDINAL_BITS << ORDINAL_BITS
            size = int(rows.positions.searchsorted(record_start)) or limit
            cut = rows.positions.item(size)
            # The watermark speaks of the whole span, so only its last piece may carry it.
            yield replace(span, end=cut, watermark=-1, is_idle=False), rows.take(slice(size))
            span, rows = replace(span, begin=cut, opening=None), rows.take(slice(size, None))
        yield span, rows


def _encode(key: bytes, record: list[Load]) -> tuple[bytes, list[Span]]:
    spans = [replace(span, size=rows.size) for span, rows in record]
    rows = joined([rows for _, rows in record])
    return pack(key, _Header(spans), row_arrays(rows)), spans
