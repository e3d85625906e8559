"""What the monitor should find in simulated traffic.

An average event of each kind goes through the monitor's own reader. So the truth holds however
measures overlap, and a config that would misread the traffic is refused before any is sent.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from monitor.config import USERS, Definition, Measure, Metric, define_all
from monitor.config.measures import Kind
from monitor.errors import ConfigError
from monitor.events.extraction import Extraction, Extractor
from monitor.events.formats.messages import MessageDecoder
from monitor.events.rows import NO_VARIANT, Rows
from monitor.simulation.records import Record
from monitor.simulation.script import EventKind, When
from monitor.simulation.traffic import MEAN_RESPONSE, MEAN_VISITS, Traffic, mean_of


@dataclass(frozen=True, slots=True)
class TrueLift:
    """The lift that simulated traffic really has in one metric."""

    experiment: str
    metric: str
    lift: float
    """Of every treatment over the control, before any cap."""
    is_capped: bool
    is_of_mean: bool = False
    """It is that of the users' mean, while the metric is a quantile of their totals."""


def true_lifts(traffic: Traffic) -> list[TrueLift]:
    config, definitions = traffic.config, define_all(traffic.config)
    topics = {kind.shape.topic for script in traffic.scripts.values() for kind in script}
    readers = {topic: _Reader(definitions, topic) for topic in topics}
    lifts = []
    for definition in definitions:
        settings, script = definition.settings, traffic.scripts[definition.name]
        control, treatment = (
            _per_user(script, readers, definition, variant)
            for variant in (settings.control, settings.treatments[0])
        )
        for measure, expected in control.items():
            if not expected.total:
                raise _refusal(definition, f"no simulated event adds to the measure {measure!r}")
        for name in settings.all_metrics:
            metric = config.metrics[name]
            lift = _value(metric, treatment) / _value(metric, control) - 1
            is_capped = any(config.measures[part].cap for part in metric.measures if part != USERS)
            is_of_mean = metric.kind is Kind.USER_QUANTILE
            lifts.append(TrueLift(definition.name, name, round(lift, 9), is_capped, is_of_mean))
    return lifts


class _Expected(NamedTuple):
    """Of one measure, for one user."""

    total: float
    events: float


def _value(metric: Metric, expected: Mapping[str, _Expected]) -> float:
    """A treatment multiplies every value alike, so a quantile over events moves as the mean does.

    For a quantile over users this is their mean, which is all that is known of it.
    """
    total, events = expected[metric.measure]
    below = (
        events
        if metric.kind is Kind.EVENT_QUANTILE
        else expected[metric.denominator or USERS].total
    )
    return total / below if below else 0.0


def describe_truth(traffic: Traffic, now: float) -> Iterator[str]:
    """A line for each experiment, with its goals and the guardrails that move."""
    lifts = true_lifts(traffic)
    for name, settings in traffic.config.experiments.items():
        own = [
            t for t in lifts if t.experiment == name and (t.lift or t.metric in settings.metrics)
        ]
        if any(truth.lift for truth in own):
            line = "true lift of " + ", ".join(map(_in_words, own))
        else:
            line = "blank, no true effect"
        if settings.start and settings.start.timestamp() > now:
            line += " (ignored until the experiment's start)"
        if settings.end and settings.end.timestamp() <= now:
            line += " (ignored, as the experiment has ended)"
        yield f"{name}: {line}"


def _in_words(truth: TrueLift) -> str:
    what = "the mean behind " * truth.is_of_mean + truth.metric
    return f"{truth.lift:+.1%} in {what}" + " before its cap" * truth.is_capped


@dataclass(frozen=True, slots=True)
class _AsConsumed:
    record: Record
    time: float

    def key(self) -> Any:
        return self.record.key

    def headers(self) -> Any:
        return self.record.headers

    def timestamp(self) -> tuple[int, int]:
        return 1, int(self.time * 1000)


class _Reader:
    def __init__(self, definitions: list[Definition], topic: str) -> None:
        events = definitions[0].config.events
        self._extractor = Extractor(definitions, events.for_topic(topic))
        self._decoder = MessageDecoder(events, topic, self._extractor.paths())

    def read(self, record: Record, time: float) -> Extraction:
        batch = self._decoder.decode([_AsConsumed(record, time)], [record.value])
        return self._extractor.extract(batch)


def _per_user(
    script: list[EventKind], readers: dict[str, _Reader], definition: Definition, variant: str
) -> dict[str, _Expected]:
    is_treated = variant != definition.settings.control
    totals, events = np.zeros((2, len(definition.measures)))
    is_seen_at_once = False
    for kind in script:
        frequency = {
            When.FIRST_VISIT: 1.0,
            When.EVERY_VISIT: MEAN_VISITS,
            When.RESPONSE: MEAN_VISITS * MEAN_RESPONSE * (kind.factor if is_treated else 1.0),
        }[kind.when]
        if rows := _as_read(kind, readers[kind.shape.topic], definition, variant):
            is_seen_at_once |= not kind.delay_ms and rows.variants[0] != NO_VARIANT
            in_window = np.array([_holds(each, kind.delay_ms) for each in definition.measures])
            totals += frequency * in_window * rows.values[0]
            events += frequency * in_window * (rows.values[0] != 0)
    if events.any() and not is_seen_at_once:
        raise _refusal(definition, "no simulated event would put a user in a variant")
    measured = {name: at for name, at in definition.columns.items() if name != USERS}
    expected = {name: _Expected(totals.item(at), events.item(at)) for name, at in measured.items()}
    return expected | {USERS: _Expected(1.0, 1.0)}


def _holds(measure: Measure, delay_ms: int) -> bool:
    return (measure.after or 0) <= delay_ms / 1000 < (measure.within or inf)


def _as_read(kind: EventKind, reader: _Reader, definition: Definition, variant: str) -> Rows | None:
    time = _time_to_join(definition)
    is_treated = variant != definition.settings.control
    amounts = {path: mean_of(amount, is_treated) for path, amount in kind.amounts.items()}
    extraction = reader.read(kind.record("sim-0", variant, int(time * 1000), amounts), time)
    for _, outcome in extraction.rejections():
        reason = outcome.name.lower()
        raise _refusal(definition, f"its {kind.name!r} events would be rejected as {reason}")
    for other, rows in extraction.rows.items():
        if other != definition.name and (rows.variants != NO_VARIANT).any():
            raise _refusal(
                definition,
                f"its events would count in {other!r} too, and each needs users of its own; "
                "simulate from a copy of the config that has only one of them",
            )
    return extraction.rows.get(definition.name)


def _time_to_join(definition: Definition) -> float:
    """A moment, in seconds, at which an event would make its user a participant."""
    settings = definition.settings
    first = min(set(range(definition.phases)).difference(definition.single_arm_phases))
    starts = [settings.start, *(phase.start for phase in settings.phases), None]
    if begins := starts[first]:
        return begins.timestamp() + 0.002
    ends = filter(None, (starts[first + 1], settings.exposure_end, settings.end))
    return min((moment.timestamp() - 1 for moment in ends), default=4e9)


def _refusal(definition: Definition, why: str) -> ConfigError:
    return ConfigError(f"experiments.{definition.name}: simulate cannot imitate it: {why}")
