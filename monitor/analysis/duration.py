"""For how long each treatment has run beside the control, which `min_duration` asks about.

It is read off the timeline, which holds only participants' events. Times are in microseconds.
"""

from itertools import accumulate
from math import inf
from typing import NamedTuple

from monitor.config import Definition
from monitor.config.times import microseconds
from monitor.counting.sums import Tally
from monitor.counting.sums.timeline import HANDFUL, Timeline
from monitor.metrics.pairs import pair_cells

_TRICKLE_RATE = 0.05  # of the rate of the other events
_TRICKLE_PART = 0.25  # of the events; an opening that holds more is traffic, however slow
_QUIET_HOURS = 2  # a first slice may be this many times slower than the rest, as at night
_NEARLY = 0.05  # of the duration; no event falls on the very start or end


class _Stretch(NamedTuple):
    """One arm's part of one slice of the timeline."""

    first: float
    last: float
    events: float
    traffic: float
    """Its events over the arm's share, which a ramp leaves steady."""


class _Opening(NamedTuple):
    """A phase in which both arms are open."""

    begins: float
    ends: float
    phase: int


def pair_durations(
    definition: Definition, tally: Tally, timeline: Timeline, *, has_ended: bool
) -> dict[str, float | None]:
    """By treatment, the seconds for which both arms were open and had traffic.

    `timeline` is the tally's, without stray slices. The result is None if no event has a time.
    """
    settings = definition.settings
    start = microseconds(settings.start) if settings.start else -inf
    end = microseconds(settings.end) if settings.end else inf
    edges = [start, *definition.phase_starts, end]
    # Format 1 kept no timeline, so only `start` can say when its events began.
    is_from_start = settings.start is not None and tally.oldest_time == 0
    if not len(timeline) and not is_from_start:
        return dict.fromkeys(definition.treatments)
    spans = timeline.spans.tolist()
    events = timeline.events.sum(axis=1).T.tolist() if spans else [[]] * len(definition.variants)
    durations = dict[str, float | None]()
    for variant, (phases, arms) in zip(definition.treatments, pair_cells(definition), strict=True):
        openings = [_Opening(edges[at], edges[at + 1], at) for at in phases.ravel().tolist()]
        traffic = [
            _traffic_span(_stretches(spans, events[arm], openings, definition, arm))
            for arm in arms.tolist()
        ]
        begins, ends = max(span[0] for span in traffic), min(span[1] for span in traffic)
        if is_from_start:
            begins, ends = start, max(ends, tally.newest_time)
        durations[variant] = _open_time(openings, begins, ends, has_ended) / 1e6
    return durations


def _stretches(
    spans: list[list[int]],
    events: list[float],
    openings: list[_Opening],
    definition: Definition,
    arm: int,
) -> list[_Stretch]:
    """The slices in which an arm had events, cut to the time in which its pair was open."""
    stretches = []
    for (first, last), count in zip(spans, events, strict=True):
        if count > 0 and (met := [o for o in openings if o.begins <= last and first < o.ends]):
            share = max(definition.shares[opening.phase][arm] for opening in met)
            span = max(first, met[0].begins), min(last, met[-1].ends)
            stretches.append(_Stretch(*span, count, count / share))
    return stretches


def _traffic_span(stretches: list[_Stretch]) -> tuple[float, float]:
    """When an arm's traffic began and ended, leaving out early testers and a few stragglers."""
    if not stretches:
        return inf, -inf
    events = sum(stretch.events for stretch in stretches)
    backwards = [each._replace(first=-each.last, last=-each.first) for each in stretches[::-1]]
    stretches = stretches[: len(stretches) - _trickle(backwards, min(HANDFUL, events / 100))]
    testers = _trickle(stretches, _TRICKLE_PART * events)
    first, *rest = stretches[testers:]
    if not rest:
        return first.last if testers else first.first, first.last
    # The first slice may begin with a tester too, so it counts for no longer than its events need.
    pace = (rest[-1].last - first.last) / sum(stretch.traffic for stretch in rest)
    needed = first.traffic * pace * (1 if testers else _QUIET_HOURS)
    return max(first.first, first.last - needed), rest[-1].last


def _trickle(stretches: list[_Stretch], most_events: float) -> int:
    """How many of the first stretches hold few events, which came far more slowly than the rest."""
    events = accumulate(stretch.events for stretch in stretches)
    count, before, after = 0, 0.0, sum(stretch.traffic for stretch in stretches)
    for place, (stretch, following, so_far) in enumerate(
        zip(stretches, stretches[1:], events, strict=False), start=1
    ):
        if so_far > most_events:
            break
        before, after = before + stretch.traffic, after - stretch.traffic
        waited = following.first - stretches[count].first
        if before * (stretches[-1].last - following.first) < _TRICKLE_RATE * after * waited:
            count, before = place, 0.0
    return count


def _open_time(openings: list[_Opening], begins: float, ends: float, has_ended: bool) -> float:
    """How much of a span was open. One that nearly reaches its opening's edge counts up to it."""
    met = [o for o in openings if o.begins <= ends and begins < o.ends and begins <= ends]
    if not met:
        return 0.0
    nearly = _NEARLY * sum(min(ends, o.ends) - max(begins, o.begins) for o in met)
    if begins - met[0].begins <= nearly:
        begins = met[0].begins
    if has_ended and met[-1].ends - ends <= nearly:
        ends = met[-1].ends
    return sum(min(ends, o.ends) - max(begins, o.begins) for o in met)
