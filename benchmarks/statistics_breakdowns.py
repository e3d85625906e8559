"""Every figure in docs/quantiles.md and docs/segments.md, as Markdown tables.

python -m benchmarks.statistics_breakdowns DATA_FOLDER [PART ...]
"""

import argparse
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import monitor
from monitor.analysis.offline import OfflineRun
from monitor.arrays import Floats, Ints
from monitor.config import parse_config
from monitor.events.batch import Batch
from monitor.report import ExperimentReport, GuardrailStatus

SEED = 0
QUANTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
_START = 1_700_000_000_000
_SPLITS, _RESAMPLES = 10, 400
_SEGMENT_VALUES = 20
_DATA_SETS, _RUNS, _LOOKS = 20, 50, 8
_TRUE_P95 = np.exp(5 + 1.6449 * 0.5**0.5)  # of `latencies`
_GRIDS = {  # the spacing, and the p95 before rounding
    "Not rounded": (0, 20.0),
    "Whole ms, p95 of 12": (1, 12.0),
    "Whole ms, p95 of 20.5": (1, 20.5),
    "Tens of ms, p95 of 63": (10, 63.0),
}

Table = Iterator[Sequence[str]]
Events = dict[str, Any]


def kuairand(data: Path) -> Events:
    user, time, click, value = np.loadtxt(
        data / "kuairand.csv.gz", np.int64, delimiter=",", skiprows=1, usecols=(0, 1, 3, 5)
    ).T
    return {"user_id": user, "timestamp": time, "click": click, "value": value.astype(np.float64)}


def latencies(users: int, seed: int = SEED) -> Events:
    """Log-normal, with half of the variance between users. Activity is geometric, 5 on average."""
    random = np.random.default_rng(seed)
    user = random.permutation(np.repeat(np.arange(users), random.geometric(0.2, users)))
    value = np.exp(5 + random.normal(0, 0.5, users)[user] + random.normal(0, 0.5, len(user)))
    return {"user_id": user, "timestamp": _START + 1000 * np.arange(len(user)), "value": value}


def config_for(*metrics: str, **settings: Any) -> dict[str, Any]:
    """Uncorrected, so that each metric has the whole 5% to lose."""
    quantiles = {name: {"quantile": rank, "of": "value"} for name, rank in QUANTILES.items()}
    experiment = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": metrics}
    return {
        "events": {"fields": {"experiment": None}},
        "measures": {"displays": {}, "clicks": {"value": "click"}, "value": {"value": "value"}},
        "metrics": {"ctr": {"numerator": "clicks", "denominator": "displays"}, **quantiles},
        "segments": {"group": {"field": "group", "values": [*map(str, range(1, _SEGMENT_VALUES))]}},
        "experiments": {"blank": experiment | {"correction": "none"} | settings},
    }


def coverage(data: Path, tests: int) -> Table:
    plays = next(iter(_smooth(data).items()))
    yield _QUANTILE_COLUMNS
    yield from _blank_rows(*plays, QUANTILES, tests, looks=100)
    name = f"{plays[0]}, {4 * tests:,} tests"
    yield from _blank_rows(name, plays[1], QUANTILES, 4 * tests, looks=1)


