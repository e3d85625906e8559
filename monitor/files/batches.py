"""A batch of records from a file, with each record's line and, if needed, a made-up user id."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from monitor.arrays import Flags, Hashes
from monitor.config.paths import ROW
from monitor.events.batch import Batch, Typed
from monitor.events.extraction import Extractor

_SPREAD = np.uint64(0xD1342543DE82EF95)  # odd, so that no two rows share a hash


@dataclass(frozen=True, slots=True, kw_only=True)
class LocatedBatch(Batch):
    """A batch that knows where in its source each record stood."""

    unit: str
    """What `positions` counts: line, row or item."""
    positions: Sequence[int]
    """For each record, counted from 1."""

    @classmethod
    def of(cls, batch: Batch, unit: str, positions: Sequence[int]) -> Self:
        parts = {field.name: getattr(batch, field.name) for field in fields(Batch)}
        return cls(**parts, unit=unit, positions=positions)


class RowIds:
    """Makes every event its own user, for `user: null`. The ids run on over a run's sources."""

    def __init__(self) -> None:
        self._next = 1

    def added_to(
        self, batches: Iterable[LocatedBatch], extractor: Extractor
    ) -> Iterator[LocatedBatch]:
        """The batches with a column of ids, or as they are if the config names a user field."""
        for batch in batches:
            if extractor.reading.fields.user is None:
                ids = _Numbered(range(self._next, self._next + len(batch)))
                self._next += len(batch)
                batch = replace(batch, columns={**batch.columns, ROW: ids})
            yield batch


class _Numbered(Typed):
    """A column of consecutive row numbers, used as user ids."""

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(_Numbered(self._numbers[at]))
        return f"row {self._numbers[at]}"

    def blanks(self) -> Flags:
        return np.zeros(len(self), np.bool_)

    def user_hashes(self) -> tuple[Hashes, Flags]:
        numbers = np.arange(self._numbers.start, self._numbers.stop, dtype=np.uint64)
        return numbers * _SPREAD, ~self.blanks()
