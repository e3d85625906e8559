"""The events that an experiment's metrics imply, how often a user sends each, and their fields."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from math import ceil
from typing import Any, NamedTuple

from monitor.config import Condition, Config, Fields, Measure
from monitor.config.events import Where
from monitor.errors import ConfigError
from monitor.simulation.records import Record, RecordShape

_ABOVE_ANY_AMOUNT = 1000
# Flags, anchors, and whatever may be left out or repeated.
_NOT_TEXT = re.compile(r"\(\?[a-zA-Z]*[:)]|\\[bAz]|(?<!\\)(?:\.?[*?]|[()^$+])")
_CLASS = re.compile(r"(?:\[\^?(.)[^]]*]|\\([dw]))(?:\{(\d{1,3})[,\d]*})?")

PLAIN_VISIT = "visit"


def passing(test: Condition) -> str | float | None:
    """A value that should meet a condition. `truth` checks it with the monitor's own reader.

    >>> passing(Condition(gt=5, lt=6)), passing(Condition(matches=r"(?i)^/shop/\\d{3}|/cart"))
    (5.5, '/shop/111')
    """
    if test.exists is False:
        return None
    if test.one_of:
        return next((label for label in test.one_of if label not in (test.none_of or ())), None)
    if test.matches:
        return _matching(test.matches)
    lows, highs = list(_given(test.gt, test.gte)), list(_given(test.lt, test.lte))
    if lows and highs:
        return (max(lows) + min(highs)) / 2
    if lows or highs:
        return max(lows) + 1 if lows else min(highs) - 0.5
    return 1


def allows_any_amount(test: Condition) -> bool:
    """Whether next to no simulated price or latency would fail it."""
    is_wide = all(low <= 0 for low in _given(test.gt, test.gte)) and all(
        high >= _ABOVE_ANY_AMOUNT for high in _given(test.lt, test.lte)
    )
    return is_wide and test.exists is not False and not (test.one_of or test.matches)


def _given(*limits: float | None) -> Iterator[float]:
    return (limit for limit in limits if limit is not None)


def _matching(pattern: str) -> str:
    r"""Takes the first of each choice. That meets the patterns that filters usually have.

    >>> [_matching(pattern) for pattern in ("^(ios|android)-app$", r".*@acme\.com", "v[2-9]+")]
    ['ios-app', '@acme.com', 'v2']
    """
    text = _CLASS.sub(lambda found: (found[1] or "1") * int(found[3] or 1), pattern)
    text = re.sub(r"(?<!\\)\|[^()]*(?=\))", "", text).partition("|")[0]
    return re.sub(r"\\(.)", r"\1", _NOT_TEXT.sub("", text)) or "any"


class When(Enum):
    FIRST_VISIT = auto()
    EVERY_VISIT = auto()
    RESPONSE = auto()
    """With the user's own chance, which the effect multiplies."""


class Effect(NamedTuple):
    """What a treatment does to a measure."""

    factor: float = 1.0
    is_goal: bool = False


class Event(NamedTuple):
    name: str
    where: Where
    delay_ms: int = 0
    """After the visit, so that it falls in its measure's window."""


class Occasion(NamedTuple):
    """An event that a simulated user may send, and when in a visit."""

    event: Event
    when: When
    effect: Effect | None = None
    """On how often a response comes."""


def effects_of(config: Config, experiment: str, lift: float, harm: float) -> dict[str, Effect]:
    """For each measure that is a numerator or has a quantile. A goal's lift comes first."""
    settings, effects = config.experiments[experiment], dict[str, Effect]()
    for name in settings.all_metrics:
        metric = config.metrics[name]
        worse = (harm if metric.better == "lower" else -harm) * (name in settings.guardrails)
        is_goal = name in settings.metrics
        effects.setdefault(metric.measure, Effect(1 + (lift if is_goal else worse), is_goal))
    return effects


def occasions_of(config: Config, experiment: str, effects: Mapping[str, Effect]) -> list[Occasion]:
    """The events that an experiment's metrics imply, in the order of a visit.

    A numerator's event is a response, unless it is its own denominator's too, or an exposure.
    """
    settings, measures = config.experiments[experiment], config.measures_of(experiment)
    events = {name: event for name, each in measures.items() if (event := event_of(each))}
    exposures = [Event(name, {}) for name in settings.exposures]
    responses = [
        Occasion(event, When.RESPONSE, effects[metric.measure])
        for metric in map(config.metrics.__getitem__, settings.all_metrics)
        if (event := events.get(metric.numerator or ""))
        and event not in (events.get(metric.denominator or ""), *exposures)
    ]
    routine = [e for e in events.values() if e not in (each.event for each in responses)]
    # Something must show the users who never respond, and carry the values of every record.
    if all(e.delay_ms for e in routine) and (not exposures or len(events) < len(measures)):
        routine.insert(0, Event(PLAIN_VISIT, {}))
    occasions = [
        *(Occasion(event, When.FIRST_VISIT) for event in exposures if event not in routine),
        *(Occasion(event, When.EVERY_VISIT) for event in routine),
        *responses,
    ]
    sent = [occasion.event for occasion in occasions]
    return [each for at, each in enumerate(occasions) if each.event not in sent[:at]]


def event_of(measure: Measure) -> Event | None:
    """The event that feeds a measure, or None if it takes every record."""
    if not (measure.event or measure.where or measure.after):
        return None
    name = measure.event[0] if measure.event else PLAIN_VISIT
    return Event(name, measure.where, ceil((measure.after or 0) * 1000))


