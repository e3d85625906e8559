"""What `abmonitor check` prints about one sample."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from monitor.config import USERS, Definition
from monitor.events.batch import Batch
from monitor.events.diagnosis.explaining import ExplainingExtractor
from monitor.events.diagnosis.findings import Findings
from monitor.events.extraction import Extraction
from monitor.events.outcomes import Outcome, OutcomeCounter
from monitor.events.rows import Rows

_EXAMPLES_OF_EACH_OUTCOME = 3


class SampleReview:
    """Explains the first events, and after them the first few with each outcome."""

    def __init__(self, extractor: ExplainingExtractor, show: int, findings: Findings) -> None:
        self.counter = OutcomeCounter()
        self._extractor = extractor
        self._show = show
        self._findings = findings
        self._shown: Counter[Outcome] = Counter()
        self._rows: dict[str, list[Rows]] = {d.name: [] for d in extractor.definitions}

    def add(self, batch: Batch, extraction: Extraction, places: Sequence[str]) -> Iterator[str]:
        """Takes the batch's first records, one for each of `places`."""
        self._findings.add(self._extractor, extraction)
        order = extraction.records.argsort(kind="stable")
        order = order[extraction.records[order] < len(places)]
        self.counter.add(len(places), extraction.outcomes[order])
        for name, rows in extraction.rows.items():
            self._rows[name].append(rows.take(rows.records < len(places)))
        for index in order.tolist():
            outcome = Outcome(extraction.outcomes.item(index))
            if self._shown.total() < self._show or self._shown[outcome] < _EXAMPLES_OF_EACH_OUTCOME:
                self._shown[outcome] += 1
                for line in self._extractor.explain(batch, index, outcome):
                    yield f"{places[extraction.records[index]]}: {line}"

    def summary(self) -> Iterator[str]:
        counter = self.counter
        parts = [f"{counter.used:,} used"]
        for fate, counts in (("rejected", counter.rejected), ("ignored", counter.ignored)):
            reasons = ", ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)
            parts.append(f"{sum(counts.values()):,} {fate}" + (f" ({reasons})" if reasons else ""))
        yield f"Records read: {counter.read:,}. Events: {', '.join(parts)}."
        for definition in self._extractor.definitions:
            yield _totals(definition, self._rows[definition.name])


def _totals(definition: Definition, parts: list[Rows]) -> str:
    if not any(rows.size for rows in parts):
        return f"{definition.name}: no event counts in it."
    variants = Counter(variant for rows in parts for variant in rows.variants.tolist())
    sums = np.sum([rows.values.sum(axis=0) for rows in parts], axis=0)
    events = ", ".join(f"{name} {variants[at]:,}" for at, name in enumerate(definition.variants))
    measures = ", ".join(
        f"{name} {sums[at]:,.12g}" for name, at in definition.columns.items() if name != USERS
    )
    is_capped = any(measure.cap is not None for measure in definition.measures)
    later = ["attribution"] * bool(definition.settings.exposure) + ["caps"] * is_capped
    counted = "exposures" if definition.settings.exposure else "events"
    summed = f"sums before {' and '.join(later)}" if later else "sums"
    return f"{definition.name}: {counted} by variant {events}; {summed}: {measures or 'none'}."
