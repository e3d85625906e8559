"""Checks on whether a verdict means what it seems to, which hold a decision back if it may not.

A verdict can come before its flaw is beyond doubt. So most of these hold on a suspicion, with a
warning that more data lifts, and become errors once the flaw is clear however often one looks.
"""

from collections.abc import Iterator
from math import inf

from monitor.report import (
    Action,
    Code,
    Comparison,
    ExperimentReport,
    Guardrail,
    GuardrailStatus,
    Notice,
    Reason,
    Severity,
    Shift,
)
from monitor.report.wording import lift, margin, percent

_BOTH = (Action.SHIP, Action.ROLL_BACK)
# In standard errors.
_SUSPECT, _LIKELY, _DOUBTFUL = 1.645, 1.96, 1.0
_DOUBTFUL_SPLIT = 0.1  # as an always-valid p-value, which at one look is about 3 errors
_MANY_USERS = 1000
_YEAR = 365 * 86_400


def denominator_moved(report: ExperimentReport) -> Iterator[Notice]:
    """A click rate also rises when displays are lost, and falls when more are won."""
    for goal in _goals(report):
        verdict = goal.verdict
        if not (verdict and goal.better == "higher" and (parts := goal.deciding.parts)):
            continue
        above, below = parts
        agrees = above.z * verdict > _LIKELY and (above.is_clear or not below.is_clear)
        if agrees or below.z * verdict > -_SUSPECT:
            continue
        is_lasting = below.is_clear and above.z * verdict < _DOUBTFUL
        yield _on(
            goal,
            Code.DENOMINATOR_MOVED,
            Severity.ERROR if is_lasting else Severity.WARNING,
            f"{goal.metric} is {'higher' if verdict > 0 else 'lower'} in {goal.variant}, but "
            f"{'that is' if is_lasting else 'that may be'} because its denominator moved: per "
            f"user, the denominator is {_by(below)} and the numerator {_by(above)}",
            "make the numerator per user the goal, or waive denominator_moved if the ratio itself "
            "is what counts",
            _BOTH,
        )


def other_goal_doubtful(report: ExperimentReport) -> Iterator[Notice]:
    """A gain in a precise goal shows long before a loss in a noisy one."""
    candidates = _candidates(report)
    for goal in _goals(report):
        settled = goal.settled
        if goal.variant not in candidates or goal.verdict or not settled.ready:
            continue  # an unready goal's own notice holds the decision
        if (settled.z or 0) * goal.gain_sign < -_DOUBTFUL:
            interval, worst = settled.interval("relative", settled.method), goal.worst_lift
            text = f"{goal.metric} may be worse in {goal.variant}"
            if interval.estimate is not None:
                text += f": it is at {lift(interval.estimate)}"
                text += "" if worst is None else f", and at worst {lift(worst)}"
            remedy = "wait for more data; if some loss there is tolerable, make it a guardrail"
            yield _on(goal, Code.OTHER_GOAL_DOUBTFUL, Severity.WARNING, text, remedy)


def effect_fading(report: ExperimentReport) -> Iterator[Notice]:
    """A gain that comes from novelty alone is gone once each user has got used to the change."""
    for goal in _goals(report):
        if goal.verdict <= 0 or not goal.by_age:
            continue
        (early, late, change), sign = goal.by_age, goal.gain_sign
        fall, left = -change.z * sign, late.z * sign
        # Once the test has ended, no more data can lift a suspicion.
        if left < _LIKELY and fall > (_LIKELY if report.ended else _SUSPECT):
            is_lasting = change.is_clear and left < 0
            yield _on(
                goal,
                Code.EFFECT_FADING,
                Severity.ERROR if is_lasting else Severity.WARNING,
                f"the gain of {goal.variant} in {goal.metric} "
                f"{'fades' if is_lasting else 'seems to fade'}: it is {_by(early)} in each user's "
                f"first three days, and {_by(late)} after them",
                "judge it by a measure with after: 3d, or waive effect_fading if the first days "
                "are what counts",
            )


def differed_before_start(report: ExperimentReport) -> Iterator[Notice]:
    """CUPED takes a difference before the start out of the effect, and so invents or hides one."""
    guardrails = {(each.metric, each.variant): each for each in report.guardrails}
    for each in report.comparisons:
        guardrail = guardrails.get((each.metric, each.variant))
        if not (each.differed_before or _rests_on_an_earlier_gap(each, guardrail)):
            continue
        did = "already differed" if each.differed_before else "may already have differed"
        text = f"{each.variant} and {report.control} {did} in {each.metric} before the start"
        remedy = "check the assignment, and that the test did not begin earlier"
        if report.cuped and report.cuped.splits_a_date:
            text += ": events that have only a date are read as midnight, so those of the first "
            text += "day fall before start, and CUPED takes them for the earlier period"
            remedy = "give those events a clock time; or set start to that midnight, and give "
            remedy += "exposures only a date too"
        severity = Severity.ERROR if each.differed_before else Severity.WARNING
        yield _on(each, Code.DIFFERED_BEFORE_START, severity, text, remedy, _BOTH)


