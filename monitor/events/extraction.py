"""From a batch to every experiment's rows, with an outcome for every event."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.arrays import Flags, Ints
from monitor.config import Definition, TopicEvents
from monitor.events.batch import Batch
from monitor.events.columns import Columns
from monitor.events.details import Details
from monitor.events.outcomes import Outcome
from monitor.events.rows import NO_VARIANT, BatchRows, joined
from monitor.events.selection import Selector, Sieve
from monitor.events.values import BLANK, UNKNOWN, Vocabulary


@dataclass(frozen=True, slots=True)
class Extraction:
    """What became of a batch: each experiment's rows, and each event's outcome."""

    rows: dict[str, BatchRows]
    """By experiment; one with no rows is left out."""
    outcomes: Ints
    """For each event, then for each of the batch's failures."""
    records: Ints
    """The record behind each outcome."""
    columns: Columns
    """The batch's fields, as far as they were read."""
    details: Details | None

    def rejections(self) -> Iterator[tuple[int, Outcome]]:
        """Each rejected record once, in order, with its first reason."""
        rejected = np.flatnonzero(self.outcomes > Outcome.USED)
        records, firsts = np.unique(self.records[rejected], return_index=True)
        reasons = map(Outcome, self.outcomes[rejected[firsts]].tolist())
        return zip(records.tolist(), reasons, strict=True)


class Extractor:
    """Reads one topic, or files, for several experiments. None of them affects another."""

    def __init__(
        self, definitions: Sequence[Definition], reading: TopicEvents, spare: Sequence[str] = ()
    ) -> None:
        self.reading = reading
        self._spare = spare
        self.definitions = definitions
        self._vocabulary = Vocabulary()
        self.selectors = [Selector(d, reading, self._vocabulary) for d in definitions]

    def paths(self) -> list[str]:
        """Every field path that may be read."""
        return [*self._needed_paths(), *self.spare_paths()]

    def spare_paths(self) -> list[str]:
        """The field paths that only warnings read. A source may leave them out."""
        needed = self._needed_paths()
        return [path for path in self._spare if path not in needed]

    def _needed_paths(self) -> list[str]:
        fields = self.reading.fields
        groups = [fields.user_paths, fields.experiment, fields.event, fields.time]
        paths = [path for group in groups for path in group or ()]
        paths += [path for selector in self.selectors for path in selector.paths()]
        return list(dict.fromkeys(paths))

    def columns(self, batch: Batch) -> Columns:
        return Columns(batch, self.reading, self._vocabulary)

    def extract(self, batch: Batch) -> Extraction:
        columns = self.columns(batch)
        outcomes = np.full(len(batch), Outcome.OTHER_EXPERIMENT.value)
        experiments = columns.codes(self.reading.fields.experiment)
        details = Details(columns, columns.origins) if columns.origins else None
        if details is not None and details.is_detail.any():
            is_empty = details.is_holder & ~self.looks_like_an_event(columns)
            outcomes[is_empty] = Outcome.NO_EVENTS
            experiments = np.where(is_empty, UNKNOWN, experiments)
        else:
            details = None
        naming = _grouped(experiments, len(self._vocabulary))
        rows = {}
        for selector in self.selectors:
            events = naming[selector.code]
            if selector.takes_unnamed_events and len(naming[BLANK]):
                events = np.flatnonzero((experiments == selector.code) | (experiments == BLANK))
            if (own := _selected(selector, columns, events, details, outcomes)) is not None:
                rows[selector.definition.name] = own
        self._reject_strays(columns, naming[BLANK], outcomes)

        records = batch.records
        if batch.failures:
            failed, reasons = np.array(batch.failures, np.int64).T
            outcomes, records = np.append(outcomes, reasons), np.append(records, failed)
        return Extraction(rows, outcomes, records, columns, details)

    def looks_like_an_event(self, columns: Columns) -> Flags:
        """Flags what has an event name or a measure's value, and so is no empty batch."""
        found: Flags = columns.codes(self.reading.fields.event) != BLANK
        for paths in {m.value for d in self.definitions for m in d.measures if m.value}:
            found |= ~columns.blank(paths)
        return found

    def _reject_strays(self, columns: Columns, unnamed: Ints, outcomes: Ints) -> None:
        """Reject events with a known variant but no experiment, or with no name and no user.

        Other events that name no experiment are just other traffic.
        """
        strays = unnamed[outcomes[unnamed] == Outcome.OTHER_EXPERIMENT]
        if not len(strays):
            return
        fields = self.reading.fields
        for selector in self.selectors:
            if selector.needs_name:
                variants = selector.variants.places(columns.codes(fields.variant)[strays])
                outcomes[strays[variants != NO_VARIANT]] = Outcome.MISSING_EXPERIMENT
        nameless = strays[columns.codes(fields.event)[strays] == BLANK]
        outcomes[nameless[columns.blank(fields.user_paths, nameless)]] = Outcome.MISSING_USER


def _selected(
    selector: Selector, columns: Columns, events: Ints, details: Details | None, outcomes: Ints
) -> BatchRows | None:
    """One experiment's rows, from its own events, its outcomes and the period before it."""
    if details is not None and selector.definition.settings.exposure:
        events = np.union1d(events, _outcomes_in_other_contexts(selector, columns, details))
    shares = [(selector.select, events)]
    if (is_earlier := selector.is_earlier(columns)) is not None:
        earlier = np.flatnonzero(is_earlier & (outcomes != Outcome.NO_EVENTS))
        shares = [
            (selector.select_earlier, earlier),
            (selector.select, events[~is_earlier[events]]),
        ]
    parts = []
    for select, own in shares:
        if len(own):
            sieve = Sieve(columns, own)
            if (rows := select(sieve, details)).size:
                parts.append(rows)
            outcomes[own] = np.maximum(outcomes[own], sieve.outcomes)
    if len(parts) < 2:
        return parts[0] if parts else None
    rows = joined(parts)
    return rows.take(rows.records.argsort(kind="stable"))


def _outcomes_in_other_contexts(selector: Selector, columns: Columns, details: Details) -> Ints:
    """An outcome stays one when only a detail of it seems to name another experiment."""
    found = details.is_detail & columns.from_item(columns.reading.fields.experiment or ())
    for measure in selector.definition.measures:
        found &= ~details.feeds(measure)
    return np.flatnonzero(found & ~selector.is_exposure(columns))


def _grouped(codes: Ints, count: int) -> list[Ints]:
    """For each code, the indices at which it stands."""
    if len(codes) and (code := codes.item(0)) == codes.min() == codes.max():
        return [codes[:0]] * code + [np.arange(len(codes))] + [codes[:0]] * (count - code - 1)
    order = codes.astype(np.min_scalar_type(count)).argsort(kind="stable")  # a radix sort
    ends = np.bincount(codes, minlength=count).cumsum().tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]
