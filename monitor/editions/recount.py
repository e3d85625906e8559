"""How an edition takes over from its origin, and counts a partition again.

Sums are linear, so the records that the origin has counted are read once more: the rows that it
made of them are subtracted, and the edition's own are added. Only events from the time at which
every log is whole are touched, so that no topic is recounted further back than another.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from monitor.config.definition import described
from monitor.editions.history import earliest_needed
from monitor.events.rows import AnyRows
from monitor.kafka.cluster import Source
from monitor.state.catalog import Catalog
from monitor.state.plan import Edition
from monitor.state.position import Progress
from monitor.state.snapshot import Snapshot


def inherited(edition: Edition, source: Source, progress: Progress) -> Progress:
    """Where an edition begins in a partition, given how far its origin had got."""
    assert edition.origin is not None
    first = next((extent.first for extent in edition.extents if extent.source == source), None)
    if edition.recount_from is None or first is None:
        return progress.for_recount(progress.next_offset)
    needed, before = (earliest_needed(each.definition) or 0 for each in (edition, edition.origin))
    return progress.for_recount(first if needed < before else max(first, progress.first_offset))


def added(rows: AnyRows, recount: tuple[int, int], since: int | None) -> AnyRows:
    """The edition's own rows, less those in the `recount` range that are older than `since`."""
    if not since or not rows.size or rows.places[0] >= recount[1]:
        return rows
    return rows.take((rows.places >= recount[1]) | (rows.times >= since))


def retracted(rows: AnyRows, recount: tuple[int, int], since: int | None) -> AnyRows:
    """The origin's rows to take back: those in the `recount` range, from the time `since` on."""
    rows = rows.take((rows.places >= recount[0]) & (rows.places < recount[1]))
    return rows.take(rows.times >= since) if since else rows


def own_and_inherited(
    catalog: Catalog, edition: Edition
) -> tuple[Mapping[Source, Snapshot], dict[Source, Snapshot]]:
    """An edition's own snapshots, and its origin's for what it has not taken over yet."""
    own, origin = catalog.snapshots(edition), edition.origin
    if origin is None or not edition.keeps_totals:
        return own, {}
    summed = [set(map(described, each.definition.measures)) for each in (edition, origin)]
    if edition.definition.settings.per_user and not summed[0] <= summed[1]:
        return own, {}  # sums under another cap can only be worked out from each user's row
    stand_ins = {
        source: snapshot
        for source, snapshot in catalog.snapshots(origin).items()
        if source not in own or is_outrun(edition, own[source], snapshot)
    }
    return {source: s for source, s in own.items() if source not in stand_ins}, stand_ins


def is_outrun(edition: Edition, own: Snapshot, origins: Snapshot) -> bool:
    """Whether a replica of format 1 has counted further, during an upgrade or a rollback."""
    is_shared = edition.is_upgrade and not own.position.has_one_writer
    return is_shared and origins.position.rank > own.position.rank


def marked_if_pruned(
    catalog: Catalog, edition: Edition, source: Source, beginning: Progress, first: int
) -> Progress:
    """A new position, marked as truncated if pruned sums began before the log's `first`."""
    start = edition.definition.settings.start
    was_whole = start and not edition.origin and edition.whole_since is None
    lacks_history = beginning.first_offset <= first and any(
        # If the logs reached back to its start after the prune, it needs nothing earlier.
        loss.reached_before(source, first) and not (was_whole and edition.id > loss.id)
        for loss in catalog.losses[edition.experiment].values()
    )
    return replace(beginning, truncated=True) if lacks_history else beginning
