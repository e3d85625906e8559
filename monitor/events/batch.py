"""Decoded events as columns of raw values. Files and Kafka share every stage after this one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from monitor.arrays import Ints
from monitor.events.outcomes import Outcome

Column = Sequence[Any]
"""One value for each event; None where an event has none."""


@dataclass(frozen=True, slots=True)
class Batch:
    columns: Mapping[str, Column]
    """By top-level key. A key that no event has may be left out."""
    records: Ints
    """For each event, the index of the record that held it, in order."""
    record_count: int
    failures: Sequence[tuple[int, Outcome]] = ()
    """Records, or parts of records, that gave no event."""
    record_times: Callable[[], Ints] | None = None
    """Each record's Kafka timestamp in milliseconds, or -1. Fetched only when it is needed."""

    def __len__(self) -> int:
        return len(self.records)
