"""Judges each guardrail, and decides what to do with each treatment."""

from collections.abc import Iterator, Sequence

from monitor.analysis.timing import Timing
from monitor.config import Experiment
from monitor.report import (
    Action,
    Comparison,
    Decision,
    DecisionReason,
    Guardrail,
    GuardrailStatus,
    Rationale,
)
from monitor.report.wording import duration, lift, percent

_ROUNDING = 1e-9


def guardrail_of(comparison: Comparison, margin: float) -> Guardrail:
    """Whether harm beyond a relative margin is shown, ruled out, or still possible."""
    estimate, worst = _harm(comparison)
    # From a control of zero, any harm is beyond a relative margin.
    if comparison.verdict < 0 and (estimate is None or estimate > margin + _ROUNDING):
        status = GuardrailStatus.BREACHED
    elif comparison.verdict > 0 or (comparison.ready and worst is not None and worst < margin):
        status = GuardrailStatus.SAFE
    else:
        status = GuardrailStatus.UNKNOWN
    return Guardrail(comparison.metric, comparison.variant, margin, status)


def _harm(comparison: Comparison) -> tuple[float | None, float | None]:
    """The estimated relative harm, and the most that the deciding interval allows."""
    interval = comparison.interval("relative", comparison.method)
    if comparison.better == "lower":
        return interval.estimate, interval.upper
    return interval.estimate and -interval.estimate, interval.lower and -interval.lower


def decide(
    settings: Experiment,
    variant: str,
    comparisons: Sequence[Comparison],
    guardrails: Sequence[Guardrail],
    timing: Timing,
) -> Decision:
    """Rolls back on any clear harm, ships on a clear gain with nothing in the way, or else waits.

    An experiment that has ended is inconclusive instead of waiting.
    """
    own = {c.metric: c for c in comparisons if c.variant == variant}
    elapsed = timing.durations[variant]
    goals = [own[metric] for metric in settings.metrics if metric in own]
    guards = [(guard, own[guard.metric]) for guard in guardrails if guard.variant == variant]

    harms = [_breach(*guard) for guard in guards if guard[0].status is GuardrailStatus.BREACHED]
    harms += [_moved(goal) for goal in goals if goal.verdict < 0]
    if harms:
        return Decision(variant, Action.ROLL_BACK, tuple(harms), elapsed)

    gains = [_moved(goal) for goal in goals if goal.verdict > 0]
    obstacles = [] if gains else list(_no_gain(goals))
    # A goal with no verdict may be hiding a harm, so it holds back a gain in another.
    obstacles += _unready(goals)
    obstacles += [
        Rationale(DecisionReason.NOT_READY, f"{metric} is not counted yet", metric)
        for metric in settings.metrics
        if metric not in own
    ]
    obstacles += [
        _not_known_safe(*guard) for guard in guards if guard[0].status is GuardrailStatus.UNKNOWN
    ]
    obstacles += [
        Rationale(
            DecisionReason.GUARDRAIL_UNKNOWN, f"guardrail {metric} is not counted yet", metric
        )
        for metric in settings.guardrails
        if metric not in own
    ]
    obstacles += _too_soon(settings.min_duration, elapsed)
    if gains and not obstacles:
        safe = [Rationale(DecisionReason.GUARDRAILS_SAFE, "every guardrail is safe")] * bool(guards)
        return Decision(variant, Action.SHIP, (*gains, *safe), elapsed)
    if timing.has_ended:
        ended = Rationale(DecisionReason.ENDED, "the experiment has ended")
        return Decision(variant, Action.INCONCLUSIVE, (ended, *obstacles), elapsed)
    if timing.is_past_end:
        words = "the end has passed, but events from before it may still be unread or on their way"
        obstacles.append(Rationale(DecisionReason.END_UNREAD, words))
    return Decision(variant, Action.WAIT, tuple(obstacles), elapsed)


def _moved(goal: Comparison) -> Rationale:
    is_better = goal.verdict > 0
    reason = DecisionReason.GOAL_BETTER if is_better else DecisionReason.GOAL_WORSE
    words = f"{goal.metric} is {'better' if is_better else 'worse'}{_by(goal)}"
    return Rationale(reason, words, goal.metric)


def _breach(guardrail: Guardrail, comparison: Comparison) -> Rationale:
    words = f"guardrail {guardrail.metric} is worse{_by(comparison)}, beyond its margin of "
    words += percent(guardrail.margin)
    return Rationale(DecisionReason.GUARDRAIL_BREACHED, words, guardrail.metric)


def _by(comparison: Comparison) -> str:
    estimate = comparison.interval("relative").estimate
    return "" if estimate is None else f" ({lift(estimate)})"


def _no_gain(goals: Sequence[Comparison]) -> Iterator[Rationale]:
    if level := [goal.metric for goal in goals if goal.ready]:
        words = f"no clear gain in {' or '.join(level)}"
        yield Rationale(DecisionReason.NO_GOAL_BETTER, words, level[0] if len(level) == 1 else None)


def _unready(goals: Sequence[Comparison]) -> Iterator[Rationale]:
    for reason in dict.fromkeys(goal.reasons[0] for goal in goals if not goal.ready):
        held = [goal.metric for goal in goals if goal.reasons[:1] == (reason,)]
        words = f"no verdict on {' or '.join(held)}: {reason.explanation}"
        yield Rationale(DecisionReason.NOT_READY, words, held[0] if len(held) == 1 else None)


def _not_known_safe(guardrail: Guardrail, comparison: Comparison) -> Rationale:
    worst, margin = _harm(comparison)[1], percent(guardrail.margin)
    if not comparison.ready:
        words = f"has no verdict: {comparison.reasons[0].explanation}"
    elif worst is None:
        words = f"may be more than {margin} worse"
    else:
        words = f"may be up to {worst:.1%} worse, and its margin is {margin}"
    words = f"guardrail {guardrail.metric} {words}"
    return Rationale(DecisionReason.GUARDRAIL_UNKNOWN, words, guardrail.metric)


def _too_soon(least: float | None, elapsed: float | None) -> Iterator[Rationale]:
    if least and elapsed is None:
        words = f"it must run for {duration(least)}, and no event has a time to tell by"
        yield Rationale(DecisionReason.MIN_DURATION, words)
    elif least and elapsed is not None and elapsed < least:
        words = f"it must run for {duration(least)}, which is {duration(least - elapsed)} more"
        yield Rationale(DecisionReason.MIN_DURATION, words)
