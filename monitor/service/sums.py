"""The engine for editions without a ledger: each partition's rows go into its own snapshot."""

import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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
from monitor.editions.isolation import Isolation
from monitor.editions.recount import added, inherited, is_outrun, marked_if_pruned, retracted
from monitor.events.rows import joined
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.report import Cause
from monitor.service.coverage import Ends
from monitor.service.reading.inputs import Cursor, Lane, ReadPosition
from monitor.service.reading.pending import (
    PartitionRows,
    PendingRows,
    Stream,
    TopicRows,
    from_offsets,
)
from monitor.service.reading.resuming import LogExtents
from monitor.service.sketches import Sketches
from monitor.service.topics import Topics
from monitor.state.encoding import StateKey
from monitor.state.plan import LiveEdition
from monitor.state.position import Progress
from monitor.state.snapshot import Snapshot, Subtotal
from monitor.state.store import StateStore

_ROWS_PER_SNAPSHOT = 400  # enough to outweigh the cost of touching it

_REFRESHES_PER_SNAPSHOT = 10
_LONGEST_SNAPSHOT_SECONDS = 30
_SNAPSHOTS_PER_QUIET_SECOND = 5


class Backlog:
    """An edition's rows that are in its subtotal, but not yet in their partitions' snapshots.

    With many experiments and partitions, each snapshot gets a handful of rows at a refresh, and the
    cost is that of touching it. So a refresh folds the rows once, into the subtotal, and they are
    sorted into the snapshots only now and then.
    """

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
        """Whether to update the snapshots now. A recount is never folded into the subtotal."""
        return self._is_recounting or self._rows.size >= _ROWS_PER_SNAPSHOT * len(self.snapshots)

    def add(
        self, pending: PendingRows, cursors: Mapping[Source, Cursor], sketches: Sketches
    ) -> None:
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
                        if not stream.is_retracted:
                            self._unfolded.append(rows)
                            sketches.add(live, rows)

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
        """Yield the snapshots that have moved, with their rows added.

        `total` is the edition's total over all partitions, as last known.
        """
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


