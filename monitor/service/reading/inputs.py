"""The input partitions that this replica reads, from records to pending rows.

A lane is one consumer's pass over the partitions. The lead lane serves the editions that are
furthest on. Those that are far behind, as in a backfill, get a second lane, so that they hold up no
other.
"""

import logging
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from confluent_kafka import Consumer

from monitor.config import Config
from monitor.editions.isolation import Isolation, is_shared
from monitor.events.outcomes import RegistryUnavailableError
from monitor.events.values import NO_TIME
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.input_reader import Chunk, InputReader
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.report import Cause
from monitor.service.reading.decoding import Decoded, Decoding
from monitor.service.reading.outcomes import Outcomes
from monitor.service.reading.pending import PendingRows, TopicRows, addresses
from monitor.state.plan import LiveEdition

log = logging.getLogger(__name__)

_MAX_PENDING_ROWS = 200_000
_REGISTRY_RETRY_SECONDS = 2
_LEAD_BATCHES_PER_TURN = 4
_FULL_BATCH_RECORDS = 4000
_LATEST_EVENTS = 9

NEAR_RECORDS = 20_000
"""Editions this close to each other share a pass. It is more than a batch."""


class ReadPosition(NamedTuple):
    """Where an edition needs a partition to be read from."""

    next_offset: int
    recount_end: int
    is_held: bool = False
    """It must wait for slower partitions."""

    @property
    def is_recounting(self) -> bool:
        return self.next_offset < self.recount_end


@dataclass(slots=True)
class Cursor:
    """The offsets of a partition that have been read, and the ids of the editions they are for."""

    start: int
    position: int
    editions: frozenset[str]
    seen: OffsetAndEpoch | None
    """How far the log is known to reach under the leader that it was opened with."""
    event_time: int = NO_TIME
    """That of its latest events, whichever experiment they count in. See `Lane.note_times`."""

    @property
    def seen_so_far(self) -> OffsetAndEpoch | None:
        """The offset and leader epoch to store with the rows that have been read."""
        return self.seen and self.seen.up_to(self.position)


class Lane:
    """One consumer, with its cursor in each partition and the rows that it has read."""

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
        """Stop fetching the `paused` partitions, and resume the others at their cursors."""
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
        """Move the cursors past a chunk's records."""
        for partition, reached in chunk.reached.items():
            cursor = self._by_slot[chunk.topic, partition]
            cursor.position = reached.offset
            if cursor.seen and reached.offset > cursor.seen.offset:
                cursor.seen = OffsetAndEpoch(reached.offset, cursor.seen.epoch)

    def note_times(self, chunk: Chunk, decoded: Decoded) -> None:
        """Note each partition's event time: a median, so that one wrong time does not move it."""
        times, partitions = (
            decoded.extraction.columns.times,
            chunk.partitions[decoded.batch.records],
        )
        for partition in chunk.reached:
            if latest := times[partitions == partition][-_LATEST_EVENTS:].tolist():
                self._by_slot[chunk.topic, partition].event_time = median_low(latest)

    def pass_ends(self, ends: Mapping[Slot, int]) -> None:
        """Move the cursors to where their partitions were seen to end."""
        for slot, end in ends.items():
            if slot in self.reader.fetching:
                self._by_slot[slot].position = max(self._by_slot[slot].position, end)


