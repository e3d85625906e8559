"""The kinds of event that an experiment's config implies, and how often each is sent."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from monitor.config import Condition, Config, Measure, TopicEvents
from monitor.config.events import Where
from monitor.errors import ConfigError
from monitor.simulation.records import Record, write_record

_PLAIN_VISIT = "visit"


class When(Enum):
    FIRST_VISIT = auto()
    EVERY_VISIT = auto()
    RESPONSE = auto()
    """With the user's own chance, which the lift multiplies."""


class Amount(Enum):
    """What goes in a measure's value field."""

    ZERO = auto()
    ONE = auto()
    RESPONSE = auto()
    """1 with the user's lifted chance, else 0: the clicks in a row of counts."""
    PRICE = auto()
    LIFTED_PRICE = auto()
    """On an event whose frequency the lift leaves alone."""


@dataclass(frozen=True, slots=True)
class EventKind:
    name: str
    when: When
    topic: str
    reading: TopicEvents
    constants: Mapping[str, Any]
    """By field path, as `amounts` is."""
    amounts: Mapping[str, Amount]
    variant_path: str | None

    def record(self, user: str, variant: str, time: float, amounts: Mapping[str, float]) -> Record:
        fields = self.reading.fields
        values: dict[str, Any] = {fields.user[0]: user, **amounts, **self.constants}
        if self.variant_path:
            values[self.variant_path] = variant
        if fields.time:
            values[fields.time[0]] = int(time * 1000)
        return write_record(self.topic, values, self.reading.each)


def script_of(config: Config, experiment: str) -> list[EventKind]:
    """In the order in which one visit sends them."""
    occasions = _occasions(config, experiment)
    main = next((each for each in occasions if When.EVERY_VISIT in each), None)
    return [_kind(config, experiment, *each, is_main=each == main) for each in occasions]


def _occasions(config: Config, experiment: str) -> list[tuple[str, Where, When]]:
    """A numerator's event is a response, unless it is its own denominator's too."""
    settings, measures = config.experiments[experiment], config.measures_of(experiment)
    events = {
        name: (measure.event[0] if measure.event else _PLAIN_VISIT, measure.where)
        for name, measure in measures.items()
        if measure.event or measure.where
    }
    metrics = [config.metrics[name] for name in settings.metrics]
    responses = [
        event
        for metric in metrics
        if (event := events.get(metric.numerator))
        and event not in (events.get(metric.denominator or ""), (settings.exposure, {}))
    ]
    routine = [event for event in events.values() if event not in responses]
    # Something must show the users who never respond, and carry the values of every record.
    if not routine and (settings.exposure is None or len(events) < len(measures)):
        routine = [(_PLAIN_VISIT, {})]
    occasions = [(*event, When.EVERY_VISIT) for event in routine]
    occasions += [(*event, When.RESPONSE) for event in responses]
    if settings.exposure and (settings.exposure, {}) not in routine:
        occasions.insert(0, (settings.exposure, {}, When.FIRST_VISIT))
    return [occasion for at, occasion in enumerate(occasions) if occasion not in occasions[:at]]


def _kind(
    config: Config, experiment: str, name: str, where: Where, when: When, *, is_main: bool
) -> EventKind:
    settings, topic = config.experiments[experiment], _topic_for(config, name)
    reading = config.events.for_topic(topic)
    fields = reading.fields
    constants: dict[str, Any] = {}
    if fields.experiment:
        constants[fields.experiment[0]] = experiment
    if fields.event and reading.event is None:
        constants[fields.event[0]] = name
    constants |= {path: _passing(test) for path, test in (settings.where | where).items()}
    numerators = {config.metrics[metric].numerator for metric in settings.metrics}
    amounts = {
        measure.value[0]: _amount(measure, label in numerators, when, is_main)
        for label, measure in config.measures_of(experiment).items()
        if measure.value and name in (measure.event or (name,))
    }
    assigns = settings.exposure in (None, name)
    variant_path = (settings.variant_field or fields.variant)[0] if assigns else None
    return EventKind(name, when, topic, reading, constants, amounts, variant_path)


def _amount(measure: Measure, is_numerator: bool, when: When, is_main: bool) -> Amount:
    """A measure of every record takes its value from one event of each visit: the main one."""
    if measure.event is None and not measure.where:
        if not is_main:
            return Amount.ZERO
        return Amount.RESPONSE if is_numerator else Amount.ONE
    if not is_numerator:
        return Amount.ONE
    return Amount.PRICE if when is When.RESPONSE else Amount.LIFTED_PRICE


def _topic_for(config: Config, event: str) -> str:
    """A topic kept for this event, else one that is named after it, else the first."""
    readings = {topic: config.events.for_topic(topic) for topic in config.require_kafka().topics}
    fitting = [topic for topic, reading in readings.items() if reading.event in (None, event)]
    if not fitting and event == _PLAIN_VISIT:
        fitting = list(readings)
    if not fitting:
        raise ConfigError(f"events: every topic has a fixed event name, and none has {event!r}")
    fitting.sort(key=lambda t: (readings[t].event != event, event.lower() not in t.lower()))
    if (encoding := readings[fitting[0]].format) != "json":
        raise ConfigError(
            f"events.format: simulate writes plain JSON only, and topic {fitting[0]} holds "
            f"{encoding}; try it on a copy of the config with format: json and other topics"
        )
    return fitting[0]


def _passing(test: Condition) -> str | float | None:
    """A value that meets a `where` condition."""
    if test.exists is False:
        return None
    if test.one_of:
        return next((label for label in test.one_of if label not in (test.none_of or ())), None)
    lows, highs = list(_given(test.gt, test.gte)), list(_given(test.lt, test.lte))
    if lows and highs:
        return (max(lows) + min(highs)) / 2
    if lows or highs:
        return max(lows) + 1 if lows else min(highs) - 0.5
    return 1


def _given(*limits: float | None) -> Iterator[float]:
    return (limit for limit in limits if limit is not None)
