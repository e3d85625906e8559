"""How far an experiment has got in time. Times are seconds since the epoch."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from monitor.analysis.duration import pair_durations
from monitor.config import Definition
from monitor.counting.sums import Tally
from monitor.counting.sums.timeline import Timeline
from monitor.events.values import NO_TIME
from monitor.report import Coverage

_STRAY_MICROSECONDS = 30 * 86_400_000_000  # this far from the other events, a time is a mistake
_LONGEST_ALLOWANCE = 0.1  # of the experiment's length


@dataclass(frozen=True, slots=True)
class Progress:
    timeline: Timeline
    """The tally's, without stray slices."""
    first: float | None
    """`start`, or else the first event's time."""
    newest: float | None
    """The newest event's time."""
    is_past_end: bool
    has_ended: bool
    """`end` has passed, and all before it is counted."""
    is_final: bool
    """So the final look is taken, if the experiment has one."""
    durations: Mapping[str, float | None]
    """By treatment, for how long it and the control have had traffic; None if no time tells."""


def progress_of(
    definition: Definition, tally: Tally, coverages: Sequence[Coverage | None]
) -> Progress:
    """Files have no coverage, and are read whole."""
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
    return Progress(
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
    """Without stray slices, but with those of traffic that is back after a pause."""
    core, ends = tally.timeline.core(), tally.timeline.spans[:, 1]
    if not (len(core) and 0 < tally.newest_time - core.spans.item(-1) < _STRAY_MICROSECONDS):
        return core
    first, last = ends.searchsorted([core.spans.item(0), tally.newest_time])
    return tally.timeline.take(slice(first, last + 1))


def _event_span(tally: Tally, timeline: Timeline) -> tuple[float | None, float | None]:
    if not len(timeline):
        return None, None if tally.newest_time == NO_TIME else tally.newest_time / 1e6
    first, last = timeline.spans.item(0), timeline.spans.item(-1)
    if first - _STRAY_MICROSECONDS < tally.oldest_time < first:
        first = tally.oldest_time
    return first / 1e6, min(last, tally.newest_time) / 1e6
