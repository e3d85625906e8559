"""When an experiment's events began, how long it has run, and whether it has ended.

Results are in seconds. The durations are worked out in microseconds from the timeline, which holds
only participants' events.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from math import inf
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.sums import Tally
from monitor.counting.sums.timeline import FAR, HANDFUL, Timeline
from monitor.events.values import NO_TIME
from monitor.metrics.estimate import pair_cells
from monitor.report import Coverage
from monitor.stats.estimators import divide

_DAY = 86_400_000_000
_TRICKLE_USERS, _TRICKLE_EVENTS = 0.05, 0.25  # of the rates in the rest of the time
_TESTERS = 100  # more users than this, and than 1% of their arm, are traffic however slow
_QUIET_HOURS = 2  # a first slice may be this many times slower than the next, as at night

_LONGEST_ALLOWANCE = 0.1  # of the experiment's length


class _Stretch(NamedTuple):
    """One arm's part of one slice of the timeline."""

    first: float
    last: float
    events: float
    share: float
    """The arm's planned share then."""
    sums: Floats
    """[measure, 1 + replicates]"""


class _Opening(NamedTuple):
    """A phase in which both arms are open."""

    begins: float
    ends: float
    phase: int


def pair_durations(
    definition: Definition, tally: Tally, *, has_ended: bool
) -> dict[str, float | None]:
    """By treatment, the seconds for which both arms were open and had traffic.

    It is None if no event has a time.
    """
    settings, timeline = definition.settings, tally.timeline.without_far_strays()
    start = microseconds(settings.start) if settings.start else -inf
    end = microseconds(settings.end) if settings.end else inf
    edges = [start, *definition.phase_starts, end]
    # Format 1 kept no timeline, so only `start` can say when its events began.
    is_from_start = settings.start is not None and tally.oldest_time == 0
    if not len(timeline) and not is_from_start:
        return dict.fromkeys(definition.treatments)
    durations = dict[str, float | None]()
    for variant, (phases, arms) in zip(definition.treatments, pair_cells(definition), strict=True):
        openings = [_Opening(edges[at], edges[at + 1], at) for at in phases.ravel().tolist()]
        traffic = [
            _traffic_span(_stretches(timeline, openings, definition, arm)) for arm in arms.tolist()
        ]
        begins, ends = max(span[0] for span in traffic), min(span[1] for span in traffic)
        if is_from_start:
            begins, ends = start, max(ends, tally.newest_time)
        if settings.exposure_end and len(timeline):
            closes, newest = microseconds(settings.exposure_end), timeline.spans.item(-1)
            # Once nobody joins, events thin out as a matter of course, and the test runs on.
            if begins <= ends and closes - ends <= _quiet_allowance(ends - begins):
                ends = end if has_ended else max(ends, min(newest, tally.newest_time))
        durations[variant] = _open_time(openings, begins, ends, has_ended) / 1e6
    return durations


def _stretches(
    timeline: Timeline, openings: list[_Opening], definition: Definition, arm: int
) -> list[_Stretch]:
    """The slices in which an arm had events, cut to the time in which its pair was open."""
    if not len(timeline):
        return []
    stretches, events = [], timeline.events[:, :, arm].sum(axis=1).tolist()
    slices = zip(timeline.spans.tolist(), events, timeline.sums[:, :, arm].sum(axis=1), strict=True)
    for (first, last), count, sums in slices:
        if count > 0 and (met := [o for o in openings if o.begins <= last and first < o.ends]):
            share = max(definition.shares[opening.phase][arm] for opening in met)
            span = max(first, met[0].begins), min(last, met[-1].ends)
            stretches.append(_Stretch(*span, count, share, sums))
    return stretches


def _traffic_span(stretches: list[_Stretch]) -> tuple[float, float]:
    """When an arm's traffic began and ended, leaving out early testers and a few stragglers."""
    if not stretches:
        return inf, -inf
    users = cache(partial(_users, stretches))  # steady traffic never needs it
    backwards = [_Stretch(-each.last, -each.first, *each[2:]) for each in stretches[::-1]]
    stragglers = _trickle(backwards, lambda: min(HANDFUL, users() / 4))
    stretches = stretches[: len(stretches) - stragglers]
    testers = _trickle(stretches, lambda: min(max(_TESTERS, users() / 100), users() / 4))
    first, *rest = stretches[testers:]
    if not rest:
        return first.last if testers else first.first, first.last
    # The first slice may begin with a tester too, so it counts for no longer than its events need.
    pace = (rest[0].last - first.last) * rest[0].share / rest[0].events
    needed = first.events / first.share * pace * (1 if testers else _QUIET_HOURS)
    return max(first.first, first.last - needed), rest[-1].last


