"""Decoded events as columns of raw values. Files and Kafka share every stage after this one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.events.outcomes import Outcome

Column = Sequence[Any]
"""One value for each event; None where an event has none."""


class Typed(Sequence[Any]):
    """A column that can convert itself in bulk. A method returns None if it cannot."""

    def blanks(self) -> Flags | None:
        return None

    def user_hashes(self) -> tuple[Hashes, Flags] | None:
        """As `values.user_hashes`."""
        return None

    def numbers(self) -> Floats | None:
        """NaN for null. The caller checks the range, and tells epochs' units apart."""
        return None

    def microseconds(self) -> Ints | None:
        """For a column of times: since the epoch, or -1 for null."""
        return None


class Repeating(Typed):
    """A column whose values are places in a shorter list, so that each is converted only once."""

    def __init__(self, values: Column, places: Ints) -> None:
        self._parts = values, places

    @property
    def values(self) -> Column:
        return self._parts[0]

    @property
    def places(self) -> Ints:
        return self._parts[1]

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Any]:
        return map(self.values.__getitem__, self.places.tolist())

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(Repeating(self.values, self.places[at]))
        return self.values[self.places.item(at)]

    def count(self, value: Any) -> int:
        return list(self).count(value)


def distinct(column: Column) -> tuple[Column, Ints | slice]:
    """Values to convert, and the index that spreads the results over the events."""
    return (
        (column.values, column.places) if isinstance(column, Repeating) else (column, slice(None))
    )


@dataclass(frozen=True, slots=True)
class Batch:
    """Some decoded records, as a column of raw values for each field of their events."""

    columns: Mapping[str, Column]
    """By top-level key. A key that no event has may be left out."""
    records: Ints
    """For each event, the index of the record that held it, in order."""
    record_count: int
    failures: Sequence[tuple[int, Outcome]] = ()
    """Records, or parts of records, that gave no event."""
    record_times: Callable[[], Ints] | None = None
    """Each record's Kafka timestamp in milliseconds, or -1. Fetched only when it is needed."""
    causes: Mapping[int, str] = field(default_factory=dict)
    """By record, where more can be said than a failure's outcome."""

    def __len__(self) -> int:
        return len(self.records)
