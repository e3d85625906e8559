"""Counting the partitions that this replica reads, for the editions that it runs."""

import time
from collections.abc import Iterable, Mapping, Sequence

from monitor.config import Config
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.report import Cause
from monitor.service.ledger.forwarding import Forwarder
from monitor.service.reading.inputs import Inputs
from monitor.service.reading.lane import slot_of
from monitor.service.reading.outcomes import Outcomes
from monitor.service.reading.resuming import LogExtents
from monitor.service.sums.folding import PartitionSums
from monitor.state.plan import LiveEdition
from monitor.state.store import StateStore

_READ_SECONDS = 0.05
_FORWARD_SECONDS = 0.25


class Counting:
    def __init__(
        self,
        inputs: Inputs,
        outcomes: Outcomes,
        sums: PartitionSums,
        forwarder: Forwarder,
        store: StateStore,
    ) -> None:
        self.editions: Sequence[LiveEdition] = ()
        self._inputs, self._outcomes, self._store = inputs, outcomes, store
        self._sums, self._forwarder = sums, forwarder
        self._forward_at = 0.0

    @property
    def is_forwarding_due(self) -> bool:
        return bool(self._forwarder.editions) and time.monotonic() >= self._forward_at

    def configure(self, config: Config, editions: Sequence[LiveEdition]) -> None:
        """Close every partition, to open them again for these editions."""
        self.close(self._inputs.sources)
        self._sums.update_snapshots()
        self.editions = editions
        self._sums.editions = [live for live in editions if not live.edition.parts]
        self._forwarder.editions = [live for live in editions if live.edition.parts]
        self._inputs.configure(config, editions)

    def prepare(self, extents: LogExtents) -> None:
        """Look up where new editions begin in these partitions, and where others resume."""
        for sink in (self._sums, self._forwarder):
            for live in sink.editions:
                with self._store.catalog.isolation.step(live.name, Cause.RESTORING):
                    if any(sink.is_new(live, source) for source in extents.sources):
                        extents.prepare(live.definition)
        stored = [*self._sums.stored(extents.sources), *self._forwarder.stored(extents.sources)]
        extents.look_for_cuts(stored, self._inputs.later_epochs)

    def open(self, extents: LogExtents, served: Mapping[str, Mapping[Source, int]]) -> None:
        """`served` is how far each edition is known to have been read."""
        self._sums.open(extents)
        for source in extents.sources:
            self._forwarder.open(source, extents)
            offsets = self._assign(source, extents.seen(source))
            offsets += [own.get(source, 0) for own in served.values()]
            self._outcomes.first_unseen[slot_of(source)] = min(
                max(offsets, default=0), extents.unchanged_until(source)
            )

    def close(self, sources: Iterable[Source]) -> None:
        """A snapshot is right whoever writes it, so a partition's next owner gets what is here."""
        closing = [source for source in sources if source in self._inputs.sources]
        self._store.publish(self._sums.close(closing))
        for source in closing:
            self._inputs.close(source)
            self._forwarder.close(source)

    def read(self) -> None:
        """Take one batch, unless too much is already waiting for Kafka."""
        if self._inputs.is_full:
            time.sleep(_READ_SECONDS)
        else:
            self.close(self._inputs.read(_READ_SECONDS))

    def forward(self) -> None:
        """Send the ledgers' pending rows on."""
        self._forward()
        if self._inputs.lanes[0].held:
            self.settle()  # so that a ledger that must wait holds up no other edition

    def settle(self) -> None:
        """Count all pending rows, and then share the editions out between the lanes anew."""
        for lane in self._inputs.lanes:
            self.close(self._sums.settle(lane))
        self._forward()
        for source in list(self._inputs.sources):
            self._assign(source)

    def _forward(self) -> None:
        self.close(self._forwarder.settle(self._inputs.lanes))
        self._forward_at = time.monotonic() + _FORWARD_SECONDS

    def _assign(self, source: Source, seen: OffsetAndEpoch | None = None) -> list[int]:
        standings = dict([*self._sums.standings(source), *self._forwarder.standings(source)])
        self._inputs.assign(source, standings, seen)
        return [max(standing.next_offset, standing.recount_end) for standing in standings.values()]
