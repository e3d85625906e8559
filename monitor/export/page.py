"""A report as the page at `/` shows it: the words are chosen here, and laid out in static/."""

from collections.abc import Iterator
from typing import Any

import msgspec

from monitor.export import wording
from monitor.export.notices import notes_of, replica_warnings, warnings_of
from monitor.export.rendering import each_rendered
from monitor.export.wording import sentence
from monitor.report import (
    Action,
    Comparison,
    Decision,
    DecisionReason,
    ExperimentReport,
    Health,
    Interval,
    Report,
)

_STALE_REFRESHES = 3
_STALE_GRACE_SECONDS = 10
_STATES = {1: "better", -1: "worse", 0: "unclear"}


def page_json(report: Report, now: float) -> dict[str, Any]:
    health = report.health or Health()
    age = None if health.refreshed_at is None else max(0.0, now - health.refreshed_at)
    limit = _STALE_REFRESHES * health.refresh_seconds + _STALE_GRACE_SECONDS
    return {
        "refresh_seconds": health.refresh_seconds,
        "age_seconds": age,
        "stale": bool(report.experiments) and age is not None and age > limit,
        "warnings": list(map(sentence, _service_warnings(report, health))),
        "experiments": each_rendered(report, lambda experiment: _experiment(experiment, now)),
    }


def _service_warnings(report: Report, health: Health) -> Iterator[str]:
    if not report.experiments:
        yield f"no results yet: {health.problem or 'reading the state topic'}"
    elif health.problem:
        yield health.problem
    yield from replica_warnings(health)
    rejected = report.records.rejected
    if total := sum(rejected.values()):
        commonest = max(rejected, key=rejected.__getitem__)
        yield (
            f"this replica could not use {total:,} of {report.records.read:,} records, "
            f"most often for {commonest}"
        )


def _experiment(experiment: ExperimentReport, now: float) -> dict[str, Any]:
    has_ended = experiment.end is not None and experiment.end <= now
    is_early = experiment.start is not None and now < experiment.start
    newest = experiment.newest_event_time
    card = {
        "name": experiment.name,
        "is_set_aside": experiment.set_aside is not None,
        "phase": "ended" if has_ended else "not started" if is_early else None,
        "control": experiment.control,
        "confidence": experiment.confidence,
        "events": experiment.events,
        "idle_seconds": None if newest is None else max(0.0, now - newest),
        "users_are_exact": experiment.users_are_exact,
        "arms": [
            {"name": variant, "users": users, "share": experiment.shares.get(variant, 0.0)}
            for variant, users in experiment.users.items()
        ],
        "decisions": [_decision(experiment, each) for each in experiment.decisions],
        "phases": list(_phases(experiment)),
        "end": experiment.end,
        "warnings": list(map(sentence, warnings_of(experiment))),
        "notes": list(map(sentence, notes_of(experiment))),
        "comparisons": [_comparison(experiment, each) for each in experiment.comparisons],
    }
    msgspec.json.encode(card)  # if it cannot be, it must fail here and alone
    return card


def _decision(experiment: ExperimentReport, decision: Decision) -> dict[str, Any]:
    grounds = [ground.explanation for ground in decision.grounds]
    if DecisionReason.NO_GOAL_BETTER in decision.reasons and decision.action is Action.WAIT:
        own = [each for each in experiment.comparisons if each.variant == decision.variant]
        own.sort(key=lambda each: each.detection_eta or 0)
        grounds += [text for each in own if (text := wording.forecast(experiment, each))][:1]
    return {
        "variant": decision.variant,
        "action": decision.action.value,
        "headline": wording.ACTIONS[decision.action],
        "grounds": grounds,
    }


def _phases(experiment: ExperimentReport) -> Iterator[dict[str, Any]]:
    phases = experiment.phases if experiment.phases[1:] else ()
    current = experiment.current_phase
    for place, phase in enumerate(phases, 1):
        yield {
            "start": phase.start,
            "split": wording.split(phase.shares),
            "users": sum(phase.users.values()),
            "state": "past" if place < current else "planned" if place > current else "current",
            "mismatch": phase.sample_ratio_mismatch,
        }


def _comparison(experiment: ExperimentReport, comparison: Comparison) -> dict[str, Any]:
    scale, guardrail = wording.scale_of(comparison), wording.guardrail_of(experiment, comparison)
    role = wording.role_of(experiment, comparison.metric)
    state, headline, detail = _verdict(comparison, experiment.control)
    details = [detail, wording.forecast(experiment, comparison), wording.adjustment(comparison)]
    if guardrail and comparison.ready:
        finding = wording.guardrail_finding(guardrail, comparison.better)
        if role == "guardrail":
            state = _STATES[wording.STATUS_SIGNS[guardrail.status]]
            headline, details[0] = wording.guardrail_headline(guardrail), finding
        else:
            details.append(f"as a guardrail, {finding}")
    control_value, value = wording.compared_values(experiment, comparison)
    return {
        "metric": comparison.metric,
        "variant": comparison.variant,
        "better": comparison.better,
        "role": role,
        "limit": wording.limit_of(guardrail, comparison.better) if guardrail else None,
        "state": state,
        "headline": headline,
        "detail": " ".join(sentence(text) for text in details if text),
        "control_value": control_value,
        "value": value,
        "scale": scale,
        "estimate": comparison.interval(scale).estimate,
        "fixed": _bounds(comparison.interval(scale)),
        "sequential": _bounds(comparison.interval(scale, "sequential")),
        "final": _bounds(comparison.interval(scale, "final"))
        if comparison.method == "final"
        else None,
        "segments": list(_segments(experiment, comparison)),
    }


def _verdict(comparison: Comparison, control: str) -> tuple[str, str, str]:
    if not comparison.ready:
        why = wording.why_not_ready(comparison.reasons)
        return "waiting", f"No verdict on {comparison.variant} yet", why
    is_final = comparison.method == "final"
    interval = "The final look's interval" if is_final else "The sequential interval"
    if comparison.verdict:
        word = "better" if comparison.verdict > 0 else "worse"
        detail = f"{interval} excludes zero{'' if is_final else ', however often you look'}."
        return word, f"{comparison.variant} is {word} than {control}", detail
    lift = comparison.detectable_lift
    detail = f"{interval} includes zero."
    if lift is not None and not is_final:
        detail += f" So far only a lift beyond ±{lift:.{1 if lift >= 0.01 else 2}%} would show."
    return "unclear", f"No clear difference between {comparison.variant} and {control}", detail


def _segments(experiment: ExperimentReport, whole: Comparison) -> Iterator[dict[str, Any]]:
    for segment in experiment.segments:
        for each in segment.comparisons:
            if each.metric == whole.metric and each.variant == whole.variant:
                interval = each.interval("relative", "sequential")
                yield {
                    "segment": segment.segment,
                    "value": segment.value,
                    "users": segment.users[experiment.control] + segment.users[each.variant],
                    "estimate": interval.estimate,
                    "sequential": _bounds(interval),
                    "state": _STATES[each.verdict] if each.ready else "waiting",
                    "finding": wording.segment_finding(segment, each),
                    "why": wording.why_not_ready(each.reasons),
                    "stands_out": bool(each.differs or segment.sample_ratio_mismatch),
                }


def _bounds(interval: Interval) -> list[float | None]:
    return [interval.lower, interval.upper]
