"""Which columns of a table the config reads, and the error for one that is missing."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition, Fields
from monitor.config.base import canonical_label
from monitor.config.events import Where
from monitor.config.paths import ROW, top_level_keys
from monitor.errors import InputError
from monitor.events.batch import Batch, distinct
from monitor.events.extraction import Extractor
from monitor.events.paths import Root
from monitor.events.selection import needs_clock
from monitor.events.values import is_blank, scalar_text
from monitor.files.streams import ENCODING_REMEDY
from monitor.text import excerpt

NO_EXPERIMENT_REMEDY = "if every row belongs to the experiment, set events.fields.experiment: null"
_NO_EVENT_REMEDY = "if every row is the same event, set events.event to its name"
_NO_USER_REMEDY = "if every row is a user of its own, set events.fields.user: null"
_NO_TIME_REMEDY = "to join outcomes to exposures by user alone, set events.fields.time: null"
_LISTED_COLUMNS = 30


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """A column's name with case, spaces and dashes normalised, for comparing.

    >>> folded(" User  ID ")
    'user_id'
    """
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True, slots=True)
class _Need:
    """A field that some rows must have: those of `experiment` and `events`. None means any."""

    setting: str
    paths: tuple[str, ...]
    experiment: str | None = None
    events: tuple[str, ...] | None = None
    remedy: str | None = None


class Needs:
    """The columns that an extractor may read, grouped by type: ids, times, numbers and labels."""

    def __init__(self, extractor: Extractor) -> None:
        self._reading = reading = extractor.reading
        self.definitions = definitions = extractor.definitions
        fields = reading.fields
        measures = [measure for definition in definitions for measure in definition.measures]
        filters = [d.settings.where for d in definitions] + [m.where for m in measures]
        conditions = [item for where in filters for item in where.items()]
        segments = [d.config.segments[name] for d in definitions for name in d.segments]

        spare = extractor.spare_paths()
        self.paths = [path for path in extractor.paths() if path not in (ROW, *spare)]
        self.each = reading.each
        self.each_keys = top_level_keys(reading.each) if reading.each else []
        keys = (key for path in self.paths for key in top_level_keys(path))
        self.keys = list(dict.fromkeys([*keys, *self.each_keys]))
        self.spare = [path for path in spare if path not in self.keys]
        """Columns that only warnings read. Nothing about them is an error."""
        self.ids = dict.fromkeys(fields.id or (), "id") | dict.fromkeys(
            fields.user or (), "user id"
        )
        """The columns of ids, each with what an error calls it."""
        self.times = set(fields.time or ())
        self.values = {path for measure in measures for path in measure.value or ()}
        self.numbers = self.values | {
            path for path, c in conditions if {c.gt, c.gte, c.lt, c.lte} != {None}
        }
        self.variants = {p for d in definitions for p in d.settings.variant_field or fields.variant}
        self.labels = {
            *self.variants,
            *(fields.experiment or ()),
            *(fields.event or ()),
            *(path for segment in segments for path in segment.field),
            *(p for p, c in conditions if c.one_of or c.none_of or c.matches or c.not_matches),
        }
        self.names = {
            *(name for d in definitions for name in (d.name, *d.settings.exposures, *d.variants)),
            *(name for segment in segments for name in segment.values),
            *(name for measure in measures for name in measure.event or ()),
            *(name for _, c in conditions for name in (*(c.one_of or ()), *(c.none_of or ()))),
        }
        """The labels that the config names. A cell that holds one is never null, even `NA`."""
        self.uses_time = any(map(_uses_time, definitions))
        needs = [_Need("events.fields.user", fields.user or (), remedy=_NO_USER_REMEDY)]
        for definition in definitions:
            needs += _needs_of(definition, fields, has_event=reading.event is not None)
        # A field may be switched off, or be one that the extractor fills in itself.
        self._needs = [need for need in needs if set(need.paths) & set(self.paths)]

    def locate(self, names: Sequence[str]) -> dict[str, int]:
        """Each key's column number. An exact name wins over one in another case or spacing."""
        places = {}
        folded_names = list(map(folded, names))
        for key in (*self.keys, *self.spare):
            found = [at for at, name in enumerate(names) if name.strip() == key]
            found = found or [at for at, name in enumerate(folded_names) if name == folded(key)]
            if len(found) > 1 and key not in self.spare:
                raise InputError(
                    f"columns {found[0] + 1} and {found[1] + 1} are both called {excerpt(key)}; "
                    "rename one"
                )
            if len(found) == 1:
                places[key] = found[0]
        return places

    def check(self, keys: Collection[str], names: Sequence[str], batch: Batch | None) -> None:
        """Refuses a table that lacks a column which every row, or a row of this batch, needs.

        A file of only clicks may lack the amount, and a file of only outcomes the variant.
        """
        unmet = [
            need
            for need in self._needs
            if not any(key in keys for path in need.paths for key in top_level_keys(path))
        ]
        kinds = self._kinds(batch) if unmet and batch else set()
        for need in unmet:
            if (need.experiment, need.events) == (None, None) or any(
                _concerns(need, *kind) for kind in kinds
            ):
                raise InputError(_missing(need, names))

    def _kinds(self, batch: Batch) -> set[tuple[str | None, str | None]]:
        """The pairs of experiment and event that occur."""
        root, fields = Root(batch.columns, len(batch)), self._reading.fields
        experiments, at_experiment = _coded(root, fields.experiment)
        events, at_event = _coded(root, None if self._reading.event else fields.event)
        if self._reading.event:
            events = [_label(self._reading.event)]
        pairs = np.unique(at_experiment * len(events) + at_event).tolist()
        return {(experiments[pair // len(events)], events[pair % len(events)]) for pair in pairs}


def _coded(root: Root, paths: tuple[str, ...] | None) -> tuple[list[str | None], Ints]:
    """A field's labels, and each row's place among them."""
    if paths is None:
        return [None], np.zeros(1, np.int64)
    values, places = distinct(root.first_of(paths))
    return list(map(_label, values)), np.arange(len(values))[places]


def _uses_time(definition: Definition) -> bool:
    return needs_clock(definition) or bool(definition.settings.exposures)


def _needs_of(definition: Definition, fields: Fields, *, has_event: bool) -> Iterator[_Need]:
    settings, config = definition.settings, definition.config
    measures = config.measures_of(definition.name)
    name = definition.name if fields.experiment else None
    assigning = settings.exposures or None
    if not has_event and (assigning or any(measure.event for measure in measures.values())):
        yield _Need("events.fields.event", fields.event or (), name, remedy=_NO_EVENT_REMEDY)
    if settings.variant_field:
        setting = f"experiments.{definition.name}.variant_field"
        yield _Need(setting, settings.variant_field, name, assigning)
    else:
        paths = fields.experiment or ()
        yield _Need("events.fields.experiment", paths, None, assigning, NO_EXPERIMENT_REMEDY)
        yield _Need("events.fields.variant", fields.variant, name, assigning)
    if _uses_time(definition):
        remedy = None if needs_clock(definition) else _NO_TIME_REMEDY
        yield _Need("events.fields.time", fields.time or (), name, remedy=remedy)
    for label in definition.segments:
        yield _Need(f"segments.{label}.field", config.segments[label].field, name, assigning)
    yield from _filter_needs(f"experiments.{definition.name}", settings.where, name, assigning)
    for label, measure in measures.items():
        yield _Need(f"measures.{label}.value", measure.value or (), name, measure.event)
        yield from _filter_needs(f"measures.{label}", measure.where, name, measure.event)


def _filter_needs(
    owner: str, where: Where, experiment: str | None, events: tuple[str, ...] | None
) -> Iterator[_Need]:
    for path, condition in where.items():
        if condition.exists is None:
            yield _Need(f"{owner}.where", (path,), experiment, events)


def _label(value: object) -> str | None:
    return None if is_blank(value) else canonical_label(scalar_text(value) or "")


def _concerns(need: _Need, experiment: str | None, event: str | None) -> bool:
    is_ours = need.experiment is None or experiment in (None, _label(need.experiment))
    return is_ours and (need.events is None or event in map(_label, need.events))


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(excerpt(name, 40) for name in names[:_LISTED_COLUMNS])
    return shown + (", ..." if len(names) > _LISTED_COLUMNS else "")


def _missing(need: _Need, names: Sequence[str]) -> str:
    by_folded = {folded(name): name for name in names if len(name) < 100}
    hints = [f"set {need.setting} to the column's name"]
    if close := get_close_matches(folded(need.paths[0]), by_folded, n=1):
        hints = [f"did you mean {excerpt(by_folded[close[0]])}? If so, set {need.setting} to it"]
    if need.remedy:
        hints.append(need.remedy)
    if any(re.fullmatch(r"[\d.,-]+", name) for name in names):
        hints.append("if the file has no header, name its columns in events.columns")
    if any(re.search("[\udc80-\udcff]", name) for name in names):
        hints.append(f"the header is not UTF-8; {ENCODING_REMEDY}")
    wanted = " or ".join(map(excerpt, need.paths))
    return f"no column {wanted}; it has {_listed(names)}" + "".join(f"\n  {hint}" for hint in hints)
