"""Lays the views out for a terminal. Names are never read as markup, and wrap rather than crop."""

from collections.abc import Iterable, Iterator
from math import floor, log10

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from monitor.export.rendering import each_rendered
from monitor.export.view import (
    ComparisonView,
    ExperimentView,
    SegmentView,
    config_and_state_warnings,
    signed,
)
from monitor.report import Action, ExperimentReport, Interval, Report
from monitor.text import printable

_GOOD, _BAD, _ATTENTION = "bold green", "bold red", "bold yellow"
_STATE_STYLES = {"better": _GOOD, "worse": _BAD}
_ACTION_STYLES = {Action.SHIP: _GOOD, Action.ROLL_BACK: _BAD}
_LOOKS = {"final": "final look", "planned": "planned test"}
_UNDEFINED = "-"
_NAME_WIDTH = 22  # what 80 columns leave beside ordinary numbers
_SEGMENT_WIDTH = 32


def results_table(report: Report, *, segments: bool = False, brief: bool = False) -> RenderableType:
    """`segments` adds a row for each segment's value. `brief` shows only decisions and warnings."""
    if not report.experiments:
        problem = report.health.problem if report.health else None
        return _plain(f"No results yet: {problem}" if problem else "No results yet.")
    blocks = each_rendered(report, lambda each: list(_block(each, segments, brief)))
    lines = [line for block in blocks for line in (Text(), *block)]
    return Group(*lines[1:], *map(_warning, config_and_state_warnings(report.health)))


def _block(experiment: ExperimentReport, segments: bool, brief: bool) -> Iterator[RenderableType]:
    view = ExperimentView(experiment)
    yield Text.assemble(_plain(experiment.name, "bold"), _plain(f": {view.summary}"))
    for decision in view.decisions:
        style = _ATTENTION if decision.steps else _ACTION_STYLES.get(decision.action, "bold")
        yield _plain(f"Decision on {decision.variant}: {decision.headline.lower()}", style)
        yield _bullets([*decision.grounds, *(f"to do: {step}" for step in decision.steps)])
    if not (brief or experiment.set_aside):
        yield from (_plain(line, "dim") for line in view.phase_lines)
        yield _effects_grid(view)
        for each in view.comparisons:
            yield from (_plain(s.line, _STATE_STYLES.get(s.state, "")) for s in each.statements)
            yield from (_plain(f"  {remark}") for remark in each.remarks)
        yield from map(_plain, view.notes)
    if segments and experiment.segments:
        yield _segments_grid(view.segments)
    yield from (_warning(each.sentence) for each in view.warnings)


def _effects_grid(view: ExperimentView) -> Table:
    """A planned or final interval stands in the place of Algorithm 4's uncorrected one."""
    experiment = view.report
    level = f"{experiment.confidence * 100:.10g}%"
    look = next((c.method for c in experiment.comparisons if c.method in _LOOKS), None)
    fixed = _LOOKS[look] if look else f"{level} Algorithm 4"
    grid = _grid("value", "lift", fixed, f"{level} sequential")
    for metric in experiment.metric_values:
        own = [each for each in view.comparisons if each.comparison.metric == metric]
        role = "secondary" * (experiment.role(metric) == "secondary")
        role = f"margin {own[0].margin}" if own and own[0].margin else role
        so_far = "so far" * any(each.closed for each in own)
        grid.add_row(_plain(metric, "bold"), Text(so_far, "dim"), "", "", Text(role, "dim"))
        for variant, value, effect in _arms(experiment, metric, own, look):
            grid.add_row(_plain(f"  {variant}"), *map(Text, (_number(value), *effect)))
    return grid


def _arms(
    experiment: ExperimentReport, metric: str, views: list[ComparisonView], look: str | None
) -> Iterator[tuple[str, float | None, list[str]]]:
    """One metric's rows. The control is repeated where other phases give it another value."""
    shown = None
    for view in views:
        control, value = view.values
        if _number(control) != shown:
            shown = _number(control)
            yield experiment.control, control, ["control"]
        yield view.comparison.variant, value, _effect(view, look)
    compared = {experiment.control, *(view.comparison.variant for view in views)}
    for variant, value in experiment.metric_values[metric].items():
        if variant not in compared:
            yield variant, value, ["closed"]


def _effect(view: ComparisonView, look: str | None) -> list[str]:
    fixed, sequential = view.interval("bootstrap_clt"), view.interval("sequential")
    is_unbounded = sequential.lower is None and fixed.lower is not None
    once = _UNDEFINED if look else _bounds(fixed)
    if view.comparison.method == look:
        once = _bounds(view.interval(view.comparison.method))
    return [_estimate(fixed), once, "unbounded" if is_unbounded else _bounds(sequential)]


def _segments_grid(views: list[SegmentView]) -> Table:
    grid = _grid("users", "lift", "sequential", name_width=_SEGMENT_WIDTH)
    grid.add_column(overflow="fold")
    rows: dict[str, list[SegmentView]] = {}
    for view in views:
        rows.setdefault(view.title, []).append(view)
    for title, own in rows.items():
        grid.add_row(_plain(title, "bold"))
        for view in own:
            about = "" if view.segment.users_are_exact else "~"
            figures = (f"{about}{view.users:,}", _estimate(view.interval), _bounds(view.interval))
            remark = Text(view.finding, "red" * (view.state == "worse"))
            grid.add_row(_plain(f"  {view.segment.value}"), *map(Text, figures), remark)
    return grid


def _grid(*titles: str, name_width: int = _NAME_WIDTH) -> Table:
    grid = Table(box=None, pad_edge=False, header_style="dim")
    grid.add_column(overflow="fold", max_width=name_width)
    for title in titles:
        grid.add_column(title, justify="right", overflow="fold")
    return grid


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style, overflow="fold")


def _bullets(texts: Iterable[str]) -> Table:
    """A list whose items wrap under their own beginnings."""
    grid = Table.grid(Column(no_wrap=True, min_width=4), Column(overflow="fold"))
    for text in texts:
        grid.add_row("  - ", _plain(text))
    return grid


def _warning(text: str) -> Text:
    return _plain(f"Warning: {text}.", "yellow")


def _bounds(interval: Interval) -> str:
    if interval.lower is None or interval.upper is None:
        return _UNDEFINED
    return " to ".join(signed(bound, interval.scale) for bound in (interval.lower, interval.upper))


def _estimate(interval: Interval) -> str:
    return _UNDEFINED if interval.estimate is None else signed(interval.estimate, interval.scale)


def _number(value: float | None) -> str:
    """Four significant digits, and every digit before the point.

    >>> [_number(value) for value in (0.044, 52.456, 21439.03, 0, 3e15)]
    ['0.04400', '52.46', '21,439', '0', '3e+15']
    """
    if value is None:
        return _UNDEFINED
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.4g}"
    return f"{value:,.{max(0, 3 - floor(log10(abs(value))))}f}"
