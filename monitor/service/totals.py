"""Adding up an edition's snapshots, and other replicas' subtotals, into one tally."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from monitor.counting.sums import empty_tally, merged, projected
from monitor.counting.sums.samples import merged_samples
from monitor.editions.recount import own_and_inherited
from monitor.kafka.cluster import Source
from monitor.service.coverage import Ends
from monitor.state.catalog import Catalog, EditionName
from monitor.state.plan import LiveEdition
from monitor.state.position import Progress
from monitor.state.snapshot import Snapshot, Subtotal
from monitor.stats.user_sample import UserSample


class Totals:
    """The totals that are served. Each is only replaced by one that reaches as far everywhere."""

    def __init__(self, catalog: Catalog) -> None:
        self.served: dict[str, Subtotal] = {}
        """By the edition's id."""
        self.replay: dict[str, dict[Source, int]] = {}
        """How far editions were served before this replica started, where it is still short."""
        self._catalog = catalog
        self._contents: dict[str, object] = {}

    def retain(self, in_use: Collection[EditionName]) -> None:
        """Forget the editions that are no longer in use."""
        for edition in self.served.keys() - {edition for _, edition in in_use}:
            del self.served[edition], self._contents[edition]

    def advance(
        self, live: LiveEdition, sources: Sequence[Source], ends: Ends, mine: Subtotal | None = None
    ) -> None:
        """Add up an edition's total anew, if anything has changed.

        `sources` are the partitions that exist, and `mine` is this replica's own subtotal.
        """
        own, stand_ins = own_and_inherited(self._catalog, live.edition)
        subtotals = _best(self._catalog.subtotals(live.edition) | {"": mine}, own) if mine else []
        covered = {source: at for each in subtotals for source, at in each.progress.items()}
        # In a fixed order, so that the sums are rounded alike each time.
        rest = {source: own[source] for source in sorted(own.keys() - covered.keys())}
        stand_ins = {source: s for source, s in stand_ins.items() if source not in covered}
        current = rest | (stand_ins if live.edition.recount_from is None else {})
        progress = covered | live.edition.progress({at: s.position for at, s in current.items()})

        last, has_one_writer = self.served.get(live.id), live.edition.position_kind.has_one_writer
        if last and not has_one_writer and _falls_short(progress, last.progress, sources, ends):
            return
        tallies = [each.tally for each in subtotals] + [each.tally for each in rest.values()]
        contents = (
            [tally.events for tally in tallies] + [s.tally.events for s in stand_ins.values()],
            [min(at.next_offset, at.recount[1]) for at in progress.values()],
            [s.position.revision for s in (rest | stand_ins).values() if s.position.revision],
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

    def update_replay(
        self, editions: Sequence[LiveEdition], sources: Sequence[Source], ends: Ends
    ) -> None:
        """Keep in `replay` only the offsets that the totals have not reached and still can."""
        offsets, short = {live.id: self.replay.get(live.id, {}) for live in editions}, {}
        for edition in offsets.keys() & self.served.keys():
            reached = {s: at.next_offset for s, at in self.served[edition].progress.items()}
            if own := {
                source: offset
                for source, offset in offsets[edition].items()
                if source in sources
                and reached.get(source, 0) < min(offset, ends.get(source, offset))
            }:
                short[edition] = own
        self.replay = short

    def news(self, live: LiveEdition, mine: Subtotal) -> Subtotal:
        """A subtotal to share: without the sampled users that stored snapshots name already."""
        known = merged_samples(list(self._catalog.logged_samples(live.edition).values()))
        samples = {
            label: sample.unknown_to(known.get(label, UserSample()))
            for label, sample in mine.tally.samples.items()
        }
        return mine._replace(tally=replace(mine.tally, samples=samples))


def _best(
    subtotals: Mapping[str, Subtotal], snapshots: Mapping[Source, Snapshot]
) -> list[Subtotal]:
    """Choose the subtotals that add most to the snapshots, and share no partition."""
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
