"""An experiment's sums by event time, in a few slices with a few replicates.

Slices lie on a grid of 2**shift microseconds, which coarsens as the experiment ages. Only those in
use are kept, so a gap costs nothing. An event with no credible time is in the tally's sums and in
no slice.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.counting.sums.axes import Projection
from monitor.events.rows import Rows

MAX_SLICES = 16
REPLICATES = 8
FASTEST_CLOCK = 86_400_000_000
"""How many microseconds ahead a producer's clock may be. A wrong time zone stays within it."""
HANDFUL = 10
"""So few events, far from the others, are taken for mistakes or for someone's trial."""
_CLOCK_SLACK = 300_000_000  # an event that is further ahead is sliced as if it were just this far
_FINEST_SHIFT = 18  # a quarter of a second
_LEAST_REACH = 60_000_000
FAR = 30 * 86_400_000_000
"""This many microseconds from the other events, a time is a mistake."""


@dataclass(frozen=True, slots=True)
class Timeline:
    """Counts of events and their sums, in each of a few slices of event time."""

    shift: int = _FINEST_SHIFT
    spans: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    """[slice, 2]: the first and last event time in each, ascending."""
    events: Floats = field(default_factory=lambda: np.empty(0))
    """[slice, phase, variant]"""
    sums: Floats = field(default_factory=lambda: np.empty(0))
    """[slice, phase, variant, measure, 1 + REPLICATES]"""

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def sizes(self) -> Floats:
        """Each slice's events."""
        sizes: Floats = self.events.sum(axis=(1, 2)) if len(self) else self.events
        return sizes

    def take(self, chosen: Ints | slice) -> "Timeline":
        return Timeline(self.shift, self.spans[chosen], self.events[chosen], self.sums[chosen])

    def core(self) -> "Timeline":
        """The slices of the bulk of the events, without strays and without empty ones."""
        if not ((sizes := self.sizes) > 0).all():
            return self.take(np.flatnonzero(sizes > 0)).core()
        return self.take(_core(self.spans, sizes)) if len(self) else self

    def without_far_strays(self) -> "Timeline":
        """Without the slices that a gap of over 30 days parts from the core."""
        if not len(core := self.core()):
            return core
        firsts, lasts = self.spans.T
        runs = np.append(0, firsts[1:] - lasts[:-1] > FAR).cumsum()
        first, last = runs[firsts.searchsorted(core.spans[[0, -1], 0])]
        return self.take(np.flatnonzero((first <= runs) & (runs <= last)))

    def negated(self) -> "Timeline":
        return replace(self, events=-self.events, sums=-self.sums)

    def projected(self, projection: Projection) -> "Timeline":
        if not len(self):
            return self
        events = np.stack([projection.of_cells(each) for each in self.events])
        sums = np.stack([projection.of_cells(each, projection.columns) for each in self.sums])
        return replace(self, events=events, sums=sums)


class Slices(NamedTuple):
    """The slices that a batch of events falls in."""

    shift: int
    spans: Ints

    def filled(self, events: Floats | Ints, sums: Floats) -> Timeline:
        """A timeline of these slices. The arrays may have one more, which is left out."""
        count = len(self.spans)
        kept = np.ascontiguousarray(sums[:count, ..., : 1 + REPLICATES])
        return Timeline(self.shift, self.spans, events[:count].astype(np.float64), kept)


