"""Checks: pure functions that yield notices about an experiment.

To add one, write the function, give it a code in `monitor.report.notices`, and put it in one of the
two lists below. Notices are shown in the order of the lists.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from monitor.analysis.checks import ramps, resends, results, validity
from monitor.analysis.checks.validity import Counted
from monitor.errors import kind_and_place
from monitor.report import Action, Code, ExperimentReport, Notice, Reason, Severity

__all__ = ["Counted", "joined_notices", "reasons_for", "with_notices", "withholding_notices"]

BEFORE_COMPARING: list[Callable[[Counted], Iterable[Notice]]] = [
    validity.unread_partitions,
    validity.partly_pruned,
    validity.sample_ratio,
    validity.mixed_users,
    validity.outcomes_before_exposure,
    validity.missing_values,
    resends.events_resent,
    ramps.users_moved_by_ramp,
]
"""They see what was counted. A comparison that a notice with a `Reason` covers has no verdict."""

ON_THE_REPORT: list[Callable[[ExperimentReport], Iterable[Notice]]] = [
    results.unready_metrics,
    results.changed_split,
    results.users_in_two_variants,
    results.unreadable_topics,
    results.lost_records,
    results.edits,
    results.dropped_events,
    results.differed_before_start,
    results.segments,
    results.closed_variants,
    results.early_stop,
    results.pruned_state,
    results.per_user_notes,
]
"""They see all of the report but its decisions, which are made afterwards."""


def withholding_notices(counted: Counted) -> tuple[Notice, ...]:
    """Runs the checks that come before comparing. One that raises withholds every verdict."""
    notices: list[Notice] = []
    for check in BEFORE_COMPARING:
        try:
            notices += check(counted)
        except Exception as error:
            text = f"the check {check.__name__} failed with {kind_and_place(error)}"
            notices.append(replace(Reason.CHECK_FAILED.notice(), text=text, subject=check.__name__))
    return tuple(notices)


def reasons_for(notices: Iterable[Notice], metric: str, variant: str) -> tuple[Reason, ...]:
    """Why these notices withhold one comparison's verdict."""
    codes = (each.code for each in notices if each.covers(metric, variant))
    return tuple(dict.fromkeys(code for code in codes if isinstance(code, Reason)))


def joined_notices(editions: Sequence[tuple[Sequence[Notice], Sequence[str]]]) -> Iterator[Notice]:
    """An experiment's withholding notices, from each edition's and the metrics that it serves.

    A notice that only some editions have is about their metrics, not the whole experiment.
    """
    covered: dict[Notice, list[str]] = {}
    for notices, served in editions:
        for each in notices:
            covered.setdefault(each, []).extend(m for m in served if each.metric in (None, m))
    count = sum(len(served) for _, served in editions)
    for notice, metrics in covered.items():
        if len(metrics) == count:
            yield notice
        elif metrics:
            yield from (replace(notice, metric=metric) for metric in metrics)
        elif notice.metric is None:  # of an edition that serves only segments
            yield _not_holding(notice, Action.SHIP, Action.ROLL_BACK)


def with_notices(report: ExperimentReport) -> ExperimentReport:
    """Runs the checks on a report, and adds their notices to those that it has."""
    notices = list(report.notices)
    for check in ON_THE_REPORT:
        try:
            notices += check(report)
        except Exception as error:
            text = f"the check {check.__name__} failed with {kind_and_place(error)}"
            text += ", so its warnings may be missing"
            remedy = "report this. No figure is affected"
            notices.append(
                Notice(Code.CHECK_SKIPPED, Severity.WARNING, text, remedy, subject=check.__name__)
            )
    if len(report.metric_values) > 1:  # harm in another metric still rolls back
        notices = [
            _not_holding(each, Action.ROLL_BACK)
            if each.metric and isinstance(each.code, Reason)
            else each
            for each in notices
        ]
    return replace(report, notices=tuple(notices))


def _not_holding(notice: Notice, *actions: Action) -> Notice:
    return replace(notice, holds=tuple(each for each in notice.holds if each not in actions))
