"""One experiment's reading of a batch: which events count, and why the others do not."""

import operator

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config import Condition, Definition, TopicEvents
from monitor.config.base import canonical_label, microseconds
from monitor.config.events import Where
from monitor.events.columns import Columns, Paths
from monitor.events.details import Details
from monitor.events.outcomes import Outcome
from monitor.events.rows import NO_VARIANT, VALUE_MISSING, BatchRows, id_columns
from monitor.events.values import BLANK, LAST_SECOND, NO_TIME, Vocabulary, lowercased, user_hashes

_TRUTHS = {"true": True, "false": False}

# An event's JSON true is the variant that YAML users call on or yes, and a database's t is true.
_ALIASES = {"on": "true t", "yes": "true t", "true": "t T yes Yes YES y Y"}

AFTER_EVERY_EXPOSURE = int(LAST_SECOND) * 10**6
"""The time of an outcome in a file that has no times, where another file may have some."""


class Sieve:
    """Outcomes for some events. The first test that an event fails decides."""

    def __init__(self, columns: Columns, events: Ints) -> None:
        self.columns = columns
        self.events = events
        self.outcomes = np.full(len(events), Outcome.USED.value)
        self.alive = np.ones(len(events), np.bool_)

    def drop(self, failing: Flags, outcome: Outcome) -> None:
        if (dropped := failing & self.alive).any():
            self.outcomes[dropped] = outcome.value
            self.alive ^= dropped

    def require(self, failing: Flags, paths: Paths, missing: Outcome, invalid: Outcome) -> None:
        if len(dropped := (failing & self.alive).nonzero()[0]):
            self.report(dropped, paths, missing, invalid)
            self.alive[dropped] = False

    def report(self, places: Ints, paths: Paths, missing: Outcome, invalid: Outcome) -> None:
        """Gives events an error's outcome, but keeps them."""
        is_missing = self.columns.blank(paths, self.events[places])
        self.outcomes[places] = np.where(is_missing, missing.value, invalid.value)

    def spread(self, own: Flags) -> Flags:
        """Flags for these events, as flags for the whole batch."""
        flags = np.zeros(self.columns.size, np.bool_)
        flags[self.events] = own
        return flags


class Filter:
    """The tests of one `where`, applied to a batch."""

    def __init__(self, where: Where, vocabulary: Vocabulary, variants: tuple[str, ...]) -> None:
        self.where = where
        self._variants = variants
        for condition in where.values():
            for label in (*(condition.one_of or ()), *(condition.none_of or ())):
                vocabulary.add(label)

    def passes(self, columns: Columns, events: Ints, *, if_present: bool = False) -> Flags:
        """Flags the events that pass. `if_present` skips tests on fields that an event lacks."""
        passing = np.ones(len(events), np.bool_)
        for path, condition in self.where.items():
            holds = self._holds(columns, (path,), condition, events)
            passing &= holds | columns.blank((path,), events) if if_present else holds
        return passing

    def _holds(self, columns: Columns, paths: Paths, condition: Condition, events: Ints) -> Flags:
        holds = np.ones(len(events), np.bool_)
        for labels, is_wanted in ((condition.one_of, True), (condition.none_of, False)):
            if labels is not None:
                holds &= self._is_among(columns, paths, labels, events) == is_wanted
        for pattern, is_wanted in ((condition.matches, True), (condition.not_matches, False)):
            if pattern is not None:
                holds &= columns.matches(paths, pattern)[events] == is_wanted
        if condition.exists is not None:
            holds &= (columns.codes(paths)[events] != BLANK) == condition.exists
        for compare, limit in (
            (operator.gt, condition.gt),
            (operator.ge, condition.gte),
            (operator.lt, condition.lt),
            (operator.le, condition.lte),
        ):
            if limit is not None:
                holds &= compare(columns.numbers(paths)[events], limit)
        return holds

    def _is_among(
        self, columns: Columns, paths: Paths, labels: tuple[str, ...], events: Ints
    ) -> Flags:
        codes = columns.codes(paths)[events]
        found = columns.is_named(labels, codes)
        for label in map(canonical_label, labels):
            if label in _TRUTHS:
                # A flag that is false is not the same as a variant called off.
                is_variant = columns.is_named(self._variants, codes)
                found |= columns.means(paths, _TRUTHS[label])[events] & ~is_variant
        return found


