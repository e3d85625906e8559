"""Checks for names and segment values in the events that do not match those in the config."""

import re
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from unicodedata import normalize

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.config.base import MAX_NAME_LENGTH, canonical_label
from monitor.events.columns import Paths
from monitor.events.diagnosis.sample import Finding, Sample, edition_of, name_of
from monitor.events.extraction import Extractor
from monitor.events.outcomes import Outcome
from monitor.events.rows import NO_VARIANT
from monitor.events.selection import Selector
from monitor.events.values import BLANK
from monitor.report import EventCode
from monitor.text import excerpt

_MAX_NEAR_NAMES = 30
_AS_NUMBERS = {"true": "1", "false": "0"}
_LEAST_SEGMENT_EVENTS = 50


@lru_cache(maxsize=4096)
def _loose(label: str) -> str:
    plain = canonical_label(normalize("NFKC", label).strip())
    return re.sub(r"[\s\u200b\ufeff_-]|\.$", "", plain).casefold()


def near_name(seen: str, names: Collection[str]) -> str | None:
    """The name from which a label differs only by case, spaces or punctuation.

    >>> near_name("order completed ", ["Order Completed"]), near_name("B", ["B", "b"])
    ('Order Completed', None)
    """
    if len(seen) > 2 * MAX_NAME_LENGTH or canonical_label(seen) in map(canonical_label, names):
        return None
    return next((name for name in names if _loose(name) == _loose(seen)), None)


@dataclass(slots=True)
class _Names:
    """All that the config looks for in one field."""

    kind: str
    exact: set[str] = field(default_factory=set)
    by_loose: dict[str, str] = field(default_factory=dict)
    experiments: dict[str, set[str]] = field(default_factory=dict)
    """Those that look for each name. Both are by its spelling without case or punctuation."""


class NearNames:
    """Names are compared exactly, so `Click` is silently another event than `click`."""

    def __init__(self) -> None:
        self._names: dict[Extractor, dict[Paths, _Names]] = {}
        self._found: dict[Hashable, Finding] = {}

    def findings(self) -> Iterator[Finding]:
        return iter(self._found.values())

    def add(self, sample: Sample) -> None:
        if sample.extractor not in self._names:
            self._names[sample.extractor] = _names_by_field(sample.extractor)
        for paths, names in self._names[sample.extractor].items():
            for seen in sample.labels(paths):
                if len(seen) <= 2 * MAX_NAME_LENGTH and canonical_label(seen) not in names.exact:
                    self._compare(seen, names, paths)
        self._check_variants(sample)

    def _compare(self, seen: str, names: _Names, paths: Paths) -> None:
        if name := names.by_loose.get(loose := _loose(seen)):
            self._add_near(names.kind, seen, name, names.experiments[loose])
        for word, number in _AS_NUMBERS.items():
            if word in names.exact and canonical_label(seen) == number:
                finding = Finding(
                    EventCode.NUMBER_FOR_BOOLEAN,
                    (paths, word),
                    names.experiments[word],
                    f"{paths[0]} is {number} in some events, which is not the {word} of the config",
                    f"to match both, write [{word}, {number}]",
                )
                self._add(finding)

    def _check_variants(self, sample: Sample) -> None:
        outcomes = sample.extraction.outcomes[: sample.columns.size]
        if (outcomes == Outcome.USED).all():
            return
        for selector in sample.extractor.selectors:
            experiment, names = selector.definition.name, selector.definition.variants
            for seen in _unknown_variants(sample, selector, outcomes):
                if name := near_name(seen, names):
                    self._add_near(f"{experiment}'s variant", seen, name, [experiment])
            if selector.needs_name and not sample.extraction.rows:
                codes = sample.columns.codes(sample.fields.experiment)
                if (selector.variants.places(codes) != NO_VARIANT).any():
                    finding = Finding(
                        EventCode.VARIANT_READ_AS_EXPERIMENT,
                        None,
                        [experiment],
                        f"{' or '.join(sample.fields.experiment or ())} holds variants' names, and "
                        "is read as the experiment's name",
                        "if every event belongs to the experiment, set events.fields.experiment: "
                        "null",
                    )
                    self._add(finding)

    def _add_near(self, kind: str, seen: str, name: str, experiments: Collection[str]) -> None:
        text = (
            f"{kind} {excerpt(seen)} does not match the config's {excerpt(name)}, from which it "
            "differs only by case, spaces or punctuation; names must match exactly"
        )
        remedy = "spell it alike in the events and in the config"
        self._add(Finding(EventCode.NEAR_NAME, (kind, seen), experiments, text, remedy))

    def _add(self, finding: Finding) -> None:
        if known := self._found.get(key := (finding.code, finding.subject)):
            experiments = {*(known.experiments or ()), *(finding.experiments or ())}
            self._found[key] = replace(known, experiments=experiments)
        elif len(self._found) < _MAX_NEAR_NAMES:
            self._found[key] = finding


