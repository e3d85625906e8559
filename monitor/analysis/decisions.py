"""Judges each guardrail, and decides what to do with each treatment, from verdicts and notices."""

from collections.abc import Iterator, Sequence

from monitor.analysis.timing import Timing
from monitor.report import (
    Action,
    Comparison,
    Decision,
    DecisionReason,
    ExperimentReport,
    Guardrail,
    GuardrailStatus,
    Notice,
    Rationale,
    Reason,
)
from monitor.report.wording import amount, duration, lift, margin, percent

_ROUNDING = 1e-9


def guardrail_of(comparison: Comparison, tolerated: float, scale: str) -> Guardrail:
    """Whether harm beyond a margin is shown, ruled out, or still possible."""
    settled = comparison.settled
    worst = settled.harm.worst if settled.harm else None
    if _breached(comparison, tolerated, scale):
        status = GuardrailStatus.BREACHED
    elif settled.verdict > 0 or (worst is not None and worst < tolerated):
        status = GuardrailStatus.SAFE
    else:
        status = GuardrailStatus.UNKNOWN
    return Guardrail(comparison.metric, comparison.variant, tolerated, status, scale, worst)


def _breached(comparison: Comparison, tolerated: float, scale: str) -> Comparison | None:
    """Which of the comparison and its closed windows shows harm beyond the margin, if either."""
    for each in comparison.showing_harm:
        least = each.harm.least if each.harm else None
        if least is None and (estimate := each.interval(scale).estimate) is not None:
            least = -each.gain_sign * estimate  # the control is too near zero for a bound
        # From a control of zero, any harm is beyond a relative margin.
        if least is None or least > tolerated + _ROUNDING:
            return each
    return None


def decide(
    report: ExperimentReport, variant: str, min_duration: float | None, timing: Timing
) -> Decision:
    """Rolls back on any clear harm, ships on a clear gain with nothing in the way, or else waits.

    An experiment that has ended, or whose plan is over, is inconclusive instead of waiting.
    """
    own = {c.metric: c for c in report.comparisons if c.variant == variant}
    goals, elapsed = [own[metric] for metric in report.goals], timing.durations[variant]
    guards = [(guard, own[guard.metric]) for guard in report.guardrails if guard.variant == variant]
    holding = [each for each in report.notices if each.holds and each.variant in (None, variant)]

    def is_held(action: Action, metric: str | None = None) -> bool:
        return any(action in n.holds and (not metric or n.covers(metric, variant)) for n in holding)

    harms = [_breach(*guard) for guard in guards if guard[0].status is GuardrailStatus.BREACHED]
    harms += [_moved(goal) for goal in goals if goal.verdict < 0]
    if harms := [harm for harm in harms if not is_held(Action.ROLL_BACK, harm.metric)]:
        return Decision(variant, Action.ROLL_BACK, tuple(harms), elapsed)

    gains = [_moved(goal) for goal in goals if goal.verdict > 0]
    too_soon = list(_too_soon(min_duration, elapsed))
    is_safe = all(guard.status is GuardrailStatus.SAFE for guard, _ in guards)
    is_harmless = is_safe and all(goal.verdict >= 0 for goal in goals)
    if (gains or not goals) and is_harmless and not (too_soon or is_held(Action.SHIP)):
        safe = [Rationale(DecisionReason.GUARDRAILS_SAFE, "every guardrail is safe")] * bool(guards)
        others = (_worst_case(goal) for goal in goals if not goal.verdict)
        return Decision(variant, Action.SHIP, (*gains, *others, *safe), elapsed)

    obstacles = [
        *(() if gains else _no_gain(goals)),
        *_unready(goals),
        *(_not_known_safe(*g) for g in guards if g[0].status is GuardrailStatus.UNKNOWN),
        *_held_by(holding),
        *too_soon,
    ]
    action, needs_attention = Action.WAIT, any(notice.needs_attention for notice in holding)
    may_stop = not (too_soon or needs_attention or is_held(Action.INCONCLUSIVE))
    if timing.has_ended:
        action = Action.INCONCLUSIVE
        obstacles.insert(0, Rationale(DecisionReason.ENDED, "the experiment has ended"))
    elif may_stop and (over := _plan_is_over(report, goals)):
        action = Action.INCONCLUSIVE
        obstacles.insert(0, over)
    elif timing.is_past_end:
        words = "the end has passed, but events from before it may still be unread or on their way"
        obstacles.append(Rationale(DecisionReason.END_UNREAD, words))
    return Decision(variant, action, tuple(obstacles), elapsed, needs_attention)


def _moved(goal: Comparison) -> Rationale:
    is_better = goal.verdict > 0
    reason = DecisionReason.GOAL_BETTER if is_better else DecisionReason.GOAL_WORSE
    words = f"{goal.metric} is {'better' if is_better else 'worse'}{_by(goal, goal.deciding)}"
    return Rationale(reason, words, goal.metric)