def _trickle(stretches: list[_Stretch], most_users: Callable[[], float]) -> int:
    """How many of the first stretches hold few users, who came far more slowly than the rest."""
    # Over the arm's share, which a ramp leaves steady.
    so_far = list(accumulate((each.events / each.share for each in stretches), initial=0.0))
    count = 0
    for place in range(1, len(stretches)):
        waited = stretches[place].first - stretches[count].first
        lasted = stretches[-1].last - stretches[place].first
        events, later_events = so_far[place] - so_far[count], so_far[-1] - so_far[place]
        # Users who return and change no total, as past a cap, show only among the events. And one
        # short burst must not outdo all the others.
        if events * lasted >= _TRICKLE_EVENTS * later_events * waited or events >= 2 * later_events:
            continue
        if _users(stretches[:place]) > most_users():
            break
        few, rest = stretches[count:place], stretches[place:]
        users = _users(few) * events / sum(each.events for each in few)
        later_users = _users(rest) * later_events / sum(each.events for each in rest)
        if users * lasted < _TRICKLE_USERS * later_users * waited:
            count = place
    return count


def _users(stretches: list[_Stretch]) -> float:
    """How many equal users their events are worth, by the measure that has the most.

    That is Kish's effective sample size, which few replicates give to within a factor of about two.
    """
    sums = np.sum([stretch.sums for stretch in stretches], axis=0)
    variances = ((sums[:, 1:] - sums[:, :1]) ** 2).mean(axis=1)
    users = np.nan_to_num(divide(sums[:, 0] ** 2, variances)).max()
    return min(float(users), sum(stretch.events for stretch in stretches))


def _open_time(openings: list[_Opening], begins: float, ends: float, has_ended: bool) -> float:
    """How much of a span was open. A night or a weekend at its edges may count too."""
    met = [o for o in openings if o.begins <= ends and begins < o.ends and begins <= ends]
    if not met:
        return 0.0
    measured = sum(min(ends, o.ends) - max(begins, o.begins) for o in met)
    # A test that is still running can make up for a weekend at its start.
    if begins - met[0].begins <= (
        min(3 * _DAY, measured / 3) if has_ended else min(_DAY, measured / 10)
    ):
        begins = met[0].begins
    if has_ended and met[-1].ends - ends <= _quiet_allowance(measured):
        ends = met[-1].ends
    return sum(min(ends, o.ends) - max(begins, o.begins) for o in met)


def _quiet_allowance(measured: float) -> float:
    """How long a quiet at the end of so much traffic may be, and still be a night or a weekend."""
    return min(3 * _DAY, 0.6 * measured)


@dataclass(frozen=True, slots=True)
class Timing:
    timeline: Timeline
    """The sums by slice of event time, without the events whose times are implausible."""
    first: float | None
    """`start`, or else the first event's time."""
    newest: float | None
    """The newest event's time."""
    is_past_end: bool
    has_ended: bool
    """`end` has passed, and all before it is counted."""
    is_final: bool
    """It has ended and has `final_look`, so verdicts follow the final look's interval."""
    durations: Mapping[str, float | None]
    """By treatment, for how long it and the control have had traffic; None if no time tells."""


def timing_of(definition: Definition, tally: Tally, coverages: Sequence[Coverage | None]) -> Timing:
    """`coverages` has one for each edition. It is None for files, which are read whole."""
    settings = definition.settings
    timeline = credible_timeline(tally)
    first, newest = _event_span(tally, timeline)
    first = settings.start.timestamp() if settings.start else first
    is_past_end = has_ended = False
    if settings.end:
        end = settings.end.timestamp()
        length = max(0.0, end - (first or 0.0))
        allowance = min(settings.lateness_seconds, _LONGEST_ALLOWANCE * length)
        is_past_end = end <= time.time()
        has_ended = is_past_end and all(_is_read(c, end + allowance) for c in coverages if c)
        newest = newest and min(newest, end)
    durations = pair_durations(definition, tally, has_ended=has_ended)
    return Timing(
        timeline,
        first,
        newest,
        is_past_end,
        has_ended,
        has_ended and settings.final_look,
        durations,
    )


def _is_read(coverage: Coverage, until: float) -> bool:
    is_whole = not (coverage.partitions_missing or coverage.partitions_behind)
    return is_whole and (coverage.read_until or 0.0) >= until


def credible_timeline(tally: Tally) -> Timeline:
    """The timeline without stray events far from the rest. Traffic after a pause is kept."""
    core, ends = tally.timeline.core(), tally.timeline.spans[:, 1]
    if not (len(core) and 0 < tally.newest_time - core.spans.item(-1) < FAR):
        return core
    first, last = ends.searchsorted([core.spans.item(0), tally.newest_time])
    return tally.timeline.take(slice(first, last + 1))


def _event_span(tally: Tally, timeline: Timeline) -> tuple[float | None, float | None]:
    if not len(timeline):
        return None, None if tally.newest_time == NO_TIME else tally.newest_time / 1e6
    first, last = timeline.spans.item(0), timeline.spans.item(-1)
    if first - FAR < tally.oldest_time < first:
        first = tally.oldest_time
    return first / 1e6, min(last, tally.newest_time) / 1e6
