"""Adding events to a tally, adding and subtracting tallies, and moving one to other axes."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.counting.sums.axes import Places, Projection, phases_of, projection, rearranged
from monitor.counting.sums.breakdowns import (
    Axis,
    Cells,
    added,
    broken_down,
    merged_breakdowns,
    samples_in_use,
    with_segment_users,
)
from monitor.counting.sums.samples import (
    EVERYONE,
    merged_samples,
    projected_samples,
    with_users,
)
from monitor.counting.sums.tally import (
    COUNTS,
    OUTSIZE,
    Outsize,
    Tally,
    empty_tally,
    outsize_of,
    summed_arrays,
    unclaimed,
)
from monitor.counting.sums.timeline import (
    FASTEST_CLOCK,
    Slices,
    merged_timelines,
    sliced,
)
from monitor.events.rows import COUNTED, VALUE_MISSING, AnyRows, Rows
from monitor.events.values import NO_TIME
from monitor.report import Attribution
from monitor.stats.accumulator import fold
from monitor.stats.weights import user_seeds


def seeded(rows: AnyRows, salt: int) -> AnyRows:
    """Replace the rows' user hashes by seeds, which differ from one experiment to the next."""
    return rows._replace(users=user_seeds(rows.users, salt))


def with_rows(definition: Definition, tally: Tally, rows: Rows, now: float) -> Tally:
    """The tally with `seeded` rows added straight to its sums, for use without a ledger."""
    if not rows.size:
        return tally
    whole = _with_rows(definition, tally, rows, now)
    if (
        not tally.outsize
        and rows.values.min(initial=0) > -OUTSIZE
        and rows.values.max(initial=0) < OUTSIZE
    ):
        return whole
    is_outsize, (counts, rest) = np.abs(rows.values) >= OUTSIZE, outsize_of(tally)
    at, measures = is_outsize.nonzero()
    places = phases_of(definition, rows.times[at]), rows.variants[at], measures
    np.add.at(counts := counts.copy(), places, 1)
    ordinary = rows._replace(values=np.where(is_outsize, 0.0, rows.values))
    return replace(whole, outsize=Outsize(counts, _with_rows(definition, rest, ordinary, now)))


def _with_rows(definition: Definition, tally: Tally, rows: Rows, now: float) -> Tally:
    phase_count, variant_count = tally.sums.shape[:2]
    phases = phases_of(definition, rows.times) if phase_count > 1 else None
    cells = rows.variants if phases is None else phases * variant_count + rows.variants
    missing_by_arm = tally.missing_by_arm + _marked_by_arm(definition, rows, cells)
    slices, places = sliced(rows.times, tally.timeline.shift, now)
    # Each slice is folded apart, so that the timeline needs no fold of its own.
    change = np.zeros((1 if places is None else len(slices.spans) + 1, *tally.sums.shape))
    if places is not None:
        cells = places * (phase_count * variant_count) + cells
    fold(change, rows.users, cells, rows.values)
    events = np.bincount(cells, minlength=len(change) * phase_count * variant_count)
    more = slices.filled(events.reshape(change.shape[:3]), change)
    samples = with_users(tally.samples, EVERYONE, rows.users, phases, rows.variants)
    return Tally(
        sums=tally.sums + (change[0] if places is None else change.sum(axis=0)),
        missing=tally.missing + _marked(rows.marks),
        missing_by_arm=missing_by_arm,
        samples=with_segment_users(definition, samples, rows, phases),
        timeline=merged_timelines([tally.timeline, more]),
        breakdowns=broken_down(definition, tally.breakdowns, rows, phases),
        events=tally.events + rows.size,
        newest_time=max(tally.newest_time, newest_credible_time(rows.times, now)),
        oldest_time=int(rows.times.min(initial=tally.oldest_time)),
    )


def with_change(tally: Tally, change: Floats, events: Ints, time_slice: Slices) -> Tally:
    """The tally with a change of a ledger's sums added, and entered in one slice of time.

    `events` [phase, variant] are those that caused it.
    """
    timeline = merged_timelines([tally.timeline, time_slice.filled(events[None], change[None])])
    return replace(tally, sums=tally.sums + change, timeline=timeline)


