"""Rows that have been read and not yet counted."""

from collections import defaultdict

import numpy as np

from monitor.arrays import Ints
from monitor.events.rows import Rows, joined
from monitor.kafka.cluster import Source

# While they wait here, rows' `records` are addresses: partition << _OFFSET_BITS | offset.
_OFFSET_BITS = 47
_OFFSET_MASK = (1 << _OFFSET_BITS) - 1


def addresses(partitions: Ints, offsets: Ints) -> Ints:
    return partitions << _OFFSET_BITS | offsets


class PendingRows:
    def __init__(self) -> None:
        self.size = 0
        self._parts: dict[tuple[str, str], list[Rows]] = defaultdict(list)

    def add(self, experiment: str, topic: str, rows: Rows) -> None:
        self._parts[experiment, topic].append(rows)
        self.size += rows.size

    def discard(self, source: Source) -> None:
        for (_, topic), parts in self._parts.items():
            if topic == source.topic:
                rows = joined(parts)
                parts[:] = [rows.take(rows.records >> _OFFSET_BITS != source.partition)]
                self.size -= rows.size - parts[0].size

    def take(self, experiment: str, topic: str) -> dict[int, Rows]:
        """By partition, in the log's order, with offsets as their `records`."""
        parts = self._parts.pop((experiment, topic), None)
        if not parts or not (rows := joined(parts)).size:
            return {}
        self.size -= rows.size
        rows = rows.take(rows.records.argsort(kind="stable"))
        partitions = rows.records >> _OFFSET_BITS
        rows = rows._replace(records=rows.records & _OFFSET_MASK)
        starts = [0, *(np.flatnonzero(partitions[1:] != partitions[:-1]) + 1).tolist()]
        return {
            partitions.item(start): rows.take(slice(start, end))
            for start, end in zip(starts, [*starts[1:], rows.size], strict=True)
        }


def from_record(rows: Rows, first: int) -> Rows:
    """Those of rows in order that do not come before `first`."""
    if not rows.size or rows.records[0] >= first:
        return rows
    return rows.take(slice(int(rows.records.searchsorted(first)), None))
