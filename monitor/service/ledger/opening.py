"""Bringing a part of a ledger into memory: restored, taken over from its origin, or empty."""

from collections.abc import Callable

from monitor.config import Definition
from monitor.counting.ledger import Ledger
from monitor.editions.recount import inherited
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.log_reader import LogReader
from monitor.service.ledger.part import Part
from monitor.service.ledger.restoring import changelog_from, restore
from monitor.state.catalog import UnreadableStateError
from monitor.state.framing import UnreadableError
from monitor.state.keys import StateKey
from monitor.state.plan import Edition, LiveEdition
from monitor.state.progress import Checkpoint, Inflow
from monitor.state.snapshot import Snapshot
from monitor.state.store import StateStore


class PartOpener:
    def __init__(self, store: StateStore, changelog: LogReader, beat: Callable[[], None]) -> None:
        self._store, self._changelog, self._beat = store, changelog, beat

    def open(
        self, live: LiveEdition, key: StateKey, repartition: tuple[str, int], changelog_end: int
    ) -> Part:
        """`repartition` is that topic's id, and where the part's partition of it ends."""
        (topic_id, end), edition, origin = repartition, live.edition, live.edition.origin
        catalog, parts = self._store.catalog, len(edition.parts)
        if snapshot := catalog.snapshots(edition).get(key.source):
            ledger = self._restored(live.definition, parts, key, snapshot, changelog_end)
            part = Part(key, ledger, snapshot.checkpoint, live)
            if part.repartition_id != topic_id or part.next_offset > end:
                part.repartition_id, part.next_offset = topic_id, 0
            return part
        if origin is None or (snapshot := catalog.snapshots(origin).get(key.source)) is None:
            return Part(
                key, Ledger(live.definition, parts=parts), Checkpoint(0, topic_id, end), live
            )

        earlier = self._restored(
            origin.definition, parts, origin.key(key.source), snapshot, changelog_end
        )
        if earlier.is_recounting:  # of a topic that was deleted before it could be read again
            earlier.finish_recount()
        ledger = Ledger.inherit(
            earlier,
            live.definition,
            recount_from=edition.recount_from,
            keep_totals=edition.keeps_totals,
            parts=parts,
        )
        inflows = snapshot.checkpoint.inflows if edition.keeps_totals else ()
        taken_over = tuple(_taken_over(edition, inflow) for inflow in inflows)
        return Part(key, ledger, Checkpoint(0, topic_id, end, taken_over), live)

    def _restored(
        self, definition: Definition, parts: int, key: StateKey, snapshot: Snapshot, end: int
    ) -> Ledger:
        partition, start = key.source.partition, snapshot.checkpoint.sweep.previous.offset
        ledger = Ledger(definition, parts=parts)
        try:
            restore(
                ledger,
                key,
                snapshot,
                changelog_from(self._changelog, partition, start, end, self._beat),
            )
        except UnreadableError as error:
            self._store.catch_up()
            if self._store.catalog.get(key) is not snapshot:
                raise KafkaUnavailableError("waiting for a ledger that has moved on") from None
            what = f"its ledger in topic {self._changelog.topic}, partition {partition}"
            remedy = (
                f"run `abmonitor state prune -c FILE --experiment {key.experiment}`, which says "
                "what would be lost before it deletes the state; the experiment is then counted "
                "again from what the input topics hold"
            )
            raise UnreadableStateError(what, error, remedy) from None
        finally:
            self._changelog.stop(partition)
        return ledger


def _taken_over(edition: Edition, inflow: Inflow) -> Inflow:
    progress = inherited(edition, inflow.source, inflow.progress)
    if progress.is_recounting:
        return Inflow(inflow.source, progress)  # its clock begins again too
    return Inflow(inflow.source, progress, inflow.next_ordinal, inflow.clock, inflow.is_idle)
