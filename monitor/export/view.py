"""The report as a person reads it: what is shown, and in which words.

The table and the page only lay these views out. Where the table has one line for what the page
shows as a headline and a detail, the view has both forms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from monitor.report import (
    Action,
    Comparison,
    Decision,
    DecisionReason,
    EventCode,
    ExperimentReport,
    Guardrail,
    GuardrailStatus,
    Health,
    Interval,
    Never,
    Notice,
    Reason,
    Report,
    SegmentComparison,
    SegmentReport,
    Severity,
)
from monitor.report.wording import duration, margin, percent, readable_time, split

_ACTIONS = {
    Action.SHIP: "Ship",
    Action.ROLL_BACK: "Roll back",
    Action.WAIT: "Wait",
    Action.INCONCLUSIVE: "Inconclusive",
}
_INTERVAL_NAMES = {
    "sequential": "sequential",
    "final": "final look's",
    "planned": "planned test's",
    "rare_events": "rare events'",
}
_WHY_NEVER = {
    Never.SAME_USERS: "the same users keep returning, and too few are new",
    Never.NOBODY_JOINS: "nobody joins any more, and every window has closed",
}
_STATES = {1: "better", -1: "worse", 0: "unclear"}


class Statement(NamedTuple):
    """What a verdict or a guardrail says about one treatment on one metric."""

    state: str
    """better, worse, unclear, or waiting while the comparison is not ready."""
    headline: str
    detail: str
    line: str
    """The same in one sentence, which names the metric."""


class DecisionView(NamedTuple):
    variant: str
    action: Action
    headline: str
    grounds: list[str]
    forecast: str | None
    """While it waits for a gain, when the first goal would show one."""
    steps: list[str]
    """If it needs attention, what to do."""


class PhaseView(NamedTuple):
    start: float | None
    split: str
    users: int
    state: str
    """past, current or planned."""
    mismatch: bool


class SegmentView(NamedTuple):
    """One comparison among the users of one value of a segment."""

    segment: SegmentReport
    comparison: SegmentComparison
    users: int
    """Of the two arms that are compared."""

    @property
    def title(self) -> str:
        return f"{self.comparison.metric} of {self.comparison.variant} by {self.segment.segment}"

    @property
    def state(self) -> str:
        return _STATES[self.comparison.verdict] if self.comparison.ready else "waiting"

    @property
    def interval(self) -> Interval:
        return self.comparison.interval(_scale(self.comparison), "sequential")

    @property
    def finding(self) -> str:
        if self.segment.sample_ratio_mismatch:
            return "sample-ratio mismatch"
        if not self.comparison.ready:
            return "no verdict"
        verdict = {1: "better", -1: "worse"}.get(self.comparison.verdict)
        differs = {1: "above the rest", -1: "below the rest"}.get(self.comparison.differs)
        return ", ".join(filter(None, (verdict, differs)))

    @property
    def why_not_ready(self) -> str:
        return _why_not_ready(self.comparison)

    @property
    def stands_out(self) -> bool:
        return bool(self.comparison.differs or self.segment.sample_ratio_mismatch)


class ExperimentView:
    def __init__(self, report: ExperimentReport) -> None:
        self.report = report
        guardrails = {(each.metric, each.variant): each for each in report.guardrails}
        self.comparisons = [
            ComparisonView(report, each, guardrails.get((each.metric, each.variant)))
            for each in report.comparisons
        ]
        self.segments = [
            SegmentView(segment, each, segment.users[report.control] + segment.users[each.variant])
            for segment in report.segments
            for each in segment.comparisons
        ]
        self._about = "" if report.users_are_exact else "about "

    @property
    def summary(self) -> str:
        """How many users it has, and in which arms."""
        if self.report.set_aside:
            return "set aside"
        total = sum(self.report.users.values())
        arms = ", ".join(
            f"{variant} {users:,} ({users / total:.1%})" if total else f"{variant} 0"
            for variant, users in self.report.users.items()
        )
        return f"{self._about}{total:,} users; {arms}"

    def stage(self, now: float) -> str | None:
        """None while it is running."""
        start, end = self.report.start, self.report.end
        if end is not None and end <= now:
            return "ended"
        return "not started" if start is not None and now < start else None

    @property
    def decisions(self) -> Iterator[DecisionView]:
        for each in self.report.decisions:
            grounds = [ground.explanation for ground in each.grounds]
            headline, steps = _ACTIONS[each.action], []
            if each.needs_attention:
                headline += " (needs attention)"
                own = (n for n in self.report.notices if n.variant in (None, each.variant))
                steps = list(dict.fromkeys(n.remedy for n in own if n.needs_attention))
            forecast = None if steps else self._forecast(each)
            yield DecisionView(each.variant, each.action, headline, grounds, forecast, steps)

    @property
    def phases(self) -> Iterator[PhaseView]:
        """Empty for an experiment with only one."""
        phases, current = self.report.phases, self.report.current_phase
        for number, phase in enumerate(phases if phases[1:] else (), 1):
            state = "past" if number < current else "planned" if number > current else "current"
            shares, users = split(phase.shares), sum(phase.users.values())
            yield PhaseView(phase.start, shares, users, state, phase.sample_ratio_mismatch)

    @property
    def phase_lines(self) -> Iterator[str]:
        """The `phases`, each in one sentence."""
        for number, phase in enumerate(self.phases, 1):
            mark = " (current)" * (phase.state == "current")
            since = "" if phase.start is None else f", from {readable_time(phase.start)}"
            seen = f"{self._about}{phase.users:,} users" if phase.users else "no users"
            yield f"Phase {number}{mark}{since}: {phase.split}; {seen}."

    @property
    def warnings(self) -> list[Notice]:
        return warnings_of(self.report)

    @property
    def notes(self) -> list[str]:
        """How the figures came about."""
        notices = (each for each in self.report.notices if each.severity is Severity.INFO)
        return [sentence(n.sentence) for n in notices if not isinstance(n.code, Reason)]

    @property
    def cautions(self) -> Iterator[tuple[str, str | None]]:
        """The warnings, and then what was found in the events, with any remedy that they omit."""
        found = [each for each in self.report.notices if isinstance(each.code, EventCode)]
        for each in self.warnings + found:
            source = "in a sample of the events: " * isinstance(each.code, EventCode)
            remedy = None if each.sentence_has_remedy else sentence(each.remedy)
            yield sentence(source + each.sentence), remedy

    def _forecast(self, decision: Decision) -> str | None:
        if DecisionReason.NO_GOAL_BETTER not in decision.reasons:
            return None
        own = [each for each in self.comparisons if each.comparison.variant == decision.variant]
        own.sort(
            key=lambda each: (
                each.comparison.detection_eta or inf,
                bool(each.comparison.forecast.never),
            )
        )
        return next(filter(None, (each.forecast for each in own)), None)


@dataclass(frozen=True, slots=True)
class ComparisonView:
    experiment: ExperimentReport
    comparison: Comparison
    guardrail: Guardrail | None

    @property
    def role(self) -> str:
        return self.experiment.role(self.comparison.metric)

    @property
    def scale(self) -> str:
        return _scale(self.comparison)

    def interval(self, method: str) -> Interval:
        return self.comparison.interval(self.scale, method)

    @property
    def values(self) -> tuple[float | None, float | None]:
        """The control's and the treatment's. With nothing to compare yet, each arm's own."""
        comparison = self.comparison
        if comparison.control_value is None or comparison.value is None:
            own = self.experiment.metric_values[comparison.metric]
            return own[self.experiment.control], own[comparison.variant]
        return comparison.control_value, comparison.value

    @property
    def limit(self) -> float | None:
        """The lift at which a guardrail's margin is used up, if there is one."""
        if not self.guardrail:
            return None
        size = 1 if self.guardrail.scale == "relative" else abs(self.comparison.control_value or 0)
        return -self.comparison.gain_sign * self.guardrail.margin / size if size else None

    @property
    def margin(self) -> str | None:
        return margin(self.guardrail.margin, self.guardrail.scale) if self.guardrail else None

    @property
    def closed(self) -> "ComparisonView | None":
        """The same over closed windows, while some are open."""
        closed = self.comparison.closed if self.comparison.has_open_windows else None
        return ComparisonView(self.experiment, closed, None) if closed else None

    @property
    def statements(self) -> list[Statement]:
        """A goal's verdict, a guardrail's status, or both. Until ready, only why it is not."""
        guardrail = self.guardrail
        status = [self._status(guardrail)] if guardrail else []
        if not self.comparison.ready:
            is_bounded = guardrail and guardrail.worst_harm is not None and self.role != "goal"
            return status if is_bounded else [self._waiting(_why_not_ready(self.comparison))]
        return ([] if self.role == "guardrail" else [self._verdict()]) + status

    @property
    def remarks(self) -> list[str]:
        """Sentences on when a verdict may come, on closed windows, and on what CUPED did."""
        texts = self.forecast, self._progress(), self._closed_windows(), self._adjustment()
        return [sentence(text) for text in texts if text]

    @property
    def overview(self) -> Statement:
        """The first statement, with the remarks and any second statement added to its detail."""
        first, *others = self.statements
        also = [sentence(f"as a guardrail, {each.detail}") for each in others]
        return first._replace(detail=" ".join([sentence(first.detail), *self.remarks, *also]))

    @property
    def forecast(self) -> str | None:
        """When a goal that is still waited for would show the expected lift."""
        experiment, comparison = self.experiment, self.comparison
        soonest, middle, latest, never = comparison.forecast
        actions = {d.action for d in experiment.decisions if d.variant == comparison.variant}
        if self.role != "goal" or comparison.verdict or actions - {Action.WAIT}:
            return None
        subject = f"a lift of {percent(experiment.expected_lift)} in {comparison.metric}"
        if never is Never.RULED_OUT:
            return f"{subject} is ruled out, so it will never show"
        verb = "reach its planned precision" if experiment.power else "show"
        subject = f"the test of {comparison.metric}" if experiment.power else subject
        if never:
            return f"{subject} will probably never {verb}: {_WHY_NEVER[never]}"
        if not (eta := middle or soonest):
            return None
        if not soonest:
            when = f"within {duration(eta)}, as windows close"
        elif not middle:
            when = f"no sooner than in {duration(soonest)}, if at all"
        else:
            last = f"to {duration(latest)}" if latest else "or more"
            is_narrow = latest is not None and duration(soonest) == duration(latest)
            when = f"in about {duration(middle)}" + f" ({duration(soonest)} {last})" * (
                not is_narrow
            )
        end = experiment.end
        is_too_late = end is not None and (experiment.newest_event_time or 0) + eta > end
        return f"{subject} would probably {verb} {when}{', which is after the end' * is_too_late}"

    def _waiting(self, why: str) -> Statement:
        variant = self.comparison.variant
        line = f"{self.comparison.metric}: no verdict on {variant}: {why}."
        return Statement("waiting", f"No verdict on {variant} yet", why, line)

    def _verdict(self) -> Statement:
        comparison, control = self.comparison.deciding, self.experiment.control
        metric, variant = comparison.metric, comparison.variant
        state = _STATES[self.comparison.verdict]
        is_final, among = comparison.method == "final", self.comparison.among(comparison)
        interval = f"The {_INTERVAL_NAMES[comparison.method]} interval{among}"
        if not comparison.ready:
            return self._waiting("too few users' windows have closed")
        if self.comparison.verdict:
            headline = f"{variant} is {state} than {control}{among}"
            detail = f"{interval} excludes zero{'' if is_final else ', however often you look'}."
            look = " at the final look" * is_final
            direction = " (lower is better)" * (comparison.better == "lower")
            return Statement(state, headline, detail, f"{metric}: {headline}{look}{direction}.")
        lift, detail = comparison.detectable_lift, f"{interval} includes zero."
        if lift is not None and not is_final:
            detail += f" So far only a lift beyond ±{lift:.{1 if lift >= 0.01 else 2}%} would show."
        reach = "" if lift is None else f"; a lift of {signed(lift)[1:]} would show"
        line = f"{metric}: {variant} is not clearly different from {control}{among}{reach}."
        headline = f"No clear difference between {variant} and {control}"
        return Statement(state, headline, detail, line)

    def _status(self, guardrail: Guardrail) -> Statement:
        harm = "a rise" if self.comparison.better == "lower" else "a fall"
        if guardrail.margin:
            harm += f" of more than {self.margin}"
        status, detail = {
            GuardrailStatus.SAFE: ("is safe", f"{harm} is ruled out"),
            GuardrailStatus.BREACHED: (
                "breaches the guardrail",
                f"it is clearly worse, and the estimate is {harm}",
            ),
            GuardrailStatus.UNKNOWN: ("is not known to be safe", f"{harm} is not ruled out"),
        }[guardrail.status]
        headline = f"{guardrail.variant} {status}"
        line = f"{guardrail.metric}: {headline}: {detail}."
        return Statement(_STATES[guardrail.status.sign], headline, detail, line)

    def _progress(self) -> str | None:
        if self.comparison.verdict or not (plan := self.comparison.settled.plan):
            return None
        return f"it has {plan.progress:.0%} of the information that the plan needs"

    def _closed_windows(self) -> str | None:
        if not (view := self.closed) or view.comparison.z is None:
            return None
        closed, estimate = view.comparison, view.interval("bootstrap_clt").estimate
        text = f"over the {closed.control_users + closed.users:,} users whose window has closed, "
        text += f"{self.experiment.control} has {closed.control_value or 0:.4g} and "
        text += f"{closed.variant} has {closed.value or 0:.4g}"
        return text if estimate is None else f"{text} ({signed(estimate, view.scale)})"

    def _adjustment(self) -> str | None:
        if (removed := self.comparison.variance_reduction) is None:
            return None
        text = f"CUPED {'added' if removed < 0 else 'removed'} {abs(removed):.1%} of the variance"
        lifts = (each.estimate for each in self.comparison.unadjusted if each.scale == "relative")
        lift = next(lifts, None)
        return text if lift is None else f"{text}; the lift without it is {signed(lift)}"


