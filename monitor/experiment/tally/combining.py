"""Adding and subtracting tallies, and moving one to another definition's axes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.arrays import Flags
from monitor.config import Definition
from monitor.experiment.axes import projection, rearranged
from monitor.experiment.breakdowns.cells import Axis, Cells, added
from monitor.experiment.breakdowns.folding import samples_in_use
from monitor.experiment.breakdowns.state import merged_breakdowns
from monitor.experiment.report import Attribution
from monitor.experiment.samples import (
    merged_samples,
    projected_samples,
)
from monitor.experiment.tally.model import (
    COUNTS,
    Outsize,
    Tally,
    empty_tally,
    outsize_of,
    summed_arrays,
    unclaimed,
)
from monitor.experiment.timeline import (
    merged_timelines,
)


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
    return replace(
        first,
        **totals,
        samples=merged_samples([tally.samples for tally in tallies]),
        timeline=merged_timelines([tally.timeline for tally in tallies]),
        breakdowns=merged_breakdowns([tally.breakdowns for tally in tallies]),
        attribution=Attribution(*map(sum, zip(*map(unclaimed, tallies), strict=True))),
        newest_time=max(tally.newest_time for tally in tallies),
        oldest_time=min(tally.oldest_time for tally in tallies),
        outsize=outsize,
    )


def subtracted(tally: Tally, part: Tally) -> Tally:
    """A tally without a ledger, after some of its events are taken back out."""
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
    spans, empty = tally.timeline.core().spans, empty_tally(definition)
    onto = projection(earlier, definition, spans.item(-1) if len(spans) else tally.newest_time)
    moments, open_windows = empty.moments, empty.open_windows
    if moments is not None and tally.moments is not None:
        moments = onto.of_cells(tally.moments, onto.columns, onto.columns)
    if open_windows is not None and tally.open_windows is not None:
        open_windows = rearranged(tally.open_windows, onto.variants, onto.measures)
    early_outcomes, outsize = empty.early_outcomes, tally.outsize
    if early_outcomes is not None and tally.early_outcomes is not None:
        early_outcomes = onto.of_cells(tally.early_outcomes)
    if outsize is not None:
        counts = onto.of_cells(outsize.counts, onto.columns)
        outsize = Outsize(counts, projected(outsize.rest, earlier, definition))
    by_arm = onto.of_cells(tally.missing_by_arm, onto.measures)
    return replace(
        tally,
        sums=onto.of_cells(tally.sums, onto.columns),
        missing=rearranged(tally.missing_in_no_arm, onto.measures) + by_arm.sum(axis=(0, 1)),
        missing_by_arm=by_arm,
        early_outcomes=early_outcomes,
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
        moments=moments,
        open_windows=open_windows,
    )
