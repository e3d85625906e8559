"""Events with a known truth: simulated shoppers, and a real click log that is split at random."""

import csv
import gzip
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from monitor.arrays import Flags, Floats, Ints

DAYS = 14
NAMES = ("see", "display", "click", "buy", "crash", "load")


class Events(NamedTuple):
    users: Ints
    is_treated: Flags
    days: Floats
    """Since the start."""
    names: Ints
    """Places in `NAMES`."""
    amounts: Floats

    def take(self, chosen: Flags | Ints | slice) -> "Events":
        return Events._make(column[chosen] for column in self)

    def named(self, name: str, amounts: ArrayLike = 1.0, after: ArrayLike = 1e-4) -> "Events":
        """An event that follows each of these."""
        size = len(self.users)
        names, values = np.full(size, NAMES.index(name)), np.ones(size) * np.asarray(amounts)
        return self._replace(days=self.days + np.asarray(after), names=names, amounts=values)

    def by_arm(self, control: ArrayLike, treatment: ArrayLike) -> Floats:
        return np.where(self.is_treated, treatment, control).astype(np.float64)

    def some(self, random: Generator, chances: ArrayLike) -> "Events":
        return self.take(random.random(len(self.users)) < np.asarray(chances))


def together(*parts: Events) -> Events:
    events = Events._make(map(np.concatenate, zip(*parts, strict=True)))
    return events.take(events.days.argsort(kind="stable"))


def arrivals(random: Generator, users: int, share: float = 0.5, days: float = DAYS) -> Events:
    """Each user's first exposure, at an even pace."""
    ids = random.integers(2**40) * 2**20 + np.arange(users)
    times = np.sort(random.uniform(0, days, users))
    return Events(ids, random.random(users) < share, times, np.zeros(users, int), np.ones(users))


def returns(random: Generator, first: Events, a_day: float) -> Events:
    """Later exposures. Some users come back far more often than others."""
    rates = a_day * random.gamma(2, 0.5, len(first.users))
    again = first.take(np.arange(len(rates)).repeat(random.poisson(rates * (DAYS - first.days))))
    return again._replace(days=random.uniform(again.days, DAYS))


def orders(random: Generator, seen: Events, rate: ArrayLike, lift: ArrayLike = 0.0) -> Events:
    """At most one for each exposure, with a log-normal amount."""
    buying = seen.some(random, np.asarray(rate) * seen.by_arm(1, 1 + np.asarray(lift)))
    return buying.named("buy", random.lognormal(3, 0.6, len(buying.users)))


def feed(random: Generator, users: int) -> Events:
    """Users who see about eight items each, with click rates of their own around 15%."""
    seen = arrivals(random, users)
    owners = np.arange(users).repeat(1 + random.negative_binomial(1.5, 0.18, users))
    displays = seen.take(owners).named("display", after=random.uniform(0, 0.02, len(owners)))
    clicks = displays.some(random, random.beta(3, 17, users)[owners]).named("click")
    return together(seen, displays, clicks)


def real_feed(random: Generator, data: Path) -> Events:
    """KuaiRand's displays and clicks. Its six days are stretched, and its users split anew."""
    users, days, is_click = _kuairand(data)
    _, firsts, owners = np.unique(users, return_index=True, return_inverse=True)
    is_treated = (random.random(len(firsts)) < 0.5)[owners]
    log = Events(random.integers(2**40) * 2**20 + owners, is_treated, days, owners, days)
    seen = log.take(firsts).named("see", after=0)
    return together(seen, log.named("display"), log.take(is_click).named("click"))


def scaled(random: Generator, events: Events, **factors: float) -> Events:
    """The treatment has these multiples of the control's events, by thinning either arm."""
    chances = np.ones(len(events.users))
    for name, factor in factors.items():
        own = events.by_arm(min(1, 1 / factor), min(1, factor))
        chances = np.where(events.names == NAMES.index(name), own, chances)
    return events.some(random, chances)


@cache
def _kuairand(data: Path) -> tuple[Ints, Floats, Flags]:
    with gzip.open(data / "kuairand.csv.gz", "rt") as file:
        rows = [(r["user_id"], r["time_ms"], r["is_click"]) for r in csv.DictReader(file)]
    users, times, clicks = np.array(rows, np.int64).T
    return users, DAYS * 0.999 * (times - times.min()) / np.ptp(times), clicks > 0
