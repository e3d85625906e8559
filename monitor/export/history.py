"""An experiment's lifts over its whole life, as `/api/history` serves them."""

from typing import Any

from monitor.report import ExperimentReport, HistoryPoint

_COLUMNS = ("time", "lift", "lower", "upper", "sequential_lower", "sequential_upper")
_DECIMALS = 6


def history_json(experiment: ExperimentReport) -> dict[str, Any]:
    series = [
        {
            "metric": each.metric,
            "variant": each.variant,
            "points": list(map(_rounded, experiment.history(each.metric, each.variant))),
        }
        for each in experiment.comparisons
    ]
    return {"columns": _COLUMNS, "series": series}


def _rounded(point: HistoryPoint) -> list[float | None]:
    figures = (None if number is None else round(number, _DECIMALS) for number in point[1:])
    return [round(point.time, 3), *figures]
