"""What a check on events takes and gives: a sample of one batch, and findings."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition, Measure
from monitor.events.batch import distinct
from monitor.events.columns import Paths
from monitor.events.extraction import Extraction, Extractor
from monitor.events.outcomes import Outcome
from monitor.events.rows import Rows
from monitor.events.values import is_blank, scalar_text
from monitor.report import EventCode, Notice, Severity
from monitor.text import printable

_MAX_LABELS = 2_000
_COUNTING = (Outcome.USED, Outcome.MISSING_VALUE, Outcome.INVALID_VALUE)


@dataclass(frozen=True, slots=True)
class Finding:
    """Something that looks wrong with the events, and the experiments that it bears on."""

    code: EventCode
    subject: Hashable
    """With the code, it identifies the finding while the figures in its text grow."""
    experiments: Collection[str] | None
    """None for all."""
    text: str
    remedy: str
    heading: str = ""
    """Goes before the text where that is printed apart from any experiment's results."""

    @property
    def notice(self) -> Notice:
        text, remedy = printable(self.text), printable(self.remedy)
        return Notice(self.code, Severity.WARNING, text, remedy, subject=self.subject)


class Sample:
    """One batch of events, for the checks to look at.

    They may read its arrays whole, but single values, which is slow, only of the first `run`.
    """

    def __init__(self, extractor: Extractor, extraction: Extraction, run: int) -> None:
        self.extractor = extractor
        self.extraction = extraction
        self.columns = extraction.columns
        self.fields = extractor.reading.fields
        self.run = run
        self._labels: dict[Paths, list[str]] = {}

    def rows(self) -> Iterator[tuple[Definition, Rows]]:
        for definition in self.extractor.definitions:
            if definition.name in self.extraction.rows:
                yield definition, self.extraction.rows[definition.name]

    @property
    def experiments(self) -> Collection[str]:
        """Those that have events in the batch."""
        return self.extraction.rows.keys()

    @cached_property
    def counted(self) -> Ints:
        """The indexes of those of the first `run` events that count in some experiment."""
        return np.flatnonzero(np.isin(self.extraction.outcomes[: self.run], _COUNTING))

    @cached_property
    def _read_paths(self) -> set[str]:
        return set(self.extractor.paths())

    def texts(self, paths: Paths) -> list[str | None]:
        """A field's text in each of the `counted` events; an empty list if no event has it."""
        if not len(self.counted) or not self._read_paths.issuperset(paths):
            return []
        values = list(self.columns.raw(paths)[: self.run])
        if values.count(None) == len(values):
            return []
        return [_text(values[event]) for event in self.counted.tolist()]

    def labels(self, paths: Paths) -> list[str]:
        """The field's distinct values: in the whole batch where that is cheap, else in the run."""
        if paths not in self._labels:
            values, places = distinct(self.columns.raw(paths))
            if isinstance(places, slice) or len(values) > _MAX_LABELS:
                values = values[: self.run]
            texts = filter(None, dict.fromkeys(map(_text, values)))
            self._labels[paths] = list(islice(texts, _MAX_LABELS))
        return self._labels[paths]


def _text(value: Any) -> str | None:
    return None if is_blank(value) else scalar_text(value)


def edition_of(definition: Definition) -> Hashable:
    """Tells apart the definitions of one experiment, whose rows differ in their columns."""
    return definition.name, definition.metrics, definition.segments


def name_of(measure: Measure, definition: Definition) -> str:
    place = definition.measures.index(measure)
    return next(name for name, column in definition.columns.items() if column == place)
