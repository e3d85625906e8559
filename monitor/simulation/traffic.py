"""Simulated users' visits, as records. The same seed and times give the same bytes.

The users are like those of the paper's data: they differ widely in activity and in click rate.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, cycle
from math import ceil, log
from random import Random
from typing import Any

from xxhash import xxh3_64_intdigest

from monitor.config import Config
from monitor.simulation.records import Record
from monitor.simulation.script import Amount, Draw, EventKind, When, script_of

MEAN_VISITS = 4.3
MEAN_RESPONSE = 0.044
MAX_LIFT = 1.0
_MAX_RESPONSE = 1 / (1 + MAX_LIFT)  # a lifted chance stays a chance, so the lift is exact
_RESPONSE_SHAPE = 0.6
_ACTIVITY_SPREAD = 1.5
_SIZE_SPREAD = 0.4
_ACTIVE_USERS = 1000

_MEANS = {Draw.ZERO: 0.0, Draw.ONE: 1.0, Draw.RESPONSE: MEAN_RESPONSE, Draw.SKEWED: 20.0}
_VALUE_SPREAD = 0.7  # between one user's events
_SHARE_WITH_A_PAST = 0.7


@dataclass(slots=True)
class User:
    id: str
    variant: str
    response: float
    """The chance that a visit leads to an outcome, such as a click, before any lift."""
    size: float
    """Of their prices or latencies, against the mean."""
    traits: Mapping[str, str | None]
    """Their value of each segment, by its field. None stands for `other`."""
    visits_left: int
    visits_made: int = 0


def skewed(random: Random, mean: float, spread: float) -> float:
    """A log-normal draw with this mean."""
    return random.lognormvariate(log(mean) - spread**2 / 2, spread)


def assign(experiment: str, user: str, shares: Mapping[str, float]) -> str:
    """A user's variant. It depends on no seed or state, so it outlasts a restart."""
    # The prefix keeps this hash apart from those behind the weights and the user sample.
    point = xxh3_64_intdigest(f"assignment/{experiment}/{user}".encode()) / 2**64
    variants = sorted(variant for variant, share in shares.items() if share)
    borders = list(accumulate(shares[variant] for variant in variants[:-1]))
    return variants[bisect_right(borders, point)]


