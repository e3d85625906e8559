"""The sample-ratio test on simulated splits, watched as users arrive."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config import Definition, define, parse_config
from monitor.counting.population import population_of
from monitor.counting.sketch import UserSketch
from monitor.counting.sums import empty_tally
from monitor.events.rows import Rows
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value, sketched_ratio
from monitor.stats.user_sample import SAMPLE_SIZE, UserSample
from monitor.stats.user_sketch import (
    REGISTERS,
    CheckedCounts,
    count_variance,
    distinct_count,
    sampled_rank,
)

_RUNS_AT_A_TIME = 2000
_FIRST_LOOK = 10
_SKETCH_DECIDES = 2 * SAMPLE_SIZE
_WORTH_TESTING = 3  # standard errors; no alarm comes under 4


class Turnover(NamedTuple):
    """How the user sample changes by one look. Users are numbered as they enter it."""

    entered: int
    left: Ints
    is_sampled: bool


def exact_false_alarms(share: float, users: int, looks: int, runs: int, seed: int) -> float:
    """With every user counted, as with `per_user`."""
    random = np.random.default_rng(seed)
    counts, alarmed, before = np.zeros(runs, np.int64), np.zeros(runs, np.bool_), 0
    for size in _sizes(users, looks):
        counts += random.binomial(size - before, share, runs)
        alarmed |= _mismatches(counts, size, share, sampled=False)
        before = size
    return float(alarmed.mean())


def sampled_false_alarms(share: float, users: int, looks: int, runs: int, seed: int) -> float:
    """With the user sample, from the first user on.

    Who is in the sample does not depend on variants, so all runs share one stream of users.
    """
    random = np.random.default_rng(seed)
    turnovers, alarms = list(_turnovers(users, looks, random)), 0
    for done in range(0, runs, _RUNS_AT_A_TIME):
        batch = min(_RUNS_AT_A_TIME, runs - done)
        is_treated = np.empty((sum(turnover.entered for turnover in turnovers), batch), np.bool_)
        counts, alarmed, numbered, size = np.zeros(batch, np.int64), np.zeros(batch, np.bool_), 0, 0
        for entered, left, is_sampled in turnovers:
            newcomers = random.random((entered, batch), np.float32) < share
            is_treated[numbered : numbered + entered] = newcomers
            counts += newcomers.sum(axis=0) - is_treated[left].sum(axis=0)
            numbered, size = numbered + entered, size + entered - len(left)
            alarmed |= _mismatches(counts, size, share, sampled=is_sampled)
        alarms += int(alarmed.sum())
    return alarms / runs


def sketched_false_alarms(share: float, users: int, looks: int, runs: int, seed: int) -> float:
    """With a sound sketch, from where that takes over from the sample.

    Only how many registers hold each value is simulated, as a Poisson stream of users moves it.
    """
    random, shares = np.random.default_rng(seed), np.array([1 - share, share])
    none = np.zeros(2, np.int64)
    values = np.arange(int(np.log2(max(users / REGISTERS, 1))) + 14)
    histograms = np.zeros((runs, 2, len(values)), np.int64)
    histograms[..., 0], alarmed, before = REGISTERS, np.zeros(runs, np.bool_), 0.0
    for size in np.geomspace(_SKETCH_DECIDES, users, looks):
        at_most = np.exp(-np.outer(shares * (size - before) / REGISTERS, 0.5**values))
        at_most[:, -1], before = 1, size
        moved = np.zeros_like(histograms)
        for value in values.tolist():
            chances = np.diff(at_most[:, value:], prepend=0)
            moved[..., value:] += random.multinomial(histograms[..., value], chances)
        histograms = moved
        counts = distinct_count(histograms)
        error = np.sqrt(((shares * size + count_variance(shares * size)) / shares**2).sum())
        gaps = np.abs(np.diff(counts / shares)[:, 0]) / error
        rank = sampled_rank(int(2**64 * SAMPLE_SIZE / size))
        for run in np.flatnonzero((gaps > _WORTH_TESTING) & ~alarmed):
            checked = CheckedCounts(counts[run], none, none, 2 ** (rank - 1))
            found = sketched_ratio(checked, none, size / SAMPLE_SIZE, shares)
            alarmed[run] = is_mismatch(found.p_value, sampled=False)
    return float(alarmed.mean())


@dataclass(frozen=True)
class Traffic:
    """A planned split of two arms, what happens to it, and what the sketch gets wrong."""

    planned: float = 0.5
    actual: float | None = None
    assigned_twice: float = 0.0
    """The share of users who are assigned a second time, at random."""
    straying: float = 0.0
    """The share of users who are also seen in the other arm."""
    lacking: tuple[float, float] = (0.0, 0.0)
    """The share of each arm's users that the sketch never gets."""
    surplus: tuple[float, float] = (0.0, 0.0)
    """Further users that only the sketch has, as a share of each arm's."""


