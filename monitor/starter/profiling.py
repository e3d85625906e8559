"""Finding a sample's user, experiment, variant, event and time fields.

A known tool's fields are taken as they are. The others are chosen by the scores of
`events.guessing`, and by how they fit together: a user should keep one variant.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from monitor.config.events import TopicEvents, Where
from monitor.config.paths import top_level_keys
from monitor.events import guessing
from monitor.events.batch import Batch
from monitor.events.columns import Columns
from monitor.events.each import ORIGIN, events_in
from monitor.events.guessing import Field, columns_at, fields_of, label_of, values_at, words_of
from monitor.events.outcomes import UnusableRecordError
from monitor.events.paths import unwrapped
from monitor.events.selection import Filter
from monitor.events.values import Vocabulary, is_blank, scalar_text
from monitor.starter.tools import UNKNOWN, Tool, known_tools
from monitor.starter.yaml_writer import Line, guess

_CANDIDATES = 5
_LEAST_EXPERIMENT_SCORE = 1.4

_FLAG_MAPS = {"flags", "experiments", "tests", "features", "variants", "assignments", "ab", "exps"}
_FLAG_MAPS |= {"toggles", "treatments", "buckets", "variations", "abtests", "splits", "trials"}
_IN_A_LIST = re.compile(r"(?P<list>.+?)(?:\.\d+|(?P<test>\[schema\^=[^\]]*\]))\.(?P<key>.+)")

ROLES = ("user", "id", "experiment", "variant", "event", "time")
_MAX_EVENTS = 20_000
_BATCH_KEYS = {"batch", "events", "records", "logs", "messages", "entries", "hits", "data"}


@dataclass(frozen=True, slots=True)
class Sample:
    """Decoded records from one topic or file."""

    name: str
    """The topic, or what the file is called in the config."""
    records: Sequence[Any]
    at_random: Sequence[bool]
    """Which records were drawn at random. Only they show the variants' shares."""
    is_file: bool
    settings: dict[str, Any] = field(default_factory=dict)
    """The keys under `events` that it took to decode it."""
    unread: int = 0


class Profile:
    """A sample's events and fields. `choose_fields` then gives each role its `paths`."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.tool = next((t for t in known_tools() if _is_from(t, sample.records)), UNKNOWN)
        self.each = self.tool.each or _batch_key(sample.records)
        self.events: list[dict[str, Any]] = []
        self.at_random: list[bool] = []
        for at, event in _events(sample.records, self.each):
            self.events.append(event)
            self.at_random.append(sample.at_random[at])
        self.fields = [
            field
            for field in fields_of(self.events)
            if field.path.startswith(self.tool.within) and field.path.isprintable()
        ]
        self.paths: dict[str, tuple[str, ...]] = {}
        self.guessed: set[str] = set()
        self.flags: dict[str, str] = {}
        """Experiments that have a field of their own, with its path."""

    def values(self, paths: Sequence[str]) -> Sequence[Any]:
        return values_at(self.events, paths)

    def labels(self, paths: Sequence[str]) -> list[str | None]:
        return list(map(label_of, self.values(paths)))

    def event_names(self) -> list[str | None]:
        """Each event's name, or None if the tool's filter leaves the event out."""
        names = self.labels(self.paths.get("event", ()))
        is_kept = self.passing() if self.tool.filters_outcomes else [True] * len(names)
        return [name if kept else None for name, kept in zip(names, is_kept, strict=True)]

    def filters(self) -> dict[str, Any]:
        """The tool's `where` for an experiment, limited to the fields that the sample has."""
        keys = {key for event in self.events for key in event}
        where = {p: test for p, test in self.tool.where.items() if keys & {*top_level_keys(p)}}
        if self.tool.tenant and (seen := Counter(filter(None, self.labels([self.tool.tenant])))):
            others = ", ".join(name for name, _ in seen.most_common(10))
            where[self.tool.tenant] = guess(seen.most_common(1)[0][0], f"your project, of {others}")
        return where

    def passing(self) -> list[bool]:
        """Which events pass `filters`."""
        tests = {p: t.value if isinstance(t, Line) else t for p, t in self.filters().items()}
        vocabulary, everyone = Vocabulary(), np.arange(len(self.events))
        where = Filter(TypeAdapter(Where).validate_python(tests), vocabulary, ())
        batch = Batch(columns_at(self.events, list(tests)), everyone, len(everyone))
        return list(where.passes(Columns(batch, TopicEvents(), vocabulary), everyone).tolist())

    def choose_fields(self, known_users: Collection[str], least_variant_score: float) -> None:
        """Fills `paths` and `flags`: from the tool where the sample agrees, else by guessing."""
        self.paths = {
            role: paths
            for role, paths in self.tool.fields.items()
            if not all(map(is_blank, self.values(paths)))
        }
        self._choose_assignment(known_users, least_variant_score)
        for role, score in (("time", guessing.as_time), ("event", guessing.as_event)):
            found = [f for points, f in _best(self.unused_fields(), score) if points >= 1.5]
            self._guess(role, *found[:1])
        ids = list(filter(None, map(scalar_text, self.values(self.paths.get("id", ())))))
        if 2 * len(set(ids)) < len(ids):  # too many to be retries
            del self.paths["id"]
        if "variant" not in self.paths and not self.flags:
            self.paths = self.tool.fields | self.paths

    def unused_fields(self) -> list[Field]:
        used = {path for paths in self.paths.values() for path in paths} | {*self.flags.values()}
        return [field for field in self.fields if field.path not in used]

    def _choose_assignment(self, known_users: Collection[str], least_score: float) -> None:
        if prefix := self.tool.flag_prefix:
            own = (field.path for field in self.fields if field.path.startswith(prefix))
            self.flags = {path.removeprefix(prefix): path for path in own}
        if self.tool is not UNKNOWN:
            least_score = max(least_score, 3)  # its own fields would pass for weak guesses
        fields = self.unused_fields()
        fields += (f for f in self.fields if f.path in self.paths.get("user", ()))
        user, variant, experiment = likeliest = _likeliest_assignment(
            fields, known_users, least_score
        )
        if user and "user" not in self.paths:
            self._guess("user", user, *_fallback_id(user, fields))
        if "variant" in self.paths or self.flags:
            return
        self.flags = _flag_paths(self.events, fields, likeliest)
        if self.flags:
            self.guessed.add("variant")
        elif variant:
            self._guess("variant", variant)
            self.paths.pop("experiment", None)
            self._guess("experiment", *filter(None, [experiment]))

    def _guess(self, role: str, *fields: Field) -> None:
        if fields and role not in self.paths:
            self.paths[role] = tuple(field.path for field in fields)
            self.guessed.add(role)


