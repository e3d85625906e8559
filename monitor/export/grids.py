"""The columns of figures in the terminal's table."""

from collections.abc import Iterable, Iterator
from math import floor, log10

from rich.table import Column, Table
from rich.text import Text

from monitor.export import wording
from monitor.report import (
    Comparison,
    ExperimentReport,
    Interval,
    SegmentComparison,
    SegmentReport,
)
from monitor.report.wording import percent
from monitor.text import printable

_UNDEFINED = "-"
_NAME_WIDTH = 22  # what 80 columns leave beside ordinary numbers
_SEGMENT_WIDTH = 32


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style, overflow="fold")


def bullets(texts: Iterable[str]) -> Table:
    """A list whose items wrap under their own beginnings."""
    grid = Table.grid(Column(no_wrap=True, min_width=4), Column(overflow="fold"))
    for text in texts:
        grid.add_row("  - ", plain(text))
    return grid


def effects_grid(experiment: ExperimentReport) -> Table:
    """The final look, once taken, stands in the place of Algorithm 4's uncorrected interval."""
    level = f"{experiment.confidence * 100:.10g}%"
    is_final = any(comparison.method == "final" for comparison in experiment.comparisons)
    fixed = "final look" if is_final else f"{level} Algorithm 4"
    grid = _grid("value", "lift", fixed, f"{level} sequential")
    for metric in experiment.metric_values:
        own = [each for each in experiment.comparisons if each.metric == metric]
        guardrail = wording.guardrail_of(experiment, own[0]) if own else None
        margin = f"margin {percent(guardrail.margin)}" if guardrail else ""
        grid.add_row(plain(metric, "bold"), "", "", "", Text(margin, "dim"))
        for variant, value, effect in _arms(experiment, metric, own, is_final):
            grid.add_row(plain(f"  {variant}"), *map(Text, (_number(value), *effect)))
    return grid


def segments_grid(experiment: ExperimentReport) -> Table:
    grid = _grid("users", "lift", "sequential", name_width=_SEGMENT_WIDTH)
    grid.add_column(overflow="fold")
    rows: dict[str, list[tuple[SegmentReport, SegmentComparison]]] = {}
    for segment in experiment.segments:
        for each in segment.comparisons:
            title = f"{each.metric} of {each.variant} by {segment.segment}"
            rows.setdefault(title, []).append((segment, each))
    for title, own in rows.items():
        grid.add_row(plain(title, "bold"))
        for segment, each in own:
            interval = each.interval(wording.scale_of(each), "sequential")
            users = segment.users[experiment.control] + segment.users[each.variant]
            about = "" if segment.users_are_exact else "~"
            figures = (f"{about}{users:,}", _signed(interval), _bounds(interval))
            remark = Text(wording.segment_finding(segment, each), "red" * (each.verdict < 0))
            grid.add_row(plain(f"  {segment.value}"), *map(Text, figures), remark)
    return grid


def _grid(*titles: str, name_width: int = _NAME_WIDTH) -> Table:
    grid = Table(box=None, pad_edge=False, header_style="dim")
    grid.add_column(overflow="fold", max_width=name_width)
    for title in titles:
        grid.add_column(title, justify="right", overflow="fold")
    return grid


def _arms(
    experiment: ExperimentReport, metric: str, comparisons: list[Comparison], is_final: bool
) -> Iterator[tuple[str, float | None, list[str]]]:
    """The control comes again where a treatment is compared with it over other phases."""
    shown = None
    for comparison in comparisons:
        control, value = wording.compared_values(experiment, comparison)
        if _number(control) != shown:
            shown = _number(control)
            yield experiment.control, control, ["control"]
        yield comparison.variant, value, _effect(comparison, is_final)
    compared = {experiment.control, *(comparison.variant for comparison in comparisons)}
    for variant, value in experiment.metric_values[metric].items():
        if variant not in compared:
            yield variant, value, ["closed"]


def _effect(comparison: Comparison, is_final: bool) -> list[str]:
    scale = wording.scale_of(comparison)
    fixed = comparison.interval(scale, "bootstrap_clt")
    sequential = comparison.interval(scale, "sequential")
    is_unbounded = sequential.lower is None and fixed.lower is not None
    once = _UNDEFINED if is_final else _bounds(fixed)
    if comparison.method == "final":
        once = _bounds(comparison.interval(scale, "final"))
    return [_signed(fixed), once, "unbounded" if is_unbounded else _bounds(sequential)]


def _bounds(interval: Interval) -> str:
    if interval.lower is None or interval.upper is None:
        return _UNDEFINED
    return " to ".join(wording.signed(b, interval.scale) for b in (interval.lower, interval.upper))


def _signed(interval: Interval) -> str:
    estimate = interval.estimate
    return _UNDEFINED if estimate is None else wording.signed(estimate, interval.scale)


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