def with_missing(tally: Tally, change: Ints) -> Tally:
    """Add to `missing_by_arm`, and so to `missing`."""
    missing = tally.missing + change.sum(axis=(0, 1))
    return replace(tally, missing=missing, missing_by_arm=tally.missing_by_arm + change)


def _marked_by_arm(definition: Definition, rows: Rows, cells: Ints) -> Ints:
    shape = definition.phases, len(definition.variants)
    counts = np.zeros((*shape, len(definition.measures), 2), np.int64)
    for measure in definition.valued_measures:
        marks = np.bincount(3 * cells + rows.marks[:, measure], None, 3 * prod(shape))
        valid, missing = (marks[mark::3].reshape(shape) for mark in (COUNTED, VALUE_MISSING))
        counts[:, :, measure, 0], counts[:, :, measure, 1] = valid + missing, missing
    return counts


def _marked(marks: NDArray[np.int8]) -> Ints:
    counts = np.zeros((marks.shape[1], 2), np.int64)
    columns = np.ascontiguousarray(marks.T)
    counts[:, 0] = [np.count_nonzero(column) for column in columns]
    if columns.max(initial=0) > COUNTED:
        counts[:, 1] = [np.count_nonzero(column > COUNTED) for column in columns]
    return counts


def newest_credible_time(times: Ints, now: float) -> int:
    """The latest time. One from a fast clock counts as now, and one far ahead not at all."""
    present = int(now * 1e6)
    newest = int(times.max(initial=NO_TIME))
    if newest > present + FASTEST_CLOCK:
        newest = int(times[times <= present + FASTEST_CLOCK].max(initial=NO_TIME))
    return min(newest, present)


def merged(tallies: Sequence[Tally]) -> Tally:
    """The tally of all these tallies' events together."""
    first, *others = tallies
    if not others:
        return first
    totals = {name: array.copy() for name, array in summed_arrays(first).items()}
    for name, total in totals.items():
        for tally in others:
            total += getattr(tally, name)
    totals |= {name: sum(getattr(tally, name) for tally in tallies) for name in COUNTS}
    outsize = None
    if any(tally.outsize for tally in tallies):
        counts, rests = zip(*map(outsize_of, tallies), strict=True)
        outsize = Outsize(np.sum(counts, axis=0), merged(rests))
    cuts = [tally.until_phase_end for tally in tallies if tally.until_phase_end]
    return replace(
        first,
        **totals,
        closed={
            window: merged([each.closed[window] for each in tallies]) for window in first.closed
        },
        until_phase_end=merged(cuts) if cuts else None,
        samples=merged_samples([tally.samples for tally in tallies]),
        timeline=merged_timelines([tally.timeline for tally in tallies]),
        breakdowns=merged_breakdowns([tally.breakdowns for tally in tallies]),
        attribution=Attribution(*map(sum, zip(*map(unclaimed, tallies), strict=True))),
        newest_time=max(tally.newest_time for tally in tallies),
        oldest_time=min(tally.oldest_time for tally in tallies),
        outsize=outsize,
    )


def subtracted(tally: Tally, part: Tally) -> Tally:
    """The tally with a part of its events taken back out. Only for use without a ledger."""
    samples = {
        label: sample.without(part.samples[label]) if label in part.samples else sample
        for label, sample in tally.samples.items()
    }
    # Released state has no timeline and no counts of values, so not all can be taken back.
    timeline = tally.timeline
    if len(timeline):
        timeline = merged_timelines([timeline, part.timeline.negated()])
    left = replace(
        tally,
        sums=tally.sums - part.sums,
        missing=np.maximum(tally.missing - part.missing, 0),
        missing_by_arm=np.maximum(tally.missing_by_arm - part.missing_by_arm, 0),
        samples=samples,
        timeline=timeline.take(np.flatnonzero(timeline.sizes > 0)),
        breakdowns=tally.breakdowns.without(part.breakdowns),
        events=max(0, tally.events - part.events),
        outsize=None,
    )
    if tally.outsize is None:
        return left
    (counts, rest), (taken, taken_rest) = tally.outsize, outsize_of(part)
    if (taken > counts).any():  # format 2 had added one, and kept no sums without it
        return left
    return _with_outsize(left, Outsize(counts - taken, subtracted(rest, taken_rest)))


