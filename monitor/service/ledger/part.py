"""One part of one edition's ledger, in memory on the replica that owns it, and how it is opened."""

import time
from collections.abc import Callable, Iterator, Sequence

from confluent_kafka import Message
from msgspec.structs import replace

from monitor.config import Definition
from monitor.counting.ledger import Ledger
from monitor.editions.recount import added, inherited, retracted
from monitor.events.rows import joined
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import Source
from monitor.kafka.log_reader import LogReader
from monitor.service.coverage import Ends
from monitor.service.reading.pending import from_place
from monitor.state.catalog import UnreadableStateError
from monitor.state.changelog import Entry, next_entry, restore
from monitor.state.encoding import StateKey, UnreadableError
from monitor.state.plan import Edition, LiveEdition
from monitor.state.position import ORDINAL_BITS, Checkpoint, InputState, Progress, Sweep
from monitor.state.repartition import PositionedRows, Span, separated
from monitor.state.snapshot import Snapshot
from monitor.state.store import StateStore

_ROWS_AT_ONCE = 20_000  # enough to spread the cost of a pass over the waiting outcomes

_SILENCE_SECONDS = 10


class Part:
    """Receives spans of rows, counts each row once, and says what a checkpoint must store."""

    def __init__(
        self, key: StateKey, ledger: Ledger, stored: Checkpoint, live: LiveEdition | None = None
    ) -> None:
        """`live` is needed for an edition that has an origin."""
        self.key = key
        self.ledger = ledger
        self.stored = stored
        """The last checkpoint, or number 0 before the first."""
        self.repartition_id = stored.repartition_id
        self.next_offset = stored.next_offset
        self._inputs = {state.source: state for state in stored.inputs}
        self._stored_tally = ledger.tally
        self._proposal: tuple[int, Ends] | None = None
        self._live = live
        self._past_end: dict[Source, bool] = {}
        self._received: list[PositionedRows] = []
        self._retracted: list[PositionedRows] = []

    @property
    def has_news(self) -> bool:
        """Whether a checkpoint would store anything new."""
        stored = self.stored
        place = (self.repartition_id, self.next_offset)
        has_moved = place != (stored.repartition_id, stored.next_offset)
        has_changed = self.ledger.tally is not self._stored_tally or self.ledger.has_unstored
        return has_moved or has_changed or not stored.number

    @property
    def is_worth_counting(self) -> bool:
        return sum(rows.size for rows in (*self._received, *self._retracted)) >= _ROWS_AT_ONCE

    def receive(self, span: Span, rows: PositionedRows) -> None:
        """Take the rows that are new. After a gap take none: the sender will see, and go back."""
        state = _opened(self._inputs.get(span.source), span)
        if state is None or state.progress.rewinds != span.rewinds:
            return
        if not span.begin <= state.position <= span.end:
            return
        if (fresh := from_place(rows, state.position)).size:
            self._accept(fresh, state.progress)
        self._past_end[span.source] = span.is_past_end
        next_offset, next_ordinal = divmod(span.end, 1 << ORDINAL_BITS)
        seen = span.seen and span.seen.up_to(next_offset)
        self._inputs[span.source] = InputState(
            source=span.source,
            progress=replace(state.progress, next_offset=next_offset, seen=seen),
            next_ordinal=next_ordinal,
            watermark=max(state.watermark, span.watermark),
            is_idle=span.is_idle,
        )

    def count(self, sources: Sequence[Source]) -> None:
        """Put the received rows in the ledger.

        `sources` are all the input partitions, or none while a topic is missing.
        """
        if self._received:
            self.ledger.add(joined(self._received), time.time())
            self._received = []
        if self._retracted:
            self.ledger.retract(joined(self._retracted), time.time())
            self._retracted = []
        if self.ledger.is_recounting:
            # A missing topic may come back, but one that was never read has nothing to recount.
            inputs = (self._inputs[s] for s in sources or self._inputs if s in self._inputs)
            if not any(state.progress.is_recounting for state in inputs):
                self.ledger.finish_recount()
        self.ledger.advance(min((state.watermark for state in self._inputs_of(sources)), default=0))

    def advance_past_idle(self, sources: Sequence[Source], ends: Ends) -> None:
        """Expire outcomes by the watermarks of the active partitions alone.

        An idle partition may have filled since it said so. The step is therefore taken only once
        it has been read up to `ends`, which must be newer than all that was received.
        """
        inputs = self._inputs_of(sources)
        if not inputs or not all(source in ends for source in sources):
            return
        active = [state.watermark for state in inputs if not state.is_idle]
        watermark = min(active) if active else max(state.watermark for state in inputs)
        proposed, due = self._proposal = self._proposal or (watermark, ends)
        if all(i.progress.next_offset >= due.get(i.source, 0) for i in inputs if i.is_idle):
            self.ledger.advance(min(proposed, watermark))
            self._proposal = None
            # No watermark reaches `end`, since later events give no rows.
            if not active and any(self._past_end.values()):
                self.ledger.pass_end()

    def entry(self) -> Entry:
        """The changelog chunks for the next checkpoint."""
        return next_entry(self.key, self.ledger, self.stored.sweep)

    def snapshot(self, sweep: Sweep) -> Snapshot:
        """The snapshot for the next checkpoint."""
        checkpoint = Checkpoint(
            number=self.stored.number + 1,
            repartition_id=self.repartition_id,
            next_offset=self.next_offset,
            inputs=tuple(self._inputs.values()),
            sweep=sweep,
        )
        return Snapshot(self.ledger.tally, checkpoint)

    def mark_stored(self, checkpoint: Checkpoint) -> None:
        self.stored = checkpoint
        self._stored_tally = self.ledger.tally
        self.ledger.mark_stored()

    def _accept(self, rows: PositionedRows, progress: Progress) -> None:
        if self._live and (earlier := self._live.earlier):
            since, (first, end) = self._live.edition.recount_from, progress.recount
            positions = first << ORDINAL_BITS, end << ORDINAL_BITS
            rows, retractions = separated(rows, earlier, self._live.definition)
            rows, retractions = (
                added(rows, positions, since),
                retracted(retractions, positions, since),
            )
            self._retracted += [retractions] if retractions.size else []
        self._received += [rows] if rows.size else []

    def _inputs_of(self, sources: Sequence[Source]) -> list[InputState]:
        """The state of each of these partitions, or nothing until all have been heard from."""
        are_known = all(source in self._inputs for source in sources)
        return [self._inputs[source] for source in sources] if are_known else []