class SumsEngine:
    """Counts the editions that need no ledger. It is an `Engine`; see there for each method."""

    is_due = False

    def __init__(
        self,
        store: StateStore,
        isolation: Isolation,
        totals: Mapping[str, Subtotal],
        sketches: Sketches,
    ) -> None:
        """`totals` are each edition's sums over all partitions, as last worked out."""
        self._editions: Sequence[LiveEdition] = ()
        self._store, self._catalog = store, store.catalog
        self._totals, self._isolation, self._sketches = totals, isolation, sketches
        self._opened: dict[Source, set[OffsetAndEpoch | None]] = {}
        """The open partitions, with what each was checked for cuts against."""
        self._backlogs: dict[str, Backlog] = {}
        self._urgent: list[StateKey] = []
        self._schedule = SnapshotSchedule()

    @property
    def editions(self) -> Sequence[LiveEdition]:
        return self._isolation.running(self._editions)

    def assign(self, editions: Sequence[LiveEdition], topics: Topics) -> None:
        self.update_snapshots()
        self._editions = editions
        self._sketches.assign(editions)

    def can_open(self, live: LiveEdition) -> bool:
        return True

    def is_new(self, live: LiveEdition, source: Source) -> bool:
        return source not in self._catalog.snapshots(live.edition)

    def stored(self, sources: Collection[Source]) -> Iterator[tuple[Source, Progress]]:
        for known in map(self._known, self.editions):
            yield from ((s, known[s].progress) for s in sources if s in known)

    def open(self, extents: LogExtents) -> None:
        self.update_snapshots()
        self._opened |= {source: set() for source in extents.sources}
        for live in self.editions:
            with self._isolation.step(live.name, Cause.RESTORING):
                for source in extents.sources:
                    self._open(live, source, extents)

    def close(self, sources: Collection[Source]) -> None:
        """Queue their snapshots, which are right whoever writes them, for the next owner."""
        if sources:
            self.update_snapshots()
            self._opened = {s: own for s, own in self._opened.items() if s not in sources}
            self._queue_sketches(self.editions)
        self._store.publish(live.edition.key(s) for live in self.editions for s in sources)

    def progress(self, live: LiveEdition) -> Mapping[Source, Progress]:
        """How far an edition has counted each open partition."""
        return self._backlog(live).progress

    def subtotal(self, live: LiveEdition) -> Subtotal:
        """An edition's sums over the open partitions."""
        return self._backlog(live).subtotal()

    def positions(self, source: Source) -> Iterator[tuple[str, ReadPosition]]:
        for live in self.editions:
            progress = self.progress(live)[source]
            yield live.id, ReadPosition(progress.next_offset, progress.recount[1])

    def settle(self, lanes: Sequence[Lane]) -> Iterator[set[Source]]:
        for lane in lanes:
            misplaced = set[Source]()
            for live in self.editions:
                with self._isolation.step(live.name, Cause.FOLDING):
                    self._settle(live, lane, misplaced)
            yield misplaced

    def checkpoint(self, ends: Ends) -> None:
        """Nothing: these sums can be counted again from the input, so they are stored later."""

    def update_snapshots(self) -> None:
        """Have the catalog's snapshots hold all that has been counted."""
        for live in self.editions:
            with self._isolation.step(live.name, Cause.FOLDING):
                self._update_snapshots(live)
        self._backlogs.clear()  # those of experiments that are set aside may be half applied

    def queue_snapshots(self, current: Collection[Source], refresh_seconds: float) -> None:
        """Queue those that are due, of the open partitions and of any that is not `current`."""
        offsets = [at.next_offset for live in self.editions for at in self.progress(live).values()]
        ids, due = [live.id for live in self.editions], list[StateKey]()
        turns = self._schedule.due(ids, refresh_seconds, sum(offsets), len(offsets))
        for live in (live for live in self.editions if live.id in turns):
            with self._isolation.step(live.name, Cause.FOLDING):
                self._update_snapshots(live)
                # Nobody owns the state of deleted and unlisted topics, so every replica keeps it.
                retired = [source for source in self._known(live) if source not in current]
                for source in retired:
                    self._take_over(live, source)
                due += map(live.edition.key, (*self._opened, *retired))
        for live in self.editions:
            with self._isolation.step(live.name, Cause.RESTORING):
                self._sketches.complete(live, self._totals.get(live.id), current)
        urgent, self._urgent = self._urgent, []
        writing = turns | {key.edition for key in urgent}
        self._queue_sketches(live for live in self.editions if live.id in writing)
        self._store.publish(urgent + due)

    def _queue_sketches(self, editions: Iterable[LiveEdition]) -> None:
        """Comes before their snapshots are queued, whose users would not be read again."""
        for live in editions:
            with self._isolation.step(live.name, Cause.STORING):
                self._sketches.queue(live)

    def _settle(self, live: LiveEdition, lane: Lane, misplaced: set[Source]) -> None:
        """Take an edition's rows from a lane. Partitions to open again go in `misplaced`."""
        backlog, stored = self._backlog(live), self._catalog.snapshots(live.edition)
        if any(stored[source] is not own for source, own in backlog.snapshots.items()):
            # Another replica has got further, and its snapshot may hold some of the rows.
            misplaced |= {
                s for s, at in backlog.progress.items() if stored[s].progress.rewinds != at.rewinds
            }
            self._update_snapshots(live)
            backlog = self._backlog(live)
        cursors = {s: cursor for s, cursor in lane.cursors.items() if live.id in cursor.editions}
        misplaced |= {
            s for s, cursor in cursors.items() if not self._fits(s, backlog.progress[s], cursor)
        }
        fitting = {s: cursor for s, cursor in cursors.items() if s not in misplaced}
        backlog.add(lane.pending, fitting, self._sketches)
        if backlog.is_due:
            self._update_snapshots(live)

    def _fits(self, source: Source, progress: Progress, cursor: Cursor) -> bool:
        """Whether a cursor's rows go on from this progress, which may be another replica's."""
        seen = progress.seen
        if seen and cursor.seen and seen.epoch != cursor.seen.epoch:
            return seen in self._opened[source] and progress.next_offset >= cursor.start
        return progress.next_offset >= cursor.start

    def _backlog(self, live: LiveEdition) -> Backlog:
        if live.id not in self._backlogs:
            stored = self._catalog.snapshots(live.edition)
            self._backlogs[live.id] = Backlog(
                live, {source: stored[source] for source in self._opened}
            )
        return self._backlogs[live.id]

    def _update_snapshots(self, live: LiveEdition) -> None:
        if backlog := self._backlogs.pop(live.id, None):
            for source, snapshot in backlog.sorted_in(self._totals.get(live.id)):
                self._catalog.keep(key := live.edition.key(source), snapshot)
                if (
                    backlog.snapshots[source].progress.is_recounting
                    > snapshot.progress.is_recounting
                ):
                    self._urgent.append(key)

    def _open(self, live: LiveEdition, source: Source, extents: LogExtents) -> None:
        key = live.edition.key(source)
        self._take_over(live, source)
        if stored := self._catalog.snapshots(live.edition).get(source):
            progress = extents.resumed(live.definition.name, source, [stored.progress])
            snapshot = Snapshot(stored.tally, progress)
        else:
            others = {other: own.progress for other, own in self._known(live).items()}
            progress = extents.beginning(live.definition, source, others)
            progress = marked_if_pruned(
                self._catalog, live.edition, source, progress, extents.firsts[source]
            )
            snapshot = Snapshot(empty_tally(live.definition), progress)
        self._catalog.keep(key, snapshot)
        self._opened[source].add(progress.seen)
        # What the log has lost or taken back could not be found out again after a crash.
        if not stored or progress != stored.progress:
            self._urgent.append(key)

    def _known(self, live: LiveEdition) -> dict[Source, Snapshot]:
        """An edition's snapshots, and its origin's where it has none."""
        origin = live.edition.origin
        earlier = self._catalog.snapshots(origin) if origin else {}
        return {**earlier, **self._catalog.snapshots(live.edition)}

    def _take_over(self, live: LiveEdition, source: Source) -> None:
        """Go on from the origin's snapshot of a partition, if the edition has nothing better."""
        edition, origin = live.edition, live.edition.origin
        if origin is None or (stored := self._catalog.snapshots(origin).get(source)) is None:
            return
        own = self._catalog.snapshots(edition).get(source)
        if own is None or is_outrun(edition, own, stored):
            tally = projected(stored.tally, origin.definition, live.definition)
            progress = inherited(edition, source, stored.progress)
            self._catalog.keep(key := edition.key(source), Snapshot(tally, progress))
            self._urgent.append(key)


