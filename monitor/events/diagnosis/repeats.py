"""Checks for events that may count more than once, or not at all: repeated ids, and `each`."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from monitor.arrays import Flags
from monitor.events.details import Details
from monitor.events.diagnosis.sample import Finding, Sample, name_of
from monitor.events.selection import Selector
from monitor.events.values import BLANK
from monitor.report import EventCode

EVENT_IDS = (
    *("messageId", "message_id", "event_id", "eventId", "event_uuid", "insert_id", "$insert_id"),
    *("uuid", "id"),
)
"""Where tracking tools put an event's id."""
_OF_ANYTHING = ("uuid", "id")
MAX_REMEMBERED = 100_000
_SELECTOR_REMEDY = "to read one item, drop each and use a selector: list[field=text].name"


@dataclass(slots=True)
class _Ids:
    events: int = 0
    repeats: int = 0
    seen: set[int] = field(default_factory=set)
    experiments: set[str] = field(default_factory=set)


class RepeatedIds:
    """An id that comes again with the same user and event, while `fields.id` is not set."""

    def __init__(self) -> None:
        self._ids: dict[str, _Ids] = {}

    def add(self, sample: Sample) -> None:
        if sample.fields.id or not len(counted := sample.counted):
            return
        columns = sample.columns
        for path in EVENT_IDS:
            if path in sample.fields.user_paths or not any(texts := sample.texts((path,))):
                continue
            users = columns.users[0][counted].tolist()
            parts = [texts, users, columns.event_names[counted].tolist()]
            if path in _OF_ANYTHING:
                # It may be the id of a product or of the user, which events rightly share.
                if 3 * len(set(texts)) < len(texts):
                    continue
                is_the_events = len(set(texts)) > len(set(users)) and path != "id"
                parts += [] if is_the_events else [columns.times[counted].tolist()]
            ids = self._ids.setdefault(path, _Ids())
            if len(ids.seen) > MAX_REMEMBERED:
                ids.seen.clear()
            # Items that inherit their record's id are not sent twice.
            records = columns.batch.records[counted].tolist()
            keys = {
                (hash(key), record)
                for key, record in zip(zip(*parts, strict=True), records, strict=True)
                if key[0]
            }
            known = len(ids.seen)
            ids.seen.update(key for key, _ in keys)
            ids.events += len(keys)
            if repeats := len(keys) - (len(ids.seen) - known):
                ids.repeats += repeats
                ids.experiments.update(sample.experiments)

    def findings(self) -> Iterator[Finding]:
        for path, ids in self._ids.items():
            if ids.repeats:
                yield Finding(
                    EventCode.EVENT_IDS_REPEAT,
                    path,
                    ids.experiments,
                    f"{ids.repeats:,} of {ids.events:,} sampled events repeat the {path} of an "
                    "earlier one, and each duplicate counts again",
                    f"to count them once, set events.fields.id: {path} and per_user: true",
                )


class RepeatingItems:
    """`events.each` runs over an event's details, such as its products, and not over events."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Finding] = {}
        self._experiments: dict[Hashable, set[str]] = {}

    def findings(self) -> Iterator[Finding]:
        return iter(self._found.values())

    def _add(
        self, code: EventCode, subject: Hashable, names: Iterable[str], text: str, remedy: str
    ) -> None:
        """A later finding on the same subject replaces the earlier, and adds to its experiments."""
        experiments = self._experiments.setdefault(subject, set())
        experiments.update(names)
        if code is not EventCode.EACH_READS_OTHER_ITEMS or subject not in self._found:
            self._found[subject] = Finding(code, subject, experiments, text, remedy)

    def add(self, sample: Sample) -> None:
        if (details := sample.extraction.details) is None or not sample.run:
            return
        columns, each = sample.columns, f"events.each: {sample.extractor.reading.each}"
        for selector in sample.extractor.selectors:
            self._check_measures(sample, selector, details, each)
        is_empty = details.is_holder & ~sample.extractor.looks_like_an_event(columns)
        if sample.extractor.reading.event and (is_empty & columns.users[1]).any():
            self._add(
                EventCode.EACH_FINDS_NOTHING,
                (each,),
                [definition.name for definition in sample.extractor.definitions],
                f"{each} finds nothing in some records that have a user, and they do not count",
                f"if they are events, {_SELECTOR_REMEDY}",
            )

    def _check_measures(
        self, sample: Sample, selector: Selector, details: Details, each: str
    ) -> None:
        columns, definition = sample.columns, selector.definition
        if definition.name not in sample.extraction.rows:
            return
        is_ours = np.isin(columns.codes(sample.fields.experiment), (selector.code, BLANK))
        is_context = details.are_contexts(selector.assignment_paths)
        matches, _ = selector.measuring.matches(columns, np.arange(columns.size))
        has_content = details.with_siblings(
            np.any(list(map(details.feeds, definition.measures)), axis=0)
        )
        for measure, match in zip(definition.measures, matches, strict=True):
            taken = match & details.is_detail & ~details.with_siblings(details.feeds(measure))
            name = name_of(measure, definition)
            if not definition.settings.exposure:
                if _has_lost(match, sample, selector, details):
                    self._add(
                        EventCode.EACH_FINDS_NO_VARIANT,
                        (each, name, definition.name),
                        [definition.name],
                        f"{each} finds no variant of {definition.name} for some events of measure "
                        f"{name}, whose list is empty or holds other things, and they do not "
                        "count",
                        "if they are outcomes of users who were assigned earlier, name the "
                        "assigning event in exposure, with per_user: true",
                    )
                taken &= is_ours & ~columns.blank(selector.variant_paths)
                is_context = is_context & ~columns.from_item(selector.assignment_paths)
            if measure.value is not None:
                taken &= ~columns.blank(measure.value)
                fate = "Its value counts once for the event"
            elif _has_twins(taken & is_context, details):
                fate = "It counts the event once"
            else:
                taken &= ~has_content
                fate = "It counts every item, which may double an outcome"
            if _has_twins(taken, details):
                self._add(
                    EventCode.EACH_REPEATS_EVENT,
                    (each, name),
                    [definition.name],
                    f"{each} repeats one event for several items that hold nothing which measure "
                    f"{name} reads. {fate}",
                    _SELECTOR_REMEDY,
                )
            elif (taken & ~is_ours).any() and definition.settings.exposure:
                self._add(
                    EventCode.EACH_READS_OTHER_ITEMS,
                    (each, name),
                    [definition.name],
                    f"{each} reads the experiment from items that may be unrelated. Outcomes of "
                    f"measure {name} count whatever those name",
                    _SELECTOR_REMEDY,
                )


def _has_lost(match: Flags, sample: Sample, selector: Selector, details: Details) -> bool:
    """Whether a user who has a variant has an event of which no item names one."""
    columns = sample.columns
    has_variant = details.with_siblings(~columns.blank(selector.variant_paths))
    users = columns.users[0][match & details.is_detail & ~has_variant]
    return bool(np.isin(users, sample.extraction.rows[selector.definition.name].users).any())


def _has_twins(flags: Flags, details: Details) -> bool:
    return bool((np.diff(details.groups[flags]) == 0).any())