def warnings_of(experiment: ExperimentReport) -> list[Notice]:
    """The notices that are listed as warnings, in the JSON too.

    A reason for no verdict is shown beside its comparison instead, but for the experiment's
    sample-ratio mismatch. A finding about events is only one process's, and is printed apart.
    """
    listed = {
        each.sentence: each
        for each in experiment.notices
        if (each.severity is not Severity.INFO and not isinstance(each.code, Reason | EventCode))
        or (each.code is Reason.SAMPLE_RATIO_MISMATCH and experiment.sample_ratio_mismatch)
        or each.code is Reason.CHECK_FAILED
    }
    return list(listed.values())


def config_and_state_warnings(health: Health | None) -> Iterator[str]:
    if health and health.reload_problem:
        problem = health.reload_problem.removesuffix(".")
        yield f"the config file is refused, so the earlier config keeps running: {problem}"
    if health and health.stray_records:
        yield health.stray_records


def replica_warnings(report: Report) -> Iterator[str]:
    """All that is wrong with this replica, as opposed to one experiment."""
    problem = report.health.problem if report.health else None
    if not report.experiments:
        yield f"no results yet: {problem or 'reading the state topic'}"
    elif problem:
        yield problem
    yield from config_and_state_warnings(report.health)
    rejected = report.records.rejected
    if total := sum(rejected.values()):
        commonest = max(rejected, key=rejected.__getitem__)
        yield (
            f"this replica could not use {total:,} of {report.records.read:,} records, "
            f"most often for {commonest}"
        )


def signed(number: float, scale: str = "relative") -> str:
    """An effect with its sign: a percentage, or a plain number on the absolute scale."""
    if scale == "absolute":
        return f"{number:+.3g}"
    size = number * 100
    if abs(size) >= 1e5:
        return f"{size:+.1e}%"
    return f"{size:+.{2 if abs(size) < 10 else 1 if abs(size) < 100 else 0}f}%"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def _scale(comparison: Comparison | SegmentComparison) -> str:
    """The plain difference stands in for the lift where the control's value is zero."""
    return "absolute" if comparison.interval("relative").estimate is None else "relative"


def _why_not_ready(comparison: Comparison | SegmentComparison) -> str:
    return "; ".join(reason.explanation for reason in comparison.reasons)