def data_sets(_: Path, tests: int) -> Table:
    """All splits of one data set share its few values near a p99, so one set can be unlucky."""
    yield ["Quantile", "Algorithm 4", "Least to most", "Algorithm 2", "False alarms"]
    runs = [
        _blank(latencies(20_000, SEED + number), QUANTILES, tests // 4, looks=5)
        for number in range(_DATA_SETS)
    ]
    for metric in QUANTILES:
        _ready, fourth, second, alarms = np.array([run[metric] for run in runs]).T
        spread = f"{fourth.min():.1%} to {fourth.max():.1%}"
        means = [_percent(each.mean()) for each in (fourth, second, alarms)]
        yield [metric, means[0], spread, *means[1:]]


def grids(_: Path, __: int) -> Table:
    """Fresh users for each run, with a p95 guardrail beside a goal that clearly gains."""
    yield [
        *("Latencies", "Unchanged: ships", "Unchanged: false alarms"),
        *("3% slower: covered", "A step slower: ever safe", "Slower by the margin: ever safe"),
    ]
    for name, (spacing, p95) in _GRIDS.items():
        step = (spacing or 1) / p95
        counts = np.zeros(5, np.int64)
        for seed in range(_RUNS):
            run = partial(_guarded, latencies(30_000, SEED + seed), spacing, p95, seed)
            unchanged = run(margin=0.05)
            lift = run(margin=0.05, factor=1.03, looks=1)[0].comparison("p95", "B")
            interval = lift.interval("relative", "bootstrap_clt")
            counts += [
                any(each.decisions[0].action == "ship" for each in unchanged),
                any(each.comparison("p95", "B").verdict for each in unchanged),
                (interval.lower or 1) < 0.03 < (interval.upper or 0),
                _is_ever_safe(run(margin=step / 2, added=spacing or 1)),
                _is_ever_safe(run(margin=0.05, factor=1.05)),
            ]
        yield [name, *(f"{count} of {_RUNS}" for count in counts)]


def _guarded(
    events: Events,
    spacing: float,
    p95: float,
    seed: int,
    *,
    margin: float,
    factor: float = 1.0,
    added: float = 0.0,
    looks: int = _LOOKS,
) -> list[ExperimentReport]:
    """The report at each look, with B's latencies times `factor`, rounded, and plus `added`."""
    random, users = np.random.default_rng([seed, 1]), events["user_id"]
    is_treated = (random.random(users.max() + 1) < 0.5)[users]
    value = events["value"] * p95 / _TRUE_P95 * np.where(is_treated, factor, 1)
    value = np.round(value / spacing) * spacing if spacing else value
    columns = events | {
        "variant": np.where(is_treated, "B", "A"),
        "value": value + added * is_treated,
        "click": (random.random(len(users)) < 0.2 + 0.05 * is_treated).astype(np.int64),
    }
    config = config_for("ctr", guardrails={"p95": margin}, correction="bonferroni")
    config["metrics"]["p95"]["better"] = "lower"
    run, reports = OfflineRun(parse_config(config)), []
    for part in np.array_split(np.arange(len(users)), looks):
        lists = {name: column[part].tolist() for name, column in columns.items()}
        run.add(Batch(lists, part, len(part)))
        reports.append(run.report().experiment("blank"))
    return reports


def _is_ever_safe(reports: list[ExperimentReport]) -> bool:
    return any(each.guardrails[0].status is GuardrailStatus.SAFE for each in reports)


def _smooth(data: Path) -> dict[str, Events]:
    return {"KuaiRand play times": kuairand(data), "Latencies": latencies(20_000)}


def awkward(_: Path, tests: int) -> Table:
    events = latencies(10_000)
    value = events["value"]
    median, p95, p99 = np.quantile(value, list(QUANTILES.values()))
    shapes = {
        "Whole numbers, the median between 2 and 3": ("p50", np.floor(3 * value / median)),
        "Whole numbers, about 10 at p95": ("p95", np.round(10 * value / p95)),
        "Half are zero": ("p50", np.where(value > median, value, 0)),
        "Half are negative": ("p50", value - median),
        "1% time out": ("p99", np.where(value > p99, 30_000, value)),
        "5% time out": ("p99", np.where(value > p95, 30_000, value)),
    }
    yield _QUANTILE_COLUMNS
    for name, (metric, shaped) in shapes.items():
        yield from _blank_rows(name, events | {"value": shaped}, [metric], tests)
    yield from _blank_rows("Only 3,000 users", latencies(3000), ["p99"], tests)
    yield from _blank_rows("With `per_user`", events, ["p95"], tests, per_user=True)
    middle = datetime.fromtimestamp(np.median(events["timestamp"]) / 1000, UTC)
    phases = [{"from": middle, "variants": {"A": 1, "B": 1}}]
    drifting = events | {"value": value * np.linspace(1, 2, len(value))}
    name, first = "90/10 and then 50/50, as latency doubles", {"A": 9, "B": 1}
    yield from _blank_rows(name, drifting, ["p95"], tests, variants=first, phases=phases)


_QUANTILE_COLUMNS = ["Data", "Quantile", "Ready", "Algorithm 4", "Algorithm 2", "False alarms"]


def _blank_rows(
    name: str, events: Events, metrics: Any, tests: int, looks: int = 10, **settings: Any
) -> Table:
    for metric, shares in _blank(events, metrics, tests, looks, **settings).items():
        yield [name, metric, *map(_percent, shares)]


def _blank(
    events: Events, metrics: Any, tests: int, looks: int, **settings: Any
) -> dict[str, list[float | None]]:
    """For each metric, the shares of tests that are ready, covered by each method, and alarm."""
    config = config_for(*metrics, **settings)
    run = monitor.calibrate(config, pa.table(events), tests=tests, looks=looks, seed=SEED)
    alarms = {row.metric: row.observed for row in run.false_alarms if row.method == "sequential"}
    return {
        metric: [
            run.ready[metric],
            *(run.coverage_of(metric, m).observed for m in ("bootstrap_clt", "percentile")),
            alarms[metric],
        ]
        for metric in metrics
    }


def widths(data: Path, _: int) -> Table:
    """Against resampling each arm's users and sorting all of their events."""
    yield ["Data", "Quantile", "Largest error of an estimate", "Width over the exact bootstrap's"]
    random = np.random.default_rng(SEED)
    for name, events in _smooth(data).items():
        users, errors, ratios = np.unique(events["user_id"], return_inverse=True)[1], [], []
        for _ in range(_SPLITS):
            variants = random.choice(["A", "B"], users.max() + 1)[users]
            table = pa.table(events | {"variant": variants})
            report = monitor.analyze(config_for(*QUANTILES), table).experiment("blank")
            a, b = (
                _exact(users[variants == v], events["value"][variants == v], random) for v in "AB"
            )
            ours = [[report.metric_values[metric][v] for metric in QUANTILES] for v in "AB"]
            errors += list(np.abs(np.array(ours, float) / [a[0], b[0]] - 1))
            bounds = [report.comparison(m, "B").interval("absolute")[3:5] for m in QUANTILES]
            exact_widths = 2 * 1.96 * (b - a)[1:].std(axis=0, ddof=1)
            ratios.append(np.diff(np.array(bounds, float))[:, 0] / exact_widths)
        for metric, error, ratio in zip(
            QUANTILES, np.max(errors, 0), np.mean(ratios, 0), strict=True
        ):
            yield [name, metric, f"{error:.2%}", f"{ratio:.2f}"]


def _exact(users: Ints, values: Floats, random: np.random.Generator) -> Floats:
    """[1 + resample, quantile]"""
    order, ranks = values.argsort(), np.array(list(QUANTILES.values()))
    distinct, users = np.unique(users[order], return_inverse=True)
    size = len(distinct)
    resamples = (
        np.bincount(random.integers(size, size=size), None, size) for _ in range(_RESAMPLES)
    )
    totals = (weights[users].cumsum() for weights in (np.ones(size), *resamples))
    return np.array([values[order[total.searchsorted(ranks * total[-1])]] for total in totals])


def segments(data: Path, tests: int) -> Table:
    """Each user has one of 20 values, of which the commonest is 20 times the rarest."""
    events, shares = kuairand(data), 1 / np.arange(1, 1 + _SEGMENT_VALUES)
    groups = np.random.default_rng(SEED).choice(
        _SEGMENT_VALUES, events["user_id"].max() + 1, p=shares / shares.sum()
    )
    table = pa.table(events | {"group": groups[events["user_id"]]})
    yield ["Metric", "Looks", "Ready at the end", "Any `significant`", "Any `differs`"]
    config, looks = config_for("ctr", segments="group"), 100
    run = monitor.calibrate(config, table, tests=tests, looks=looks, seed=SEED, segments=True)
    assert run.segments
    shown = run.segments.ready, run.segments.significant, run.segments.differs
    yield ["CTR", str(looks), *map(_percent, shown)]


def _percent(share: float | None) -> str:
    return "no interval" if share is None else f"{share:.1%}"


def main() -> None:
    parts = {
        part.__name__: part for part in (coverage, data_sets, widths, awkward, grids, segments)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--tests", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        for number, row in enumerate(parts[name](arguments.data, arguments.tests)):
            print("\n" * (not number) + f"| {' | '.join(row)} |", flush=True)
            if not number:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
