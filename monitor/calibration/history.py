"""Reading an experiment's events without their variants, to be replayed in blank tests."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config import Definition
from monitor.counting.ledger import Ledger
from monitor.counting.sums.axes import phases_of
from monitor.events.batch import Batch
from monitor.events.extraction import Extraction, Extractor
from monitor.events.outcomes import OutcomeCounter
from monitor.events.rows import COUNTED, NO_VARIANT, Rows, joined, no_rows_of
from monitor.events.values import NO_TIME
from monitor.files import DataSource, read_source
from monitor.report import RecordCounts

_BLANK_VARIANT_PATH = "abmonitor_blank_variant"


class Step(NamedTuple):
    """The change in users' totals between two looks at the results."""

    users: Ints
    """Indices into the history's `hashes`, each at most once in a phase."""
    phases: Ints
    values: Floats
    """[user, measure], and a last column that is 1 for a user who is new to the phase."""


@dataclass(frozen=True, slots=True)
class History:
    """The events that count, in the order in which they happened."""

    hashes: Hashes
    """One for each user."""
    users: Ints
    """For each event, an index into `hashes`."""
    values: Floats
    """[event, measure]"""
    caps: Floats
    phases: Ints
    """For each event, the phase that it counts in."""
    counted: Flags
    """[event, measure]: where the event has a value of the measure, be it zero."""
    segments: NDArray[np.uint8]
    """[event, segment]"""

    def steps(self, looks: int) -> Iterator[Step]:
        """The events in `looks` equal parts. The steps add up to each user's capped totals."""
        phase_count = int(self.phases.max(initial=0)) + 1
        stays = self.users * phase_count + self.phases
        totals = np.zeros((len(self.hashes) * phase_count, len(self.caps)))
        is_new = np.ones(len(totals), np.bool_)
        for start, end in pairwise(np.arange(looks + 1) * len(stays) // looks):
            seen, places = np.unique(stays[start:end], return_inverse=True)
            before = np.minimum(totals[seen], self.caps)
            for total, column in zip(totals.T, self.values[start:end].T, strict=True):
                total[seen] += np.bincount(places, column)
            change = np.minimum(totals[seen], self.caps) - before
            yield Step(*np.divmod(seen, phase_count), np.column_stack([change, is_new[seen]]))
            is_new[seen] = False

    def totals(self) -> Step:
        """Each user's capped totals in each phase."""
        return next(self.steps(1))


def read_rows(
    definition: Definition,
    sources: Iterable[DataSource],
    on_skipped: Callable[[str], None] | None = None,
) -> tuple[Rows, RecordCounts]:
    """The experiment's rows from all sources, all in the control, and the counts of records."""
    counter = OutcomeCounter()
    parts = [no_rows_of(definition)]

    def keep(batch: Batch, extraction: Extraction) -> None:
        counter.add(batch.record_count, extraction.outcomes)
        parts.extend(extraction.rows.values())

    for source in sources:
        skipped = read_source(source, _OneVariantExtractor(definition, source.topic), keep)
        if (summary := skipped.summary()) and on_skipped:
            on_skipped(summary)
    records = RecordCounts(counter.read, counter.rejected, counter.ignored)
    return joined(parts), records


def history_of(definition: Definition, rows: Rows) -> History:
    """The rows that count, ordered by event time if every one has a time, and otherwise as read."""
    if (rows.times != NO_TIME).all():
        rows = rows.take(np.lexsort((rows.variants == NO_VARIANT, rows.times)))
    if definition.settings.per_user:
        rows, phases = _as_a_ledger_counts(definition, rows)
    else:
        phases = phases_of(definition, rows.times)
    hashes, users = np.unique(rows.users, return_inverse=True)
    caps = np.array([measure.cap or np.inf for measure in definition.measures])
    caps = np.resize(caps, rows.values.shape[1])
    return History(hashes, users, rows.values, caps, phases, rows.marks == COUNTED, rows.segments)


def _as_a_ledger_counts(definition: Definition, rows: Rows) -> tuple[Rows, Ints]:
    """The rows that a ledger counts if all users are in one variant, and each row's phase.

    With `cuped` the values get further columns, in which each user's first row carries their
    totals from before the start.
    """
    in_one_variant = rows._replace(variants=np.where(rows.variants == NO_VARIANT, NO_VARIANT, 0))
    rows, phases, before_start = Ledger.counted_events(definition, in_one_variant)
    if definition.settings.cuped:
        firsts, once = np.unique(rows.users, return_index=True)[1], np.zeros_like(before_start)
        once[firsts] = before_start[firsts]
        rows = rows._replace(values=np.hstack([rows.values, once]))
    return rows, phases


class _OneVariantExtractor(Extractor):
    """Reads as the service does, but puts everyone in the control.

    As with any `variant_field`, an event that names no experiment belongs to this one.
    """

    def __init__(self, definition: Definition, topic: str | None) -> None:
        settings = definition.settings.model_copy(update={"variant_field": (_BLANK_VARIANT_PATH,)})
        reading = definition.config.events.for_topic(topic)
        super().__init__([replace(definition, settings=settings)], reading)
        self._variant = settings.control

    def paths(self) -> list[str]:
        return [path for path in super().paths() if path != _BLANK_VARIANT_PATH]

    def extract(self, batch: Batch) -> Extraction:
        columns = {**batch.columns, _BLANK_VARIANT_PATH: [self._variant] * len(batch)}
        return super().extract(replace(batch, columns=columns))
