"""One part of one experiment's ledger, in memory on the replica that owns it."""

import time
from collections.abc import Sequence

from msgspec.structs import replace

from monitor.counting.ledger import Ledger
from monitor.editions.recount import added, retracted
from monitor.events.rows import joined
from monitor.kafka.cluster import Source
from monitor.service.coverage import Ends
from monitor.service.ledger.retractions import separated
from monitor.service.reading.pending import from_place
from monitor.state.keys import StateKey
from monitor.state.ledger.changelog import Entry, next_entry
from monitor.state.ledger.repartition import PositionedRows, Span
from monitor.state.plan import LiveEdition
from monitor.state.progress import ORDINAL_BITS, Checkpoint, Inflow, Progress, Sweep
from monitor.state.snapshot import Snapshot

_ROWS_AT_ONCE = 20_000  # enough to spread the cost of a pass over the waiting outcomes


class Part:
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
        self._inflows = {inflow.source: inflow for inflow in stored.inflows}
        self._stored_tally = ledger.tally
        self._proposal: tuple[int, Ends] | None = None
        self._live = live
        self._received: list[PositionedRows] = []
        self._retracted: list[PositionedRows] = []

    @property
    def has_news(self) -> bool:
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
        inflow = _opened(self._inflows.get(span.source), span)
        if inflow is None or inflow.progress.rewinds != span.rewinds:
            return
        if not span.begin <= inflow.position <= span.end:
            return
        if (fresh := from_place(rows, inflow.position)).size:
            self._accept(fresh, inflow.progress)
        next_offset, next_ordinal = divmod(span.end, 1 << ORDINAL_BITS)
        seen = span.seen and span.seen.up_to(next_offset)
        self._inflows[span.source] = Inflow(
            source=span.source,
            progress=replace(inflow.progress, next_offset=next_offset, seen=seen),
            next_ordinal=next_ordinal,
            clock=max(inflow.clock, span.clock),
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
            inflows = (self._inflows[s] for s in sources or self._inflows if s in self._inflows)
            if not any(inflow.progress.is_recounting for inflow in inflows):
                self.ledger.finish_recount()
        self.ledger.advance(min((inflow.clock for inflow in self._inflows_of(sources)), default=0))

    def advance_past_idle(self, sources: Sequence[Source], ends: Ends) -> None:
        """Expire outcomes by the clocks of the active partitions alone.

        An idle partition may have filled since it said so. The step is therefore taken only once
        it has been read up to `ends`, which must be newer than all that was received.
        """
        inflows = self._inflows_of(sources)
        if not inflows or not all(source in ends for source in sources):
            return
        active = [inflow.clock for inflow in inflows if not inflow.is_idle]
        watermark = min(active) if active else max(inflow.clock for inflow in inflows)
        proposed, due = self._proposal = self._proposal or (watermark, ends)
        if all(i.progress.next_offset >= due.get(i.source, 0) for i in inflows if i.is_idle):
            self.ledger.advance(min(proposed, watermark))
            self._proposal = None

    def entry(self) -> Entry:
        return next_entry(self.key, self.ledger, self.stored.sweep)

    def snapshot(self, sweep: Sweep) -> Snapshot:
        checkpoint = Checkpoint(
            number=self.stored.number + 1,
            repartition_id=self.repartition_id,
            next_offset=self.next_offset,
            inflows=tuple(self._inflows.values()),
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

    def _inflows_of(self, sources: Sequence[Source]) -> list[Inflow]:
        """Empty until all of them have been heard from."""
        are_known = all(source in self._inflows for source in sources)
        return [self._inflows[source] for source in sources] if are_known else []


def _opened(inflow: Inflow | None, span: Span) -> Inflow | None:
    """The inflow, once it has taken in what an opening says of offsets that are gone."""
    if (opening := span.opening) is None:
        return inflow
    if inflow is None:
        return Inflow(span.source, opening)
    progress = inflow.progress.rewound(opening.rewinds, opening.rewound_to)
    if progress.rewinds == opening.rewinds:
        progress = progress.skipped_to(opening.next_offset)
    has_moved = progress.next_offset != inflow.progress.next_offset
    return replace(inflow, progress=progress, next_ordinal=0 if has_moved else inflow.next_ordinal)