def _breach(guardrail: Guardrail, comparison: Comparison) -> Rationale:
    shown = _breached(comparison, guardrail.margin, guardrail.scale) or comparison
    words = f"guardrail {guardrail.metric} is worse{_by(comparison, shown, guardrail.scale)}, "
    words += f"beyond its margin of {margin(guardrail.margin, guardrail.scale)}"
    return Rationale(DecisionReason.GUARDRAIL_BREACHED, words, guardrail.metric)


def _by(comparison: Comparison, shown: Comparison, scale: str = "relative") -> str:
    """How far it has moved, and among whom. `shown` is the comparison, or its closed windows."""
    among = comparison.among(shown)
    # They are whole numbers of users only where each user's total is 0 or 1.
    if shown.method == "rare_events" and shown.affected and not any(n % 1 for n in shown.affected):
        counts = zip(shown.affected[::-1], (shown.users, shown.control_users), strict=True)
        treated, control = (f"{affected:,.0f} of {users:,}" for affected, users in counts)
        return f"{among} ({treated} users, against {control})"
    if shown.method == "rare_events" and None not in (shown.value, shown.control_value):
        return f"{among} ({shown.value:.3g}, against {shown.control_value:.3g})"
    if (estimate := shown.interval(scale).estimate) is None:
        return among
    return f"{among} ({lift(estimate) if scale == 'relative' else format(estimate, '+.3g')})"


def _worst_case(goal: Comparison) -> Rationale:
    """What is known of a goal that shows no gain, beside another that does."""
    if not goal.settled.ready or (bound := goal.worst_lift) is None:
        words = f"{goal.metric} may be worse by any amount"
    else:
        words = f"{goal.metric} is at worst {lift(bound)}"
    return Rationale(DecisionReason.GOAL_BETTER, words, goal.metric)


def _no_gain(goals: Sequence[Comparison]) -> Iterator[Rationale]:
    if level := [goal for goal in goals if goal.settled.ready and not goal.verdict]:
        words = f"no clear gain in {' or '.join(goal.metric for goal in level)}"
        words += " over closed windows" * all(goal.has_open_windows for goal in level)
        yield Rationale(
            DecisionReason.NO_GOAL_BETTER, words, None if level[1:] else level[0].metric
        )


def _unready(goals: Sequence[Comparison]) -> Iterator[Rationale]:
    for reason in dict.fromkeys(goal.reasons[0] for goal in goals if not goal.ready):
        held = [goal.metric for goal in goals if goal.reasons[:1] == (reason,)]
        words = f"no verdict on {' or '.join(held)}: {reason.explanation}"
        yield Rationale(DecisionReason.NOT_READY, words, held[0] if len(held) == 1 else None)


def _not_known_safe(guardrail: Guardrail, comparison: Comparison) -> Rationale:
    worst, tolerated = guardrail.worst_harm, margin(guardrail.margin, guardrail.scale)
    if worst is not None:
        words = (
            f"may be up to {amount(worst, guardrail.scale)} worse, and its margin is {tolerated}"
        )
    elif not comparison.ready:
        words = f"has no verdict: {comparison.reasons[0].explanation}"
    else:
        words = f"may be more than {tolerated} worse"
    words = f"guardrail {guardrail.metric} {words}"
    return Rationale(DecisionReason.GUARDRAIL_UNKNOWN, words, guardrail.metric)


def _held_by(notices: Sequence[Notice]) -> Iterator[Rationale]:
    """Those that withhold a verdict are left out, as their comparisons speak for them."""
    for notice in notices:
        if not isinstance(notice.code, Reason):
            yield Rationale(DecisionReason.HELD, notice.text, notice.metric)


def _too_soon(least: float | None, elapsed: float | None) -> Iterator[Rationale]:
    if least and elapsed is None:
        words = f"it must run for {duration(least)}, and no event has a time to tell by"
        yield Rationale(DecisionReason.MIN_DURATION, words)
    elif least and elapsed is not None and elapsed < least:
        words = f"it must run for {duration(least)}, which is {duration(least - elapsed)} more"
        yield Rationale(DecisionReason.MIN_DURATION, words)


def _plan_is_over(report: ExperimentReport, goals: Sequence[Comparison]) -> Rationale | None:
    """Why a planned test stops, if none of its goals has a verdict or is likely to get one."""
    plans = [plan for goal in goals if not goal.verdict and (plan := goal.settled.plan)]
    if not goals or len(plans) < len(goals) or not all(plan.is_over for plan in plans):
        return None
    expected = percent(report.expected_lift)
    if all(plan.progress >= 1 for plan in plans):
        words = f"the test has the precision that was planned for a lift of {expected}"
    else:
        words = f"even a true lift of {expected} is now unlikely to show by the planned end"
    return Rationale(DecisionReason.PLAN_OVER, words)