class Measuring:
    """Reads what an experiment's measures and segments take from each event."""

    def __init__(self, definition: Definition, vocabulary: Vocabulary) -> None:
        self._measures = definition.measures
        self._filters = [Filter(m.where, vocabulary, definition.variants) for m in self._measures]
        for measure in self._measures:
            for name in measure.event or ():
                vocabulary.add(name)
        self._segments: list[tuple[Paths, NDArray[np.uint8]]] = []
        for name in definition.segments:
            segment = definition.config.segments[name]
            codes = [vocabulary.add(label) for label in segment.labels[:-1]]
            places = np.full(max(codes) + 2, len(codes), np.uint8)
            places[codes] = range(len(codes))
            self._segments.append((segment.field, places))

    def paths(self) -> list[str]:
        groups = [(*(measure.value or ()), *measure.where) for measure in self._measures]
        groups += [paths for paths, _ in self._segments]
        return [path for group in groups for path in group]

    def matches(self, columns: Columns, events: Ints) -> tuple[list[Flags], Flags]:
        """Which events each measure takes, and which have a name that some measure takes."""
        matches, has_name = [], np.zeros(len(events), np.bool_)
        for measure, own in zip(self._measures, self._filters, strict=True):
            match = columns.has_event_of(measure, events)
            has_name |= match
            matches.append(match & own.passes(columns, events) if measure.where else match)
        return matches, has_name

    def values(self, sieve: Sieve, matches: list[Flags]) -> tuple[Floats, NDArray[np.int8]]:
        """Values and marks. An event with an absent or bad value is reported, and stays."""
        columns, events = sieve.columns, sieve.events
        values = np.empty((len(events), len(matches)))
        marks = np.empty(values.shape, np.int8)
        for index, (measure, match) in enumerate(zip(self._measures, matches, strict=True)):
            marks[:, index] = match
            if measure.value is None:
                values[:, index] = match
                continue
            amounts = np.where(match, columns.numbers(measure.value)[events], 0.0)
            if len(unknown := np.flatnonzero(np.isnan(amounts))):
                amounts[unknown] = 0
                if measure.default is not None:
                    is_absent = columns.blank(measure.value, events[unknown])
                    amounts[unknown[is_absent]] = measure.default
                    unknown = unknown[~is_absent]
                marks[unknown, index] = VALUE_MISSING
                unreported = unknown[sieve.outcomes[unknown] == Outcome.USED]
                sieve.report(
                    unreported, measure.value, Outcome.MISSING_VALUE, Outcome.INVALID_VALUE
                )
            values[:, index] = amounts
        return values, marks

    def segments(self, columns: Columns, events: Ints) -> NDArray[np.uint8]:
        found = np.empty((len(events), len(self._segments)), np.uint8)
        for index, (paths, places) in enumerate(self._segments):
            found[:, index] = places.take(columns.codes(paths)[events], mode="clip")
        return found


_ALIASES |= {"off": "false f", "no": "false f", "false": "f F no No NO n N"}


class Variants:
    """Finds the variant that an event's label stands for."""

    def __init__(self, names: tuple[str, ...], vocabulary: Vocabulary) -> None:
        aliases = [_ALIASES.get(name.lower(), "").split() for name in names]
        places = {
            vocabulary.add(alias): place
            for place, own in enumerate(aliases)
            for alias in own
            if sum(alias in others for others in aliases) == 1
        } | {vocabulary.add(name): place for place, name in enumerate(names)}
        self._by_code = np.full(max(places) + 2, NO_VARIANT)
        self._by_code[list(places)] = list(places.values())

    def places(self, codes: Ints) -> Ints:
        """Each label's place on the variant axis, or NO_VARIANT."""
        return self._by_code.take(codes, mode="clip")


