"""Checks on an experiment's config alone, for what would keep it from ever shipping."""

from collections.abc import Iterator
from math import inf

from monitor.analysis.checks.validity import Counted
from monitor.config import Definition
from monitor.metrics.estimate import pair_cells
from monitor.report import Action, Code, Notice, Severity
from monitor.report.wording import duration


def obstacles_to_shipping(definition: Definition) -> Iterator[str]:
    """Sentences for `abmonitor check`. Live, the same faults come as notices once events do."""
    settings, metrics = definition.settings, definition.config.metrics
    yield from (notice.sentence for notice in _too_short(definition))
    start = settings.start.timestamp() if settings.start else -inf
    length = (settings.end.timestamp() if settings.end else inf) - start
    for name in settings.deciding_metrics:
        window = (definition.window_of(name) or 0) / 1e6
        if window >= length and Code.WINDOWS_OPEN not in settings.waive:
            yield (
                f"it can never ship, since the window of {name}, {duration(window)}, cannot close "
                f"in the {duration(length)} from start to end; move end, or shorten the window"
            )
        if metrics[name].numerator and metrics[name].numerator == metrics[name].denominator:
            yield f"it can never ship, since {name} is a measure over itself; correct the metric"
        if name in settings.guardrails and not settings.margin_of(name)[0]:
            yield (
                f"it ships only if {name} is clearly better, since no test rules out all harm; "
                "give that guardrail a margin above 0"
            )


def too_short(counted: Counted) -> Iterator[Notice]:
    return _too_short(counted.definition)


def _too_short(definition: Definition) -> Iterator[Notice]:
    """A treatment that is open beside the control for less than `min_duration`."""
    settings = definition.settings
    edges = [
        settings.start.timestamp() if settings.start else -inf,
        *(start / 1e6 for start in definition.phase_starts),
        settings.end.timestamp() if settings.end else inf,
    ]
    for variant, (phases, _) in zip(definition.treatments, pair_cells(definition), strict=True):
        length = sum(edges[at + 1] - edges[at] for at in phases.ravel().tolist())
        if length < (least := settings.min_duration or 0):
            yield Notice(
                Code.CANNOT_SHIP,
                # An arm that a phase closes has been given up on purpose.
                Severity.ERROR if definition.phases - 1 in phases else Severity.INFO,
                f"{variant} can never ship, since it is open beside {settings.control} for "
                f"{duration(length)}, and min_duration is {duration(least)}",
                "keep it open for longer, or shorten min_duration",
                (Action.SHIP,),
                variant,
            )
