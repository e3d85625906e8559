"""Counting the input partitions that this replica reads, whichever engine an edition needs.

There are two engines. `SumsEngine` folds each partition's rows into that partition's snapshot.
`LedgerEngine` sends them to the part of a ledger that holds their user. Both meet `Engine`, and
`Counting` feeds both from one reading of the input.
"""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from monitor.config import Config
from monitor.editions.isolation import Isolation
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import Cluster, OffsetAndEpoch, Source
from monitor.report import Cause
from monitor.service.coverage import Ends, LogEnds
from monitor.service.reading.inputs import Inputs, Lane, ReadPosition, slot_of
from monitor.service.reading.outcomes import Outcomes
from monitor.service.reading.resuming import LogExtents
from monitor.service.topics import Topics
from monitor.state.plan import LiveEdition
from monitor.state.position import Position, Progress
from monitor.state.snapshot import Subtotal

_READ_SECONDS = 0.05


class Engine(Protocol):
    """A way to count rows exactly once and to store the sums. `Worker.refresh` orders the calls."""

    @property
    def editions(self) -> Sequence[LiveEdition]:
        """The assigned editions that are not set aside."""

    @property
    def is_due(self) -> bool:
        """Whether it wants its pending rows now, without waiting for a refresh."""

    def assign(self, editions: Sequence[LiveEdition], topics: Topics) -> None:
        """Count these editions, and hold nothing of any other. No partition is open."""

    def can_open(self, live: LiveEdition) -> bool:
        """Whether it can tell yet where an edition's input must be read from."""

    def is_new(self, live: LiveEdition, source: Source) -> bool:
        """Whether an edition has no stored position to resume a partition from."""

    def stored(self, sources: Collection[Source]) -> Iterator[tuple[Source, Progress]]:
        """Every stored position that these partitions might be resumed from."""

    def open(self, extents: LogExtents) -> None:
        """Begin or resume each edition in these partitions."""

    def positions(self, source: Source) -> Iterator[tuple[str, ReadPosition]]:
        """By the edition's id, where an open partition must be read from."""

    def settle(self, lanes: Sequence[Lane]) -> Iterator[set[Source]]:
        """Take the pending rows. Yields partitions to be closed at once and opened again."""

    def subtotal(self, live: LiveEdition) -> Subtotal | None:
        """The open partitions' sums, if they may be served before they are stored."""

    def checkpoint(self, ends: Ends) -> None:
        """Store what must be stored before it is served. `ends` are the input's, just measured."""

    def queue_snapshots(self, current: Collection[Source], refresh_seconds: float) -> None:
        """Queue what may be stored after it is served. `current` are the partitions that exist."""

    def close(self, sources: Collection[Source]) -> None:
        """Stop counting these open partitions."""


