"""Counting a partition again after an edit.

Sums are linear, so the records that an edition's origin has counted are read once more: its reading
of them is taken back, and the new one is added. Only events from the time at which every log is
whole are touched, so that no topic is recounted further back than another.
"""

from monitor.events.rows import AnyRows
from monitor.kafka.cluster import Source
from monitor.service.reading.pending import from_time
from monitor.state.plan import Edition
from monitor.state.planning.reach import earliest_needed
from monitor.state.progress import Progress


def inherited(edition: Edition, source: Source, progress: Progress) -> Progress:
    """Where an edition begins in a partition, given how far its origin had got."""
    assert edition.origin is not None
    first = next((extent.first for extent in edition.extents if extent.source == source), None)
    if edition.recount_from is None or first is None:
        return progress.for_recount(progress.next_offset)
    needed, before = (earliest_needed(each.definition) or 0 for each in (edition, edition.origin))
    return progress.for_recount(first if needed < before else max(first, progress.first_offset))


def added(rows: AnyRows, recount: tuple[int, int], since: int | None) -> AnyRows:
    """Those of the edition's own rows that count. `recount` is a range of their places."""
    if not since or not rows.size or rows.places[0] >= recount[1]:
        return rows
    return rows.take((rows.places >= recount[1]) | (rows.times >= since))


def retracted(rows: AnyRows, recount: tuple[int, int], since: int | None) -> AnyRows:
    """Those of the origin's rows that are taken back."""
    return from_time(rows.take((rows.places >= recount[0]) & (rows.places < recount[1])), since)
