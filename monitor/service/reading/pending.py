"""Rows that have been read and not yet counted."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.arrays import Ints, run_starts
from monitor.events.rows import AnyRows, Rows, joined
from monitor.kafka.cluster import Source

_OFFSET_BITS = 47
_OFFSET_MASK = (1 << _OFFSET_BITS) - 1
_BLOCK_ROWS = 8000
_FEW_RUNS = 3


def addresses(partitions: Ints, offsets: Ints) -> Ints:
    return partitions << _OFFSET_BITS | offsets


class TopicRows(Rows):
    """Rows from any of one topic's partitions."""

    __slots__ = ()

    @property
    def addresses(self) -> Ints:
        """Each row's partition and offset, as one number that sorts by both."""
        return self.places

    @property
    def partitions(self) -> Ints:
        return self.places >> _OFFSET_BITS


class PartitionRows(Rows):
    """Rows from one partition, in the log's order."""

    __slots__ = ()

    @property
    def offsets(self) -> Ints:
        return self.places


class Stream(NamedTuple):
    """One edition's rows from one topic."""

    edition: str
    topic: str
    is_retracted: bool = False
    """They are as its origin read them, to be taken back."""


class PendingRows:
    """Holds rows by edition and topic until they are taken."""

    def __init__(self) -> None:
        self.size = 0
        self._pieces: dict[Stream, list[TopicRows]] = defaultdict(list)

    def add(self, stream: Stream, rows: TopicRows) -> None:
        self._pieces[stream].append(rows)
        self.size += rows.size

    def discard(self, source: Source) -> None:
        """Forget the rows of one partition."""
        for stream, pieces in self._pieces.items():
            if stream.topic == source.topic:
                rows = joined(pieces)
                pieces[:] = [rows.take(rows.partitions != source.partition)]
                self.size -= rows.size - pieces[0].size

    def take_blocks(self, stream: Stream) -> Iterator[TopicRows]:
        """Remove a stream's rows, and return them in blocks in the order they came."""
        pieces = self._pieces.pop(stream, [])
        self.size -= sum(rows.size for rows in pieces)  # at once, as the taker may fail midway
        return _in_blocks(pieces)

    def take(self, stream: Stream) -> dict[int, list[PartitionRows]]:
        """Remove a stream's rows, and return each partition's as pieces in the log's order."""
        by_partition = defaultdict(list)
        for rows in self.take_blocks(stream):
            starts = _partition_starts(rows)
            if len(starts) > _FEW_RUNS:
                rows = rows.take(rows.addresses.argsort(kind="stable"))
                starts = _partition_starts(rows)
            at_offsets = rows.placed(PartitionRows, rows.addresses & _OFFSET_MASK)
            for start, end in pairwise([*starts, rows.size]):
                partition = rows.addresses.item(start) >> _OFFSET_BITS
                by_partition[partition].append(at_offsets.take(slice(start, end)))
        return by_partition


def _in_blocks(pieces: list[TopicRows]) -> Iterator[TopicRows]:
    """Join small pieces, to spread the cost of a fold. Copying large ones would gain nothing."""
    first = size = 0
    for last, rows in enumerate(pieces, 1):
        size += rows.size
        if size >= _BLOCK_ROWS or (size and last == len(pieces)):
            yield joined(pieces[first:last])
            first, size = last, 0


def _partition_starts(rows: TopicRows) -> list[int]:
    starts: list[int] = run_starts(rows.partitions).tolist()
    return starts


def from_offsets(rows: TopicRows, offsets: Mapping[int, int]) -> TopicRows:
    """The rows that are in these partitions, and not before their offsets."""
    firsts = np.full(max(offsets, default=0) + 2, np.iinfo(np.int64).max)
    firsts[list(offsets)] = [partition << _OFFSET_BITS | at for partition, at in offsets.items()]
    is_new = rows.addresses >= firsts.take(rows.partitions, mode="clip")
    return rows if is_new.all() else rows.take(is_new)


def from_place(rows: AnyRows, first: int) -> AnyRows:
    """Of rows in the order of their places, those that do not come before `first`."""
    if not rows.size or rows.places[0] >= first:
        return rows
    return rows.take(slice(int(rows.places.searchsorted(first)), None))