def _unknown_variants(sample: Sample, selector: Selector, outcomes: Ints) -> set[str]:
    """Some of the variants that the experiment's own events name and its config does not."""
    columns = sample.columns
    if not any(
        near_name(v, selector.definition.variants) for v in sample.labels(selector.variant_paths)
    ):
        return set()
    is_ours = np.isin(columns.codes(sample.fields.experiment), (selector.code, BLANK))
    is_unknown = selector.variants.places(columns.codes(selector.variant_paths)) == NO_VARIANT
    is_lost = np.isin(outcomes, (Outcome.UNKNOWN_VARIANT, Outcome.OTHER_EVENT))
    events = np.flatnonzero(is_ours & is_unknown & is_lost)[:1000].tolist()
    values = map(columns.raw(selector.variant_paths).__getitem__, events)
    return {value for value in values if isinstance(value, str)}


def _names_by_field(extractor: Extractor) -> dict[Paths, _Names]:
    found: dict[Paths, _Names] = {}
    for definition in extractor.definitions:
        for kind, paths, labels in _sought(definition, extractor):
            for label in labels if paths else ():
                names = found.setdefault(paths or (), _Names(kind))
                names.exact.add(canonical_label(label))
                names.by_loose.setdefault(_loose(label), label)
                names.experiments.setdefault(_loose(label), set()).add(definition.name)
    return found


def _sought(
    definition: Definition, extractor: Extractor
) -> Iterator[tuple[str, Paths | None, Collection[str]]]:
    reading, settings = extractor.reading, definition.settings
    yield "experiment", reading.fields.experiment, [definition.name]
    events = [name for measure in definition.measures for name in measure.event or ()]
    yield "event", None if reading.event else reading.fields.event, [*settings.exposures, *events]
    for where in (settings.where, *(measure.where for measure in definition.measures)):
        for path, condition in where.items():
            is_variant = path in (settings.variant_field or reading.fields.variant)
            labels = (*(condition.one_of or ()), *(condition.none_of or ()))
            yield path, None if is_variant else (path,), labels
    for name in definition.segments:
        segment = definition.config.segments[name]
        yield f"segment {name}'s value", segment.field, segment.values


@dataclass(slots=True)
class _Filling:
    definition: Definition
    events: Ints
    """For each measure, and last for the events that give users their segment."""
    listed: Ints
    examples: list[str]


class UnfilledSegments:
    """Events that lack a segment's field all count as `other`."""

    def __init__(self) -> None:
        self._fillings: dict[tuple[Hashable, str], _Filling] = {}

    def add(self, sample: Sample) -> None:
        for definition, rows in sample.rows() if sample.run else ():
            for at, name in enumerate(definition.segments):
                segment = definition.config.segments[name]
                kinds = np.column_stack([rows.marks > 0, rows.variants != NO_VARIANT])
                none = np.zeros(kinds.shape[1], np.int64)
                filling = self._fillings.setdefault(
                    (edition_of(definition), name), _Filling(definition, none, none.copy(), [])
                )
                filling.events += kinds.sum(axis=0)
                filling.listed += kinds[rows.segments[:, at] < len(segment.values)].sum(axis=0)
                if not filling.examples:
                    filling.examples = list(map(excerpt, sample.labels(segment.field)[:5]))

    def findings(self) -> Iterator[Finding]:
        for (_, name), filling in self._fillings.items():
            definition = filling.definition
            key, about = (definition.name, name), f"segment {name} of {definition.name}"
            path = " or ".join(definition.config.segments[name].field)
            shares = filling.listed / filling.events.clip(min=1)
            is_judged = filling.events >= _LEAST_SEGMENT_EVENTS
            if is_judged[-1] and not shares[-1]:
                kind = "exposure" if definition.settings.exposure else "event"
                seen = f"; seen: {', '.join(filling.examples)}" if filling.examples else ""
                yield Finding(
                    EventCode.SEGMENT_ALL_OTHER,
                    key,
                    [definition.name],
                    f"{about}: no {kind} has a listed value in {path}, so all is other{seen}",
                    "correct the segment's field, or list the values that the events hold",
                )
            elif not definition.settings.per_user and shares.max() > 0.2:
                for at in np.flatnonzero(is_judged[:-1] & (shares[:-1] < 0.01)).tolist():
                    measure = name_of(definition.measures[at], definition)
                    yield Finding(
                        EventCode.SEGMENT_FIELD_MISSING,
                        (*key, measure),
                        [definition.name],
                        f"{about}: events of measure {measure} have no listed value in {path}, "
                        "so they count as other",
                        "add the field to them, or set per_user: true",
                    )
