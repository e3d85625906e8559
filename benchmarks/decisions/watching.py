"""Watches one experiment as a rollout gate would, until the decision is more than a plain wait."""

from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.decisions.traffic import DAYS, NAMES, Events
from monitor.config import parse_config
from monitor.events.batch import Batch

# The first is where the release of format 2 has it, so that this can measure that one too.
_OFFLINE = import_module(
    "monitor.experiment.offline" if find_spec("monitor.experiment") else "monitor.analysis.offline"
)

START = 1_772_323_200  # 2026-03-01
DAY = 86_400
MEASURES: dict[str, Any] = {
    "displays": {"event": "display"},
    "clicks": {"event": "click"},
    "orders": {"event": "buy"},
    "revenue": {"event": "buy", "value": "amount"},
    "buyers": {"event": "buy", "cap": 1},
    "buyers_7d": {"event": "buy", "cap": 1, "within": "7d"},
    "crashed": {"event": "crash", "cap": 1},
    "crashes": {"event": "crash"},
    "latency": {"event": "load", "value": "amount"},
    "visits": {"event": "see"},
}
METRICS: dict[str, Any] = {
    name: {"numerator": name, "denominator": "users"}
    for name in ("clicks", "orders", "revenue", "buyers", "buyers_7d")
} | {
    "ctr": {"numerator": "clicks", "denominator": "displays"},
    "order_rate": {"numerator": "orders", "denominator": "visits"},
    "crashed": {"numerator": "crashed", "denominator": "users", "better": "lower"},
    "crash_rate": {"numerator": "crashes", "denominator": "visits", "better": "lower"},
    "p95": {"quantile": 0.95, "of": "latency", "better": "lower"},
}


class Stop(NamedTuple):
    """How a watched run ended."""

    outcome: str
    """ship, roll_back, inconclusive or attention; or wait, if the events ran out."""
    users: int
    crashed: int
    """The treated users who had crashed by then."""
    codes: frozenset[str]
    """Of the notices that stood."""


def watch(settings: Mapping[str, Any], events: Events, looks: int) -> Stop:
    """Half of the looks come at an even pace, and half ever more seldom from the first minutes."""
    experiment = {"control": "A", "variants": {"A": 1, "B": 1}, **settings}
    config = {"measures": MEASURES, "metrics": METRICS, "experiments": {"test": experiment}}
    run = _OFFLINE.OfflineRun(parse_config(config | {"events": {"fields": {"experiment": None}}}))
    last = max(DAYS, (settings.get("end", 0) - START) / DAY)
    evenly, early = np.linspace(0, last, 1 + looks // 2)[1:], np.geomspace(0.005, last, looks // 2)
    read = 0
    for day in np.unique(np.append(evenly, early[:-1])):
        new = events.take(slice(read, read := int(events.days.searchsorted(day))))
        with patch("time.time", lambda day=day: START + day * DAY):
            if len(new.users):
                run.add(_batch(new))
            report = run.report().experiment("test")
        decision = report.decision("B")
        outcome = "attention" if getattr(decision, "needs_attention", False) else decision.action
        if outcome != "wait":
            break
    so_far = events.take(slice(read))
    crashed = so_far.users[so_far.is_treated & (so_far.names == NAMES.index("crash"))]
    users = so_far.users[so_far.days >= 0]
    codes = frozenset(str(notice.code) for notice in getattr(report, "notices", ()))
    return Stop(str(outcome), len(np.unique(users)), len(np.unique(crashed)), codes)


def _batch(events: Events) -> Batch:
    columns = {
        "user_id": events.users.tolist(),
        "variant": np.array(["A", "B"], object)[events.is_treated.astype(int)].tolist(),
        "event": np.array(NAMES, object)[events.names].tolist(),
        "timestamp": (START + events.days * DAY).tolist(),
        "amount": events.amounts.tolist(),
    }
    return Batch(columns, np.arange(len(events.users)), len(events.users))
