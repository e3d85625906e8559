"""How often ordinary skewed data gets the error `dominant_user`, in watched blank tests.

python -m benchmarks.statistics_dominance DATA_FOLDER [RUNS]
"""

import argparse
import csv
import gzip
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from monitor.analysis.offline import OfflineRun
from monitor.arrays import Floats, Ints
from monitor.config import parse_config
from monitor.events.rows import Rows
from monitor.report import Code, Severity

_START, _LENGTH = 1_772_323_200 * 10**6, 14 * 86_400 * 10**6


class Events(NamedTuple):
    """In the order that they happen. Users are numbered from 0."""

    users: Ints
    values: Floats | None
    """None if the measure counts the events."""


def revenue(random: Generator, sigma: float, buying: float, users: int = 30_000) -> Events:
    """One visit each."""
    amounts = random.lognormal(0, sigma, users) * (random.random(users) < buying)
    return Events(np.arange(users), amounts)


def returning_buyers(random: Generator, sigma: float, users: int = 20_000) -> Events:
    """Each spends alike at five visits, so that a big spender keeps adding."""
    who = _in_time(random, np.full(users, 5))
    return Events(who, random.lognormal(0, sigma, users)[who])


def activity(random: Generator, sigma: float, users: int = 20_000) -> Events:
    counts = 1 + random.poisson(3 * random.lognormal(-(sigma**2) / 2, sigma, users))
    return Events(_in_time(random, counts), None)


def _in_time(random: Generator, counts: Ints) -> Ints:
    """Users arrive throughout, and have their events from then on."""
    who = np.repeat(np.arange(len(counts)), counts)
    return who[random.uniform(random.random(len(counts))[who], 1).argsort()]


def watched(events: Events, share: float, looks: int, random: Generator) -> set[Severity]:
    """The severities of the notices on a dominant user at any look, with users split at random."""
    measure = {} if events.values is None else {"value": "x"}
    experiment = {"control": "A", "variants": {"A": 1 - share, "B": share}, "metrics": ["x"]}
    config = {"measures": {"x": measure}, "metrics": {"x": {"numerator": "x"}}}
    run = OfflineRun(parse_config(config | {"experiments": {"test": experiment}}))
    size, count = len(events.users), events.users.max() + 1
    hashes, arms = random.integers(2**64, size=count, dtype=np.uint64), random.random(count) < share
    values = np.ones(size) if events.values is None else events.values
    times = np.linspace(_START, _START + _LENGTH, size).astype(np.int64)
    rows = Rows(times, hashes[events.users], arms[events.users] * 1, times, values[:, None])
    seen, read = set[Severity](), 0
    for end in np.geomspace(400, size, looks).round().astype(int).tolist():
        run.add_rows("test", rows.take(slice(read, read := end)))
        notices = run.report().experiment("test").notices
        seen |= {notice.severity for notice in notices if notice.code is Code.DOMINANT_USER}
    return seen


def simulated() -> Iterator[tuple[str, Callable[[Generator], Events]]]:
    yield "Log-normal revenue, sigma 2, all buy", partial(revenue, sigma=2, buying=1)
    yield "Log-normal revenue, sigma 2, 3% buy", partial(revenue, sigma=2, buying=0.03)
    yield "Returning buyers, sigma 2", partial(returning_buyers, sigma=2)
    yield "Log-normal activity, sigma 1.5", partial(activity, sigma=1.5)


def real(data: Path) -> Iterator[tuple[str, Callable[[Generator], Events]]]:
    with (data / "cookie_cats.csv").open() as lines:
        rounds = np.array([row["sum_gamerounds"] for row in csv.DictReader(lines)], float)
    yield (
        "Cookie Cats, rounds",
        lambda random: Events(np.arange(len(rounds)), random.permutation(rounds)),
    )
    with gzip.open(data / "kuairand.csv.gz", "rt") as lines:
        log = np.loadtxt(lines, np.int64, delimiter=",", skiprows=1, usecols=(0, 1, 5))
    log = log[log[:, 1].argsort(kind="stable")[:100_000]]
    yield "KuaiRand, displays", lambda _: Events(log[:, 0], None)
    yield "KuaiRand, play time", lambda _: Events(log[:, 0], log[:, 2].astype(float))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("runs", type=int, nargs="?", default=200)
    arguments = parser.parse_args()
    runs, random = arguments.runs, np.random.default_rng(0)
    print(f"| Errors and warnings in {runs} runs | 50/50 | 90/10 |\n|---|---|---|")
    for name, traffic in (*simulated(), *real(arguments.data)):
        cells = [name]
        for share in (0.5, 0.1):
            seen = [watched(traffic(random), share, 12, random) for _ in range(runs)]
            counts = (sum(kind in s for s in seen) for kind in (Severity.ERROR, Severity.WARNING))
            cells.append(", ".join(map(str, counts)))
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
