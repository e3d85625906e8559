"""One experiment's reading of a batch: which events count, and why the others do not."""

from datetime import datetime

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition, Fields
from monitor.events.columns import Columns, Paths
from monitor.events.outcomes import Outcome
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.values import BLANK, NO_TIME, Vocabulary, user_hashes

# An event's JSON true is the variant that YAML users call on or yes.
_BOOLEAN_ALIASES = {"on": "true", "yes": "true", "off": "false", "no": "false"}


class _Sieve:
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
            is_missing = self.columns.blank(paths, self.events[dropped])
            self.outcomes[dropped] = np.where(is_missing, missing.value, invalid.value)
            self.alive[dropped] = False


class Selector:
    def __init__(self, definition: Definition, fields: Fields, vocabulary: Vocabulary) -> None:
        settings = definition.settings
        self.definition = definition
        self.code = vocabulary.add(definition.name)
        self.needs_name = fields.experiment is not None and settings.variant_field is None
        self.variant_paths = settings.variant_field or fields.variant
        self._fields = fields
        self._ignored_users = user_hashes(definition.config.events.ignore_users)[0]
        aliases = [_BOOLEAN_ALIASES.get(name.lower()) for name in definition.variants]
        self._variants = {
            vocabulary.add(alias): index
            for index, alias in enumerate(aliases)
            if alias and aliases.count(alias) == 1
        } | {vocabulary.add(name): index for index, name in enumerate(definition.variants)}
        self._exposure = vocabulary.add(settings.exposure) if settings.exposure else None
        self._variant_by_code = np.full(max(self._variants) + 2, NO_VARIANT)
        self._variant_by_code[list(self._variants)] = list(self._variants.values())

    @property
    def takes_unnamed_events(self) -> bool:
        return not self.needs_name or self._exposure is not None

    def variants(self, codes: Ints) -> Ints:
        return self._variant_by_code.take(codes, mode="clip")

    def select(self, columns: Columns, events: Ints, records: Ints) -> tuple[Rows, Ints]:
        """The rows among `events`, none of which names another experiment, and every outcome."""
        sieve = _Sieve(columns, events)
        variant_codes = columns.codes(self.variant_paths)[events]
        assigns = self._assigning(sieve, variant_codes)
        matches, is_measured = self._matches(sieve, assigns)
        times = self._times(sieve)

        hashes, is_user = columns.users
        users = hashes[events]
        sieve.require(
            ~is_user[events], self._fields.user, Outcome.MISSING_USER, Outcome.INVALID_USER
        )
        if len(self._ignored_users):
            sieve.drop(np.isin(users, self._ignored_users), Outcome.IGNORED_USER)

        variants = self.variants(variant_codes)
        sieve.require(
            assigns & (variants == NO_VARIANT),
            self.variant_paths,
            Outcome.MISSING_VARIANT,
            Outcome.UNKNOWN_VARIANT,
        )
        if self._exposure is not None:
            variants[~assigns] = NO_VARIANT
        values = self._values(sieve, matches)

        if self.definition.counts_every_event:
            # An event that would only have counted its user is no error when it cannot.
            sieve.outcomes[~is_measured & (sieve.outcomes > Outcome.USED)] = Outcome.OTHER_EVENT
        rows = Rows(records[events], users, variants, times, values)
        return (rows if sieve.alive.all() else rows.take(sieve.alive)), sieve.outcomes

    def _assigning(self, sieve: _Sieve, variant_codes: Ints) -> Flags:
        """The events that put their user in a variant: all of them, or only the exposures."""
        columns, events, settings = sieve.columns, sieve.events, self.definition.settings
        assigns = np.ones(len(events), np.bool_)
        if self._exposure is not None:
            assigns = columns.event_names[events] == self._exposure
            if self.needs_name:
                unnamed = columns.codes(self._fields.experiment)[events] == BLANK
                sieve.drop(assigns & unnamed, Outcome.MISSING_EXPERIMENT)
        if settings.variant_field is not None:
            unnamed = columns.codes(self._fields.experiment)[events] == BLANK
            sieve.drop(assigns & unnamed & (variant_codes == BLANK), Outcome.OTHER_EXPERIMENT)
        if settings.where:
            sieve.drop(assigns & ~columns.passes(settings.where, events), Outcome.FILTERED)
        return assigns

    def _matches(self, sieve: _Sieve, assigns: Flags) -> tuple[list[Flags], Flags]:
        """Which events each measure takes, and which any does."""
        columns, events = sieve.columns, sieve.events
        wanted = assigns.copy() if self._exposure is not None else np.zeros(len(events), np.bool_)
        has_our_name = wanted.copy()
        matches = []
        for measure in self.definition.measures:
            match = columns.has_event_of(measure, events)
            has_our_name |= match
            if measure.where:
                match &= columns.passes(measure.where, events)
            wanted |= match
            matches.append(match)
        if not wanted.all():
            if self._exposure is None:
                is_nameless = columns.event_names[events] == BLANK
                sieve.drop(~has_our_name & is_nameless, Outcome.MISSING_EVENT)
            if not self.definition.counts_every_event:
                sieve.drop(~has_our_name, Outcome.OTHER_EVENT)
                sieve.drop(~wanted, Outcome.FILTERED)
        return matches, wanted | ~sieve.alive

    def _times(self, sieve: _Sieve) -> Ints:
        settings = self.definition.settings
        times = sieve.columns.times[sieve.events]
        if settings.start or settings.end or settings.exposure:
            paths = self._fields.time or ()
            sieve.require(times == NO_TIME, paths, Outcome.MISSING_TIME, Outcome.INVALID_TIME)
        if settings.start:
            sieve.drop(times < _microseconds(settings.start), Outcome.OUTSIDE_WINDOW)
        if settings.end:
            sieve.drop(times >= _microseconds(settings.end), Outcome.OUTSIDE_WINDOW)
        return times

    def _values(self, sieve: _Sieve, matches: list[Flags]) -> Floats:
        values = np.empty((len(sieve.events), len(matches)))
        for index, (measure, match) in enumerate(
            zip(self.definition.measures, matches, strict=True)
        ):
            if measure.value is None:
                values[:, index] = match
                continue
            amounts = np.where(match, sieve.columns.numbers(measure.value)[sieve.events], 0.0)
            if measure.default is not None:
                unknown = np.flatnonzero(np.isnan(amounts))
                absent = unknown[sieve.columns.blank(measure.value, sieve.events[unknown])]
                amounts[absent] = measure.default
            sieve.require(
                np.isnan(amounts), measure.value, Outcome.MISSING_VALUE, Outcome.INVALID_VALUE
            )
            values[:, index] = amounts
        return values


def _microseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1e6)