class Draw(Enum):
    ZERO = auto()
    ONE = auto()
    RESPONSE = auto()
    """1 with the user's chance, else 0: the clicks in a row of counts."""
    SKEWED = auto()
    """A price or a latency."""


class Amount(NamedTuple):
    """What goes in a measure's value field."""

    draw: Draw
    factor: float = 1.0
    """By which a treatment multiplies its mean."""


@dataclass(frozen=True, slots=True)
class EventKind:
    """One kind of event that an experiment sends, in the shape that its topic has."""

    name: str
    when: When
    factor: float
    """By which a treatment multiplies the chance of a response."""
    delay_ms: int
    shape: RecordShape
    fields: Fields
    constants: Mapping[str, Any]
    """By field path, as `amounts` is."""
    amounts: Mapping[str, Amount]
    variant_path: str | None

    def record(
        self, user: str, variant: str | None, time_ms: int, drawn: Mapping[str, Any]
    ) -> Record:
        """`drawn` is by field path."""
        fields = self.fields
        values: dict[str, Any] = {**drawn, **self.constants, fields.user_paths[0]: user}
        if self.variant_path:
            values[self.variant_path] = variant
        if fields.time:
            values[fields.time[0]] = time_ms
        return self.shape.write(values, 0 if fields.time else time_ms)


def script_of(config: Config, experiment: str, lift: float, harm: float) -> list[EventKind]:
    """The kinds of event that an experiment sends, in the order of a visit."""
    config.events.require_users(config.require_kafka().topics)
    effects = effects_of(config, experiment, lift, harm)
    occasions = occasions_of(config, experiment, effects)
    main = next((o for o in occasions if o.when is When.EVERY_VISIT and not o.event.delay_ms), None)
    return [_kind(config, experiment, each, effects, is_main=each is main) for each in occasions]


def _kind(
    config: Config,
    experiment: str,
    occasion: Occasion,
    effects: Mapping[str, Effect],
    *,
    is_main: bool,
) -> EventKind:
    settings, (name, where, delay_ms) = config.experiments[experiment], occasion.event
    topic = _topic_for(config, name)
    reading = config.events.for_topic(topic)
    fields, amounts = reading.fields, _amounts(config, experiment, occasion, effects, is_main)
    constants = {
        path: passing(test)
        for path, test in (settings.where | where).items()
        if path not in amounts or not allows_any_amount(test)
    }
    if fields.experiment:
        constants[fields.experiment[0]] = experiment
    if fields.event and not reading.event and (name != PLAIN_VISIT or fields.event[0] not in where):
        constants[fields.event[0]] = name
    assigns = not settings.exposures or name in settings.exposures
    columns = config.events.columns if reading.format == "tsv" else None
    return EventKind(
        name=name,
        when=occasion.when,
        factor=occasion.effect.factor if occasion.effect else 1.0,
        delay_ms=delay_ms,
        shape=RecordShape(topic, reading.each, columns),
        fields=fields,
        constants=constants,
        amounts=amounts,
        variant_path=(settings.variant_field or fields.variant)[0] if assigns else None,
    )


def _amounts(
    config: Config,
    experiment: str,
    occasion: Occasion,
    effects: Mapping[str, Effect],
    is_main: bool,
) -> dict[str, Amount]:
    name = occasion.event.name
    with_quantile = {config.metrics[each].of for each in config.experiments[experiment].all_metrics}
    amounts: dict[str, Amount] = {}
    for label, measure in config.measures_of(experiment).items():
        if measure.value and name in (measure.event or (name,)):
            is_count = event_of(measure) is None and label not in with_quantile
            amount = _amount(effects.get(label), occasion, is_count=is_count, is_main=is_main)
            # Two measures may read one field, and only one of them have an effect.
            known = amounts.get(measure.value[0])
            if known is None or (label in effects and known.factor == 1):
                amounts[measure.value[0]] = amount
    return amounts


def _amount(effect: Effect | None, occasion: Occasion, *, is_count: bool, is_main: bool) -> Amount:
    """A count in every record takes its value from one event of each visit: the main one."""
    if is_count and not is_main:
        return Amount(Draw.ZERO)
    if effect is None:
        return Amount(Draw.ONE)
    if is_count:
        return Amount(Draw.RESPONSE, effect.factor)
    is_in_frequency = occasion.effect is not None and occasion.effect.is_goal == effect.is_goal
    return Amount(Draw.SKEWED, 1.0 if is_in_frequency else effect.factor)


def _topic_for(config: Config, event: str) -> str:
    """A topic kept for this event, else one that is named after it, else the first."""
    readings = {topic: config.events.for_topic(topic) for topic in config.require_kafka().topics}
    fitting = [topic for topic, reading in readings.items() if reading.event in (None, event)]
    if not fitting and event == PLAIN_VISIT:
        fitting = list(readings)
    if not fitting:
        raise ConfigError(f"events: every topic has a fixed event name, and none has {event!r}")
    fitting.sort(key=lambda t: (readings[t].event != event, event.lower() not in t.lower()))
    if (encoding := readings[fitting[0]].format) not in ("json", "tsv"):
        raise ConfigError(
            f"events.format: simulate writes TSV and plain JSON only, and topic {fitting[0]} holds "
            f"{encoding}; try it on a copy of the config with format: json and other topics"
        )
    return fitting[0]
