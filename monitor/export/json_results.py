"""A report as the JSON of `/api/results`, `analyze --json` and `/api/history`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import msgspec

from monitor.export.rendering import each_rendered
from monitor.export.view import warnings_of
from monitor.report import (
    Comparison,
    ExperimentReport,
    HistoryPoint,
    Interval,
    Report,
    SegmentComparison,
)

Row = dict[str, Any]
_KNOWN_IF_SET_ASIDE = ("name", "control", "confidence", "start", "end", "warnings", "set_aside")

_HISTORY_COLUMNS = ("time", "lift", "lower", "upper", "sequential_lower", "sequential_upper")
_HISTORY_DECIMALS = 6


def as_json(report: Report) -> dict[str, Any]:
    records, experiments = report.records, each_rendered(report, _rows)

    def rows(key: str) -> list[Row]:
        return [row for each in experiments for row in each[key]]

    document = {
        "records": {
            "read": records.read,
            "rejected": _occurring(records.rejected),
            "ignored": _occurring(records.ignored),
        },
        **{key: rows(key) for key in ("experiments", *_LISTS)},
    }
    return document | {"health": asdict(report.health)} if report.health else document


def _rows(experiment: ExperimentReport) -> dict[str, list[Row]]:
    """One experiment's rows in each of the document's lists."""
    entry = _experiment(experiment)
    if experiment.set_aside:
        entry = {key: v if key in _KNOWN_IF_SET_ASIDE else _blank(v) for key, v in entry.items()}
        entry["coverage"] = dict.fromkeys(asdict(experiment.coverage))
    rows = {"experiments": [entry]} | {
        key: [{"experiment": experiment.name, **row} for row in of(experiment)]
        for key, of in _LISTS.items()
    }
    msgspec.json.encode(rows)  # a value that cannot be encoded must fail this experiment alone
    return rows


def _blank(value: object) -> object:
    return type(value)() if isinstance(value, dict | list) else None


def _occurring(counts: Mapping[str, int]) -> dict[str, int]:
    return {reason: count for reason, count in counts.items() if count}


def _experiment(experiment: ExperimentReport) -> Row:
    suggested, coverage = experiment.suggested_phase, asdict(experiment.coverage)
    return {
        "name": experiment.name,
        "control": experiment.control,
        "shares": experiment.shares,
        "confidence": experiment.confidence,
        "start": experiment.start,
        "end": experiment.end,
        "exposure_end": experiment.exposure_end,
        "ended": experiment.ended,
        "final_look": experiment.final_look,
        "expected_lift": experiment.expected_lift,
        "power": experiment.power,
        "goals": list(experiment.goals),
        "secondary": list(experiment.secondary),
        "waive": list(experiment.waived),
        "phases": [asdict(phase) for phase in experiment.phases],
        "current_phase": experiment.current_phase,
        "suggested_phase": asdict(suggested) if suggested else None,
        "users": experiment.users,
        "users_are_exact": experiment.users_are_exact,
        "mixed_users": experiment.mixed_users,
        "mixed_user_share": experiment.mixed_user_share,
        "sample_ratio_mismatch": experiment.sample_ratio_mismatch,
        "sample_ratio_p_value": experiment.sample_ratio_p_value,
        "measures": experiment.measures,
        "metric_values": experiment.metric_values,
        "events": experiment.events,
        "newest_event_time": experiment.newest_event_time,
        "coverage": {k: list(v) if isinstance(v, tuple) else v for k, v in coverage.items()},
        "metric_since": dict(experiment.metric_since),
        "edit_since": experiment.edit_since,
        "attribution": asdict(experiment.attribution) if experiment.attribution else None,
        "values_missing": dict(experiment.values_missing),
        "duplicates": experiment.duplicates,
        "ids_forgotten": experiment.ids_forgotten,
        "open_windows": dict(experiment.open_windows),
        "cuped": asdict(experiment.cuped) if experiment.cuped else None,
        "warnings": [notice.sentence for notice in warnings_of(experiment)],
        "set_aside": asdict(experiment.set_aside) if experiment.set_aside else None,
    }


def _decisions(experiment: ExperimentReport) -> Iterator[Row]:
    for decision in experiment.decisions:
        yield {
            "variant": decision.variant,
            "decision": decision.action.value,
            "reasons": [reason.value for reason in decision.reasons],
            "explanation": decision.explanation,
            "duration_seconds": decision.duration,
            "needs_attention": decision.needs_attention,
        }


def _guardrails(experiment: ExperimentReport) -> Iterator[Row]:
    for guardrail in experiment.guardrails:
        yield asdict(guardrail) | {"status": guardrail.status.value}


def _verdicts(experiment: ExperimentReport) -> Iterator[Row]:
    for comparison in experiment.comparisons:
        yield {
            "metric": comparison.metric,
            "variant": comparison.variant,
            "role": experiment.role(comparison.metric),
            "better": comparison.better,
            "verdict": comparison.verdict,
            "method": comparison.method,
            "ready": comparison.ready,
            "reasons": [reason.value for reason in comparison.reasons],
            "control_value": comparison.control_value,
            "value": comparison.value,
            "p_value": comparison.p_value,
            "detectable_lift": comparison.detectable_lift,
            "detection_eta_seconds": comparison.detection_eta,
            "detection_soonest_seconds": comparison.forecast.soonest,
            "detection_latest_seconds": comparison.forecast.latest,
            "detection_never": (never := comparison.forecast.never) is not None,
            "detection_never_reason": never and never.value,
            "variance_reduction": comparison.variance_reduction,
            "differed_before_start": comparison.differed_before if comparison.unadjusted else None,
            "plan": plan._asdict() if (plan := comparison.settled.plan) else None,
        }


def _results(experiment: ExperimentReport) -> Iterator[Row]:
    for comparison in experiment.comparisons:
        unadjusted = {(each.scale, each.method): each for each in comparison.unadjusted}
        for interval in comparison.intervals:
            row = _result(comparison, interval)
            if plain := unadjusted.get((interval.scale, interval.method)):
                row["unadjusted_estimate"] = plain.estimate
                row["unadjusted_lower"], row["unadjusted_upper"] = plain.lower, plain.upper
            yield row


def _closed_windows(experiment: ExperimentReport) -> Iterator[Row]:
    for closed in filter(None, (comparison.closed for comparison in experiment.comparisons)):
        shared = {"control_value": closed.control_value, "value": closed.value}
        shared |= {"control_users": closed.control_users, "users": closed.users}
        yield from (_result(closed, interval) | shared for interval in closed.intervals)


def _segments(experiment: ExperimentReport) -> Iterator[Row]:
    for segment in experiment.segments:
        for comparison in segment.comparisons:
            shared = {
                "segment": segment.segment,
                "value": segment.value,
                "differs": comparison.differs,
                "verdict": comparison.verdict,
                "reasons": [reason.value for reason in comparison.reasons],
                "since": comparison.since,
                "users": segment.users,
                "sample_ratio_mismatch": segment.sample_ratio_mismatch,
                "sample_ratio_p_value": segment.sample_ratio_p_value,
            }
            yield from (_result(comparison, each) | shared for each in comparison.intervals)


def _notices(experiment: ExperimentReport) -> Iterator[Row]:
    for notice in experiment.notices:
        yield {
            "variant": notice.variant,
            "metric": notice.metric,
            "code": notice.code.value,
            "severity": notice.severity.value,
            "holds": [action.value for action in notice.holds],
            "text": notice.text,
            "remedy": notice.remedy,
        }


def _result(comparison: Comparison | SegmentComparison, interval: Interval) -> Row:
    return {
        "metric": comparison.metric,
        "variant": comparison.variant,
        "scale": interval.scale,
        "method": interval.method,
        "estimate": interval.estimate,
        "lower": interval.lower,
        "upper": interval.upper,
        "ready": comparison.ready,
        "significant": interval.significant,
    }


_LISTS: dict[str, Callable[[ExperimentReport], Iterator[Row]]] = {
    "decisions": _decisions,
    "guardrails": _guardrails,
    "verdicts": _verdicts,
    "results": _results,
    "closed_windows": _closed_windows,
    "segments": _segments,
    "notices": _notices,
}


def history_json(experiment: ExperimentReport) -> dict[str, Any]:
    """Each comparison's lift over the experiment's whole life."""
    series = [
        {
            "metric": each.metric,
            "variant": each.variant,
            "points": list(map(_rounded, experiment.history(each.metric, each.variant))),
        }
        for each in experiment.comparisons
    ]
    return {"columns": _HISTORY_COLUMNS, "series": series}


def _rounded(point: HistoryPoint) -> list[float | None]:
    figures = (None if number is None else round(number, _HISTORY_DECIMALS) for number in point[1:])
    return [round(point.time, 3), *figures]