class Audience:
    """An endless stream of visits. A newcomer takes the place of each user who has left."""

    def __init__(
        self,
        experiment: str,
        shares: Mapping[str, float],
        random: Random,
        segments: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._segments = {path: [*values, None] for path, values in (segments or {}).items()}
        self._experiment = experiment
        self._shares = shares
        self._random = random
        self._active: list[User | None] = [None] * _ACTIVE_USERS

    def next_visitor(self) -> User:
        place = self._random.randrange(_ACTIVE_USERS)
        user = self._active[place] or self._newcomer()
        user.visits_left -= 1
        user.visits_made += 1
        self._active[place] = user if user.visits_left else None
        return user

    def _newcomer(self) -> User:
        random = self._random
        name = f"sim-{random.getrandbits(64):016x}"
        other_shape = _RESPONSE_SHAPE * (_MAX_RESPONSE / MEAN_RESPONSE - 1)
        returns = skewed(random, MEAN_VISITS - 1, _ACTIVITY_SPREAD)
        return User(
            id=name,
            variant=assign(self._experiment, name, self._shares),
            response=_MAX_RESPONSE * random.betavariate(_RESPONSE_SHAPE, other_shape),
            size=skewed(random, 1.0, _SIZE_SPREAD),
            traits={path: random.choice(values) for path, values in self._segments.items()},
            visits_left=1 + int(returns + random.random()),  # rounding at random keeps the mean
        )


class Traffic:
    """Experiments take turns, and each has users of its own.

    `lifts` multiply the goals of every treatment, and `harms` worsen its guardrails.
    """

    def __init__(
        self,
        config: Config,
        lifts: Mapping[str, float],
        seed: int,
        harms: Mapping[str, float] | None = None,
    ) -> None:
        self.config = config
        self.scripts = {
            name: script_of(config, name, lifts.get(name, 0.0), (harms or {}).get(name, 0.0))
            for name in config.experiments
        }
        random = Random(seed)
        self._turns = cycle([_Visits(config, *each, random) for each in self.scripts.items()])

    def take(self, count: int, time: float) -> list[Record]:
        """At least `count` records, since a visit is never cut short."""
        records: list[Record] = []
        while len(records) < count:
            records += next(self._turns).next_visit(int(time * 1000))
        return records


class _Visits:
    """One experiment's traffic. Times are in milliseconds."""

    def __init__(self, config: Config, name: str, script: list[EventKind], random: Random) -> None:
        self._name, self._script, self._random = name, script, random
        self._settings = settings = config.experiments[name]
        self._segments = {
            config.segments[segment].field[0]: config.segments[segment].values
            for segment in settings.segments
        }
        self._start = _milliseconds(settings.start) if settings.start else 0
        self._borders = [self._start, *(_milliseconds(phase.start) for phase in settings.phases)]
        self._longest_delay = max(kind.delay_ms for kind in script)
        self._audiences: dict[int, Audience] = {}

    def next_visit(self, now: int) -> Iterator[Record]:
        # A visit is dated back, so that events that are due days later can be sent with it.
        time = max(now - self._longest_delay, min(now, self._start))
        user = self._audience(time).next_visitor()
        has_started = time >= self._start
        if self._settings.cuped and has_started and user.visits_made == 1:
            yield from self._past(user, self._settings.cuped)
        is_treated = has_started and user.variant != self._settings.control
        for kind in self._script:
            is_due = kind.when is not When.FIRST_VISIT or user.visits_made == 1
            if is_due and time + kind.delay_ms <= now:
                yield from self._event(kind, user, user.variant, time + kind.delay_ms, is_treated)

    def _audience(self, time: int) -> Audience:
        """The start and each phase bring new users, so that each has its planned shares."""
        period = bisect_right(self._borders, time)
        if period not in self._audiences:
            shares = self._settings.shares_by_phase[max(period - 1, 0)]
            self._audiences = {period: Audience(self._name, shares, self._random, self._segments)}
        return self._audiences[period]

    def _past(self, user: User, seconds: float) -> Iterator[Record]:
        """As many visits before the start as after it, with the same habits and no variant."""
        if self._random.random() >= _SHARE_WITH_A_PAST:
            return
        for _ in range(1 + user.visits_left):
            time = self._start - 1 - int(self._random.random() * (seconds * 1000 - 2))
            for kind in self._script:
                if kind.when is not When.FIRST_VISIT:
                    yield from self._event(kind, user, None, time, is_treated=False)

    def _event(
        self, kind: EventKind, user: User, variant: str | None, time: int, is_treated: bool
    ) -> Iterator[Record]:
        factor = kind.factor if is_treated else 1.0
        if kind.when is When.RESPONSE and not self._responds(user, factor):
            return
        drawn: dict[str, Any] = dict(user.traits)
        for path, amount in kind.amounts.items():
            drawn[path] = self._draw(amount, user, is_treated)
        if id_paths := kind.fields.id:
            drawn[id_paths[0]] = f"sim-{self._random.getrandbits(96):024x}"
        yield kind.record(user.id, variant, time, drawn)

    def _responds(self, user: User, factor: float) -> bool:
        return self._random.random() < user.response * factor

    def _draw(self, amount: Amount, user: User, is_treated: bool) -> float:
        if amount.draw is Draw.RESPONSE:
            return int(self._responds(user, amount.factor if is_treated else 1.0))
        mean = mean_of(amount, is_treated)
        if amount.draw is Draw.SKEWED:
            return round(mean * user.size * skewed(self._random, 1.0, _VALUE_SPREAD), 2)
        return int(mean)


def mean_of(amount: Amount, is_treated: bool) -> float:
    return _MEANS[amount.draw] * (amount.factor if is_treated else 1.0)


def _milliseconds(moment: datetime) -> int:
    return ceil(round(moment.timestamp() * 1000, 3))
