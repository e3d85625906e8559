"""Each lift and its bands since the process started, in bounded memory."""

from array import array
from collections.abc import Mapping
from math import isnan, nan
from typing import Any, NamedTuple

from monitor.experiment.report import Comparison, ExperimentReport, Report

MAX_FRAMES = 160
_COLUMNS = ("time", "lift", "lower", "upper", "sequential_lower", "sequential_upper")
_WIDTH = len(_COLUMNS) - 1
_DECIMALS = 6


class _Frame(NamedTuple):
    time: float
    figures: Mapping[str, "array[float]"]
    """By experiment: `_WIDTH` numbers for each of its comparisons, NaN where undefined."""


class History:
    """One thread adds and any may read, because frames are replaced and never changed."""

    def __init__(self) -> None:
        self._frames: tuple[_Frame, ...] = ()
        self._spacing = 0.0

    def add(self, report: Report) -> None:
        time, frames = _time_of(report), self._frames
        if time is None or (frames and time <= frames[-1].time + self._spacing):
            return
        if len(frames) == MAX_FRAMES:
            self._spacing = 2 * (time - frames[0].time) / MAX_FRAMES
            frames = frames[::2]
        figures = {experiment.name: _figures(experiment) for experiment in report.experiments}
        self._frames = (*frames, _Frame(time, figures))

    def as_json(self, report: Report, name: str) -> dict[str, Any]:
        """One experiment's past, up to `report`. Raises `KeyError` if that lacks it."""
        experiment, now = report.experiment(name), _time_of(report)
        moments = [(f.time, f.figures[name]) for f in self._frames if name in f.figures]
        if now is not None and (not moments or moments[-1][0] < now):
            moments.append((now, _figures(experiment)))
        series = [
            {
                "metric": comparison.metric,
                "variant": comparison.variant,
                "points": [_point(time, figures, index) for time, figures in moments],
            }
            for index, comparison in enumerate(experiment.comparisons)
        ]
        return {"columns": _COLUMNS, "series": series}


def _time_of(report: Report) -> float | None:
    return report.health.refreshed_at if report.health and report.experiments else None


def _figures(experiment: ExperimentReport) -> "array[float]":
    numbers = (number for each in experiment.comparisons for number in _lift_and_bands(each))
    return array("d", (nan if number is None else number for number in numbers))


def _lift_and_bands(comparison: Comparison) -> tuple[float | None, ...]:
    fixed, sequential = comparison.interval(), comparison.interval(method="sequential")
    return fixed.estimate, fixed.lower, fixed.upper, sequential.lower, sequential.upper


def _point(time: float, figures: "array[float]", index: int) -> list[float | None]:
    own = figures[index * _WIDTH : (index + 1) * _WIDTH]
    return [
        round(time, 3),
        *(None if isnan(number) else round(number, _DECIMALS) for number in own),
    ]
