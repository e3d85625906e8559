"""The loop that reads a source for `analyze`, `calibrate` and `check`, and its skipped rows."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from math import inf
from typing import Any, Self

import numpy as np

from monitor.errors import InputError
from monitor.events.columns import Columns
from monitor.events.extraction import Extraction, Extractor
from monitor.events.outcomes import Outcome
from monitor.events.rows import COUNTED
from monitor.events.values import is_blank, numbers
from monitor.files.batches import LocatedBatch
from monitor.files.needs import NO_EXPERIMENT_REMEDY, Needs
from monitor.files.sources import DataSource
from monitor.text import excerpt

_SHOWN_POSITIONS = 3
_PARTLY_COUNTED = (Outcome.INVALID_VALUE, Outcome.MISSING_VALUE)
_REMEDIES = {
    Outcome.INVALID_JSON: "each line must be one JSON value, in UTF-8 or the given --encoding",
    Outcome.MALFORMED_ROW: "a row needs as many cells as the header, and its quotes closed",
    Outcome.MISSING_EXPERIMENT: NO_EXPERIMENT_REMEDY,
    Outcome.INVALID_TIME: "write times as in 2026-03-01T09:00:00Z, or as epoch numbers",
    Outcome.MISSING_VALUE: "to count an empty value as 0, give the measure default: 0",
}

_BACKLOG = 2


def read_source(
    source: DataSource,
    extractor: Extractor,
    on_batch: Callable[[LocatedBatch, Extraction], None],
    *,
    max_records: float = inf,
) -> "SkippedRows":
    """Call `on_batch` with each batch and its extracted rows. Returns the rows that were skipped.

    `on_batch` runs in a second thread, in order, while the next batch is read. Reading stays in
    the caller's thread, and with it the caller's own iterators and callbacks. It stops after the
    batch that goes beyond `max_records`. Raises `InputError` if the source cannot be read.
    """
    skipped, records = SkippedRows(source.name, extractor), 0

    def extract(batch: LocatedBatch) -> None:
        extraction = extractor.extract(batch)
        on_batch(batch, extraction)
        skipped.add(batch, extraction)

    with Stage() as extracting:
        for batch in source.read(extractor):
            extracting.submit(extract, batch)
            if (records := records + batch.record_count) > max_records:
                break
    return skipped


class Stage:
    """Runs calls in order in a thread of its own, while the caller prepares the next ones.

    Arrow, numpy and the C modules release the interpreter's lock, so stages use several cores. A
    call's exception is raised by a later `submit`, or on leaving the `with` block.

    >>> done = []
    >>> with Stage() as stage:
    ...     for number in range(5):
    ...         stage.submit(done.append, number)
    >>> done
    [0, 1, 2, 3, 4]
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._pending: deque[Future[object]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        # What was read before an error is still handled. Only an interrupt does not wait for it.
        is_interrupt = failure is not None and not issubclass(failure, Exception)
        self._thread.shutdown(cancel_futures=is_interrupt)
        while self._pending and failure is None:
            self._pending.popleft().result()

    def submit(self, call: Callable[..., object], *arguments: Any) -> None:
        if len(self._pending) >= _BACKLOG:
            self._pending.popleft().result()
        self._pending.append(self._thread.submit(call, *arguments))


@dataclass(slots=True)
class _Skipped:
    """The rows that were skipped for one reason: how many, an example, and where the first are."""

    example: object = None
    blank_paths: Sequence[str] = ()
    count: int = 0
    positions: list[int] = field(default_factory=list)


class SkippedRows:
    """Counts the rows of one source that were rejected or ignored, and words a summary of them."""

    def __init__(self, source: str, extractor: Extractor) -> None:
        self._source = source
        self._unit = "row"
        self._used = 0
        self._has_counted = False
        self._kinds: dict[Outcome, _Skipped] = {}
        needs, fields = Needs(extractor), extractor.reading.fields
        self._fields: dict[Outcome, Iterable[str] | None] = {
            Outcome.OTHER_EXPERIMENT: fields.experiment,
            Outcome.OTHER_EVENT: fields.event,
            Outcome.MISSING_EVENT: fields.event,
            Outcome.MISSING_TIME: fields.time,
            Outcome.INVALID_TIME: fields.time,
            Outcome.MISSING_USER: fields.user_paths,
            Outcome.INVALID_USER: fields.user_paths,
            Outcome.MISSING_VARIANT: sorted(needs.variants),
            Outcome.UNKNOWN_VARIANT: sorted(needs.variants),
            Outcome.MISSING_VALUE: sorted(needs.values),
            Outcome.INVALID_VALUE: sorted(needs.values),
        }

    def add(self, batch: LocatedBatch, extraction: Extraction) -> None:
        self._unit = batch.unit
        counts = np.bincount(extraction.outcomes, minlength=len(Outcome))
        self._used += int(counts[Outcome.USED])
        self._has_counted = self._has_counted or bool(
            self._used or any(COUNTED in rows.marks for rows in extraction.rows.values())
        )
        for outcome in Outcome:
            if outcome is Outcome.USED or not counts[outcome]:
                continue
            events = np.flatnonzero(extraction.outcomes == outcome)
            if outcome not in self._kinds:
                self._kinds[outcome] = self._first(extraction.columns, int(events[0]), outcome)
            kind = self._kinds[outcome]
            kind.count += len(events)
            if (room := _SHOWN_POSITIONS + 1 - len(kind.positions)) > 0:
                records = np.unique(extraction.records[events])[:room]
                kind.positions += (batch.positions[record] for record in records.tolist())

    def summary(self) -> str | None:
        """Which rows were skipped and why, or None. Raises `InputError` if no row counted."""
        kinds = sorted(self._kinds, reverse=True)
        if not self._has_counted:
            problem = "no usable row" if kinds else "it has no rows"
            raise InputError(f"{self._source}: {problem}{self._reasons(kinds)}")
        total = self._used + self._count(kinds)
        lines = []
        if skipped := [outcome for outcome in kinds if outcome not in _PARTLY_COUNTED]:
            lines.append(
                f"skipped {self._count(skipped):,} of {total:,} rows{self._reasons(skipped)}"
            )
        if partly := [outcome for outcome in kinds if outcome in _PARTLY_COUNTED]:
            lines.append(
                f"{self._count(partly):,} of {total:,} rows lack a value, and count only in the "
                f"measures that do not need it{self._reasons(partly)}"
            )
        return "\n".join(f"{self._source}: {line}" for line in lines) or None

    def _count(self, outcomes: Iterable[Outcome]) -> int:
        return sum(self._kinds[outcome].count for outcome in outcomes)

    def _reasons(self, outcomes: Iterable[Outcome]) -> str:
        return "".join(f"\n  {self._reason(outcome)}" for outcome in outcomes)

    def _first(self, columns: Columns, event: int, outcome: Outcome) -> _Skipped:
        if event >= columns.size:
            return _Skipped()
        values = {path: columns.raw((path,))[event] for path in self._fields.get(outcome) or ()}
        if outcome.label.startswith("missing"):
            return _Skipped(blank_paths=[path for path in values if is_blank(values[path])])
        examples = [value for value in values.values() if not is_blank(value)]
        if outcome is Outcome.INVALID_VALUE:
            examples = [value for value in examples if np.isnan(numbers([value])[0])]
        return _Skipped(next(iter(examples), None))

    def _reason(self, outcome: Outcome) -> str:
        kind = self._kinds[outcome]
        fate = "rejected" if outcome > Outcome.USED else "ignored"
        unit = self._unit + "s" * (len(kind.positions) > 1)
        places = ", ".join(map(str, kind.positions[:_SHOWN_POSITIONS]))
        more = ", ..." * (len(kind.positions) > _SHOWN_POSITIONS)
        text = f"{kind.count:,} {fate} as {outcome.label} ({unit} {places}{more})"
        if kind.example is not None:
            text += f", such as {excerpt(kind.example)}"
        elif kind.blank_paths:
            text += f": nothing in {' or '.join(map(excerpt, kind.blank_paths))}"
        return text + self._remedy(outcome)

    def _remedy(self, outcome: Outcome) -> str:
        return f"; {_REMEDIES[outcome]}" if outcome in _REMEDIES else ""
