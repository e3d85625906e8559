"""What stored sums mean, so that those of one config can be recognised under another."""

import json
from typing import Any, NamedTuple

from xxhash import xxh3_64_hexdigest

from monitor.config.base import microseconds
from monitor.config.definition import Definition, described
from monitor.config.events import TopicEvents
from monitor.config.measures import USERS, Kind, Measure

# Every other key of an experiment is taken to decide which events count, and how.
_INFERENCE_KEYS = {
    "confidence",
    "control",
    "correction",
    "expected_lift",
    "final_look",
    "max_ids",
    "max_waiting",
    "min_duration",
    "power",
    "waive",
}
_KEYS_IN_THE_AXES = {"guardrails", "metrics", "phases", "secondary", "segments", "variants"}
# As stored digests have them.
_KIND_MARKS = {Kind.RATIO: False, Kind.EVENT_QUANTILE: True, Kind.USER_QUANTILE: "users"}


class Breakdown(NamedTuple):
    """A metric over all users, or by one segment."""

    metric: str
    segment: str | None


def breakdowns(definition: Definition) -> dict[str, list[Breakdown]]:
    """All that a definition reports, by a digest of what must be summed for it."""
    config, found = definition.config, dict[str, list[Breakdown]]()
    for metric in definition.metrics:
        for segment in (None, *definition.segments):
            measures = sorted(map(described, _measures(definition, metric)))
            by = segment and described(config.segments[segment])
            key = digest([measures, _KIND_MARKS[config.metrics[metric].kind], by])
            found.setdefault(key, []).append(Breakdown(metric, segment))
    return found


def holds(earlier: Definition, definition: Definition, breakdown: Breakdown) -> bool:
    """Whether the sums of `earlier` have all that one of `definition`'s breakdowns needs."""
    config, (metric, segment) = definition.config, breakdown
    needs_events = config.metrics[metric].kind is Kind.EVENT_QUANTILE
    places = earlier.histograms if needs_events else range(len(earlier.measures))
    summed = {measure_identity(earlier.measures[place]) for place in places}
    return summed >= set(map(measure_identity, _measures(definition, metric))) and (
        segment is None or described(config.segments[segment]) in _segments(earlier)
    )


def discontinuity(earlier: Definition, definition: Definition) -> str | None:
    """Why none of `earlier`'s sums can go on under `definition`, in words, or None."""
    for key in ("replicates", "per_user", "exposure"):
        if getattr(earlier.settings, key) != getattr(definition.settings, key):
            return f"{key} changed"
    before, now = _readings(earlier), _readings(definition)
    if not (shared := before.keys() & now.keys()):
        return "all of its topics were replaced; to move to another topic, list both at first"
    if any(_user_id(before[topic]) != _user_id(now[topic]) for topic in shared):
        return "its user id changed"
    return "kafka.ledger_partitions changed" if _parts(earlier) != _parts(definition) else None


def measure_identity(measure: Measure) -> str:
    """What a measure sums, as text that is the same whatever its cap and fallback paths."""
    first_path = measure.value and measure.value[:1]
    return described(measure.model_copy(update={"value": first_path, "cap": None}))


def measure_places(earlier: Definition, definition: Definition) -> list[int | None]:
    """For each of `definition`'s measures, its place on the earlier measure axis."""
    exact = {described(measure): at for at, measure in enumerate(earlier.measures)}
    alike = {measure_identity(measure): at for at, measure in enumerate(earlier.measures)}
    return [exact.get(described(m), alike.get(measure_identity(m))) for m in definition.measures]


def variant_places(earlier: Definition, definition: Definition) -> list[int | None]:
    """For each of `definition`'s variants, its place on the earlier variant axis."""
    places = {variant: at for at, variant in enumerate(earlier.variants)}
    return [places.get(variant) for variant in definition.variants]


