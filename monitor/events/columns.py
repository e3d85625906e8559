"""A batch's fields as arrays, each worked out once however many experiments ask for it."""

from collections.abc import Callable, Hashable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config import Measure, TopicEvents
from monitor.config.events import compiled
from monitor.config.paths import HEADERS, KEY
from monitor.events import times, values
from monitor.events.batch import Batch, Column, Typed, distinct
from monitor.events.each import ORIGIN, Origins
from monitor.events.formats.native.scanned import Scanned
from monitor.events.paths import Root
from monitor.events.rows import NO_ID
from monitor.events.times import BAD_TIME
from monitor.events.values import BLANK, LAST_SECOND, NO_TIME, Vocabulary, is_blank, scalar_text

Paths = tuple[str, ...]

_ID_STRIDE = np.uint64(0x9E3779B97F4A7C15)


class Columns:
    """A batch's fields as typed arrays. Each is converted on first use, and kept."""

    def __init__(self, batch: Batch, reading: TopicEvents, vocabulary: Vocabulary) -> None:
        self.size = len(batch)
        self.batch = batch
        self.reading = reading
        self.origins = Origins(batch.columns[ORIGIN]) if ORIGIN in batch.columns else None
        self._vocabulary = vocabulary
        self._root = Root(batch.columns, self.size)
        self._raw: dict[Paths, Column] = {}
        self._arrays: dict[tuple[Hashable, Paths], NDArray[Any]] = {}

    def raw(self, paths: Paths) -> Column:
        if paths not in self._raw:
            own = map(self.batch.columns.get, paths)
            followed = [column for column in own if isinstance(column, Scanned)]
            if paths and len(followed) == len(paths):  # C gives its columns by whole path
                self._raw[paths] = reduce(Scanned.or_else, followed)
            else:
                self._raw[paths] = self._root.first_of(paths)
        return self._raw[paths]

    def _converted(
        self, paths: Paths, kind: Hashable, convert: Callable[[Column], NDArray[Any]]
    ) -> NDArray[Any]:
        if (kind, paths) not in self._arrays:
            column, places = distinct(self.raw(paths))
            self._arrays[kind, paths] = convert(column)[places]
        return self._arrays[kind, paths]

    def blank(self, paths: Paths, events: Ints | slice = slice(None)) -> Flags:
        if isinstance(events, np.ndarray) and not len(events):
            return np.empty(0, np.bool_)
        column = self.raw(paths)
        if isinstance(column, Typed) and (blanks := column.blanks()) is not None:
            return blanks[events]
        return self._converted(paths, "blank", lambda own: _flags(is_blank, own))[events]

    def codes(self, paths: Paths | None) -> Ints:
        if paths is None:
            return np.full(self.size, BLANK)
        return self._converted(paths, "codes", self._vocabulary.codes)

    def numbers(self, paths: Paths) -> Floats:
        if ("numbers", paths) not in self._arrays:
            column = self.raw(paths)
            if isinstance(column, Typed) and (numbers := column.numbers()) is not None:
                self._arrays["numbers", paths] = values.in_range(numbers)
        return self._converted(paths, "numbers", values.numbers)

    def means(self, paths: Paths, truth: bool) -> Flags:
        """Where the value spells this boolean."""
        return self._converted(
            paths, truth, lambda own: _flags(lambda value: values.truth_of(value) is truth, own)
        )

    def matches(self, paths: Paths, pattern: str) -> Flags:
        """Where the pattern is found in the value. An absent value holds nothing."""
        search, seen = compiled(pattern).search, dict[str | None, bool]({None: False})

        def is_found(value: Any) -> bool:
            text = None if is_blank(value) else scalar_text(value)
            if text is not None and text not in seen:
                seen[text] = search(text.encode(errors="replace")) is not None
            return seen[text]

        return self._converted(paths, ("matches", pattern), lambda own: _flags(is_found, own))

    def _hashes(self, paths: Paths) -> tuple[Hashes, Flags]:
        column = self.raw(paths)
        if isinstance(column, Typed) and (hashed := column.user_hashes()):
            return hashed
        ids, places = distinct(column)
        hashes, is_id = values.user_hashes(ids)
        return hashes[places], is_id[places]

    @cached_property
    def users(self) -> tuple[Hashes, Flags]:
        paths = self.reading.fields.user_paths
        if not self.reading.lowercase_users:
            return self._hashes(paths)
        ids, places = distinct(self.raw(paths))
        hashes, is_user = values.user_hashes(values.lowercased(ids))
        return hashes[places], is_user[places]

    @cached_property
    def ids(self) -> Hashes:
        """The hash of each event's id, or NO_ID.

        Events that inherit one id from their record are told apart by their order in it.
        """
        if (paths := self.reading.fields.id) is None:
            return np.full(self.size, NO_ID, np.uint64)
        hashes, is_id = self._hashes(paths)
        is_repeat = (np.diff(self.batch.records) == 0) & (hashes[1:] == hashes[:-1])
        if is_repeat.any():
            is_repeat = np.append(False, is_repeat) & self._inherits(paths)
            at = np.arange(self.size)
            order = at - np.maximum.accumulate(np.where(is_repeat, 0, at))
            hashes = hashes + order.astype(np.uint64) * _ID_STRIDE
        return np.where(is_id, hashes, np.uint64(NO_ID))

    @cached_property
    def named_ids(self) -> Hashes:
        """[event, 2]: each id, and the event's name. A refund often carries its order's id."""
        names = np.zeros(self.size, np.uint64)
        if self.reading.event is not None:
            names[:] = values.user_hashes([self.reading.event])[0]
        elif (paths := self.reading.fields.event) is not None:
            hashes, is_named = self._hashes(paths)
            names[is_named] = hashes[is_named]
        return np.column_stack([self.ids, names])

    def _inherits(self, paths: Paths) -> Flags | bool:
        if self.origins is not None:
            return self.origins.is_listed & ~self.from_item(paths)
        return any(path.startswith((KEY, HEADERS)) for path in paths)

    def from_item(self, paths: Paths) -> Flags:
        """With `each`, the events whose own item has a value at one of the paths."""
        found = np.zeros(self.size, np.bool_)
        for path in paths:
            if self.origins is not None and (has_top := self.origins.supplies([path])).any():
                found |= has_top & ~self.blank((path,))
        return found

    @cached_property
    def event_names(self) -> Ints:
        if self.reading.event is not None:
            return np.full(self.size, self._vocabulary.code(self.reading.event))
        return self.codes(self.reading.fields.event)

    @cached_property
    def times(self) -> Ints:
        """Microseconds, or NO_TIME."""
        return self._times.clip(min=NO_TIME)

    @property
    def has_bad_time(self) -> Flags:
        return np.equal(self._times, BAD_TIME)

    @cached_property
    def _times(self) -> Ints:
        """Each event's time: from the first path that has one, or else from its record."""
        found = None
        for path in self.reading.fields.time or ():
            own = _times_of(self.raw((path,)))
            found = own if found is None else np.where(found == NO_TIME, own, found)
            if NO_TIME not in found:
                return found
        found = np.full(self.size, NO_TIME) if found is None else found
        if self.batch.record_times:
            milliseconds = self.batch.record_times()[self.batch.records]
            stamps = milliseconds.clip(0, int(LAST_SECOND) * 1000) * 1000
            found = np.where((found == NO_TIME) & (milliseconds > 0), stamps, found)
        return found

    def is_named(self, names: tuple[str, ...], codes: Ints) -> Flags:
        found = np.zeros(len(codes), np.bool_)
        for name in names:
            found |= codes == self._vocabulary.code(name)
        return found

    def has_event_of(self, measure: Measure, events: Ints) -> Flags:
        if measure.event is None:
            return np.ones(len(events), np.bool_)
        return self.is_named(measure.event, self.event_names[events])


def _flags(test: Callable[[Any], bool], column: Column) -> Flags:
    return np.fromiter(map(test, column), np.bool_, len(column))


def _times_of(column: Column) -> Ints:
    if isinstance(column, Scanned):
        return column.read_times()
    if isinstance(column, Typed):
        if (moments := column.microseconds()) is not None:
            return np.where(moments > 0, moments, np.where(moments >= NO_TIME, NO_TIME, BAD_TIME))
        if (epochs := column.numbers()) is not None:
            return times.epoch_microseconds(epochs, column)
    own, places = distinct(column)
    return times.read_times(own)[places]
