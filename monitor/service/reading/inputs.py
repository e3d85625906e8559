"""The input partitions that this replica reads, from records to pending rows.

The lead lane serves the editions that are furthest on. Those that are far behind, as in a backfill,
get a second lane, so that they hold up no other.
"""

import logging
import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from confluent_kafka import Consumer

from monitor.config import Config
from monitor.events.outcomes import RegistryUnavailableError
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.input_reader import Chunk, InputReader
from monitor.kafka.throttle import ThrottledLog
from monitor.report import Cause
from monitor.service.reading.decoding import Decoded, Decoding
from monitor.service.reading.lane import Lane, slot_of, trailing
from monitor.service.reading.outcomes import Outcomes
from monitor.service.reading.pending import TopicRows, addresses
from monitor.state.isolation import Isolation, is_shared
from monitor.state.plan import LiveEdition

log = logging.getLogger(__name__)

_MAX_PENDING_ROWS = 200_000
_REGISTRY_RETRY_SECONDS = 2
_LEAD_BATCHES_PER_TURN = 4
_FULL_BATCH_RECORDS = 4000


class Standing(NamedTuple):
    """Where an edition stands in a partition."""

    next_offset: int
    recount_end: int
    is_held: bool = False
    """It must wait for slower partitions."""

    @property
    def is_recounting(self) -> bool:
        return self.next_offset < self.recount_end


class Inputs:
    def __init__(
        self, clients: Clients, outcomes: Outcomes, experiments: int, isolation: Isolation
    ) -> None:
        self.lanes = [Lane(InputReader(clients, experiments))]
        self.registry_problem: str | None = None
        self.later_epochs: dict[Source, int] = {}
        """Of the records for which partitions had to be opened again."""
        self._clients, self._outcomes, self._isolation = clients, outcomes, isolation
        self._config: Config | None = None
        self._editions: Sequence[LiveEdition] = ()
        self._standings: dict[Source, Mapping[str, Standing]] = {}
        self._groups: dict[Lane, tuple[list[LiveEdition], set[str]]] = {}
        """The editions that each lane decodes for, and the ids of those that it recounts."""
        self._decodings: dict[Lane, dict[str, Decoding]] = {}
        """By topic."""
        self._is_regrouped = False
        self._waiting_until: dict[str, float] = {}
        self._log = ThrottledLog(log)

    @property
    def consumers(self) -> list[Consumer]:
        return [lane.reader.consumer for lane in self.lanes]

    @property
    def sources(self) -> Collection[Source]:
        """The open partitions."""
        return self._standings.keys()

    @property
    def lead_offsets(self) -> dict[Source, int]:
        return {source: cursor.position for source, cursor in self.lanes[0].cursors.items()}

    @property
    def is_full(self) -> bool:
        rows = sum(lane.pending.size for lane in self.lanes)
        return rows >= _MAX_PENDING_ROWS or self._outcomes.is_full

    def configure(self, config: Config, editions: Sequence[LiveEdition]) -> None:
        """For while no partition is open."""
        self._config, self._editions, self._groups = config, editions, {}
        self._waiting_until, self.registry_problem = {}, None

    def assign(
        self, source: Source, standings: Mapping[str, Standing], seen: OffsetAndEpoch | None = None
    ) -> None:
        """Open a partition whose log was `seen` so, or share its editions out anew."""
        if lead := self.lanes[0].cursors.get(source):
            seen = lead.seen
        positions = {edition: standing.next_offset for edition, standing in standings.items()}
        free = {edition: at for edition, at in positions.items() if not standings[edition].is_held}
        leading = free.keys() - trailing(free) or positions.keys()
        if len(self.lanes) == 1 and leading != positions.keys():
            self.lanes.append(Lane(InputReader(self._clients, 1)))
        for lane, editions in zip(self.lanes, (leading, positions.keys() - leading), strict=False):
            cursor = lane.cursors.get(source)
            if editions != (cursor.editions if cursor else set()):
                lane.aim(source, {edition: positions[edition] for edition in editions}, seen)
                lane.held |= {source for edition in editions if standings[edition].is_held}
        self._standings[source], self._is_regrouped = standings, True

    def close(self, source: Source) -> None:
        """Forget all that was read from a partition and not yet counted."""
        self._standings.pop(source, None)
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
        self._is_regrouped = False
        for lane in self.lanes:
            served, recounting = set[str](), set[str]()
            for source, cursor in lane.cursors.items():
                standings = self._standings[source]
                served |= cursor.editions
                recounting |= {each for each in cursor.editions if standings[each].is_recounting}
            lane.editions = served
            if lane is self.lanes[0]:
                # It reads each record first, and so judges it for every edition.
                served = {live.id for live in self._editions}
            running = self._isolation.running(self._editions)
            group = [live for live in running if live.id in served], recounting
            if self._groups.get(lane) != group:
                self._groups[lane], self._decodings[lane] = group, {}

    def _decoded(self, lane: Lane, chunk: Chunk) -> tuple[Decoding, Decoded] | None:
        """Sets aside the experiments that cannot read the chunk. None if that leaves none."""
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
        """Returns the number of records."""
        reading = lane.reader.read(timeout)
        for chunk in reading.chunks:
            # A new leader may have cut the log, which opening it again will show.
            self.later_epochs |= (later := lane.later_epochs(chunk))
            failed.update(later)
            self._accept(lane, chunk)
        lane.pass_ends(reading.ends)
        if reading.failed:
            failed.update(source for source in lane.cursors if slot_of(source) in reading.failed)
        return sum(len(chunk.messages) for chunk in reading.chunks)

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

    def _wait_for_registry(self, lane: Lane, topic: str, problem: str) -> None:
        """The cursors stay where they are, so the same records are fetched again."""
        self.registry_problem = problem
        self._log.warning("registry", "Topic %s waits: %s", topic, problem)
        self._waiting_until[topic] = time.monotonic() + _REGISTRY_RETRY_SECONDS
        for slot in [slot for slot in lane.reader.fetching if slot[0] == topic]:
            lane.reader.stop(slot)
