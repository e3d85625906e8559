"""The views as the JSON of `/api/page`, which the scripts in static/ lay out."""

from collections import defaultdict
from typing import Any

import msgspec

from monitor.export.rendering import each_rendered
from monitor.export.view import (
    ComparisonView,
    ExperimentView,
    SegmentView,
    replica_warnings,
    sentence,
)
from monitor.report import ExperimentReport, Health, Interval, Report

_STALE_REFRESHES = 3
_STALE_GRACE_SECONDS = 10


def page_json(report: Report, now: float) -> dict[str, Any]:
    health = report.health or Health()
    age = None if health.refreshed_at is None else max(0.0, now - health.refreshed_at)
    limit = _STALE_REFRESHES * health.refresh_seconds + _STALE_GRACE_SECONDS
    return {
        "refresh_seconds": health.refresh_seconds,
        "age_seconds": age,
        "stale": bool(report.experiments) and age is not None and age > limit,
        "warnings": list(map(sentence, replica_warnings(report))),
        "experiments": each_rendered(report, lambda experiment: _card(experiment, now)),
    }


def _card(experiment: ExperimentReport, now: float) -> dict[str, Any]:
    view, newest = ExperimentView(experiment), experiment.newest_event_time
    cautions, segments = list(view.cautions), defaultdict(list)
    for row in view.segments:
        segments[row.comparison.metric, row.comparison.variant].append(_segment(row))
    card = {
        "name": experiment.name,
        "is_set_aside": experiment.set_aside is not None,
        "phase": view.stage(now),
        "control": experiment.control,
        "confidence": experiment.confidence,
        "events": experiment.events,
        "idle_seconds": None if newest is None else max(0.0, now - newest),
        "users_are_exact": experiment.users_are_exact,
        "arms": [
            {"name": variant, "users": users, "share": experiment.shares.get(variant, 0.0)}
            for variant, users in experiment.users.items()
        ],
        "decisions": [
            {
                "variant": each.variant,
                "action": each.action.value,
                "headline": each.headline,
                "grounds": each.grounds + ([each.forecast] if each.forecast else []),
                "steps": each.steps,
            }
            for each in view.decisions
        ],
        "phases": [each._asdict() for each in view.phases],
        "end": experiment.end,
        "warnings": [text for text, _ in cautions],
        "remedies": [remedy for _, remedy in cautions],
        "notes": view.notes,
        "comparisons": [
            _comparison(each, segments[each.comparison.metric, each.comparison.variant])
            for each in view.comparisons
        ],
    }
    msgspec.json.encode(card)  # a value that cannot be encoded must fail this card alone
    return card


def _comparison(view: ComparisonView, segments: list[dict[str, Any]]) -> dict[str, Any]:
    comparison, overview, (control_value, value) = view.comparison, view.overview, view.values
    fixed, closed = view.interval("bootstrap_clt"), view.closed
    return {
        "metric": comparison.metric,
        "variant": comparison.variant,
        "better": comparison.better,
        "role": view.role,
        "limit": view.limit,
        "margin": view.margin,
        "state": overview.state,
        "headline": overview.headline,
        "detail": overview.detail,
        "control_value": control_value,
        "value": value,
        "scale": fixed.scale,
        "estimate": fixed.estimate,
        "fixed": _bounds(fixed),
        "sequential": _bounds(view.interval("sequential")),
        "final": _bounds(view.interval("final")) if comparison.method == "final" else None,
        "planned": _bounds(view.interval("planned")) if comparison.method == "planned" else None,
        "closed": _bounds(closed.comparison.interval(fixed.scale, "sequential"))
        if closed
        else None,
        "segments": segments,
    }


def _segment(view: SegmentView) -> dict[str, Any]:
    interval = view.comparison.interval("relative", "sequential")  # the rows share one axis
    return {
        "segment": view.segment.segment,
        "value": view.segment.value,
        "users": view.users,
        "estimate": interval.estimate,
        "sequential": _bounds(interval),
        "state": view.state,
        "finding": view.finding,
        "why": view.why_not_ready,
        "stands_out": view.stands_out,
    }


def _bounds(interval: Interval) -> list[float | None]:
    return [interval.lower, interval.upper]