def selection(definition: Definition, before: int | None = None) -> dict[str, Any]:
    """All that decides which events count and for whom, apart from the measures.

    With `before`, only what bears on events before that time.
    """
    settings, config = definition.settings, definition.config
    given = json.loads(described(settings))
    chosen = {k: v for k, v in given.items() if k not in _INFERENCE_KEYS | _KEYS_IN_THE_AXES}
    formats = {reading.format for reading in _readings(definition).values()}
    if not settings.per_user:
        chosen.pop("lateness_seconds", None)
    for key, moment in (("end", settings.end), ("exposure_end", settings.exposure_end)):
        if before is not None and moment and microseconds(moment) >= before:
            del chosen[key]
    phase_starts = [start for start in definition.phase_starts if before is None or start < before]
    # These three are left out where they do not apply, so that other state of format 2 goes on.
    if config.events.has_ids and not definition.has_format_2_rules:
        chosen["repeats"] = "by id and event name"
    if spans := _single_arm_spans(definition, before):
        chosen["single_arm_spans"] = spans
    if definition.keeps_moved_users and phase_starts:
        chosen["moves_at"] = phase_starts
    return chosen | {
        "variants": definition.variants,
        "phases": phase_starts,
        "ignore_users": sorted(set(config.events.ignore_users)),
        "readings": {topic: described(own) for topic, own in _readings(definition).items()},
        "columns": config.events.columns if "tsv" in formats else None,
        "ledger_partitions": _parts(definition),
    }


def needs_format_3(definition: Definition) -> bool:
    """Whether it counts by a rule that format 2 lacked, and that release must leave it alone."""
    has_ids = definition.config.events.has_ids and not definition.has_format_2_rules
    bars_joining = definition.single_arm_phases or definition.settings.exposure_end
    return has_ids or bool(bars_joining) or definition.keeps_moved_users


def fingerprint(definition: Definition) -> str:
    """A digest that is equal for two definitions that give the same sums."""
    axes = list(map(described, definition.measures)), definition.histograms, _segments(definition)
    added = [definition.user_histograms] if definition.user_histograms else []
    return digest([selection(definition), axes, definition.counts_every_event, *added])


def digest(description: Any) -> str:
    return xxh3_64_hexdigest(json.dumps(description, sort_keys=True).encode())


def own_config(definition: Definition) -> dict[str, Any]:
    """The keys that define this experiment, as a config of its own. It holds no secret."""
    config, settings = definition.config, definition.settings
    wanted: dict[str, Any] = {
        "kafka": {"topics", "ledger_partitions"},
        "events": set(type(config.events).model_fields) - {"schema_registry"},
        "measures": set(config.measures_of(definition.name)) or set(config.measures),
        "metrics": set(settings.all_metrics),
        "segments": set(settings.segments),
        "experiments": {definition.name},
    }
    own = config.model_dump(mode="json", by_alias=True, exclude_unset=True, include=wanted)
    if config.events.schema_registry:
        own["events"]["schema_registry"] = {"url": "that of the running config"}
    return own


def _single_arm_spans(definition: Definition, before: int | None) -> list[list[int | None]]:
    """Where each such phase begins and ends, as far as that is before a time. None is open."""
    edges = [None, *(at for at in definition.phase_starts if before is None or at < before), None]
    return [edges[at : at + 2] for at in definition.single_arm_phases if at + 1 < len(edges)]


def _measures(definition: Definition, metric: str) -> list[Measure]:
    config = definition.config
    return [config.measures[name] for name in config.metrics[metric].measures if name != USERS]


def _segments(definition: Definition) -> list[str]:
    return [described(definition.config.segments[name]) for name in definition.segments]


def _readings(definition: Definition) -> dict[str, TopicEvents]:
    config = definition.config
    return {topic: config.events.for_topic(topic) for topic in config.require_kafka().topics}


def _user_id(reading: TopicEvents) -> object:
    """What decides a user's id on a topic. Fallback paths are no part of it."""
    return reading.fields.user_paths[0], reading.lowercase_users


def _parts(definition: Definition) -> int:
    return definition.config.require_kafka().ledger_partitions * definition.settings.per_user