def sliced(times: Ints, shift: int, now: float) -> tuple[Slices, Ints | None]:
    """The slices for some events, and each event's place among them.

    An event in none has the place after the last. The places are None if they are all 0.
    """
    first, last, limit = int(times.min()), int(times.max()), int(now * 1e6) + _CLOCK_SLACK
    if last > limit:
        times = np.where(times <= int(now * 1e6) + FASTEST_CLOCK, np.minimum(times, limit), times)
        first, last = int(times.min()), int(times.max())
    if first > 0 and last <= limit:
        if not (steps := (last >> shift) - (first >> shift)):
            return Slices(shift, np.array([[first, last]])), None
        if steps < MAX_SLICES:
            return _on_the_grid(times, shift, first >> shift, steps + 1)
    is_timed = (times > 0) & (times <= limit)
    if last <= 0 or not is_timed.any():
        return Slices(shift, np.empty((0, 2), np.int64)), None
    ordered = np.sort(times[is_timed])
    while len(ends := np.flatnonzero(np.diff(ordered >> shift))) >= MAX_SLICES:
        # One time in a hundred may be far off, and a handful a little. More are a tail of outcomes.
        for strays, reach in ((len(ordered) // 100, FAR), (min(len(ordered) // 100, HANDFUL), 0)):
            low, high = _fences(ordered.item(strays), ordered.item(-1 - strays), reach)
            ordered = ordered[ordered.searchsorted(low) : ordered.searchsorted(high, side="right")]
        shift = _coarse_enough(ordered[np.append(True, np.diff(ordered >> shift) > 0)], shift)
    spans = np.column_stack([ordered[np.append(0, ends + 1)], ordered[np.append(ends, -1)]])
    places = spans[:, 1].searchsorted(times)
    places[times < spans[0, 0]] = len(spans)
    return Slices(shift, spans), places


def _on_the_grid(times: Ints, shift: int, first_key: int, length: int) -> tuple[Slices, Ints]:
    """A short cut that needs no sorting, for times that are all close together."""
    places = (times >> shift) - first_key
    firsts, lasts = np.full(length, np.iinfo(np.int64).max), np.zeros(length, np.int64)
    np.minimum.at(firsts, places, times)
    np.maximum.at(lasts, places, times)
    if not (is_used := lasts > 0).all():
        places = (is_used.cumsum() - 1).take(places)
    return Slices(shift, np.column_stack([firsts, lasts])[is_used]), places


def in_time_order(rows: Rows, timeline: Timeline, now: float) -> Iterator[tuple[Slices, Rows]]:
    """The rows of each slice in turn. Those that are in none come first or last, by their time."""
    if not rows.size:
        return
    slices, places = sliced(rows.times, timeline.shift, now)
    if places is None:
        yield slices, rows
        return
    is_early = (places == len(slices.spans)) & (rows.times < slices.spans.item(0))
    places = np.where(is_early, 0, places + 1)
    for place in np.flatnonzero(np.bincount(places)):
        spans = slices.spans[max(place - 1, 0) : place]
        yield Slices(slices.shift, spans), rows.take(places == place)


def merged_timelines(timelines: Sequence[Timeline]) -> Timeline:
    parts = [timeline for timeline in timelines if len(timeline)]
    if len(parts) < 2:
        return parts[0] if parts else Timeline()
    if len(parts) == 2 and (extended := _with_more_of_the_last_slice(*parts)):
        return extended
    spans = np.concatenate([part.spans for part in parts])
    events = np.concatenate([part.events for part in parts])
    sums = np.concatenate([part.sums for part in parts])
    whole = _regrouped(Timeline(max(part.shift for part in parts), spans, events, sums))
    if len(whole) <= MAX_SLICES:
        return whole
    # Late slices all stay: after a pause, the first new events would look like strays.
    # So do full ones, which may be the first of an earlier day's file.
    sizes = np.abs(whole.sizes)
    is_late = np.arange(len(whole)) >= _core(whole.spans, sizes).start
    whole = whole.take(np.flatnonzero(is_late | (sizes > HANDFUL)))
    return _regrouped(replace(whole, shift=_coarse_enough(whole.spans[:, 0], whole.shift)))


def _with_more_of_the_last_slice(timeline: Timeline, more: Timeline) -> Timeline | None:
    """A short cut for nearly every live batch."""
    shift, (first, last), (start, end) = (
        timeline.shift,
        *(part.spans[-1].tolist() for part in (timeline, more)),
    )
    if len(more) > 1 or more.shift > shift or first >> shift != start >> shift:
        return None
    spans, events, sums = timeline.spans.copy(), timeline.events.copy(), timeline.sums.copy()
    spans[-1] = min(first, start), max(last, end)
    events[-1] += more.events[0]
    sums[-1] += more.sums[0]
    return Timeline(shift, spans, events, sums)


def _regrouped(pile: Timeline) -> Timeline:
    """Slices in any order, added up where they share a place on the grid."""
    order = pile.spans[:, 0].argsort(kind="stable")
    firsts, lasts = pile.spans[order].T
    keys = firsts >> pile.shift
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    spans = np.column_stack([firsts[starts], np.maximum.reduceat(lasts, starts)])
    belongs = (keys[starts, None] == pile.spans[:, 0] >> pile.shift).astype(np.float64)
    events, sums = (
        (belongs @ array.reshape(len(pile), -1)).reshape(-1, *array.shape[1:])
        for array in (pile.events, pile.sums)
    )
    return Timeline(pile.shift, spans, events, sums)


def _coarse_enough(ordered_times: Ints, shift: int) -> int:
    while np.count_nonzero(np.diff(ordered_times >> shift)) >= MAX_SLICES:
        shift += 1
    return shift


def _fences(first: int, last: int, least_reach: int = 0) -> tuple[int, int]:
    """The earliest and latest times that belong with a span: as far off as it is long."""
    reach = max(last - first, _LEAST_REACH, least_reach)
    return first - reach, last + reach


def _core(spans: Ints, sizes: Floats) -> slice:
    """The middle 80% of the events, and what adjoins them within the fences of the middle 98%."""
    firsts, lasts = spans.T.tolist()
    so_far = sizes.cumsum().tolist()
    outer, start, end, far = (bisect_left(so_far, so_far[-1] * p) for p in (0.01, 0.1, 0.9, 0.99))
    earliest, latest = _fences(firsts[outer], lasts[far])
    while True:
        low, high = _fences(firsts[start], lasts[end])
        if start > 0 and lasts[start - 1] >= max(low, earliest):
            start -= 1
        elif end + 1 < len(firsts) and firsts[end + 1] <= min(high, latest):
            end += 1
        else:
            return slice(start, end + 1)
