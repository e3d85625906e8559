"""How to read one sample: as a known tool writes it, or else by guessing each field."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from monitor.config.events import TopicEvents, Where
from monitor.config.paths import top_level_keys
from monitor.events import guessing
from monitor.events.batch import Batch
from monitor.events.columns import Columns
from monitor.events.each import ORIGIN, events_in
from monitor.events.filters import Filter
from monitor.events.guessing import Field, columns_at, fields_of, label_of, values_at, words_of
from monitor.events.outcomes import UnusableRecordError
from monitor.events.values import Vocabulary, is_blank, scalar_text
from monitor.starter.assignment import best, likeliest_assignment
from monitor.starter.document import Line, guess
from monitor.starter.flags import flag_paths
from monitor.starter.tools import UNKNOWN, Tool, known_tools

ROLES = ("user", "id", "experiment", "variant", "event", "time")
_MAX_EVENTS = 20_000
_BATCH_KEYS = {"batch", "events", "records", "logs", "messages", "entries", "hits", "data"}


@dataclass(frozen=True, slots=True)
class Sample:
    name: str
    """The topic, or what the file is called in the config."""
    records: Sequence[Any]
    at_random: Sequence[bool]
    """Which records show proportions."""
    is_file: bool
    settings: dict[str, Any] = field(default_factory=dict)
    """The keys under `events` that it took to decode it."""
    unread: int = 0


class Reading:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.tool = next((t for t in known_tools() if _is_from(t, sample.records)), UNKNOWN)
        self.each = self.tool.each or _batch_key(sample.records)
        self.events: list[dict[str, Any]] = []
        self.at_random: list[bool] = []
        for at, event in _events(sample.records, self.each):
            self.events.append(event)
            self.at_random.append(sample.at_random[at])
        self.fields = [f for f in fields_of(self.events) if f.path.startswith(self.tool.within)]
        self.paths: dict[str, tuple[str, ...]] = {}
        self.guessed: set[str] = set()
        self.flags: dict[str, str] = {}
        """Experiments that have a field of their own, with its path."""

    def values(self, paths: Sequence[str]) -> Sequence[Any]:
        return values_at(self.events, paths)

    def labels(self, paths: Sequence[str]) -> list[str | None]:
        return list(map(label_of, self.values(paths)))

    def event_names(self) -> list[str | None]:
        """None for the events that the tool's filter leaves out."""
        names = self.labels(self.paths.get("event", ()))
        is_kept = self.passing() if self.tool.filters_outcomes else [True] * len(names)
        return [name if kept else None for name, kept in zip(names, is_kept, strict=True)]

    def filters(self) -> dict[str, Any]:
        """An experiment's `where`, as far as the sample has its fields."""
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
        """Fills `paths` and `flags`. The tool's fields stand wherever the sample has them."""
        self.paths = {
            role: paths
            for role, paths in self.tool.fields.items()
            if not all(map(is_blank, self.values(paths)))
        }
        self._choose_assignment(known_users, least_variant_score)
        for role, score in (("time", guessing.as_time), ("event", guessing.as_event)):
            found = [f for points, f in best(self.unused_fields(), score) if points >= 1.5]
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
        user, variant, experiment = likeliest = likeliest_assignment(
            fields, known_users, least_score
        )
        if user and "user" not in self.paths:
            self._guess("user", user, *_stand_in(user, fields))
        if "variant" in self.paths or self.flags:
            return
        self.flags = flag_paths(self.events, fields, likeliest)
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


def _stand_in(user: Field, fields: Sequence[Field]) -> list[Field]:
    """Another id, if the events that lack this one have it."""
    others = [f for f in fields if len(f.values.keys() - user.values.keys()) and f is not user]
    return [f for _, f in best(others, guessing.as_user) if guessing.names_a_user(f)][:1]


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
