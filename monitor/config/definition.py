"""The part of the config that decides an experiment's sums, in a canonical order."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from monitor.config.base import Section
from monitor.config.experiments import USERS, Experiment, Measure
from monitor.config.root import Config

_UNORDERED_LISTS = ("event", "one_of", "none_of")


@dataclass(frozen=True, slots=True)
class Definition:
    """Reordering the config or renaming a measure changes neither axes nor fingerprint."""

    name: str
    config: Config
    settings: Experiment
    variants: tuple[str, ...]
    """The variant axis."""
    measures: tuple[Measure, ...]
    """The measure axis. A ledger adds one column, for users, after these."""
    columns: Mapping[str, int]
    """Each measure's place on that axis, by name."""
    counts_every_event: bool
    """Any event that names a variant counts its user, whether or not a measure matches it."""

    @property
    def salt(self) -> int:
        return xxh3_64_intdigest(self.name.encode())

    @property
    def width(self) -> int:
        return len(self.measures) + self.settings.per_user

    def fingerprint(self, topic: str) -> str:
        """Identifies what is summed from one topic. Stored state is filed under it."""
        return _digest(self._meaning() | {"reading": self._reading(topic)})

    def ledger_fingerprint(self) -> str:
        """The same for a ledger, whose rows mix all topics."""
        kafka, settings = self.config.require_kafka(), self.settings
        ledger: dict[str, Any] = {
            "readings": {topic: self._reading(topic) for topic in kafka.topics},
            "partitions": kafka.ledger_partitions,
        }
        if settings.exposure is not None:
            ledger |= {"exposure": settings.exposure, "lateness": settings.lateness_seconds}
        return _digest(self._meaning() | ledger)

    def _meaning(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "name": self.name,
            "variants": self.variants,
            "measures": [_described(measure) for measure in self.measures],
            "replicates": settings.replicates,
            "window": [_seconds(settings.start), _seconds(settings.end)],
            "where": {path: _described(test) for path, test in settings.where.items()},
            "variant_field": settings.variant_field,
            "ignore_users": sorted(set(self.config.events.ignore_users)),
            "counts_every_event": self.counts_every_event,
        }

    def _reading(self, topic: str) -> dict[str, Any]:
        return self.config.events.for_topic(topic).model_dump(exclude_defaults=True)


def define(config: Config, name: str) -> Definition:
    settings = config.experiments[name]
    named = config.measures_of(name)
    by_description = {_described(measure): measure for measure in named.values()}
    order = sorted(by_description)
    columns = {label: order.index(_described(measure)) for label, measure in named.items()}
    if settings.per_user:
        columns[USERS] = len(order)
    return Definition(
        name=name,
        config=config,
        settings=settings,
        variants=tuple(sorted(settings.variants)),
        measures=tuple(by_description[description] for description in order),
        columns=columns,
        counts_every_event=_counts_every_event(config, settings, named),
    )


def define_all(config: Config) -> list[Definition]:
    return [define(config, name) for name in config.experiments]


def _counts_every_event(config: Config, settings: Experiment, named: dict[str, Measure]) -> bool:
    """Unless some measure is on an event that all users have, such as a display.

    Otherwise the measures would see only the users who acted, whose number a lift changes.
    """
    if settings.exposure or any(m.event is None and not m.where for m in named.values()):
        return False
    if settings.count_every_event is not None:
        return settings.count_every_event
    for metric in map(config.metrics.__getitem__, settings.metrics):
        if metric.denominator in named:
            acting = named[metric.numerator].event if metric.numerator in named else ()
            # Revenue over orders takes one event twice, so it too sees only those who acted.
            if not set(named[metric.denominator].event or [None]) <= set(acting or [None]):
                return False
    return True


def _described(section: Section) -> str:
    # Defaults are left out, so that an option added later changes no stored fingerprint.
    given = section.model_dump(exclude_defaults=True)
    for part in (given, *given.get("where", {}).values()):
        for key in _UNORDERED_LISTS:
            if key in part:
                part[key] = sorted(set(part[key]))
    return json.dumps(given, sort_keys=True)


def _seconds(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


def _digest(description: dict[str, Any]) -> str:
    return xxh3_64_hexdigest(json.dumps(description, sort_keys=True).encode())
