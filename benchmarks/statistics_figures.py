"""Every statistical figure in docs/calibration.md, as Markdown tables.

python -m benchmarks.statistics_figures DATA_FOLDER [PART ...]
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from itertools import product
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import statistics_decisions as decisions
from benchmarks import statistics_effects as effects
from benchmarks import statistics_populations as populations
from benchmarks import statistics_sample_ratio as sample_ratio
from benchmarks.statistics_forecast import forecast
from monitor.api import calibrate
from monitor.calibration.history import History, history_of, read_rows
from monitor.calibration.plot import save_plot
from monitor.calibration.results import METHOD_NAMES
from monitor.calibration.study import run_blank_tests
from monitor.config import Definition, define, parse_config
from monitor.events.rows import Rows
from monitor.files.sources import data_sources

SEED = 0
_PLOT = Path(__file__).parents[1] / "docs" / "images" / "calibration.png"
_SHARES = (0.5, 0.1)
_METRICS = ("ctr", "like_rate", "play_time")
_RAMP = [{"from": "2022-04-27T15:00:00Z", "variants": {"A": 0.5, "B": 0.5}}]  # half-way
Table = Iterator[Sequence[str]]


def real_logs(data: Path) -> Table:
    config = populations.config_for("ctr")
    kuairand = data / "kuairand.csv.gz"
    started, used = time.perf_counter(), time.process_time()
    as_shipped = calibrate(config, kuairand, seed=SEED)
    elapsed, cpu = time.perf_counter() - started, time.process_time() - used
    print(f"KuaiRand with the defaults: {elapsed:.1f} s, of which {cpu:.1f} s of CPU\n")
    save_plot(as_shipped, _PLOT)
    kdd = parse_config(populations.KDD_CONFIG)
    runs = {
        "KuaiRand, 500 tests": as_shipped,
        "KuaiRand, 4,000 tests": calibrate(config, kuairand, tests=4000, looks=1, seed=SEED),
        "KDD sample, 4,000 tests": calibrate(
            kdd, data / "kdd2012_sample.tsv", tests=4000, looks=1, seed=SEED
        ),
    }
    yield ["Interval", *runs]
    kinds = [(method, m) for m in (10, 256) for method in ("percentile", "bootstrap_clt")]
    for method, m in [("binomial", None), ("clt", None), *kinds]:
        rows = [(run.coverage_of("ctr", method, replicates=m), run.tests) for run in runs.values()]
        name = METHOD_NAMES[method] + (f", M = {m}" if m else "")
        yield [name, *(_share(row.observed, tests) for row, tests in rows)]


def million_users(_: Path) -> Table:
    users = populations.users_like_the_papers(1_000_000, 0.05, np.random.default_rng(SEED))
    lift = effects.true_effects(users)["ctr", "relative"]
    print(f"{users.displays.mean():.2f} displays and {users.clicks.mean():.3f} clicks a user;")
    print(f"the true lift is {lift:.2%}\n")
    tests, methods = 1000, ("binomial", "clt", "bootstrap_clt")
    held = effects.coverage(users, tests, SEED + 1)
    yield ["Effect", "Metric", "Scale", *(METHOD_NAMES[method] for method in methods)]
    for case in sorted({key[:3] for key in held}):
        yield [*case, *(_share(held.get((*case, method)), tests) for method in methods)]


def peeking(data: Path) -> Table:
    yield ["Design", "Metric", "Algorithm 4", "sequential", "Coverage at the end"]
    for design, definition, history in _designs(data):
        run = run_blank_tests(definition, history, 1000, 500, SEED)
        for metric in definition.metrics:
            shares = [row.observed for row in run.false_alarms if row.metric == metric]
            shares.append(run.coverage_of(metric).observed or 0.0)
            yield [design, metric, *(_share(share, run.tests) for share in shares)]


def delayed_clicks(_: Path) -> Table:
    yield ["Split", "Algorithm 4", "sequential"]
    for share in _SHARES:
        definition = define(populations.config_for("ctr", share=share, expected_lift=0.05), "blank")
        random = np.random.default_rng(SEED + 1)
        users = populations.users_like_the_papers(100_000, 0, random)
        history = populations.with_delayed_clicks(definition, users, random)
        run = run_blank_tests(definition, history, 1000, 1000, SEED)
        yield [_split(share), *(_share(row.observed, run.tests) for row in run.false_alarms)]


def peeking_settings(data: Path) -> Table:
    yield ["Setting", "Split", "ctr", "like_rate"]
    for key, value, share in (
        ("replicates", 10, 0.5),
        ("replicates", 50, 0.5),
        ("expected_lift", 0.5, 0.1),
    ):
        settings = {"expected_lift": 0.05, key: value}
        config = populations.config_for("ctr", "like_rate", share=share, **settings)
        run = calibrate(config, data / "kuairand.csv.gz", tests=1000, seed=SEED)
        shares = [row.observed for row in run.false_alarms if row.method == "sequential"]
        yield [f"`{key}: {value}`", _split(share), *(_share(s, run.tests) for s in shares)]


def guardrails(data: Path) -> Table:
    yield ["Split", "Metric", "Called safe", "With `final_look`"]
    for share in _SHARES:
        kuairand = _kuairand(data, share=share)
        safe = decisions.called_safe(*kuairand, [0.02], tests=1000, looks=200, seed=SEED)
        for index, metric in enumerate(_METRICS):
            yield [_split(share), metric, *(_share(each, 1000) for each in safe[:, 0, index])]


def detection(data: Path) -> Table:
    tests, lifts = 1000, (0, 0.05, 0.2, -0.5)
    found = decisions.events_to_detect(*_kuairand(data), lifts, tests=tests, looks=200, seed=SEED)
    yield ["Metric", "Rule", "False alarms", *(f"{lift:+.0%}" for lift in lifts[1:])]
    for (index, metric), (place, rule) in product(enumerate(_METRICS), enumerate(decisions.RULES)):
        events = found[place, ..., index]
        medians = np.quantile(events, 0.5, axis=1, method="inverted_cdf")
        shares = np.isfinite(events).mean(axis=1)
        cells = (
            (f"{median:,.0f}" if np.isfinite(median) else "never") + f" ({share:.0%})"
            for share, median in zip(shares[1:], medians[1:], strict=True)
        )
        yield [metric, rule, _share(shares[0], tests), *cells]


def sample_ratio_alarms(_: Path) -> Table:
    runs = 50_000
    yield ["Users counted", *map(_split, _SHARES)]
    for name, false_alarms in (
        ("all (`per_user`)", sample_ratio.exact_false_alarms),
        ("the user sample", sample_ratio.sampled_false_alarms),
    ):
        shares = (false_alarms(share, 10_000_000, 10_000, runs, SEED) for share in _SHARES)
        yield [name, *(_share(share, runs, digits=3) for share in shares)]


def sketched_power(_: Path) -> Table:
    runs, sizes = 200, range(5000, 150_001, 5000)
    yield ["Found by 150,000 users, and the median users", "Sample", "With the sketch", "Exact"]
    for name, traffic in sample_ratio.MISMATCHES.items():
        firsts = sample_ratio.first_alarms(traffic, sizes, runs, SEED)
        yield [name, *(f"{np.isfinite(at).mean():.0%}, {np.median(at):,.0f}" for at in firsts)]


def sketched_false_alarms(_: Path) -> Table:
    yield ["A true split", "Runs", "With an alarm"]
    for share in _SHARES:
        alarms = sample_ratio.sketched_false_alarms(share, 50_000_000, 100, runs := 10_000, SEED)
        yield [f"{_split(share)}, to 50 million users", f"{runs:,}", f"{alarms * runs:.0f}"]
    runs, looks = 50, [10_000 << doublings for doublings in range(8)]
    for name, traffic in sample_ratio.TRUE_SPLITS.items():
        firsts = sample_ratio.first_alarms(traffic, looks, runs, SEED)
        yield [name, f"{runs}", f"{np.isfinite(firsts.sketch).sum()}"]


def smallest_mismatch(_: Path) -> Table:
    yield ["Users", *(f"Planned {share:.0%}" for share in _SHARES)]
    cases = [(1000, False), (4096, False), (10**5, False), (10**5, True), (10**6, True)]
    for users, per_user in cases:
        shares = (sample_ratio.smallest_mismatch(s, users, per_user=per_user) for s in _SHARES)
        name = f"{users:,}" + (" with `per_user`" if per_user else "")
        yield [name, *(f"{share:.2%}" for share in shares)]


def _designs(data: Path) -> Iterator[tuple[str, Definition, History]]:
    for share in _SHARES:
        yield _split(share), *_kuairand(data, share=share)
    yield "50/50, `final_look`", *_kuairand(data, final_look=True, end="2022-05-02")
    for design, per_user in (("ramp", False), ("ramp, `per_user`", True)):
        definition, history = _kuairand(data, share=0.1, phases=_RAMP, per_user=per_user)
        yield design, definition, populations.drifting(definition, history)


def _kuairand(data: Path, **settings: Any) -> tuple[Definition, History]:
    definition = define(populations.config_for(*_METRICS, **settings), "blank")
    return definition, history_of(definition, _rows(definition, data))


def _rows(definition: Definition, data: Path) -> Rows:
    return read_rows(definition, data_sources(definition.config, data / "kuairand.csv.gz"))[0]


def _split(share: float) -> str:
    return f"{100 - 100 * share:.0f}/{100 * share:.0f}"


def _share(share: float | None, tests: int, digits: int = 1) -> str:
    """With its standard error."""
    if share is None:
        return ""
    return f"{share:.{digits}%} ± {100 * sqrt(share * (1 - share) / tests):.{digits}f}"


def main() -> None:
    tables = [
        real_logs,
        million_users,
        peeking,
        delayed_clicks,
        peeking_settings,
        guardrails,
        detection,
        forecast,
    ]
    splits = sample_ratio_alarms, smallest_mismatch, sketched_power, sketched_false_alarms
    parts = {part.__name__: part for part in (*tables, *splits)}
    parser = argparse.ArgumentParser(description="The statistical figures in the docs.")
    parser.add_argument("data", type=Path, help="holds kuairand.csv.gz and kdd2012_sample.tsv")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    for name in arguments.parts or parts:
        print(f"\n## {name}\n")
        for number, cells in enumerate(parts[name](arguments.data)):
            print("| " + " | ".join(cells) + " |", flush=True)
            if number == 0:
                print("|---" * len(cells) + "|")


if __name__ == "__main__":
    main()
