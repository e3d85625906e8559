"""Snapshots and subtotals: sums that are stored in one value with the position that they reach."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from monitor.config import Definition
from monitor.counting.sums import Tally, tally_arrays, tally_from_arrays
from monitor.kafka.cluster import Source
from monitor.state import format_1
from monitor.state.encoding import (
    LEDGER,
    Count,
    NamedArrays,
    Signed,
    StateKey,
    UnreadableError,
    format_of,
    header_of,
    pack,
    unpack,
)
from monitor.state.position import Checkpoint, Position, Progress

_UNFIT = "is corrupt: it does not fit its experiment"


class SnapshotHeader(NamedTuple):
    """What can be read of a snapshot without its experiment's definition."""

    position: Position
    events: int
    newest_time: int
    oldest_time: int
    """0 if it is not known."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The sums of one input partition, or of one part of a ledger."""

    tally: Tally
    position: Position

    @property
    def progress(self) -> Progress:
        assert isinstance(self.position, Progress)
        return self.position

    @property
    def checkpoint(self) -> Checkpoint:
        assert isinstance(self.position, Checkpoint)
        return self.position

    @property
    def header(self) -> SnapshotHeader:
        tally = self.tally
        return SnapshotHeader(self.position, tally.events, tally.newest_time, tally.oldest_time)


class Subtotal(NamedTuple):
    """The sums of several input partitions."""

    tally: Tally
    progress: Mapping[Source, Progress]


class _StoredHeader(Struct, omit_defaults=True):
    events: Count
    newest_time: Signed
    progress: Progress | None = None
    checkpoint: Checkpoint | None = None
    oldest_time: Signed = 0


class _SubtotalHeader(Struct):
    progress: list[tuple[Source, Progress]]


def encode_snapshot(key: StateKey, snapshot: Snapshot) -> bytes:
    tally, position = snapshot.tally, snapshot.position
    header = _StoredHeader(
        events=tally.events,
        newest_time=tally.newest_time,
        oldest_time=tally.oldest_time if tally.events else 0,
        progress=position if isinstance(position, Progress) else None,
        checkpoint=position if isinstance(position, Checkpoint) else None,
    )
    return pack(key.encode(), header, tally_arrays(tally), narrow=True)


def decode_header(key: StateKey, value: bytes) -> SnapshotHeader:
    """Read a snapshot's header, in any format. Raises `UnreadableError`."""
    header: _StoredHeader | format_1.TallyHeader
    if format_of(value) == 1:
        header, _ = format_1.unpack(key.encode(), value, format_1.TallyHeader)
    else:
        header = header_of(key.encode(), value, _StoredHeader)
    position = header.checkpoint if key.source.topic == LEDGER else header.progress
    if position is None:
        raise UnreadableError(_UNFIT)
    oldest_time = header.oldest_time if isinstance(header, _StoredHeader) else 0
    return SnapshotHeader(position, header.events, header.newest_time, oldest_time)


def decode_snapshot(key: StateKey, value: bytes, definition: Definition) -> Snapshot:
    """Read a snapshot. Raises `UnreadableError`, also if it does not fit the definition."""
    position = decode_header(key, value).position
    if format_of(value) == 1:
        return Snapshot(format_1.decode_tally(key.encode(), value, definition), position)
    return Snapshot(_tally(definition, unpack(key.encode(), value, _StoredHeader)[1]), position)


def encode_subtotal(key: StateKey, subtotal: Subtotal) -> bytes:
    header = _SubtotalHeader(list(subtotal.progress.items()))
    return pack(key.encode(), header, tally_arrays(subtotal.tally), narrow=True)


def decode_subtotal(key: StateKey, value: bytes, definition: Definition) -> Subtotal:
    header, arrays = unpack(key.encode(), value, _SubtotalHeader)
    return Subtotal(_tally(definition, arrays), dict(header.progress))


def _tally(definition: Definition, arrays: NamedArrays) -> Tally:
    try:
        return tally_from_arrays(definition, arrays)
    except (LookupError, TypeError, ValueError):
        raise UnreadableError(_UNFIT) from None