MISMATCHES = {
    "49/51": Traffic(actual=0.49),
    "49/51, and 1% of users are in both arms": Traffic(actual=0.49, straying=0.01),
    "49/51, and the sketch lacks 1% of users": Traffic(actual=0.49, lacking=(0.01, 0.01)),
    "50/50, and B loses 5%": Traffic(actual=0.475 / 0.975),
    "90/10, and B loses 5%": Traffic(0.1, actual=0.095 / 0.995),
}
TRUE_SPLITS = {
    "50/50, and the sketch lacks 10% of B": Traffic(lacking=(0, 0.1)),
    "50/50, and it lacks 50% of A and 40% of B": Traffic(lacking=(0.5, 0.4)),
    "50/50, and it has 10% too many in B": Traffic(surplus=(0, 0.1)),
    "99/1, and it lacks 3% of A and 6% of B": Traffic(0.01, lacking=(0.03, 0.06)),
    "99/1, and it has 10% too many in B": Traffic(0.01, surplus=(0, 0.1)),
    "90/10, and 5% are assigned twice": Traffic(0.1, assigned_twice=0.05),
    "99/1, and 0.1% are in both arms": Traffic(0.01, straying=0.001),
}


class FirstAlarms(NamedTuple):
    """For each run, the users at its first alarm, or infinity."""

    sample: Floats
    sketch: Floats
    """With the sample, as the service has it."""
    exact: Floats


def first_alarms(traffic: Traffic, sizes: Sequence[int], runs: int, seed: int) -> FirstAlarms:
    """Watches users arrive, through the product's own sample, sketch and test."""
    random, definition = np.random.default_rng(seed), _definition(traffic.planned)
    sums, plan = empty_tally(definition).sums, definition.shares[0]
    share, firsts = traffic.actual or traffic.planned, np.full((3, runs), np.inf)
    for run in range(runs):
        sample, sketch, unmixed = UserSample(), UserSketch(definition), np.zeros(2, np.int64)
        for before, size in zip([0, *sizes], sizes, strict=False):
            seeds = random.integers(2**64, size=size - before, dtype=np.uint64)
            arms = (random.random(len(seeds)) < share).astype(np.int64)
            moving = np.where(arms, 1 - share, share) * traffic.assigned_twice + traffic.straying
            is_mixed = random.random(len(seeds)) < moving
            unmixed += np.bincount(arms[~is_mixed], minlength=2)
            seeds, arms = np.append(seeds, seeds[is_mixed]), np.append(arms, 1 - arms[is_mixed])
            sample, chance = sample.including(seeds, arms), random.random(len(seeds))
            is_kept = chance >= np.take(traffic.lacking, arms)
            extra = arms[chance < np.take(traffic.surplus, arms)]
            sketch.add(_rows(seeds[is_kept], arms[is_kept]))
            sketch.add(_rows(random.integers(2**64, size=len(extra), dtype=np.uint64), extra))
            alarms = [
                population_of(definition, sums, [sample]).ratio_mismatch,
                population_of(definition, sums, [sample], sketch=sketch).ratio_mismatch,
                is_mismatch(sample_ratio_p_value(unmixed, plan), sampled=False),
            ]
            firsts[alarms, run] = np.minimum(firsts[alarms, run], size)
    return FirstAlarms(*firsts)


def _definition(share: float) -> Definition:
    experiment = {"control": "A", "variants": {"A": 1 - share, "B": share}, "metrics": ["events"]}
    config = {
        "measures": {"events": {}},
        "metrics": {"events": {"numerator": "events"}},
        "experiments": {"test": experiment},
    }
    return define(parse_config(config), "test")


def _rows(seeds: Hashes, arms: Ints) -> Rows:
    return Rows(arms, seeds, arms, np.zeros_like(arms), np.empty((len(arms), 0)))


def smallest_mismatch(share: float, users: int, *, per_user: bool) -> float:
    """The largest share below the planned one that raises the alarm when it is counted."""
    sampled = not per_user and users > SAMPLE_SIZE
    size = SAMPLE_SIZE if sampled else users
    return (_quiet_range(size, share, sampled)[0] - 1) / size


def _turnovers(users: int, looks: int, random: np.random.Generator) -> Iterator[Turnover]:
    sample, before = UserSample(), 0
    numbers: dict[int, int] = {}
    for size in _sizes(users, looks):
        seeds = random.integers(2**64, size=size - before, dtype=np.uint64)
        old, sample = sample, sample.including(seeds, np.zeros(len(seeds), np.int64))
        entered = np.setdiff1d(sample.seeds, old.seeds, assume_unique=True).tolist()
        left = np.setdiff1d(old.seeds, sample.seeds, assume_unique=True).tolist()
        numbers |= {seed: number for number, seed in enumerate(entered, len(numbers))}
        leavers = np.array([numbers[seed] for seed in left], np.int64)
        yield Turnover(len(entered), leavers, not sample.is_complete)
        before = size


def _sizes(users: int, looks: int) -> list[int]:
    """Spaced geometrically, which gives chance the most tries."""
    return sorted(set(np.geomspace(_FIRST_LOOK, users, looks).round().astype(int).tolist()))


def _mismatches(counts: Ints, size: int, share: float, *, sampled: bool) -> Flags:
    start, stop = _quiet_range(size, share, sampled)
    return (counts < start) | (counts >= stop)


@cache
def _quiet_range(size: int, share: float, sampled: bool) -> tuple[int, int]:
    """The treatment's counts, of `size` users, at which the product raises no alarm."""

    def alarms(count: int) -> bool:
        p_value = sample_ratio_p_value([size - count, count], [1 - share, share])
        return is_mismatch(p_value, sampled=sampled)

    counts, planned = range(size + 1), round(size * share)
    start = bisect_left(counts, True, hi=planned, key=lambda count: not alarms(count))
    return start, bisect_left(counts, True, lo=planned, key=alarms)