def _events(records: Sequence[Any], each: str | None) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each event, with its record's index."""
    count = 0
    for at, record in enumerate(records):
        with suppress(UnusableRecordError):
            for event in events_in(record, each):
                if isinstance(event, dict) and (count := count + 1) <= _MAX_EVENTS:
                    event.pop(ORIGIN, None)
                    yield at, event
        if count >= _MAX_EVENTS:
            return


def _is_from(tool: Tool, records: Sequence[Any]) -> bool:
    events = [event for _, event in _events(records[:500], tool.each)]
    return all(not all(map(is_blank, values_at(events, paths))) for paths in tool.signs)


def _batch_key(records: Sequence[Any]) -> str | None:
    """The key under which most records hold a list of events."""
    keys = Counter(
        key
        for record in records
        for key, value in record.items()
        if isinstance(value, list) and value and isinstance(value[0], dict)
        if _BATCH_KEYS.intersection(words_of(str(key))) and "key" not in value[0]
    )
    return next((key for key, count in keys.most_common(1) if 2 * count > len(records)), None)


def _fallback_id(user: Field, fields: Sequence[Field]) -> list[Field]:
    """A second user id, for the events that lack the first."""
    others = [f for f in fields if len(f.values.keys() - user.values.keys()) and f is not user]
    return [f for _, f in _best(others, guessing.as_user) if guessing.names_a_user(f)][:1]


class _Assignment(NamedTuple):
    user: Field | None
    variant: Field | None
    experiment: Field | None


def _best(fields: Sequence[Field], score: Callable[[Field], float]) -> list[tuple[float, Field]]:
    """The few fields with the best scores of 0 or more, best first."""
    scored = [(points, field) for field in fields if (points := score(field)) >= 0]
    return sorted(scored, key=lambda entry: -entry[0])[:_CANDIDATES]


def _likeliest_assignment(
    fields: Sequence[Field], known_users: Collection[str], least_variant_score: float
) -> _Assignment:
    """The user, variant and experiment fields that score best together.

    `known_users` are the user ids of another sample.
    """

    def as_user(field: Field) -> float:
        is_known = 3 * sum(text in known_users for text in field.counts) > len(field.counts)
        return guessing.as_user(field) + 3 * is_known - 3 * (guessing.as_amount(field) >= 2)

    users: list[tuple[float, Field | None]] = [*_best(fields, as_user), (0, None)]
    choices = []
    for points, variant in _best(fields, guessing.as_variant):
        if points < least_variant_score:
            continue
        points += _is_evenly_split(variant)
        for (user_points, user), (extra, experiment) in product(
            users, _experiment_candidates(variant, fields)
        ):
            if user is not variant and (user is None or user is not experiment):
                evidence = points + _consistency(user, variant, experiment)
                if points >= 2 or evidence >= 1:
                    choices.append(
                        (evidence + user_points + extra, _Assignment(user, variant, experiment))
                    )
    if not choices:
        return _Assignment(users[0][1], None, None)
    return max(choices, key=lambda choice: choice[0])[1]