def _with_outsize(tally: Tally, outsize: Outsize) -> Tally:
    """Where no outsize value is left, the sums are those that never held one."""
    counts, rest = outsize
    if not counts.any():
        # The histograms of the rest have those values' events at zero.
        breakdowns = replace(tally.breakdowns, totals=rest.breakdowns.totals)
        return replace(tally, sums=rest.sums, timeline=rest.timeline, breakdowns=breakdowns)

    def holds_one(cells: Cells) -> Flags:
        places = (axis.places(cells.keys) for axis in (Axis.PHASE, Axis.VARIANT, Axis.MEASURE))
        found: Flags = counts[tuple(places)] > 0
        return found

    own, others, timeline = tally.breakdowns.totals, rest.breakdowns.totals, tally.timeline
    totals = added([own.where(holds_one(own)), others.where(~holds_one(others))])
    if len(timeline) and np.array_equal(timeline.spans, rest.timeline.spans):
        sums = np.where(counts[..., None], timeline.sums, rest.timeline.sums)
        timeline = replace(timeline, sums=sums)
    return replace(
        tally,
        sums=np.where(counts[..., None], tally.sums, rest.sums),
        timeline=timeline,
        breakdowns=replace(tally.breakdowns, totals=totals),
        outsize=outsize,
    )


def projected(tally: Tally, earlier: Definition, definition: Definition) -> Tally:
    """A tally of `earlier` on the axes of `definition`. What is new there is zero."""
    spans = tally.timeline.core().spans
    onto = projection(earlier, definition, spans.item(-1) if len(spans) else tally.newest_time)
    return _projected(tally, earlier, definition, onto, empty_tally(definition))


def _projected(
    tally: Tally, earlier: Definition, definition: Definition, onto: Projection, empty: Tally
) -> Tally:
    """The result has the arrays and the nested tallies that `empty` has."""

    def by_arm(name: str, *further: Places) -> Any:
        own, blank = getattr(tally, name), getattr(empty, name)
        return blank if own is None or blank is None else onto.of_cells(own, *further)

    def nested(own: Tally | None, like: Tally) -> Tally:
        return _projected(own, earlier, definition, onto, like) if own else like

    open_windows, outsize = empty.open_windows, tally.outsize
    if open_windows is not None and tally.open_windows is not None:
        open_windows = rearranged(tally.open_windows, onto.variants, onto.measures)
    if outsize is not None:
        counts = onto.of_cells(outsize.counts, onto.columns)
        outsize = Outsize(counts, projected(outsize.rest, earlier, definition))
    missing_by_arm, count = by_arm("missing_by_arm", onto.measures), len(earlier.uncapped_measures)
    late = [
        *onto.uncapped,
        *(None if at is None else at + count for at in onto.uncapped),
        2 * count,
    ]
    cut = empty.until_phase_end
    return replace(
        tally,
        sums=onto.of_cells(tally.sums, onto.columns),
        missing=rearranged(tally.missing_in_no_arm, onto.measures)
        + missing_by_arm.sum(axis=(0, 1)),
        missing_by_arm=missing_by_arm,
        early_outcomes=by_arm("early_outcomes", onto.measures),
        late_moments=by_arm("late_moments", late, late),
        resends=by_arm("resends", onto.measures),
        moved_users=by_arm("moved_users"),
        closed={at: nested(tally.closed.get(at), like) for at, like in empty.closed.items()},
        until_phase_end=cut and nested(tally.until_phase_end or tally, cut),
        outsize=outsize,
        samples=projected_samples(samples_in_use(definition, tally.samples), onto),
        timeline=tally.timeline.projected(onto),
        breakdowns=tally.breakdowns.projected(
            earlier,
            definition,
            phases=enumerate(onto.phase_targets),
            variants=onto.variants,
            measures=onto.columns,
        ),
        moments=by_arm("moments", onto.columns, onto.columns),
        open_windows=open_windows,
    )
