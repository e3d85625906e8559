"""One consumer's pass over the input partitions, on behalf of the editions that are near it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.input_reader import Chunk, InputReader
from monitor.kafka.membership import Slot
from monitor.service.reading.pending import PendingRows

NEAR_RECORDS = 20_000
"""Editions this close to each other share a pass. It is more than a batch."""


@dataclass(slots=True)
class Cursor:
    """The offsets of a partition that have been read, and the ids of the editions they are for."""

    start: int
    position: int
    editions: frozenset[str]
    seen: OffsetAndEpoch | None
    """How far the log is known to reach under the leader that it was opened with."""

    @property
    def seen_so_far(self) -> OffsetAndEpoch | None:
        return self.seen and self.seen.up_to(self.position)


class Lane:
    def __init__(self, reader: InputReader) -> None:
        self.reader = reader
        self.cursors: dict[Source, Cursor] = {}
        self.editions: Collection[str] = ()
        """The ids of those that it reads any partition for."""
        self.held: set[Source] = set()
        """Partitions that must wait for slower ones."""
        self.pending = PendingRows()
        self._by_slot: dict[Slot, Cursor] = {}

    def aim(
        self, source: Source, positions: Mapping[str, int], seen: OffsetAndEpoch | None = None
    ) -> None:
        """Read a partition for these editions, from the one that is furthest behind.

        All that was read from it and not yet counted is forgotten.
        """
        if self.cursors.pop(source, None):
            del self._by_slot[slot_of(source)]
            self.reader.stop(slot_of(source))
            self.pending.discard(source)
            self.held.discard(source)
        if positions:
            start = min(positions.values())
            cursor = Cursor(start, start, frozenset(positions), seen)
            self.cursors[source] = self._by_slot[slot_of(source)] = cursor

    def fetch_all_but(self, paused: Collection[Source]) -> None:
        resumed = {}
        for source, cursor in self.cursors.items():
            if source in paused:
                self.reader.stop(slot_of(source))
            elif slot_of(source) not in self.reader.fetching:
                resumed[slot_of(source)] = cursor.position
        self.reader.start(resumed)

    def later_epochs(self, chunk: Chunk) -> dict[Source, int]:
        """The partitions with records from a leader that came after they were opened."""
        return {
            source: reached.epoch
            for source, cursor in self.cursors.items()
            if source.topic == chunk.topic
            and (reached := chunk.reached.get(source.partition))
            and cursor.seen
            and reached.epoch > cursor.seen.epoch
        }

    def pass_chunk(self, chunk: Chunk) -> None:
        for partition, reached in chunk.reached.items():
            cursor = self._by_slot[chunk.topic, partition]
            cursor.position = reached.offset
            if cursor.seen and reached.offset > cursor.seen.offset:
                cursor.seen = OffsetAndEpoch(reached.offset, cursor.seen.epoch)

    def pass_ends(self, ends: Mapping[Slot, int]) -> None:
        for slot, end in ends.items():
            if slot in self.reader.fetching:
                self._by_slot[slot].position = max(self._by_slot[slot].position, end)


def trailing(positions: Mapping[str, int]) -> set[str]:
    """The editions that are so far behind the others in a partition as to need their own pass.

    The cut is where the distance from the foremost grows by the largest factor.

    >>> sorted(trailing({"a": 10**9, "b": 10**9 - 50_000, "c": 10**8, "d": 0}))
    ['c', 'd']
    """
    foremost = max(positions.values(), default=0)
    distances = sorted({foremost - position + NEAR_RECORDS for position in positions.values()})
    factor, cut = max(((b / a, b) for a, b in pairwise(distances)), default=(0, 0))
    if factor <= 2:
        return set()
    return {edition for edition, at in positions.items() if foremost - at + NEAR_RECORDS >= cut}


def slot_of(source: Source) -> Slot:
    return source.topic, source.partition
