"""An edition's rows that count already, but are not yet in their partitions' snapshots.

With many experiments and partitions, each snapshot gets a handful of rows at a refresh, and the
cost is that of touching it. So a refresh folds an edition's rows once, into its subtotal, and they
are sorted into the snapshots only now and then.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

from msgspec import structs

from monitor.counting.sums import (
    Tally,
    empty_tally,
    merged,
    projected,
    seeded,
    subtracted,
    with_rows,
)
from monitor.editions.recount import added, retracted
from monitor.events.rows import joined
from monitor.kafka.cluster import Source
from monitor.service.reading.lane import Cursor
from monitor.service.reading.pending import (
    PartitionRows,
    PendingRows,
    Stream,
    TopicRows,
    from_offsets,
)
from monitor.state.plan import LiveEdition
from monitor.state.progress import Progress
from monitor.state.snapshot import Snapshot, Subtotal

_ROWS_PER_SNAPSHOT = 400  # enough to outweigh the cost of touching it


class Backlog:
    def __init__(self, live: LiveEdition, snapshots: Mapping[Source, Snapshot]) -> None:
        """`snapshots` are those of the open partitions."""
        self.snapshots = snapshots
        self.progress = {source: snapshot.progress for source, snapshot in snapshots.items()}
        self._live = live
        self._rows = PendingRows()
        self._unfolded: list[TopicRows] = []
        self._tally: Tally | None = None
        self._is_recounting = any(progress.is_recounting for progress in self.progress.values())

    @property
    def is_due(self) -> bool:
        """Whether it must be `sorted_in` now. A recount is not folded into the subtotal."""
        return self._is_recounting or self._rows.size >= _ROWS_PER_SNAPSHOT * len(self.snapshots)

    def add(self, pending: PendingRows, cursors: Mapping[Source, Cursor]) -> None:
        """Take the edition's pending rows of these partitions, as far as they are new."""
        live, offsets = self._live, dict[str, dict[int, int]]()
        for source, cursor in cursors.items():
            progress = self.progress[source]
            if progress.next_offset < cursor.position:
                offsets.setdefault(source.topic, {})[source.partition] = progress.next_offset
                self.progress[source] = structs.replace(
                    progress, next_offset=cursor.position, seen=cursor.seen_so_far
                )
        for topic in live.definition.config.require_kafka().topics:
            for stream in (Stream(live.id, topic), Stream(live.id, topic, is_retracted=True)):
                for rows in pending.take_blocks(stream):
                    if (rows := from_offsets(rows, offsets.get(topic, {}))).size:
                        self._rows.add(stream, rows := seeded(rows, live.definition.salt))
                        self._unfolded += [] if stream.is_retracted else [rows]

    def subtotal(self) -> Subtotal:
        definition = self._live.definition
        if self._tally is None:
            tallies = [self.snapshots[source].tally for source in sorted(self.snapshots)]
            self._tally = merged(tallies or [empty_tally(definition)])
        if self._unfolded:
            self._tally = with_rows(definition, self._tally, joined(self._unfolded), time.time())
            self._unfolded = []
        return Subtotal(self._tally, dict(self.progress))

    def sorted_in(self, total: Subtotal | None) -> Iterator[tuple[Source, Snapshot]]:
        """The snapshots that have moved. `total` is that of all partitions, as last known."""
        live, topics = self._live, {source.topic for source in self.snapshots}
        new = {topic: self._rows.take(Stream(live.id, topic)) for topic in topics}
        old = {
            topic: self._rows.take(Stream(live.id, topic, is_retracted=True)) for topic in topics
        }
        for source, snapshot in self.snapshots.items():
            if (progress := self.progress[source]) is not snapshot.position:
                pieces = (by[source.topic].get(source.partition, []) for by in (new, old))
                yield (
                    source,
                    Snapshot(
                        _trimmed(_counted(live, snapshot.tally, progress, *pieces), total), progress
                    ),
                )


def _counted(
    live: LiveEdition,
    tally: Tally,
    progress: Progress,
    new: list[PartitionRows],
    old: list[PartitionRows],
) -> Tally:
    """With the new rows added, and the origin's reading of the same records taken back."""
    definition, since, now = live.definition, live.edition.recount_from, time.time()
    if new and (definition.segments or definition.histograms):
        new = [joined(new)]  # each fold copies these large tallies
    for rows in (added(piece, progress.recount, since) for piece in new):
        tally = with_rows(definition, tally, rows, now) if rows.size else tally
    if old and (earlier := live.earlier):
        rows = retracted(joined(old), progress.recount, since)
        if rows.size:
            taken = with_rows(earlier, empty_tally(earlier), rows, now)
            tally = subtracted(tally, projected(taken, earlier, definition))
    return tally


def _trimmed(tally: Tally, total: Subtotal | None) -> Tally:
    """Users above the merged ceiling can never matter. They go once they are a fair part."""
    whole = total.tally.samples if total else {}
    smaller = {
        label: sample.below(whole[label].ceiling)
        for label, sample in tally.samples.items()
        if label in whole and whole[label].ceiling < 0.8 * sample.ceiling
    }
    return replace(tally, samples={**tally.samples, **smaller}) if smaller else tally
