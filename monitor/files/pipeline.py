"""The loop that reads a source and extracts its rows, for `analyze`, `calibrate` and `check`."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from math import inf
from typing import Any, Self

from monitor.events.extraction import Extraction, Extractor
from monitor.files.located import LocatedBatch
from monitor.files.skipped import SkippedRows
from monitor.files.sources import DataSource

_BACKLOG = 2


def read_source(
    source: DataSource,
    extractor: Extractor,
    on_batch: Callable[[LocatedBatch, Extraction], None],
    *,
    max_records: float = inf,
) -> SkippedRows:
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
