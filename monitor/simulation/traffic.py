"""Visits to records. Pure: the same seed and times give the same bytes."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from random import Random

from monitor.config import Config
from monitor.simulation.records import Record
from monitor.simulation.script import Amount, When, script_of
from monitor.simulation.users import MEAN_RESPONSE, Audience, User, skewed

_MEAN_PRICE = 20.0
_PRICE_SPREAD = 0.8


class Traffic:
    """Experiments take turns, and each has users of its own."""

    def __init__(self, config: Config, lifts: Mapping[str, float], seed: int) -> None:
        self.config = config
        self.scripts = {name: script_of(config, name) for name in config.experiments}
        self._lifts = lifts
        self._random = Random(seed)
        self._turns = cycle(
            (name, Audience(name, settings.shares, self._random))
            for name, settings in config.experiments.items()
        )

    def factor(self, experiment: str, variant: str) -> float:
        is_control = variant == self.config.experiments[experiment].control
        return 1.0 if is_control else 1 + self._lifts.get(experiment, 0.0)

    def take(self, count: int, time: float) -> list[Record]:
        """At least `count` records, since a visit is never cut short."""
        records: list[Record] = []
        while len(records) < count:
            experiment, audience = next(self._turns)
            records += self._visit(experiment, audience.next_visitor(), time)
        return records

    def _visit(self, experiment: str, user: User, time: float) -> Iterator[Record]:
        factor = self.factor(experiment, user.variant)
        for kind in self.scripts[experiment]:
            if kind.when is When.FIRST_VISIT and user.visits_made > 1:
                continue
            if kind.when is When.RESPONSE and not self._responds(user, factor):
                continue
            amounts = {path: self._draw(how, user, factor) for path, how in kind.amounts.items()}
            yield kind.record(user.id, user.variant, time, amounts)

    def _responds(self, user: User, factor: float) -> bool:
        return self._random.random() < user.response * factor

    def _draw(self, amount: Amount, user: User, factor: float) -> float:
        if amount is Amount.RESPONSE:
            return int(self._responds(user, factor))
        if amount in (Amount.PRICE, Amount.LIFTED_PRICE):
            return round(mean_of(amount, factor) * skewed(self._random, 1.0, _PRICE_SPREAD), 2)
        return int(mean_of(amount, factor))


def mean_of(amount: Amount, factor: float) -> float:
    return {
        Amount.ZERO: 0.0,
        Amount.ONE: 1.0,
        Amount.RESPONSE: MEAN_RESPONSE * factor,
        Amount.PRICE: _MEAN_PRICE,
        Amount.LIFTED_PRICE: _MEAN_PRICE * factor,
    }[amount]
