"""Figures and findings in the words that the table and the page share."""

from collections.abc import Mapping
from datetime import UTC, datetime

from monitor.report import (
    Action,
    Comparison,
    ExperimentReport,
    Guardrail,
    GuardrailStatus,
    Reason,
    SegmentComparison,
    SegmentReport,
)
from monitor.report.wording import duration, percent

ACTIONS = {
    Action.SHIP: "Ship",
    Action.ROLL_BACK: "Roll back",
    Action.WAIT: "Wait",
    Action.INCONCLUSIVE: "Inconclusive",
}
STATUS_SIGNS = {GuardrailStatus.SAFE: 1, GuardrailStatus.BREACHED: -1, GuardrailStatus.UNKNOWN: 0}


def role_of(experiment: ExperimentReport, metric: str) -> str:
    """A goal that has a margin too is a goal."""
    is_guarded = any(each.metric == metric for each in experiment.guardrails)
    return "guardrail" if is_guarded and metric not in experiment.goals else "goal"


def compared_values(
    experiment: ExperimentReport, comparison: Comparison
) -> tuple[float | None, float | None]:
    """The control's and the treatment's. With nothing to compare yet, each arm's own."""
    if comparison.control_value is None or comparison.value is None:
        own = experiment.metric_values[comparison.metric]
        return own[experiment.control], own[comparison.variant]
    return comparison.control_value, comparison.value


def scale_of(comparison: Comparison | SegmentComparison) -> str:
    """The plain difference stands in for the lift where the control's value is zero."""
    return "absolute" if comparison.interval("relative").estimate is None else "relative"


def guardrail_of(experiment: ExperimentReport, comparison: Comparison) -> Guardrail | None:
    try:
        return experiment.guardrail(comparison.metric, comparison.variant)
    except KeyError:
        return None


def limit_of(guardrail: Guardrail, better: str) -> float:
    """The lift at which the margin is used up."""
    return guardrail.margin if better == "lower" else -guardrail.margin


def guardrail_headline(guardrail: Guardrail) -> str:
    return {
        GuardrailStatus.SAFE: f"{guardrail.variant} is safe",
        GuardrailStatus.BREACHED: f"{guardrail.variant} breaches the guardrail",
        GuardrailStatus.UNKNOWN: f"{guardrail.variant} is not known to be safe",
    }[guardrail.status]


def guardrail_finding(guardrail: Guardrail, better: str) -> str:
    harm = "a rise" if better == "lower" else "a fall"
    if guardrail.margin:
        harm += f" of more than {percent(guardrail.margin)}"
    return {
        GuardrailStatus.SAFE: f"{harm} is ruled out",
        GuardrailStatus.BREACHED: f"it is clearly worse, and the estimate is {harm}",
        GuardrailStatus.UNKNOWN: f"{harm} is not ruled out",
    }[guardrail.status]


def why_not_ready(reasons: tuple[Reason, ...]) -> str:
    return "; ".join(reason.explanation for reason in reasons)


def forecast(experiment: ExperimentReport, comparison: Comparison) -> str | None:
    """When a goal that is still waited for would show the expected lift."""
    eta, end = comparison.detection_eta, experiment.end
    is_goal = role_of(experiment, comparison.metric) == "goal"
    actions = (each.action for each in experiment.decisions if each.variant == comparison.variant)
    if not eta or not is_goal or comparison.verdict or any(a is not Action.WAIT for a in actions):
        return None
    is_too_late = end is not None and (experiment.newest_event_time or 0) + eta > end
    return (
        f"a lift of {percent(experiment.expected_lift)} in {comparison.metric} would probably "
        f"show in about {duration(eta)}{', which is after the end' * is_too_late}"
    )


def adjustment(comparison: Comparison) -> str | None:
    """What CUPED did."""
    if (removed := comparison.variance_reduction) is None:
        return None
    text = f"CUPED {'added' if removed < 0 else 'removed'} {abs(removed):.1%} of the variance"
    lifts = (each.estimate for each in comparison.unadjusted if each.scale == "relative")
    lift = next(lifts, None)
    return text if lift is None else f"{text}; the lift without it is {signed(lift)}"


def segment_finding(segment: SegmentReport, comparison: SegmentComparison) -> str:
    if segment.sample_ratio_mismatch:
        return "sample-ratio mismatch"
    if not comparison.ready:
        return "no verdict"
    verdict = {1: "better", -1: "worse"}.get(comparison.verdict)
    differs = {1: "above the rest", -1: "below the rest"}.get(comparison.differs)
    return ", ".join(filter(None, (verdict, differs)))


def split(shares: Mapping[str, float]) -> str:
    """
    >>> split({"A": 2 / 3, "B": 1 / 3, "C": 0})
    'A 66.7%, B 33.3%'
    """
    rounded = {variant: round(share, 3) or share for variant, share in shares.items() if share}
    return ", ".join(f"{variant} {percent(share)}" for variant, share in rounded.items())


def signed(number: float, scale: str = "relative") -> str:
    if scale == "absolute":
        return f"{number:+.3g}"
    size = number * 100
    if abs(size) >= 1e5:
        return f"{size:+.1e}%"
    return f"{size:+.{2 if abs(size) < 10 else 1 if abs(size) < 100 else 0}f}%"


def moment(time: float) -> str:
    """
    >>> moment(1772355600), moment(1772355605.5), moment(1772323200)
    ('2026-03-01 09:00 UTC', '2026-03-01 09:00:05 UTC', '2026-03-01 00:00 UTC')
    """
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."
