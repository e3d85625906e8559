"""Adding up an edition's snapshots, and other replicas' subtotals, into one tally."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from monitor.config.definition import described
from monitor.counting.sums import empty_tally, merged, projected
from monitor.counting.sums.samples import merged_samples
from monitor.kafka.cluster import Source
from monitor.service.coverage import Ends
from monitor.state.catalog import Catalog
from monitor.state.plan import LiveEdition
from monitor.state.presence import Offsets
from monitor.state.progress import Progress, ledger_progress
from monitor.state.snapshot import Snapshot, Subtotal
from monitor.stats.user_sample import UserSample


class Totals:
    """An edition's total is only ever replaced by one that reaches as far in every partition."""

    def __init__(self, catalog: Catalog) -> None:
        self.served: dict[str, Subtotal] = {}
        """By the edition's id."""
        self._catalog = catalog
        self._contents: dict[str, object] = {}

    def retain(self) -> None:
        """Forget the editions that are no longer in use."""
        for edition in self.served.keys() - {edition for _, edition in self._catalog.in_use}:
            del self.served[edition], self._contents[edition]

    def advance(
        self, live: LiveEdition, sources: Sequence[Source], ends: Ends, mine: Subtotal | None = None
    ) -> None:
        """`sources` are the partitions that exist. `mine` is this replica's own subtotal."""
        own, stand_ins = self._snapshots(live)
        subtotals = _best(self._catalog.subtotals(live.edition) | {"": mine}, own) if mine else []
        covered = {source: at for each in subtotals for source, at in each.progress.items()}
        # In a fixed order, so that the sums are rounded alike each time.
        rest = {source: own[source] for source in sorted(own.keys() - covered.keys())}
        stand_ins = {source: s for source, s in stand_ins.items() if source not in covered}
        current = rest | (stand_ins if live.edition.recount_from is None else {})
        if live.edition.parts:
            progress = ledger_progress(
                (s.checkpoint for s in current.values()), len(live.edition.parts)
            )
        else:
            progress = covered | {source: s.progress for source, s in current.items()}

        last = self.served.get(live.id)
        if last and not live.edition.parts and _falls_short(progress, last.progress, sources, ends):
            return
        tallies = [each.tally for each in subtotals] + [each.tally for each in rest.values()]
        contents = (
            [tally.events for tally in tallies] + [s.tally.events for s in stand_ins.values()],
            [min(at.next_offset, at.recount[1]) for at in progress.values()],
            [s.position.rank for s in (rest | stand_ins).values() if live.edition.parts],
        )
        if last and contents == self._contents[live.id]:
            self.served[live.id] = Subtotal(last.tally, progress)
            return
        if stand_ins and (origin := live.edition.origin):
            earlier = merged([snapshot.tally for snapshot in stand_ins.values()])
            tallies.append(projected(earlier, origin.definition, live.definition))
        total = merged(tallies or [empty_tally(live.definition)])
        if theirs := [s for each in subtotals if each is not mine for s in each.progress]:
            # Another replica leaves out the users that its partitions' snapshots name.
            named = [own[source].tally.samples for source in theirs if source in own]
            total = replace(total, samples=merged_samples([total.samples, *named]))
        self.served[live.id], self._contents[live.id] = Subtotal(total, progress), contents

    def short_of(
        self, offsets: Offsets, sources: Sequence[Source], ends: Ends
    ) -> dict[str, dict[Source, int]]:
        """Those of these offsets that the totals have not reached, and the logs still may."""
        short = {}
        for edition in offsets.keys() & self.served.keys():
            reached = {s: at.next_offset for s, at in self.served[edition].progress.items()}
            if own := {
                source: offset
                for source, offset in offsets[edition].items()
                if source in sources
                and reached.get(source, 0) < min(offset, ends.get(source, offset))
            }:
                short[edition] = own
        return short

    def news(self, live: LiveEdition, mine: Subtotal) -> Subtotal:
        """A subtotal without the users that every reader of the state topic knows of."""
        known = merged_samples(list(self._catalog.logged_samples(live.edition).values()))
        samples = {
            label: sample.unknown_to(known.get(label, UserSample()))
            for label, sample in mine.tally.samples.items()
        }
        return mine._replace(tally=replace(mine.tally, samples=samples))

    def _snapshots(
        self, live: LiveEdition
    ) -> tuple[Mapping[Source, Snapshot], dict[Source, Snapshot]]:
        """The edition's own, and its origin's for what it has not taken over yet."""
        edition, origin = live.edition, live.edition.origin
        own = self._catalog.snapshots(edition)
        if origin is None or not edition.keeps_totals:
            return own, {}
        summed = [set(map(described, each.definition.measures)) for each in (edition, origin)]
        if edition.parts and not summed[0] <= summed[1]:
            return own, {}  # another cap takes the rows to work out
        stand_ins = {
            source: snapshot
            for source, snapshot in self._catalog.snapshots(origin).items()
            if source not in own
            or (
                edition.is_upgrade
                and not edition.parts
                and snapshot.position.rank > own[source].position.rank
            )
        }
        return {source: s for source, s in own.items() if source not in stand_ins}, stand_ins


def _best(
    subtotals: Mapping[str, Subtotal], snapshots: Mapping[Source, Snapshot]
) -> list[Subtotal]:
    """Those that add most to the snapshots, and share no partition."""
    useful = []
    for replica, subtotal in subtotals.items():
        gains = [_gain(at, snapshots.get(source)) for source, at in subtotal.progress.items()]
        # This replica's own is worth having for the adding up that it saves.
        if gains and min(gains) >= (0, 0) and (not replica or max(gains) > (0, 0)):
            useful.append((-sum(offsets for _, offsets in gains), replica))
    chosen: list[Subtotal] = []
    for subtotal in (subtotals[replica] for _, replica in sorted(useful)):
        if all(subtotal.progress.keys().isdisjoint(other.progress) for other in chosen):
            chosen.append(subtotal)
    return chosen


def _gain(progress: Progress, snapshot: Snapshot | None) -> tuple[int, int]:
    rewinds, offset = snapshot.position.rank if snapshot else (0, -1)
    return progress.rewinds - rewinds, progress.next_offset - offset


def _falls_short(
    progress: Mapping[Source, Progress],
    last: Mapping[Source, Progress],
    sources: Sequence[Source],
    ends: Ends,
) -> bool:
    """Whether a partition is counted less far than before, although it could be."""
    for source in filter(last.__contains__, sources):
        now, before = progress.get(source), last[source]
        if now is None or (now.rank < before.rank and now.next_offset != ends.get(source)):
            return True
    return False
