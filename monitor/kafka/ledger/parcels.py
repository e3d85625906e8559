"""The records of the repartition topic: one experiment's rows for one part of its ledger."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from monitor.events.rows import Rows, joined
from monitor.kafka.cluster import Source
from monitor.kafka.envelope import Arrays, Count, Signed, pack, unpack
from monitor.kafka.progress import Progress

PAYLOAD_BYTES = 500_000  # well within a record, whatever the header adds
_SEGMENTS_PER_PARCEL = 200


class Segment(Struct, frozen=True, array_like=True):
    """Says that its rows are all that positions `begin` to `end` of a partition hold for a part."""

    source: Source
    begin: Count
    end: Count
    opening: Progress | None
    """On the first segment after a partition was opened at a place that no part has reached."""
    rewinds: Count
    clock: Signed
    is_idle: bool
    size: Count = 0


class _Header(Struct):
    measures: Count
    segments: list[Segment]


Load = tuple[Segment, Rows]


def rows_per_record(measures: int) -> int:
    return PAYLOAD_BYTES // (25 + 8 * measures)


def row_arrays(rows: Rows) -> list[NDArray[Any]]:
    return [rows.records, rows.users, rows.variants.astype(np.int8), rows.times, rows.values]


def take_rows(arrays: Arrays, size: int, measures: int) -> Rows:
    return Rows(
        records=arrays.take("<i8", size),
        users=arrays.take("<u8", size),
        variants=arrays.take("i1", size).astype(np.int64),
        times=arrays.take("<i8", size),
        values=arrays.take("<f8", size, measures),
    )


def encode_parcels(key: bytes, loads: Iterable[Load]) -> Iterator[tuple[bytes, list[Segment]]]:
    parcel: list[Load] = []
    size = 0
    for segment, rows in _split(loads):
        is_full = size + rows.size > rows_per_record(rows.values.shape[1])
        if is_full or len(parcel) == _SEGMENTS_PER_PARCEL:
            yield _encode(key, parcel)
            parcel, size = [], 0
        parcel.append((segment, rows))
        size += rows.size
    if parcel:
        yield _encode(key, parcel)


def decode_parcel(key: bytes, value: bytes) -> Iterator[Load]:
    header, arrays = unpack(key, value, _Header)
    rows = take_rows(arrays, sum(segment.size for segment in header.segments), header.measures)
    start = 0
    for segment in header.segments:
        yield segment, rows.take(slice(start, start + segment.size))
        start += segment.size


def _split(loads: Iterable[Load]) -> Iterator[Load]:
    for segment, rows in loads:
        limit = rows_per_record(rows.values.shape[1])
        while rows.size > limit:
            cut = rows.records.item(limit)
            # The clock speaks of the whole segment, so only its last piece may carry it.
            yield replace(segment, end=cut, clock=-1, is_idle=False), rows.take(slice(limit))
            segment, rows = replace(segment, begin=cut, opening=None), rows.take(slice(limit, None))
        yield segment, rows


def _encode(key: bytes, parcel: list[Load]) -> tuple[bytes, list[Segment]]:
    segments = [replace(segment, size=rows.size) for segment, rows in parcel]
    rows = joined([rows for _, rows in parcel])
    return pack(key, _Header(rows.values.shape[1], segments), row_arrays(rows)), segments
