"""Checks: pure functions that yield notices about an experiment.

To add one, write the function, give it a code in `monitor.report.notices`, and put it in one of the
lists below. Notices are shown in the order of the lists.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from monitor.analysis.checks import (
    dominance,
    ramps,
    resends,
    results,
    settings,
    validity,
    verdicts,
    windows,
)
from monitor.analysis.checks.validity import Counted
from monitor.errors import kind_and_place
from monitor.report import (
    Action,
    Code,
    Comparison,
    Decision,
    ExperimentReport,
    GuardrailStatus,
    Notice,
    Reason,
    Severity,
)

__all__ = [
    "Counted",
    "joined_notices",
    "reasons_for",
    "sums_notices",
    "with_decisions",
    "with_notices",
    "withholding_notices",
]

BEFORE_COMPARING: list[Callable[[Counted], Iterable[Notice]]] = [
    validity.unread_partitions,
    validity.partly_pruned,
    validity.sample_ratio,
    validity.incomplete_sketch,
    validity.mixed_users,
    validity.outcomes_before_exposure,
    validity.missing_values,
    settings.too_short,
    windows.outcomes_stopped,
    resends.events_resent,
    ramps.users_moved_by_ramp,
]
"""They see what was counted. A comparison that a notice with a `Reason` covers has no verdict."""

ON_THE_SUMS: list[Callable[[Counted, Sequence[Comparison]], Iterable[Notice]]] = [
    dominance.dominant_users,
]
"""They see one edition's sums and its comparisons, and withhold no verdict."""

ON_THE_VERDICTS: list[Callable[[ExperimentReport], Iterable[Notice]]] = [
    results.unready_metrics,
    verdicts.differed_before_start,
    verdicts.denominator_moved,
    verdicts.effect_fading,
    verdicts.other_goal_doubtful,
    windows.open_windows,
    windows.windows_start_late,
    verdicts.split_doubtful,
    verdicts.guardrail_too_rare,
    verdicts.lift_ruled_out,
]
"""They see all of the report but its decisions, which they can hold back."""

ON_THE_REPORT: list[Callable[[ExperimentReport], Iterable[Notice]]] = [
    results.changed_split,
    results.users_in_two_variants,
    results.unreadable_topics,
    results.lost_records,
    results.edits,
    results.dropped_events,
    results.segments,
    results.closed_variants,
    results.early_stop,
    results.pruned_state,
    results.per_user_notes,
]
"""They see the same, and warn or inform."""


def withholding_notices(counted: Counted) -> tuple[Notice, ...]:
    """Runs the checks that come before comparing. One that raises withholds every verdict."""
    notices: list[Notice] = []
    for check in BEFORE_COMPARING:
        try:
            notices += check(counted)
        except Exception as error:
            text = f"the check {check.__name__} failed with {kind_and_place(error)}"
            notices.append(replace(Reason.CHECK_FAILED.notice(), text=text, subject=check.__name__))
    waived = counted.definition.settings.waive
    return tuple(replace(each, holds=()) if each.code in waived else each for each in notices)


def sums_notices(counted: Counted, comparisons: Sequence[Comparison]) -> tuple[Notice, ...]:
    """Runs the checks on an edition's sums and comparisons."""
    notices: list[Notice] = []
    for check in ON_THE_SUMS:
        try:
            notices += check(counted, comparisons)
        except Exception as error:
            notices.append(_skipped(check.__name__, error))
    return tuple(notices)


def _skipped(check: str, error: Exception) -> Notice:
    text = f"the check {check} failed with {kind_and_place(error)}, so its warnings may be missing"
    remedy = "report this. No figure is affected"
    return Notice(Code.CHECK_SKIPPED, Severity.WARNING, text, remedy, subject=check)


def reasons_for(notices: Iterable[Notice], metric: str, variant: str) -> tuple[Reason, ...]:
    """Why these notices withhold one comparison's verdict."""
    codes = (each.code for each in notices if each.holds and each.covers(metric, variant))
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
    for check in (*ON_THE_VERDICTS, *ON_THE_REPORT):
        try:
            notices += check(report)
        except Exception as error:
            notice = _skipped(check.__name__, error)
            if check in ON_THE_VERDICTS:
                notice = replace(notice, severity=Severity.ERROR, holds=(Action.SHIP,))
            notices.append(notice)
    return replace(report, notices=tuple(_holding_what_it_may(each, report) for each in notices))


def _holding_what_it_may(notice: Notice, report: ExperimentReport) -> Notice:
    """Without its holds, if it is waived or is about a metric that the decision does not need."""
    role = notice.metric and report.role(notice.metric)
    if notice.code in report.waived or role == "secondary":
        return replace(notice, holds=())
    if notice.metric is None or not isinstance(notice.code, Reason):
        return notice
    guards = [g for g in report.guardrails if notice.covers(g.metric, g.variant)]
    # A guardrail whose events are rare can be safe with no verdict.
    is_safe = all(guard.status is GuardrailStatus.SAFE for guard in guards)
    is_needless = role == "guardrail" or Code.OTHER_GOAL_DOUBTFUL in report.waived
    return _not_holding(notice, Action.SHIP) if is_safe and is_needless else notice


def with_decisions(report: ExperimentReport, decisions: Sequence[Decision]) -> ExperimentReport:
    """Adds the decisions. A notice on one metric has not held a roll-back for another."""
    rolled_back = {each.variant for each in decisions if each.action is Action.ROLL_BACK}
    notices = (
        _not_holding(each, Action.ROLL_BACK)
        if each.variant in rolled_back or (rolled_back and each.variant is None)
        else each
        for each in report.notices
    )
    return replace(report, decisions=tuple(decisions), notices=tuple(notices))


def _not_holding(notice: Notice, *actions: Action) -> Notice:
    return replace(notice, holds=tuple(each for each in notice.holds if each not in actions))
