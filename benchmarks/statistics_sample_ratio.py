"""The sample-ratio test on simulated splits, watched as users arrive."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Ints
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value
from monitor.stats.user_sample import SAMPLE_SIZE, UserSample

_RUNS_AT_A_TIME = 2000
_FIRST_LOOK = 10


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
