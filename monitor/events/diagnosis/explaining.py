"""Says in words how one event was read, or why it was not, for `abmonitor check`."""

from collections.abc import Collection, Sequence
from itertools import count
from typing import Any

import numpy as np

from monitor.config import USERS, Definition, TopicEvents
from monitor.config.base import microseconds
from monitor.events.batch import Batch
from monitor.events.diagnosis.findings import SPARE_PATHS
from monitor.events.diagnosis.labels import near_name
from monitor.events.each import ORIGIN
from monitor.events.extraction import Extractor
from monitor.events.formats.json_text import MAX_DEPTH, MAX_RECORD_BYTES
from monitor.events.formats.payloads import WHOLE_EVENT
from monitor.events.guessing import likely_path
from monitor.events.outcomes import Outcome
from monitor.events.paths import Root
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE
from monitor.events.times import spelled
from monitor.events.values import NO_TIME, is_blank, numbers
from monitor.text import excerpt, suggestion

_PLAIN_CAUSES = {
    Outcome.TOMBSTONE: "the record has no value",
    Outcome.NO_EVENTS: "the record holds an empty list, or none of its items is wanted",
    Outcome.FILTERED: "a where filter leaves it out",
    Outcome.IGNORED_USER: "its user is in events.ignore_users",
    Outcome.TOO_LARGE: f"it is over {MAX_RECORD_BYTES >> 20} MiB, or holds too many items",
    Outcome.TOO_DEEP: f"it is nested too deeply; the limit in JSON is {MAX_DEPTH} levels",
    Outcome.INVALID_JSON: "it is not JSON in UTF-8; for Avro or Protobuf, set events.format",
    Outcome.INVALID_PAYLOAD: "it is not in Schema Registry framing, or does not fit its schema",
    Outcome.UNKNOWN_SCHEMA: "the registry has no usable schema of events.format with its id",
    Outcome.MALFORMED_ROW: "a row needs a cell for each column, its quotes closed, and UTF-8",
    Outcome.NOT_AN_OBJECT: "an event must be an object with fields",
}


class ExplainingExtractor(Extractor):
    """Also asks the decoder for the fields that the config does not name, to give hints."""

    def __init__(self, definitions: Sequence[Definition], reading: TopicEvents) -> None:
        super().__init__(definitions, reading, SPARE_PATHS)
        self._alone = [Extractor([definition], reading) for definition in definitions]

    def paths(self) -> list[str]:
        return [*super().paths(), WHOLE_EVENT]

    def explain(self, batch: Batch, index: int, outcome: Outcome) -> list[str]:
        """Says how the event at `index` counted in each experiment, or why it did not."""
        if index >= len(batch):
            cause = batch.causes.get(batch.failures[index - len(batch)][0])
            return [f"{_fate(outcome)}: {cause or _PLAIN_CAUSES[outcome]}"]
        event = _Event(batch, index, self.reading)
        if outcome is Outcome.OTHER_EXPERIMENT:
            return [f"{_fate(outcome)}: {event.why_not_ours(self.definitions)}"]
        lines = []
        for extractor in self._alone:
            [definition] = extractor.definitions
            extraction = extractor.extract(event.batch)
            own = Outcome(extraction.outcomes.item(event.place))
            if own is Outcome.USED:
                rows = extraction.rows[definition.name]
                reading = event.reading(definition, rows.take(rows.records == event.place))
                lines.append(f"used in {definition.name}: {reading}")
            elif own is outcome:
                lines.append(f"{_fate(own)}: {event.why(own, definition)}")
        return list(dict.fromkeys(lines))


def _fate(outcome: Outcome) -> str:
    return f"{'rejected' if outcome > Outcome.USED else 'ignored'} as {outcome.label}"


def _with_siblings(batch: Batch, index: int) -> range:
    origins = batch.columns.get(ORIGIN)

    def place(at: int) -> int:
        return max(origins[at].place, 0) if origins and at < len(batch) and origins[at] else 0

    return range(index - place(index), next(at for at in count(index + 1) if not place(at)))


def _as_records(batch: Batch, events: range) -> Batch:
    """Each event becomes a record, so that a row tells which one it came from."""
    columns = {key: column[events.start : events.stop] for key, column in batch.columns.items()}
    stamps, records = batch.record_times, batch.records[events]
    own_stamps = None if stamps is None else lambda: stamps()[records]
    return Batch(columns, np.arange(len(events)), len(events), (), own_stamps)