class Counting:
    """Opens, reads and closes input partitions, and hands their rows to the engines."""

    def __init__(
        self,
        config: Config,
        clients: Clients,
        cluster: Cluster,
        topics: Topics,
        ends: LogEnds,
        isolation: Isolation,
        engines: Mapping[type[Position], Engine],
    ) -> None:
        """`engines` are by the kind of position that they store, in the order that they settle."""
        self.topics, self.ends = topics, ends
        self.outcomes = Outcomes(clients)
        self.inputs = Inputs(clients, self.outcomes, len(config.experiments), isolation)
        self.editions: Sequence[LiveEdition] = ()
        """As last assigned. Some may have been set aside since."""
        self._readable: Sequence[LiveEdition] = ()
        """The editions that the input is read for."""
        self._clients, self._cluster, self._isolation = clients, cluster, isolation
        self._by_kind, self._engines = engines, list(engines.values())

    @property
    def has_set_aside(self) -> bool:
        """Whether it still holds an edition that was set aside."""
        return len(self._isolation.running(self.editions)) < len(self.editions)

    @property
    def can_open_more(self) -> bool:
        """Whether an edition that had to wait can be read for now."""
        count = len(self._readable)
        return count < len(self.editions) and count < len(self._openable())

    def assign(self, config: Config, topics: Topics, editions: Sequence[LiveEdition]) -> None:
        """Close every partition, to count those of these editions that are not set aside."""
        self.editions, self.topics = self._isolation.running(editions), topics
        self._readable = self._openable()
        self.close(self.inputs.sources)
        for engine in self._engines:
            engine.assign([live for live in self.editions if self._engine(live) is engine], topics)
        self.inputs.configure(config, self._readable)
        self.ends.refresh_seconds = config.refresh_seconds

    def extents(self, sources: Collection[Source]) -> LogExtents:
        """Ask what these partitions hold now."""
        return LogExtents(self._clients, self._cluster, self.topics, sorted(sources))

    def measure_logs(self) -> Ends:
        """Ask where all input partitions end now."""
        return self.ends.measure(self._cluster, self.topics.sources)

    def prepare(self, extents: LogExtents) -> None:
        """Look up where new editions begin in these partitions, and where others resume."""
        for live in self._isolation.running(self._readable):
            with self._isolation.step(live.name, Cause.RESTORING):
                if any(self._engine(live).is_new(live, source) for source in extents.sources):
                    extents.prepare(live.definition)
        stored = [each for engine in self._engines for each in engine.stored(extents.sources)]
        extents.look_for_cuts(stored, self.inputs.later_epochs)

    def open(self, extents: LogExtents, served: Mapping[str, Mapping[Source, int]]) -> None:
        """Open prepared partitions. `served` is how far each edition is known to have been read."""
        for engine in self._engines:
            engine.open(extents)
        for source in extents.sources:
            offsets = self._aim(source, extents.seen(source))
            offsets += [own.get(source, 0) for own in served.values()]
            self.outcomes.first_unseen[slot_of(source)] = min(
                max(offsets, default=0), extents.unchanged_until(source)
            )

    def close(self, sources: Iterable[Source]) -> None:
        """Stop reading these partitions, and forget their pending rows."""
        closing = [source for source in sources if source in self.inputs.sources]
        for engine in self._engines:
            engine.close(closing)
        for source in closing:
            self.inputs.close(source)

    def read(self) -> None:
        """Take one batch, unless too much is already waiting for Kafka."""
        if self.inputs.is_full:
            time.sleep(_READ_SECONDS)
        else:
            self.close(self.inputs.read(_READ_SECONDS))

    def update_topics(self) -> None:
        """Learn the topics as they are now, and drop what was read from one since replaced."""
        self.topics.update()
        self.close(set(self.inputs.sources) - set(self.topics.sources))

    def settle(self) -> None:
        """Count all pending rows, and then share the editions out between the lanes anew."""
        self._confirm_pending()
        self._settle_all()

    def settle_if_due(self) -> None:
        """Between refreshes: count all if memory is short, or else serve the engines that ask."""
        if self.inputs.is_full:
            self.settle()
        elif due := [engine for engine in self._engines if engine.is_due]:
            self._confirm_pending()
            self._settle(due)
            if self.inputs.lanes[0].held:
                self._settle_all()  # so that a ledger that must wait holds up no other edition

    def checkpoint(self, ends: Ends) -> None:
        for engine in self._engines:
            engine.checkpoint(ends)

    def queue_snapshots(self, refresh_seconds: float) -> None:
        for engine in self._engines:
            engine.queue_snapshots(set(self.topics.sources), refresh_seconds)

    def _engine(self, live: LiveEdition) -> Engine:
        return self._by_kind[live.edition.position_kind]

    def _openable(self) -> list[LiveEdition]:
        return [live for live in self.editions if self._engine(live).can_open(live)]

    def _confirm_pending(self) -> None:
        """Rows count only once their topic is known to be the same and their rejects are stored."""
        self.update_topics()
        self.outcomes.flush()

    def _settle_all(self) -> None:
        self._settle(self._engines)
        for source in list(self.inputs.sources):
            self._aim(source)

    def _settle(self, engines: Iterable[Engine]) -> None:
        for engine in engines:
            for misplaced in engine.settle(self.inputs.lanes):
                self.close(misplaced)

    def _aim(self, source: Source, seen: OffsetAndEpoch | None = None) -> list[int]:
        """Have a partition read from each edition's position. Returns how far each has counted."""
        positions = dict(each for engine in self._engines for each in engine.positions(source))
        self.inputs.assign(source, positions, seen)
        return [max(at.next_offset, at.recount_end) for at in positions.values()]