def _is_evenly_split(variant: Field) -> bool:
    counts = variant.counts.values()
    return len(counts) > 1 and min(counts) > 0.75 * max(counts)


def _experiment_candidates(
    variant: Field, fields: Sequence[Field]
) -> list[tuple[float, Field | None]]:
    """The fields that could name this variant's experiment, and the choice of none."""
    parent, at = variant.path.rpartition(".")[0], fields.index(variant)

    def score(field: Field) -> float:
        shared = len(variant.values.keys() & field.values.keys())
        if field is variant or shared < 0.8 * len(variant.values):
            return guessing.NO
        is_sibling = bool(parent) and field.path.rpartition(".")[0] == parent
        only_together = shared == len(field.values) and field.coverage < 0.95
        are_slugs = all("-" in text or "_" in text for text in field.counts)
        is_next = field in fields[max(0, at - 1) : at + 2]
        nearness = is_sibling + only_together + are_slugs + (is_next and are_slugs) / 2
        return guessing.as_experiment(field) + nearness + 2 * _divides(field, variant)

    found = [(points - _LEAST_EXPERIMENT_SCORE, field) for points, field in _best(fields, score)]
    return [(0, None), *found]


def _divides(experiment: Field, variant: Field) -> bool:
    """Whether each value of `experiment` has variants of its own."""
    if not 2 <= len(experiment.counts) <= len(variant.counts) / 2:
        return False
    pairs = {(experiment.texts.get(at), text) for at, text in variant.texts.items()}
    return len(pairs) == len(variant.counts)


def _consistency(user: Field | None, variant: Field, experiment: Field | None) -> float:
    """Points for or against, by whether users who come back have the same variant."""
    if user is None or len(variant.counts) < 2:
        return 0
    seen: dict[tuple[str, str | None], Counter[str]] = defaultdict(Counter)
    for at, text in variant.texts.items():
        if at in user.texts:
            seen[user.texts[at], experiment.texts.get(at) if experiment else None][text] += 1
    are_consistent = [len(counts) == 1 for counts in seen.values() if counts.total() > 1]
    if len(are_consistent) < 5:
        return 0
    share = sum(are_consistent) / len(are_consistent)
    return 2 if share >= 0.9 else -4 * (share < 0.75)


def _flag_paths(
    events: Sequence[dict[str, Any]], fields: Sequence[Field], likeliest: _Assignment
) -> dict[str, str]:
    """The path of each experiment that has a field of its own, as in a map of feature flags."""
    return _flags_in_a_list(events, likeliest) or _flags_in_a_map(fields, likeliest)


def _flags_in_a_list(events: Sequence[dict[str, Any]], likeliest: _Assignment) -> dict[str, str]:
    """The paths into a list of objects that each name an experiment and a variant."""
    variant = likeliest.variant and _IN_A_LIST.fullmatch(likeliest.variant.path)
    experiment = likeliest.experiment and _IN_A_LIST.fullmatch(likeliest.experiment.path)
    if not (variant and experiment and variant["list"] == experiment["list"]):
        return {}
    lists = map(unwrapped, values_at(events, [variant["list"]]))
    items = [item for own in lists if isinstance(own, list) for item in own if type(item) is dict]
    names = dict.fromkeys(map(label_of, values_at(items, [experiment["key"]])))
    start = f"{variant['list']}{variant['test'] or ''}[{experiment['key']}="
    fit = (name for name in names if name and not set(name) & set("[]'\"="))
    return {name: f"{start}{name}].{variant['key']}" for name in fit}


def _flags_in_a_map(fields: Sequence[Field], likeliest: _Assignment) -> dict[str, str]:
    """The paths into an object, or a list of `name:variant`, with an entry for each experiment."""
    _, variant, experiment = likeliest
    entries = [
        field
        for field in fields
        if _FLAG_MAPS.intersection(field.parent_words)
        and guessing.as_variant(field) > guessing.NO
        and len(field.counts) > 1
        and not _IN_A_LIST.fullmatch(field.path)
    ]
    if variant and guessing.names_a_variant(variant) and (experiment or variant not in entries):
        return {}
    return {field.path.rpartition(".")[2]: field.path for field in entries}
