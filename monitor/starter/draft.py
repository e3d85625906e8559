"""Putting the guesses together as a commented config."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from textwrap import wrap
from typing import Any

from monitor.errors import InputError
from monitor.events import guessing
from monitor.events.values import scalar_text
from monitor.files.sampling import JSON_OBJECT
from monitor.starter.document import GUESS, Line, comment, guess, one_or_list, yaml_lines
from monitor.starter.experiments import (
    UNNAMED,
    SeenExperiment,
    experiment_section,
    exposures_of,
    seen_experiments,
)
from monitor.starter.metrics import metrics_of_events, metrics_of_rows
from monitor.starter.reading import ROLES, Reading, Sample

_MAX_EXPERIMENTS, _MAX_GOALS, _LISTED = 30, 4, 40
_CLEAR_VARIANT_SCORE = 4
_REASONS = {
    "user": "the id by which users were randomised",
    "experiment": "it stands beside the variant",
    "variant": "by its name, its few values, and how they split the users",
    "event": "by its name and values",
    "time": "its values are times",
}


@dataclass(frozen=True, slots=True)
class Draft:
    text: str
    gaps: list[str]
    """What could not be read or guessed."""


def draft_config(samples: Sequence[Sample], kafka: dict[str, Any] | None) -> Draft:
    """`kafka` is that section, if the config is to have one."""
    readings = _readings(samples)
    names = [_event_names(reading, len(readings)) for reading in readings]
    counts = Counter(name for own in names for name in own if name)
    seen = seen_experiments(readings, names)[:_MAX_EXPERIMENTS]
    has_users = all("user" in reading.paths for reading in readings)
    is_per_user = has_users and bool(counts)
    exposures = {one.name: exposures_of(one, counts) if is_per_user else [] for one in seen}
    found = (
        metrics_of_events(readings, names, {name for own in exposures.values() for name in own})
        if is_per_user
        else metrics_of_rows(readings[0])
    )
    goals = {"metrics": guess(list(found.metrics)[:_MAX_GOALS], "keep those that decide the test")}
    if is_per_user:
        goals["per_user"] = Line(True, "caps, `users` and exposures need a row for each user")
    experiments = {
        one.name: _experiment(one, exposures[one.name], names[readings.index(one.reading)], goals)
        for one in seen
    }
    gaps = [gap for reading in readings for gap in _left_out(reading)]
    if not seen:
        gaps.append("no experiment was found; set events.fields.variant and the experiment")
        variants = guess({"control": 0.5, "treatment": 0.5}, "no variant was seen; name yours")
        experiments[UNNAMED] = {"control": "control", "variants": variants} | goals
    if not has_users and not all(sample.is_file for sample in samples):
        gaps.append("no field looks like a user's id; set events.fields.user")
    for reading in readings if not is_per_user else ():
        reading.paths.pop("id", None)  # dropping repeats needs per_user
    sections = {"kafka": kafka} if kafka else {}
    sections |= {"events": _events_section(readings), "measures": found.measures}
    sections |= {"metrics": found.metrics, "experiments": experiments}
    lines = [*map(comment, _preamble(readings, counts, gaps))]
    for name, section in sections.items():
        lines += ["", *yaml_lines({name: section})]
    return Draft("\n".join(lines) + "\n", gaps)


def _readings(samples: Sequence[Sample]) -> list[Reading]:
    """The one that is likeliest to hold the variants comes first, and tells who the users are."""
    readings = [reading for reading in map(Reading, samples) if reading.fields]
    if not readings:
        raise InputError("no record is an object with fields, so there is nothing to guess from")
    readings.sort(key=lambda reading: -max(map(guessing.as_variant, reading.fields)))
    first, *others = readings
    first.choose_fields((), 0)
    users = set(filter(None, map(scalar_text, first.values(first.paths.get("user", ())))))
    for reading in others:
        reading.choose_fields(users, _CLEAR_VARIANT_SCORE)
    return readings


def _left_out(reading: Reading) -> Iterator[str]:
    if unread := reading.sample.unread:
        yield f"each record must be {JSON_OBJECT}, and {reading.sample.name} has {unread:,} others"
    for field in reading.unused_fields():
        has_digits = all(any(map(str.isdigit, text)) for text in field.counts)
        if (
            guessing.names_an_amount(field)
            and has_digits
            and not (field.is_number or field.is_time)
        ):
            yield f"{field.path} has no metric, as its values are not plain numbers"


def _event_names(reading: Reading, readings: int) -> list[str | None]:
    if "event" in reading.paths or readings == 1:
        return reading.event_names()
    return [reading.sample.name] * len(reading.events)


def _experiment(
    seen: SeenExperiment, exposures: list[str], names: list[str | None], goals: dict[str, Line]
) -> dict[str, Any]:
    section = experiment_section(seen, exposures, names) | goals
    if exposures:
        reason = "it has the variant; a user's later events are attributed to it"
        section["exposure"] = guess(one_or_list(exposures), reason)
    return section


def _events_section(readings: Sequence[Reading]) -> dict[str, Any]:
    first = readings[0]
    shared = _settings(first)
    topics = {}
    for reading in readings if len(readings) > 1 else ():
        own = _settings(reading)
        fields = {
            role: line
            for role, line in own["fields"].items()
            if role in reading.paths or (role == "time" and reading.sample.is_file)
            if role not in shared["fields"] or line.value != shared["fields"][role].value
        }
        defaults = {"format": "json", "each": None}
        overrides = {k: own.get(k, v) for k, v in defaults.items() if own.get(k) != shared.get(k)}
        if "event" not in reading.paths:
            overrides["event"] = guess(reading.sample.name, "its records name no event")
        shared = {k: v for k, v in own.items() if k in ("columns", "schema_registry")} | shared
        topics[reading.sample.name] = overrides | ({"fields": fields} if fields else {})
    return shared | ({"topics": topics} if topics else {})


def _settings(reading: Reading) -> dict[str, Any]:
    settings = dict(reading.sample.settings)
    if reading.each:
        is_known = reading.each == reading.tool.each
        settings["each"] = reading.each if is_known else guess(reading.each, "a list of events")
    fields = {}
    for role in ROLES:
        if paths := (*reading.paths.get(role, ()), *reading.tool.last_resorts.get(role, ())):
            value, is_guess = one_or_list(paths), role in reading.guessed
            fields[role] = guess(value, _REASONS[role]) if is_guess else Line(value)
        elif role == "experiment":
            fields[role] = Line(None) if reading.flags else guess(None, "no field names one")
        elif role == "user" and reading.sample.is_file:
            fields[role] = guess(None, "no id was found, so every row is its own user")
        elif role == "time" and reading.sample.is_file:
            fields[role] = guess(None, "no field holds times")
    return settings | {"fields": fields}


def _preamble(readings: Sequence[Reading], counts: Counter[str], gaps: list[str]) -> list[str]:
    sentences = []
    for reading in readings:
        shape = f", in the shape of {reading.tool.name}" if reading.tool.name else ""
        sentences.append(
            f"Drafted from {len(reading.events):,} events of {reading.sample.name}{shape}."
        )
    sentences += dict.fromkeys(filter(None, (reading.tool.advice for reading in readings)))
    if counts:
        listed = ", ".join(f"{name} {count:,}" for name, count in counts.most_common(_LISTED))
        sentences.append(f"Events seen: {listed}{', ...' * (len(counts) > _LISTED)}.")
    if gaps:
        paths = (field.path for reading in readings for field in reading.fields[:_LISTED])
        sentences += [*(f"TO DO: {gap}." for gap in gaps), f"Fields seen: {', '.join(paths)}."]
    sentences.append(f"Review each {GUESS}, then run: abmonitor check -c THIS_FILE")
    return [line for sentence in sentences for line in wrap(sentence, 98)]