def _rests_on_an_earlier_gap(comparison: Comparison, guardrail: Guardrail | None) -> bool:
    """Whether it has a verdict, or is safe, only by CUPED's adjusting for an unusual gap."""
    if not comparison.unadjusted:
        return False
    deciding, sign = comparison.deciding, comparison.gain_sign
    gap = deciding.before_start.z * sign if deciding.before_start else 0.0
    if (verdict := comparison.verdict) * gap < -_SUSPECT:
        own = (each for each in deciding.unadjusted if each.method == deciding.method)
        return any(each.significant != verdict * sign for each in own)
    if not (guardrail and guardrail.status is GuardrailStatus.SAFE and gap < -_SUSPECT):
        return False
    plain = next(i for i in deciding.unadjusted if i[:2] == (guardrail.scale, "bootstrap_clt"))
    bound = plain.lower if sign > 0 else plain.upper
    return bound is None or -sign * bound >= guardrail.margin


def split_doubtful(report: ExperimentReport) -> Iterator[Notice]:
    """An arm that loses users who never buy shows a gain about as soon as a mismatch."""
    if report.sample_ratio_mismatch or report.sample_ratio_p_value > _DOUBTFUL_SPLIT:
        return
    is_waived = Reason.SAMPLE_RATIO_MISMATCH in report.waived
    for variant in _candidates(report):
        yield Notice(
            Code.SPLIT_DOUBTFUL,
            Severity.WARNING,
            "the split of users is further from the planned shares than chance usually leaves it",
            "wait, since more users will lift this or show a sample-ratio mismatch",
            () if is_waived else (Action.SHIP,),
            variant,
        )


def guardrail_too_rare(report: ExperimentReport) -> Iterator[Notice]:
    """A relative margin needs thousands of events to be ruled out, which a rare fault never has.

    An absolute one needs to know how much an event can add.
    """
    candidates = _candidates(report)
    first, newest = report.event_span or (0, _YEAR)
    for guard in report.guardrails:
        each = report.comparison(guard.metric, guard.variant).settled
        is_stuck = guard.status is GuardrailStatus.UNKNOWN and guard.worst_harm is None
        users = each.users + each.control_users
        if not (each.variant in candidates and is_stuck and each.affected and users >= _MANY_USERS):
            continue
        affected, needed = sum(each.affected), 10.0
        remedy = "give its measure a cap, which says how much one user can add"
        if guard.scale == "relative":
            needed = (2 * 3.3 / guard.margin) ** 2 if guard.margin else inf
            remedy = f"give it a margin in its own unit, as in {guard.metric}: {{absolute: 0.001}}"
        has_in_a_year = (affected + 3) * _YEAR / max(newest - first, 1)
        is_hopeless = has_in_a_year < needed or (not affected and users >= 10_000)
        yield _on(
            each,
            Code.GUARDRAIL_TOO_RARE,
            Severity.ERROR if is_hopeless else Severity.WARNING,
            f"the events of guardrail {guard.metric} are worth {affected:,.0f} of {users:,} users, "
            f"too few to rule out a rise of {margin(guard.margin, guard.scale)}",
            remedy,
        )


def lift_ruled_out(report: ExperimentReport) -> Iterator[Notice]:
    """Without a plan or an end, a test of no effect would wait for ever."""
    goals = _goals(report)
    for variant in dict.fromkeys(goal.variant for goal in goals):
        own = [goal for goal in goals if goal.variant == variant]
        gains = [
            inf if goal.verdict or goal.differed_before else goal.greatest_gain for goal in own
        ]
        is_in_doubt = any(n.holds and n.variant in (None, variant) for n in report.notices)
        if not (report.power or report.ended or is_in_doubt) and max(gains) < report.expected_lift:
            yield Notice(
                Code.LIFT_RULED_OUT,
                Severity.INFO,
                f"a gain of {percent(report.expected_lift)} is ruled out for {variant}, which "
                f"gains at most {max(gains):.1%} in any goal",
                "stop the test, unless a smaller gain matters; with power and expected_lift, such "
                "a test stops by itself",
                variant=variant,
            )


def _candidates(report: ExperimentReport) -> list[str]:
    """The treatments that have the gain that a ship needs. With no goals, none is needed."""
    gains = (goal for goal in _goals(report) if goal.verdict > 0)
    return list(dict.fromkeys(c.variant for c in (gains if report.goals else report.comparisons)))


def _goals(report: ExperimentReport) -> list[Comparison]:
    return [each for each in report.comparisons if each.metric in report.goals]


def _by(shift: Shift) -> str:
    return "undefined" if shift.lift is None else lift(shift.lift)


def _on(
    comparison: Comparison,
    code: Code,
    severity: Severity,
    text: str,
    remedy: str,
    holds: tuple[Action, ...] = (Action.SHIP,),
) -> Notice:
    return Notice(code, severity, text, remedy, holds, comparison.variant, comparison.metric)
