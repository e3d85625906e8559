"""From a batch to every experiment's rows, with an outcome for every event."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition, TopicEvents
from monitor.config.events import Where
from monitor.events.batch import Batch
from monitor.events.columns import Columns
from monitor.events.outcomes import Outcome
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.selection import Selector
from monitor.events.values import BLANK, Vocabulary


@dataclass(frozen=True, slots=True)
class Extraction:
    rows: dict[str, Rows]
    """By experiment; one with no rows is left out."""
    outcomes: Ints
    """For each event, then for each of the batch's failures."""
    records: Ints
    """The record behind each outcome."""

    def rejections(self) -> Iterator[tuple[int, Outcome]]:
        """Each rejected record once, in order, with its first reason."""
        rejected = np.flatnonzero(self.outcomes > Outcome.USED)
        records, firsts = np.unique(self.records[rejected], return_index=True)
        reasons = map(Outcome, self.outcomes[rejected[firsts]].tolist())
        return zip(records.tolist(), reasons, strict=True)


class Extractor:
    """Reads one topic, or files, for several experiments. None of them affects another."""

    def __init__(self, definitions: Sequence[Definition], reading: TopicEvents) -> None:
        self.reading = reading
        self.definitions = definitions
        self._vocabulary = Vocabulary()
        self._selectors = [Selector(d, reading.fields, self._vocabulary) for d in definitions]
        for definition in definitions:
            for measure in definition.measures:
                for name in measure.event or ():
                    self._vocabulary.add(name)
        for where in self._filters():
            for condition in where.values():
                for label in (*(condition.one_of or ()), *(condition.none_of or ())):
                    self._vocabulary.add(label)

    def paths(self) -> list[str]:
        """Every field path that may be read."""
        fields = self.reading.fields
        groups = [fields.user, fields.experiment, fields.event, fields.time]
        groups += [selector.variant_paths for selector in self._selectors]
        groups += [measure.value for d in self.definitions for measure in d.measures]
        groups += [tuple(where) for where in self._filters()]
        return list(dict.fromkeys(path for group in groups for path in group or ()))

    def columns(self, batch: Batch) -> Columns:
        return Columns(batch, self.reading, self._vocabulary)

    def extract(self, batch: Batch) -> Extraction:
        columns = self.columns(batch)
        outcomes = np.full(len(batch), Outcome.OTHER_EXPERIMENT.value)
        experiments = columns.codes(self.reading.fields.experiment)
        naming = _grouped(experiments, len(self._vocabulary))
        rows = {}
        for selector in self._selectors:
            events = naming[selector.code]
            if selector.takes_unnamed_events and len(naming[BLANK]):
                events = np.flatnonzero((experiments == selector.code) | (experiments == BLANK))
            if len(events):
                selected, own = selector.select(columns, events, batch.records)
                outcomes[events] = np.maximum(outcomes[events], own)
                if selected.size:
                    rows[selector.definition.name] = selected
        self._reject_strays(columns, naming[BLANK], outcomes)

        if not batch.failures:
            return Extraction(rows, outcomes, batch.records)
        failed, reasons = np.array(batch.failures, np.int64).T
        return Extraction(rows, np.append(outcomes, reasons), np.append(batch.records, failed))

    def _reject_strays(self, columns: Columns, unnamed: Ints, outcomes: Ints) -> None:
        """Most events that name no experiment are just other traffic. Two kinds are errors."""
        strays = unnamed[outcomes[unnamed] == Outcome.OTHER_EXPERIMENT]
        if not len(strays):
            return
        fields = self.reading.fields
        for selector in self._selectors:
            if selector.needs_name:
                has_variant = selector.variants(columns.codes(fields.variant)[strays]) != NO_VARIANT
                outcomes[strays[has_variant]] = Outcome.MISSING_EXPERIMENT
        nameless = strays[columns.codes(fields.event)[strays] == BLANK]
        outcomes[nameless[columns.blank(fields.user, nameless)]] = Outcome.MISSING_USER

    def _filters(self) -> Iterator[Where]:
        for definition in self.definitions:
            yield definition.settings.where
            yield from (measure.where for measure in definition.measures)


def _grouped(codes: Ints, count: int) -> list[Ints]:
    """For each code, the indices at which it stands."""
    order = codes.astype(np.min_scalar_type(count)).argsort(kind="stable")  # a radix sort
    ends = np.bincount(codes, minlength=count).cumsum().tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]
