"""A calibration as tables for the terminal. Names go in as `Text`, never as markup."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from monitor.calibration.results import METHOD_NAMES, Calibration, ObservedCoverage
from monitor.text import printable


def calibration_table(calibration: Calibration) -> RenderableType:
    confidence = calibration.confidence
    heading = (
        f"{calibration.experiment}: {calibration.tests:,} blank tests on {calibration.users:,} "
        f"users and {calibration.events:,} events. Chance alone usually moves a coverage of "
        f"{_level(confidence)} by under {200 * calibration.sampling_error(confidence):.1f} points."
    )
    parts: list[RenderableType] = [_text(heading)]
    for metric in calibration.ready:
        parts += [Text(), _text(metric, "bold"), *_tables(calibration, metric)]
        parts.append(_alarms(calibration, metric))
    if len(calibration.ready) > 1:
        share = calibration.false_alarms_any_metric["sequential"]
        parts += [
            Text(),
            Text(f"Tests in which sequential ever alarmed on any metric: {share:.1%}"),
        ]
    if segments := calibration.segments:
        words = (
            f"Tests in which any of {segments.values} segment values was ever significant: "
            f"{segments.significant:.1%}; ever differed from the rest: {segments.differs:.1%}. "
            f"{segments.ready:.0%} of their comparisons were ready at the end."
        )
        parts += [Text(), Text(words)]
    if calibration.warnings:
        parts += [Text(), *(_text(f"Warning: {w}.", "yellow") for w in calibration.warnings)]
    return Group(*parts)


def _tables(calibration: Calibration, metric: str) -> Iterator[Table]:
    rows = [row for row in calibration.coverage if row.metric == metric]
    own = [row for row in rows if row.replicates in (None, calibration.replicates)]
    title = f"coverage, M = {calibration.replicates}"
    yield _grid(title, [(_level(row.confidence), row) for row in own])
    at_level = [row for row in rows if row.replicates and row.confidence == calibration.confidence]
    title = f"coverage at {_level(calibration.confidence)}"
    yield _grid(title, [(f"M = {row.replicates}", row) for row in at_level])


def _grid(title: str, cells: list[tuple[str, ObservedCoverage]]) -> Table:
    """A line for each method, from cells that name their column."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column(title, min_width=18, overflow="fold")
    for column in dict.fromkeys(column for column, _ in cells):
        table.add_column(column, justify="right", overflow="fold")
    for method, name in METHOD_NAMES.items():
        if shares := [row.observed for _, row in cells if row.method == method]:
            table.add_row(f"  {name}", *("-" if s is None else f"{s:.1%}" for s in shares))
    return table


def _alarms(calibration: Calibration, metric: str) -> Text:
    shares = ", ".join(
        f"{METHOD_NAMES[row.method]} {row.observed:.1%}"
        for row in calibration.false_alarms
        if row.metric == metric
    )
    return Text(f"Tests that ever alarmed in {calibration.looks:,} looks: {shares}")


def _level(confidence: float) -> str:
    return f"{confidence * 100:.10g}%"


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style, overflow="fold")
