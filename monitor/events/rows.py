"""The events that count in one experiment, as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Hashes, Ints
from monitor.config import Definition

NO_VARIANT = -1
"""An outcome whose variant an exposure has to supply, or an event from before the start."""
NO_ID = 0
UNMEASURED, COUNTED, VALUE_MISSING = 0, 1, 2
"""The marks: not this measure's event; counted; its event, but the value is absent or bad."""
_STORED_NAMES = ("records", "users", "variants", "times", "values", "marks", "segments", "ids")


class _Columns(NamedTuple):
    places: Ints
    """Where each row stands. Each subclass of `Rows` says in what, and has its own name for it."""
    users: Hashes
    variants: Ints
    times: Ints
    """Microseconds, or NO_TIME."""
    values: Floats
    """[row, measure]. Always finite, and 0 unless the mark is COUNTED."""
    marks: NDArray[np.int8]
    """[row, measure]"""
    segments: NDArray[np.uint8]
    """[row, segment]: the place of the row's value among the segment's labels."""
    ids: Hashes
    """[row, `id_columns`]: the id's hash or NO_ID, and then the hash of the event's name."""


class Rows(_Columns):
    """One experiment's events as columns, with a row for each.

    If the last three columns are left out, every value counts and there are no segments or ids.
    """

    __slots__ = ()

    def __new__(
        cls,
        places: Ints,
        users: Hashes,
        variants: Ints,
        times: Ints,
        values: Floats,
        marks: NDArray[np.int8] | None = None,
        segments: NDArray[np.uint8] | None = None,
        ids: Hashes | None = None,
    ) -> Self:
        marks = np.full(values.shape, COUNTED, np.int8) if marks is None else marks
        segments = np.empty((len(users), 0), np.uint8) if segments is None else segments
        ids = np.empty((len(users), 0), np.uint64) if ids is None else ids
        return cls._make((places, users, variants, times, values, marks, segments, ids))

    @property
    def size(self) -> int:
        return len(self.users)

    def take(self, chosen: NDArray[Any] | slice) -> Self:
        if isinstance(chosen, slice):
            return type(self)._make(column[chosen] for column in self)
        # Several times faster than indexing, for two dimensions.
        rows = chosen.nonzero()[0] if chosen.dtype == np.bool_ else chosen
        return type(self)._make(column.take(rows, axis=0) for column in self)

    def placed(self, kind: "type[AnyRows]", places: Ints) -> "AnyRows":
        """The same rows as another subclass, with that one's places."""
        return kind._make((places, *self[1:]))

    def stored_columns(self) -> dict[str, NDArray[Any]]:
        """The columns by their names in the stored format."""
        return dict(zip(_STORED_NAMES, self, strict=True))

    @classmethod
    def from_stored(cls, columns: Mapping[str, NDArray[Any]]) -> Self:
        """The reverse of `stored_columns`. Raises `KeyError` if a column is lacking."""
        return cls._make(columns[name] for name in _STORED_NAMES)


AnyRows = TypeVar("AnyRows", bound=Rows)


class BatchRows(Rows):
    """Rows as they were selected from a batch."""

    __slots__ = ()

    @property
    def records(self) -> Ints:
        """The index of each row's record in the batch."""
        return self.places


def has_ids(definition: Definition) -> bool:
    return definition.settings.per_user and definition.config.events.has_ids


def id_columns(definition: Definition) -> int:
    if not has_ids(definition):
        return 0
    return 1 if definition.has_format_2_rules else 2


def no_rows_of(definition: Definition) -> Rows:
    """No rows, with every column as wide as in the definition's rows."""
    none = np.empty(0, np.int64)
    return Rows(
        places=none,
        users=np.empty(0, np.uint64),
        variants=none,
        times=none,
        values=np.empty((0, len(definition.measures))),
        segments=np.empty((0, len(definition.segments)), np.uint8),
        ids=np.empty((0, id_columns(definition)), np.uint64),
    )


def joined(parts: Sequence[AnyRows]) -> AnyRows:
    """The rows of all parts, in order. An empty part may have columns of any width."""
    parts = [part for part in parts if part.size] or parts[-1:]
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