class Selector:
    """Picks one experiment's events out of a batch, and makes rows of them."""

    def __init__(self, definition: Definition, reading: TopicEvents, vocabulary: Vocabulary):
        settings, fields = definition.settings, reading.fields
        self.definition = definition
        self.code = vocabulary.add(definition.name)
        self.needs_name = fields.experiment is not None and settings.variant_field is None
        self.variant_paths = settings.variant_field or fields.variant
        self.assignment_paths = (*(fields.experiment or ()), *self.variant_paths)
        self.variants = Variants(definition.variants, vocabulary)
        self.measuring = Measuring(definition, vocabulary)
        self._fields = fields
        self._id_columns = id_columns(definition)
        self._ignored_users = ignored_users(definition, reading)
        self._single_arm_phases = definition.single_arm_phases
        self._exposures = settings.exposures
        for name in self._exposures:
            vocabulary.add(name)
        self._filter = Filter(settings.where, vocabulary, definition.variants)
        # Before the start nobody is assigned, and outcomes never pass the experiment's filter.
        earlier = {p: test for p, test in settings.where.items() if p not in self.assignment_paths}
        self._earlier_filter = Filter({} if self._exposures else earlier, vocabulary, ())
        self._needs_clock = needs_clock(definition)
        is_timed = any(other.fields.time for other in definition.config.events.readings)
        self._untimed_outcome = AFTER_EVERY_EXPOSURE if is_timed else NO_TIME

    def paths(self) -> list[str]:
        ids = self._fields.id if self._id_columns else None
        return [*self.variant_paths, *self.measuring.paths(), *self._filter.where, *(ids or ())]

    @property
    def takes_unnamed_events(self) -> bool:
        return not self.needs_name or bool(self._exposures)

    def is_exposure(self, columns: Columns, events: Ints | slice = slice(None)) -> Flags:
        return columns.is_named(self._exposures, columns.event_names[events])

    def is_earlier(self, columns: Columns) -> Flags | None:
        """With `cuped`, the events of the period before the start, whatever they name."""
        settings = self.definition.settings
        if settings.cuped is None or settings.start is None:
            return None
        start = microseconds(settings.start)
        return (columns.times < start) & (columns.times >= max(0, start - settings.cuped * 10**6))

    def select(self, sieve: Sieve, details: Details | None) -> BatchRows:
        """The rows among events that may be this experiment's. The sieve gets every outcome."""
        columns, events = sieve.columns, sieve.events
        variant_codes = columns.codes(self.variant_paths)[events]
        assigns = self._assigning(sieve, variant_codes, details)
        matches, is_measured = self._matches(sieve, assigns)
        times = self._times(sieve, assigns)
        self._require_users(sieve)

        variants = self.variants.places(variant_codes)
        sieve.require(
            assigns & (variants == NO_VARIANT),
            self.variant_paths,
            Outcome.MISSING_VARIANT,
            Outcome.UNKNOWN_VARIANT,
        )
        if self._exposures:
            variants[~assigns] = NO_VARIANT
        if self._single_arm_phases or self.definition.settings.exposure_end:
            self._assign_nobody_while_closed(sieve, variants, times, matches)
        if details is not None:
            self._count_details_once(sieve, details, matches, variants)
        rows = self._rows(sieve, variants, times, matches)
        if self.definition.counts_every_event:
            # An event that would only have counted its user is no error when it cannot.
            sieve.outcomes[~is_measured & (sieve.outcomes > Outcome.USED)] = Outcome.OTHER_EVENT
        return rows

    def select_earlier(self, sieve: Sieve, details: Details | None) -> BatchRows:
        """As `select`, for events from before the start. None of them is rejected."""
        columns, events = sieve.columns, sieve.events
        matches, _ = self.measuring.matches(columns, events)
        passes = self._earlier_filter.passes(columns, events, if_present=True)
        sieve.drop(~(passes & np.any(matches, axis=0)), Outcome.OUTSIDE_WINDOW)
        self._require_users(sieve)
        variants = np.full(len(events), NO_VARIANT)
        if details is not None:
            self._count_details_once(sieve, details, matches, variants)
        rows = self._rows(sieve, variants, columns.times[events], matches)
        sieve.outcomes[:] = np.where(sieve.alive, Outcome.USED, Outcome.OUTSIDE_WINDOW)
        return rows

    def _rows(self, sieve: Sieve, variants: Ints, times: Ints, matches: list[Flags]) -> BatchRows:
        columns, events = sieve.columns, sieve.events
        rows = BatchRows(
            columns.batch.records[events],
            columns.users[0][events],
            variants,
            times,
            *self.measuring.values(sieve, matches),
            self.measuring.segments(columns, events),
            columns.named_ids[events, : self._id_columns] if self._id_columns else None,
        )
        return rows if sieve.alive.all() else rows.take(sieve.alive)

    def _assigning(self, sieve: Sieve, variant_codes: Ints, details: Details | None) -> Flags:
        """The events that put their user in a variant: all of them, or only the exposures."""
        columns, events, settings = sieve.columns, sieve.events, self.definition.settings
        assigns = np.ones(len(events), np.bool_)
        if self._exposures:
            assigns = self.is_exposure(columns, events)
        if details is not None:
            is_unrelated = details.is_holder | details.are_contexts(self.assignment_paths)
            lacks = (variant_codes == BLANK) & is_unrelated[events]
            sieve.drop(assigns & lacks, Outcome.OTHER_EXPERIMENT)
        if self._exposures and self.needs_name:
            unnamed = columns.codes(self._fields.experiment)[events] == BLANK
            sieve.drop(assigns & unnamed, Outcome.MISSING_EXPERIMENT)
        if settings.variant_field is not None:
            unnamed = columns.codes(self._fields.experiment)[events] == BLANK
            sieve.drop(assigns & unnamed & (variant_codes == BLANK), Outcome.OTHER_EXPERIMENT)
        if settings.where:
            sieve.drop(assigns & ~self._filter.passes(columns, events), Outcome.FILTERED)
        return assigns

    def _matches(self, sieve: Sieve, assigns: Flags) -> tuple[list[Flags], Flags]:
        """Which events each measure takes, and which any does."""
        matches, has_our_name = self.measuring.matches(sieve.columns, sieve.events)
        wanted = assigns.copy() if self._exposures else np.zeros(len(assigns), np.bool_)
        has_our_name |= wanted
        for match in matches:
            wanted |= match
        if not wanted.all():
            if not self._exposures:
                is_nameless = sieve.columns.event_names[sieve.events] == BLANK
                sieve.drop(~has_our_name & is_nameless, Outcome.MISSING_EVENT)
            if not self.definition.counts_every_event:
                sieve.drop(~has_our_name, Outcome.OTHER_EVENT)
                sieve.drop(~wanted, Outcome.FILTERED)
        return matches, wanted | ~sieve.alive

    def _times(self, sieve: Sieve, assigns: Flags) -> Ints:
        columns, settings = sieve.columns, self.definition.settings
        times = columns.times[sieve.events]
        is_untimed = self._fields.time is None and columns.batch.record_times is None
        if self._needs_clock or (self._exposures and not is_untimed):
            if (unknown := times == NO_TIME).any():
                sieve.drop(columns.has_bad_time[sieve.events], Outcome.INVALID_TIME)
                sieve.drop(unknown, Outcome.MISSING_TIME)
        elif self._exposures:
            times[~assigns] = self._untimed_outcome
        if settings.start:
            sieve.drop(times < microseconds(settings.start), Outcome.OUTSIDE_WINDOW)
        if settings.end:
            sieve.drop(times >= microseconds(settings.end), Outcome.OUTSIDE_WINDOW)
        return times

    def _assign_nobody_while_closed(
        self, sieve: Sieve, variants: Ints, times: Ints, matches: list[Flags]
    ) -> None:
        """While one arm is open, and from `exposure_end` on, nobody joins or becomes mixed.

        An event is then at most an outcome of someone who joined earlier.
        """
        single = self._single_arm_phases
        phases = np.searchsorted(self.definition.phase_starts, times, side="right")
        first_open = min(set(range(self.definition.phases)).difference(single))
        is_closed = np.isin(phases, single)
        if exposure_end := self.definition.settings.exposure_end:
            is_closed |= times >= microseconds(exposure_end)
        variants[is_closed] = NO_VARIANT
        is_idle = (phases < first_open) | (is_closed & ~np.any(matches, axis=0))
        sieve.drop(is_idle, Outcome.OUTSIDE_WINDOW)

    def _require_users(self, sieve: Sieve) -> None:
        hashes, is_user = sieve.columns.users
        paths = self._fields.user_paths
        sieve.require(~is_user[sieve.events], paths, Outcome.MISSING_USER, Outcome.INVALID_USER)
        if len(self._ignored_users):
            sieve.drop(np.isin(hashes[sieve.events], self._ignored_users), Outcome.IGNORED_USER)

    def _count_details_once(
        self, sieve: Sieve, details: Details, matches: list[Flags], variants: Ints
    ) -> None:
        """Takes the details that would repeat their event out of `matches`."""
        spread = np.full(sieve.columns.size, NO_VARIANT)
        spread[sieve.events] = variants
        for measure, match in zip(self.definition.measures, matches, strict=True):
            taken = sieve.spread(match & sieve.alive)
            match &= ~details.surplus(measure, taken, spread, self.assignment_paths)[sieve.events]
        is_idle = ~np.any(matches, axis=0) & (variants == NO_VARIANT)
        sieve.drop(is_idle & details.is_detail[sieve.events], Outcome.OTHER_EXPERIMENT)


def ignored_users(definition: Definition, reading: TopicEvents) -> Hashes:
    """The hashes of `ignore_users`, spelled as one topic's ids are."""
    ignored = definition.config.events.ignore_users
    return user_hashes(lowercased(ignored) if reading.lowercase_users else ignored)[0]


def needs_clock(definition: Definition) -> bool:
    """Whether events need real times. An exposure alone can do without, in files."""
    settings = definition.settings
    has_windows = any(measure.has_window for measure in definition.measures)
    is_by_time = settings.phases or settings.mixed_users == "first" or has_windows
    return bool(settings.start or settings.exposure_end or settings.end or is_by_time)
