"""Adding events to a tally."""

from dataclasses import replace
from math import prod

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.events.rows import COUNTED, VALUE_MISSING, AnyRows, Rows
from monitor.events.values import NO_TIME
from monitor.experiment.axes import phases_of
from monitor.experiment.breakdowns.folding import broken_down, with_segment_users
from monitor.experiment.samples import (
    EVERYONE,
    with_users,
)
from monitor.experiment.tally.model import OUTSIZE, Outsize, Tally, outsize_of
from monitor.experiment.timeline import (
    FASTEST_CLOCK,
    Slices,
    merged_timelines,
    sliced,
)
from monitor.stats.accumulator import fold
from monitor.stats.weights import user_seeds


def seeded(rows: AnyRows, salt: int) -> AnyRows:
    """The rows with their users' seeds in one experiment in place of their hashes."""
    return rows._replace(users=user_seeds(rows.users, salt))


def with_rows(definition: Definition, tally: Tally, rows: Rows, now: float) -> Tally:
    """The constant-memory path: fold `seeded` rows straight into the sums."""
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
    """Add a ledger's change, from `events` [phase, variant] in one slice of `in_time_order`."""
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
