"""Checks on metrics with a window, in which outcomes that only come sooner look like a gain."""

from collections.abc import Iterator, Sequence

import numpy as np

from monitor.analysis.checks.validity import Counted
from monitor.config import Definition
from monitor.counting.sums import Tally
from monitor.report import Action, Code, Comparison, ExperimentReport, Notice, Severity
from monitor.report.wording import duration, readable_time
from monitor.stats.estimators import divide

_SHIP = (Action.SHIP,)
_OVERDUE = 25  # users who should have had an outcome by now
_MOST_REJOINED = 0.05


def open_windows(report: ExperimentReport) -> Iterator[Notice]:
    """Too few windows have closed for a verdict, or none can."""
    for each in report.comparisons:
        if not (closed := each.closed) or not each.has_open_windows:
            continue
        is_guardrail = report.role(each.metric) == "guardrail"
        if is_guardrail and report.guardrail(each.metric, each.variant).worst_harm is not None:
            continue  # its closed windows bound the harm, with a verdict or without
        window, span = report.windows[each.metric], report.event_span
        severity, remedy = Severity.ERROR, "move end, or shorten the window"
        if report.end and span and span[0] + window > report.end:
            text = f"the window of {each.metric}, {duration(window)}, is longer than the test, so "
            text += "none can close"
        elif each.ready and not closed.ready:
            text = f"only {closed.users + closed.control_users:,} users' windows for {each.metric} "
            text += "have closed, which is too few to tell more outcomes from earlier ones"
            if report.ended:
                remedy = "move end, and set exposure_end a window before it"
            elif _are_cut_off(report, each):
                text += ", and the split changed before the others could"
                remedy = "open both arms again for longer than the window, or shorten it"
                # A variant that is closed has been given up on purpose.
                severity = Severity.ERROR if report.shares[each.variant] else Severity.INFO
            else:
                severity, remedy = Severity.INFO, "wait"
        else:
            continue
        yield Notice(Code.WINDOWS_OPEN, severity, text, remedy, _SHIP, each.variant, each.metric)


def _are_cut_off(report: ExperimentReport, comparison: Comparison) -> bool:
    """Whether the pair is closed for good, and has been for longer than the window."""
    arms = report.control, comparison.variant
    last = max(n for n, phase in enumerate(report.phases) if all(map(phase.shares.get, arms)))
    closes = report.phases[last + 1].start if report.phases[last + 1 :] else None
    newest = report.newest_event_time or 0
    return closes is not None and newest > closes + report.windows[comparison.metric]


def outcomes_stopped(counted: Counted) -> Iterator[Notice]:
    """Users go on joining, and a measure's events do not come, so windows close without them."""
    definition, tally = counted.definition, counted.tally
    if not (definition.windows and len(tally.timeline) and tally.moments is not None):
        return
    by_slice = tally.timeline.sums[..., 0].sum(axis=(1, 2))
    totals, squares = tally.sums[..., 0].sum(axis=(0, 1)), tally.moments.sum(axis=(0, 1)).diagonal()
    for metric in filter(definition.window_of, definition.metrics):
        for measure in definition.config.metrics[metric].measures:
            column = definition.columns[measure]
            active = np.flatnonzero(np.abs(by_slice[:, column]) > 1e-9 * abs(totals[column]))
            if column not in definition.measure_windows or not len(active):
                continue
            before, after = (part[:, -1].sum() for part in np.split(by_slice, [active[-1] + 1]))
            if divide(totals[column] ** 2 * after, squares[column] * before) >= _OVERDUE:
                last = readable_time(tally.timeline.spans[active[-1], 1] // 10**6)
                yield Notice(
                    Code.OUTCOMES_STOPPED,
                    Severity.WARNING,
                    f"no event has added to {measure} since {last}, while {after:,.0f} more users "
                    "joined, so windows may have closed without their outcomes",
                    "check that those events are still sent, and wait until they have caught up",
                    _SHIP,
                    metric=metric,
                )
                break


def rejoined_shares(
    first: Tally, later: Sequence[tuple[Definition, Tally]]
) -> Iterator[tuple[str, float]]:
    """For each windowed metric that was added late, the least share of its users who are not new.

    `first` is of the experiment's oldest edition, whose timeline shows how many have joined since.
    """
    for definition, tally in later if len(first.timeline) else ():
        users = tally.sums[..., -1, 0].sum()
        since = first.timeline.spans[:, 1] >= (definition.since or 0)
        new = first.timeline.sums[since][..., -1, 0].sum()
        for metric in filter(definition.window_of, definition.metrics if definition.since else ()):
            yield metric, float(max(0.0, 1 - new / users)) if users else 0.0


def windows_start_late(report: ExperimentReport) -> Iterator[Notice]:
    """Once first exposures have left the log, a new metric's windows begin at later ones."""
    for metric, share in report.rejoined.items():
        if (since := report.metric_since.get(metric)) is None:
            continue
        if report.exposure_end is not None and report.exposure_end <= since:
            text = f"{metric} can have no users, since their exposures had left the log"
        elif share > _MOST_REJOINED:
            text = f"at least {share:.0%} of the users of {metric} had joined before it was added, "
            text += "so their windows begin at a later exposure than their first"
        else:
            continue
        remedy = "use a measure with no window, or run abmonitor analyze on an archive"
        yield Notice(Code.WINDOWS_START_LATE, Severity.ERROR, text, remedy, _SHIP, metric=metric)
