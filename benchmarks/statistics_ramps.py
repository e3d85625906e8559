"""The bias of each rule for users whom a ramp moves: python -m benchmarks.statistics_ramps

A flag tool ramps B from 10% to 30% to 50% by a hash of the user, so it moves some of A's users at
each step. Heavy users return more often, buy more and click more, and both rates drift upwards.
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor.analysis import report_experiment
from monitor.config import Definition, define, parse_config
from monitor.counting.ledger import Ledger
from monitor.events.rows import Rows

RULES = ("until the phase ends", "left out", "first")
METRICS = ("conversion", "ctr")
_START, _DAY, _PHASE_DAYS = 1_767_225_600, 86_400, 4
_SHARES = (0.1, 0.3, 0.5)


class Bias(NamedTuple):
    mean: float
    """The estimated relative lift, less the true one."""
    error: float
    coverage: float
    """Of the 95% interval."""


def biases(
    lift: float, runs: int, users: int, replicates: int = 256
) -> Iterator[tuple[str, str, Bias]]:
    """For each rule and metric. Every rule sees the same runs."""
    definitions, random = (
        {rule: _definition(rule, replicates) for rule in RULES},
        np.random.default_rng(0),
    )
    found: dict[tuple[str, str], list[tuple[float, bool]]] = {}
    for _ in range(runs):
        rows = _visits(definitions["first"], random, lift, users)
        for rule, definition in definitions.items():
            (ledger := Ledger(definition, is_finite=True)).add(rows, now=2e9)
            for comparison in report_experiment(definition, ledger.tally).comparisons:
                own = comparison.interval()
                estimate, lower, upper = np.array([own.estimate, own.lower, own.upper], float)
                result = estimate - lift, lower <= lift <= upper
                found.setdefault((rule, comparison.metric), []).append(result)
    for (rule, metric), results in found.items():
        errors, covered = np.array(results).T
        yield rule, metric, Bias(errors.mean(), errors.std(ddof=1) / runs**0.5, covered.mean())


def _definition(rule: str, replicates: int) -> Definition:
    first, *later = ({"A": 1 - share, "B": share} for share in _SHARES)
    starts = (_START + number * _PHASE_DAYS * _DAY for number in range(1, len(_SHARES)))
    experiment = {
        "control": "A",
        "variants": first,
        "phases": [{"from": at, "variants": own} for at, own in zip(starts, later, strict=True)],
        "metrics": METRICS,
        "per_user": True,
        "replicates": replicates,
        "mixed_users": "first" if rule == "first" else "exclude",
    }
    config = {
        "measures": {
            "views": {"event": "view"},
            "clicks": {"event": "click"},
            "buyers": {"event": "order", "cap": 1},
        },
        "metrics": {
            "conversion": {"numerator": "buyers", "denominator": "users"},
            "ctr": {"numerator": "clicks", "denominator": "views"},
        },
        "experiments": {"ramp": experiment},
    }
    return define(parse_config(config), "ramp", has_format_2_rules=rule == "left out")


def _visits(definition: Definition, random: np.random.Generator, lift: float, users: int) -> Rows:
    """B has 1 + `lift` times the clicks, and as many times the users who are willing to buy.

    So the true lift of both metrics is the same however long users are followed.
    """
    length, activity = len(_SHARES) * _PHASE_DAYS, random.lognormal(0, 1, users)
    who = np.arange(users).repeat(random.poisson(2 * activity))
    days, appetite = random.uniform(0, length, len(who)), (activity / (1 + activity))[who]
    in_b = random.random(users)[who] < np.take(_SHARES, (days // _PHASE_DAYS).astype(int))
    gain, drift = 1 + lift * in_b, 0.6 + 0.4 * days / length
    is_willing = random.random(users)[who] < 0.7 * appetite * gain
    values = np.ones((len(who), 3))
    values[:, definition.columns["clicks"]] = (
        random.random(len(who)) < 0.7 * appetite * drift * gain
    )
    values[:, definition.columns["buyers"]] = is_willing & (random.random(len(who)) < 0.5 * drift)
    hashes = random.integers(2**64, size=users, dtype=np.uint64)
    times = ((_START + days * _DAY) * 1e6).astype(np.int64)
    return Rows(np.arange(len(who)), hashes[who], in_b.astype(np.int64), times, values)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for lift in (0.0, 0.2):
        for rule, metric, bias in biases(lift, runs=100, users=30_000):
            print(
                f"lift {lift:.0%}, {metric}, {rule}: bias {100 * bias.mean:+.2f} points "
                f"(standard error {100 * bias.error:.2f}), coverage {bias.coverage:.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
