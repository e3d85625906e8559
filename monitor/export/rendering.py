"""Renders experiments one by one, so that one that cannot be shown does not hide the others."""

from collections.abc import Callable
from typing import TypeVar

from monitor.report import Cause, ExperimentReport, Report, SetAside, set_aside_report

Rendered = TypeVar("Rendered")


def each_rendered(report: Report, render: Callable[[ExperimentReport], Rendered]) -> list[Rendered]:
    """An experiment for which `render` raises is rendered as one that is set aside."""
    rendered = []
    for experiment in report.experiments:
        try:
            rendered.append(render(experiment))
        except Exception as error:
            stand_in = set_aside_report(
                SetAside.after(error, Cause.RENDERING),
                name=experiment.name,
                control=experiment.control,
                treatments=[decision.variant for decision in experiment.decisions],
                confidence=experiment.confidence,
                start=experiment.start,
                end=experiment.end,
            )
            rendered.append(render(stand_in))
    return rendered