class _Event:
    def __init__(self, batch: Batch, index: int, reading: TopicEvents) -> None:
        events = _with_siblings(batch, index)
        self.place = index - events.start
        self.batch = _as_records(batch, events)
        """The event and the other items of its list, on which its reading may depend."""
        self._root = Root({key: [column[index]] for key, column in batch.columns.items()}, 1)
        self._fields = reading.fields
        self._reading = reading

    def reading(self, definition: Definition, rows: Rows) -> str:
        variant, time, start = rows.variants.item(), rows.times.item(), definition.settings.start
        is_earlier = start is not None and time < microseconds(start)
        unassigned = (
            "before the start, for cuped" if is_earlier else "variant from the user's exposure"
        )
        parts = [
            f"user {excerpt(self._value(self._fields.user_paths))}",
            unassigned if variant == NO_VARIANT else f"variant {definition.variants[variant]}",
            "no usable time" if time in (NO_TIME, AFTER_EVERY_EXPOSURE) else spelled(time),
        ]
        parts += [
            f"{name} {definition.config.segments[name].labels[place]}"
            for name, place in zip(definition.segments, rows.segments[0], strict=True)
            if variant != NO_VARIANT
        ]
        amounts = [
            f"{name} {amount:+.12g}"
            for name, column in definition.columns.items()
            if name != USERS and (amount := rows.values[0, column])
        ]
        if definition.settings.exposure and variant != NO_VARIANT:
            amounts.insert(0, "assigns the user")
        return ", ".join(parts + (amounts or ["adds to no measure"]))

    def why_not_ours(self, definitions: Sequence[Definition]) -> str:
        names = [definition.name for definition in definitions]
        if self._is_detail():
            return f"this item of {self._reading.each} adds nothing to its event"
        if not is_blank(name := self._value(self._fields.experiment)):
            return f"experiment {excerpt(name)} is not in the config; {_remedy(name, names)}"
        if self._fields.experiment and not all(d.settings.variant_field for d in definitions):
            return self._absent(self._fields.experiment, "experiment", names)
        first = definitions[0]
        return self._absent(first.settings.variant_field, "variant", first.variants)

    def _is_detail(self) -> bool:
        """Whether it is one of several items that only describe an event, naming no experiment."""
        details = Extractor([], self._reading).extract(self.batch).details
        is_named = not is_blank(self._value(self._fields.experiment))
        return (
            details is not None
            and details.is_detail.item(self.place)
            and len(self.batch) > 1
            and not is_named
        )

    def why(self, outcome: Outcome, definition: Definition) -> str:
        fields = self._fields
        variant_paths = definition.settings.variant_field or fields.variant
        measured = {name for measure in definition.measures for name in measure.event or ()}
        events = sorted({*measured, *definition.settings.exposures})
        match outcome:
            case Outcome.MISSING_USER:
                return self._absent(fields.user_paths, "user")
            case Outcome.MISSING_EXPERIMENT:
                absent = self._absent(fields.experiment, "experiment", [definition.name])
                return f"{absent}; if all events belong to it, set events.fields.experiment: null"
            case Outcome.MISSING_VARIANT:
                return self._absent(variant_paths, "variant", definition.variants)
            case Outcome.MISSING_EVENT:
                absent = self._absent(fields.event, "event", events)
                return f"{absent}; if all events are of one kind, name it in events.event"
            case Outcome.MISSING_TIME:
                return self._absent(fields.time, "time")
            case Outcome.INVALID_USER:
                return f"{self._quoted(fields.user_paths)}, which is not text or an exact number"
            case Outcome.INVALID_TIME:
                return f"{self._quoted(fields.time)}, which is not ISO 8601 or an epoch number"
            case Outcome.OUTSIDE_WINDOW:
                return f"its time is not between the start and end of {definition.name}"
            case Outcome.UNKNOWN_VARIANT:
                remedy = _remedy(self._value(variant_paths), definition.variants)
                return f"{self._quoted(variant_paths)}, no variant of {definition.name}; {remedy}"
            case Outcome.OTHER_EVENT:
                name = self._reading.event or self._value(fields.event)
                return f"no measure takes event {excerpt(name)}; {_remedy(name, events)}"
            case Outcome.MISSING_VALUE | Outcome.INVALID_VALUE:
                return f"{self._bad_value(definition)}. It still counts in the other measures"
        return _PLAIN_CAUSES[outcome]

    def _bad_value(self, definition: Definition) -> str:
        extractor = Extractor([definition], self._reading)
        measuring = extractor.selectors[0].measuring
        matches, _ = measuring.matches(extractor.columns(self.batch), np.array([self.place]))
        for measure, takes in zip(definition.measures, matches, strict=True):
            if measure.value is None or not takes.item():
                continue
            if not is_blank(value := self._value(measure.value)):
                if np.isnan(numbers([value]).item()):
                    return f"{self._quoted(measure.value)}, which is not a number up to 1e18"
            elif measure.default is None:
                absent = self._absent(measure.value, "value")
                return f"{absent}; to count it as 0, give the measure default: 0"
        raise AssertionError("the event has every value")

    def _value(self, paths: Collection[str] | None) -> Any:
        return self._root.first_of(paths or ())[0]

    def _quoted(self, paths: Collection[str] | None) -> str:
        path = next(path for path in paths or () if not is_blank(self._value([path])))
        return f"{path} is {excerpt(self._value([path]))}"

    def _absent(self, paths: Sequence[str] | None, role: str, labels: Collection[str] = ()) -> str:
        problem = f"no {' or '.join(paths)}" if paths else f"events.fields.{role} is null"
        likely = likely_path(self._root.first_of([WHOLE_EVENT])[0], paths or (), role, labels)
        return f"{problem}; the record has {likely}" if likely else problem


def _remedy(value: Any, known: Collection[str]) -> str:
    if name := near_name(str(value), known):
        return f"did you mean {name!r}? They differ only by case, spaces or punctuation"
    return suggestion(str(value)[:200], known)
