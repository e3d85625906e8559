"""Editions without a ledger: each partition's rows go into its own snapshot."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from monitor.counting.sums import empty_tally, projected
from monitor.editions.isolation import Isolation
from monitor.editions.recount import inherited, is_outrun, marked_if_pruned
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.report import Cause
from monitor.service.coverage import Ends
from monitor.service.reading.inputs import ReadPosition
from monitor.service.reading.lane import Cursor, Lane
from monitor.service.reading.resuming import LogExtents
from monitor.service.sums.backlog import Backlog
from monitor.service.sums.schedule import SnapshotSchedule
from monitor.service.topics import Topics
from monitor.state.keys import StateKey
from monitor.state.plan import LiveEdition
from monitor.state.progress import Progress
from monitor.state.snapshot import Snapshot, Subtotal
from monitor.state.store import StateStore


class SumsEngine:
    """Counts the editions that need no ledger. It is an `Engine`; see there for each method."""

    is_due = False

    def __init__(
        self, store: StateStore, isolation: Isolation, totals: Mapping[str, Subtotal]
    ) -> None:
        """`totals` are each edition's sums over all partitions, as last worked out."""
        self._editions: Sequence[LiveEdition] = ()
        self._store, self._catalog = store, store.catalog
        self._totals, self._isolation = totals, isolation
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
        self._store.publish(live.edition.key(s) for live in self.editions for s in sources)

    def progress(self, live: LiveEdition) -> Mapping[Source, Progress]:
        """In the open partitions."""
        return self._backlog(live).progress

    def subtotal(self, live: LiveEdition) -> Subtotal:
        """Of the open partitions."""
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
        urgent, self._urgent = self._urgent, []
        self._store.publish(urgent + due)

    def _settle(self, live: LiveEdition, lane: Lane, misplaced: set[Source]) -> None:
        """Adds to `misplaced`."""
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
        backlog.add(
            lane.pending, {s: cursor for s, cursor in cursors.items() if s not in misplaced}
        )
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
