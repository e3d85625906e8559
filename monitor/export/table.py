"""A report for the terminal. Names go in as `Text`, never as markup, and wrap rather than crop."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.text import Text

from monitor.export import wording
from monitor.export.grids import bullets, effects_grid, plain, segments_grid
from monitor.export.notices import notes_of, replica_warnings, warnings_of
from monitor.export.rendering import each_rendered
from monitor.report import (
    Action,
    Comparison,
    ExperimentReport,
    Guardrail,
    Report,
)

_GOOD, _BAD = "bold green", "bold red"
_VERDICTS = {1: ("better", _GOOD), -1: ("worse", _BAD)}
_ACTION_STYLES = {Action.SHIP: _GOOD, Action.ROLL_BACK: _BAD}


def results_table(report: Report, *, segments: bool = False, brief: bool = False) -> RenderableType:
    """`segments` adds a row for each segment's value. `brief` keeps decisions and warnings."""
    if not report.experiments:
        problem = report.health.problem if report.health else None
        return plain(f"No results yet: {problem}" if problem else "No results yet.")
    blocks = each_rendered(report, lambda each: list(_block(each, segments, brief)))
    parts = [part for block in blocks for part in (Text(), *block)]
    return Group(*parts[1:], *map(_warning, replica_warnings(report.health)))


def _block(experiment: ExperimentReport, segments: bool, brief: bool) -> Iterator[RenderableType]:
    yield _heading(experiment)
    yield from _decisions(experiment)
    if not (brief or experiment.set_aside):
        yield from _phases(experiment)
        yield effects_grid(experiment)
        yield from _findings(experiment)
        yield from (plain(wording.sentence(note)) for note in notes_of(experiment))
    if segments and experiment.segments:
        yield segments_grid(experiment)
    yield from map(_warning, warnings_of(experiment))


def _heading(experiment: ExperimentReport) -> Text:
    if experiment.set_aside:
        return Text.assemble(plain(experiment.name, "bold"), ": set aside")
    total = sum(experiment.users.values())
    about = "" if experiment.users_are_exact else "about "
    arms = ", ".join(
        f"{variant} {users:,} ({users / total:.1%})" if total else f"{variant} 0"
        for variant, users in experiment.users.items()
    )
    return Text.assemble(plain(experiment.name, "bold"), plain(f": {about}{total:,} users; {arms}"))


def _decisions(experiment: ExperimentReport) -> Iterator[RenderableType]:
    for decision in experiment.decisions:
        action = wording.ACTIONS[decision.action].lower()
        style = _ACTION_STYLES.get(decision.action, "bold")
        yield plain(f"Decision on {decision.variant}: {action}", style)
        yield bullets(ground.explanation for ground in decision.grounds)


def _phases(experiment: ExperimentReport) -> Iterator[Text]:
    about = "" if experiment.users_are_exact else "about "
    for number, phase in enumerate(experiment.phases if experiment.phases[1:] else (), 1):
        since = "" if phase.start is None else f", from {wording.moment(phase.start)}"
        users = sum(phase.users.values())
        seen = f"{about}{users:,} users" if users else "no users"
        mark = " (current)" if number == experiment.current_phase else ""
        yield plain(f"Phase {number}{mark}{since}: {wording.split(phase.shares)}; {seen}.", "dim")


def _findings(experiment: ExperimentReport) -> Iterator[Text]:
    for comparison in experiment.comparisons:
        if wording.role_of(experiment, comparison.metric) == "goal" or not comparison.ready:
            yield _verdict(experiment, comparison)
        if comparison.ready and (guardrail := wording.guardrail_of(experiment, comparison)):
            yield _guardrail(guardrail, comparison.better)
        if forecast := wording.forecast(experiment, comparison):
            yield plain(f"  {wording.sentence(forecast)}")
        if adjustment := wording.adjustment(comparison):
            yield plain(f"  {wording.sentence(adjustment)}")


def _verdict(experiment: ExperimentReport, comparison: Comparison) -> Text:
    metric, variant, control = comparison.metric, comparison.variant, experiment.control
    if not comparison.ready:
        why = wording.why_not_ready(comparison.reasons)
        return plain(f"{metric}: no verdict on {variant}: {why}.")
    if comparison.verdict:
        word, style = _VERDICTS[comparison.verdict]
        direction = " (lower is better)" if comparison.better == "lower" else ""
        look = " at the final look" if comparison.method == "final" else ""
        return plain(f"{metric}: {variant} is {word} than {control}{look}{direction}.", style)
    lift = comparison.detectable_lift
    reach = "" if lift is None else f"; a lift of {wording.signed(lift)[1:]} would show"
    return plain(f"{metric}: {variant} is not clearly different from {control}{reach}.")


def _guardrail(guardrail: Guardrail, better: str) -> Text:
    style = {1: _GOOD, -1: _BAD, 0: ""}[wording.STATUS_SIGNS[guardrail.status]]
    finding = wording.guardrail_finding(guardrail, better)
    return plain(f"{guardrail.metric}: {wording.guardrail_headline(guardrail)}: {finding}.", style)


def _warning(text: str) -> Text:
    return plain(f"Warning: {text}.", "yellow")