class SnapshotSchedule:
    """Says when to write snapshots: seldom, as the input can supply all since the last."""

    def __init__(self) -> None:
        self._last_turns: dict[str, int] = {}
        self._last_reach = self._stored_reach = -1
        self._quiet_turn_at = 0.0

    def due(
        self, editions: Sequence[str], refresh_seconds: float, reach: int, count: int
    ) -> set[str]:
        """The editions whose snapshots are due at this refresh.

        There are `count` snapshots in all, whose offsets add up to `reach`.
        """
        now, interval = (
            time.time(),
            min(_REFRESHES_PER_SNAPSHOT * refresh_seconds, _LONGEST_SNAPSHOT_SECONDS),
        )
        # Each edition has a moment of its own, which spreads the writing out.
        turns = {each: int(now / interval + zlib.crc32(each.encode()) / 2**32) for each in editions}
        due = {each for each, turn in turns.items() if turn != self._last_turns.get(each)}
        # Once the input rests, waiting saves nothing.
        if self._stored_reach != reach == self._last_reach and now >= self._quiet_turn_at:
            due, self._stored_reach = set(editions), reach
            self._quiet_turn_at = now + count / _SNAPSHOTS_PER_QUIET_SECOND
        self._last_turns, self._last_reach = turns, reach
        return due


def _counted(
    live: LiveEdition,
    tally: Tally,
    progress: Progress,
    new: list[PartitionRows],
    old: list[PartitionRows],
) -> Tally:
    """A tally with the `new` rows added, and the origin's `old` rows taken back."""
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
    """Drop the sampled users who cannot be in the total's sample, once they are a fair share."""
    whole = total.tally.samples if total else {}
    smaller = {
        label: sample.below(whole[label].ceiling)
        for label, sample in tally.samples.items()
        if label in whole and whole[label].ceiling < 0.8 * sample.ceiling
    }
    return replace(tally, samples={**tally.samples, **smaller}) if smaller else tally
