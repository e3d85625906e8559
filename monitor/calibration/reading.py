"""Reading data for blank tests, whatever variants it names."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from monitor.config import Definition
from monitor.events.batch import Batch
from monitor.events.extraction import Extraction, Extractor
from monitor.events.outcomes import OutcomeCounter
from monitor.events.rows import Rows, joined, no_rows_of
from monitor.files import DataSource, read_source
from monitor.report import RecordCounts

_STAND_IN = "abmonitor_blank_variant"


class _BlindExtractor(Extractor):
    """Reads as the service does, but with everyone in one variant.

    As with any `variant_field`, an event that names no experiment belongs to this one.
    """

    def __init__(self, definition: Definition, topic: str | None) -> None:
        settings = definition.settings.model_copy(update={"variant_field": (_STAND_IN,)})
        reading = definition.config.events.for_topic(topic)
        super().__init__([replace(definition, settings=settings)], reading)
        self._variant = settings.control

    def paths(self) -> list[str]:
        return [path for path in super().paths() if path != _STAND_IN]

    def extract(self, batch: Batch) -> Extraction:
        columns = {**batch.columns, _STAND_IN: [self._variant] * len(batch)}
        return super().extract(replace(batch, columns=columns))


def read_rows(
    definition: Definition,
    sources: Iterable[DataSource],
    on_skipped: Callable[[str], None] | None = None,
) -> tuple[Rows, RecordCounts]:
    counter = OutcomeCounter()
    parts = [no_rows_of(definition)]

    def keep(batch: Batch, extraction: Extraction) -> None:
        counter.add(batch.record_count, extraction.outcomes)
        parts.extend(extraction.rows.values())

    for source in sources:
        skipped = read_source(source, _BlindExtractor(definition, source.topic), keep)
        if (summary := skipped.summary()) and on_skipped:
            on_skipped(summary)
    records = RecordCounts(counter.read, counter.rejected, counter.ignored)
    return joined(parts), records