class PartOpener:
    """Brings a part into memory: restored, taken over from its origin, or empty."""

    def __init__(self, store: StateStore, changelog: LogReader, beat: Callable[[], None]) -> None:
        self._store, self._changelog, self._beat = store, changelog, beat

    def open(
        self, live: LiveEdition, key: StateKey, repartition: tuple[str, int], changelog_end: int
    ) -> Part:
        """Open a part. `repartition` is that topic's id, and the end of the part's partition."""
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
        inputs = snapshot.checkpoint.inputs if edition.keeps_totals else ()
        taken_over = tuple(_taken_over(edition, state) for state in inputs)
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
                _changelog_from(self._changelog, partition, start, end, self._beat),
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


def _opened(state: InputState | None, span: Span) -> InputState | None:
    """An input's state after a span's `opening`, which tells of cut or deleted offsets."""
    if (opening := span.opening) is None:
        return state
    if state is None:
        return InputState(span.source, opening)
    progress = state.progress.rewound(opening.rewinds, opening.rewound_to)
    if progress.rewinds == opening.rewinds:
        progress = progress.skipped_to(opening.next_offset)
    has_moved = progress.next_offset != state.progress.next_offset
    return replace(state, progress=progress, next_ordinal=0 if has_moved else state.next_ordinal)


def _taken_over(edition: Edition, state: InputState) -> InputState:
    progress = inherited(edition, state.source, state.progress)
    if progress.is_recounting:
        return InputState(state.source, progress)  # its watermark begins again too
    return InputState(state.source, progress, state.next_ordinal, state.watermark, state.is_idle)


def _changelog_from(
    reader: LogReader, partition: int, start: int, end: int, beat: Callable[[], None]
) -> Iterator[Message]:
    reader.start(partition, start)
    heard_at = time.monotonic()
    while not reader.has_reached({partition: end}):
        beat()
        if records := reader.read(0.02):
            yield from records
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at > _SILENCE_SECONDS:
            raise KafkaUnavailableError(f"cannot read topic {reader.topic}, partition {partition}")