class Inputs:
    """Reads and decodes the open partitions in one or two lanes."""

    def __init__(
        self, clients: Clients, outcomes: Outcomes, experiments: int, isolation: Isolation
    ) -> None:
        self.lanes = [Lane(InputReader(clients, experiments))]
        self.registry_problem: str | None = None
        self.later_epochs: dict[Source, int] = {}
        """The leader epochs of the records that caused partitions to be opened again."""
        self._clients, self._outcomes, self._isolation = clients, outcomes, isolation
        self._config: Config | None = None
        self._editions: Sequence[LiveEdition] = ()
        self._progress: dict[Source, Mapping[str, ReadPosition]] = {}
        self._groups: dict[Lane, tuple[list[LiveEdition], set[str]]] = {}
        """The editions that each lane decodes for, and the ids of those that it recounts."""
        self._decodings: dict[Lane, dict[str, Decoding]] = {}
        """By topic."""
        self._is_regrouped = self._needs_times = False
        self._waiting_until: dict[str, float] = {}
        self._log = ThrottledLog(log)

    @property
    def consumers(self) -> list[Consumer]:
        return [lane.reader.consumer for lane in self.lanes]

    @property
    def sources(self) -> Collection[Source]:
        """The open partitions."""
        return self._progress.keys()

    @property
    def lead_offsets(self) -> dict[Source, int]:
        """How far the lead lane has read each partition."""
        return {source: cursor.position for source, cursor in self.lanes[0].cursors.items()}

    @property
    def is_full(self) -> bool:
        """Whether so much is pending that reading must wait."""
        rows = sum(lane.pending.size for lane in self.lanes)
        return rows >= _MAX_PENDING_ROWS or self._outcomes.is_full

    def configure(self, config: Config, editions: Sequence[LiveEdition]) -> None:
        """Read for these editions from now on. No partition may be open."""
        self._config, self._editions, self._groups = config, editions, {}
        self._waiting_until, self.registry_problem = {}, None
        # Only events from after `end` can show that the last windows have closed.
        definitions = (live.definition for live in editions)
        self._needs_times = any(each.settings.end and each.windows for each in definitions)

    def assign(
        self,
        source: Source,
        progress: Mapping[str, ReadPosition],
        seen: OffsetAndEpoch | None = None,
    ) -> None:
        """Open a partition, or share its editions out between the lanes anew.

        `seen` is the log's end and leader epoch, for a partition that is being opened.
        """
        if lead := self.lanes[0].cursors.get(source):
            seen = lead.seen
        positions = {edition: at.next_offset for edition, at in progress.items()}
        free = {edition: at for edition, at in positions.items() if not progress[edition].is_held}
        leading = free.keys() - trailing(free) or positions.keys()
        if len(self.lanes) == 1 and leading != positions.keys():
            self.lanes.append(Lane(InputReader(self._clients, 1)))
        for lane, editions in zip(self.lanes, (leading, positions.keys() - leading), strict=False):
            cursor = lane.cursors.get(source)
            if editions != (cursor.editions if cursor else set()):
                lane.aim(source, {edition: positions[edition] for edition in editions}, seen)
                lane.held |= {source for edition in editions if progress[edition].is_held}
        self._progress[source], self._is_regrouped = progress, True

    def close(self, source: Source) -> None:
        """Forget all that was read from a partition and not yet counted."""
        self._progress.pop(source, None)
        for lane in self.lanes:
            lane.aim(source, {})

    def read(self, timeout: float) -> set[Source]:
        """Take a batch in each lane. Returns the partitions that must be opened again."""
        if self._is_regrouped:
            self._regroup()
        for lane in self.lanes:
            lane.fetch_all_but(self._paused(lane))
        lead, behind = self.lanes[0], self.lanes[-1]
        failed: set[Source] = set()
        if behind is lead or not behind.reader.fetching:
            self._read(lead, timeout, failed)
            return failed
        # Fresh records go first, but never so far as to starve a backfill.
        for _ in range(_LEAD_BATCHES_PER_TURN):
            if self._read(lead, 0, failed) < _FULL_BATCH_RECORDS or failed:
                break
        self._read(behind, timeout, failed)
        return failed

    def _paused(self, lane: Lane) -> set[Source]:
        now, lead, paused = time.monotonic(), self.lanes[0], set()
        for source, cursor in lane.cursors.items():
            if (
                source in lane.held
                or now < self._waiting_until.get(source.topic, 0)
                or (lane is not lead and cursor.position >= lead.cursors[source].position)
            ):
                paused.add(source)
        return paused

    def _regroup(self) -> None:
        """Work out which editions each lane decodes for."""
        self._is_regrouped = False
        for lane in self.lanes:
            served, recounting = set[str](), set[str]()
            for source, cursor in lane.cursors.items():
                progress = self._progress[source]
                served |= cursor.editions
                recounting |= {each for each in cursor.editions if progress[each].is_recounting}
            lane.editions = served
            if lane is self.lanes[0]:
                # It reads each record first, and so judges it for every edition.
                served = {live.id for live in self._editions}
            running = self._isolation.running(self._editions)
            group = [live for live in running if live.id in served], recounting
            if self._groups.get(lane) != group:
                self._groups[lane], self._decodings[lane] = group, {}

    def _decoded(self, lane: Lane, chunk: Chunk) -> tuple[Decoding, Decoded] | None:
        """Decode a chunk, and set aside the experiments that cannot. None if that leaves none."""
        (editions, recounting), kept = self._groups[lane], self._decodings[lane]

        def decoding(editions: Sequence[LiveEdition]) -> Decoding:
            assert self._config is not None
            earlier = [live for live in editions if live.id in recounting]
            return Decoding(self._config, chunk.topic, editions, earlier)

        for is_last_try in (False, True):
            try:
                if chunk.topic not in kept:
                    kept[chunk.topic] = decoding(self._isolation.running(editions))
                return kept[chunk.topic], kept[chunk.topic].decode(chunk)
            except Exception as error:
                if is_shared(error):
                    raise
                kept.pop(chunk.topic, None)
                for live in self._isolation.running(editions):
                    with self._isolation.step(live.name, Cause.SELECTING):
                        if is_last_try:  # they fail only together
                            raise
                        decoding([live]).decode(chunk)
        return None

    def _read(self, lane: Lane, timeout: float, failed: set[Source]) -> int:
        """Take one batch in a lane, and return the number of its records."""
        fetch = lane.reader.read(timeout)
        for chunk in fetch.chunks:
            # A new leader may have cut the log, which opening it again will show.
            self.later_epochs |= (later := lane.later_epochs(chunk))
            failed.update(later)
            self._accept(lane, chunk)
        lane.pass_ends(fetch.ends)
        if fetch.failed:
            failed.update(source for source in lane.cursors if slot_of(source) in fetch.failed)
        return sum(len(chunk.messages) for chunk in fetch.chunks)

    def _accept(self, lane: Lane, chunk: Chunk) -> None:
        try:
            outcome = self._decoded(lane, chunk)
        except RegistryUnavailableError as error:
            self._wait_for_registry(lane, chunk.topic, str(error))
            return
        if outcome is None:
            return
        decoding, decoded = outcome
        if self._waiting_until.pop(chunk.topic, None) and not self._waiting_until:
            self.registry_problem = None
        self._outcomes.add(chunk, decoding.extractor, decoded, is_lead=lane is self.lanes[0])
        of_records = addresses(chunk.partitions, chunk.offsets)
        for stream, rows in decoded.rows:
            if stream.edition in lane.editions:
                lane.pending.add(stream, rows.placed(TopicRows, of_records[rows.records]))
        lane.pass_chunk(chunk)
        if self._needs_times:
            lane.note_times(chunk, decoded)

    def _wait_for_registry(self, lane: Lane, topic: str, problem: str) -> None:
        """Pause a topic. Its cursors stay, so the same records are fetched again."""
        self.registry_problem = problem
        self._log.warning("registry", "Topic %s waits: %s", topic, problem)
        self._waiting_until[topic] = time.monotonic() + _REGISTRY_RETRY_SECONDS
        for slot in [slot for slot in lane.reader.fetching if slot[0] == topic]:
            lane.reader.stop(slot)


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
