"""What became of an event. These names are the `reason` labels."""

from enum import IntEnum, auto

import numpy as np

from monitor.arrays import Ints
from monitor.errors import MonitorError


class Outcome(IntEnum):
    """What became of an event: ignored, used or rejected, and why.

    They are ordered, so that an event's outcome over several experiments is the greatest one.
    """

    # Ignored: not ours.
    OTHER_EXPERIMENT = 0
    TOMBSTONE = auto()
    NO_EVENTS = auto()
    OTHER_EVENT = auto()
    FILTERED = auto()
    OUTSIDE_WINDOW = auto()
    IGNORED_USER = auto()

    USED = auto()

    # Rejected: something is wrong with it.
    TOO_LARGE = auto()
    TOO_DEEP = auto()
    INVALID_JSON = auto()
    INVALID_PAYLOAD = auto()
    UNKNOWN_SCHEMA = auto()
    MALFORMED_ROW = auto()
    NOT_AN_OBJECT = auto()
    MISSING_EXPERIMENT = auto()
    MISSING_EVENT = auto()
    MISSING_TIME = auto()
    INVALID_TIME = auto()
    MISSING_USER = auto()
    INVALID_USER = auto()
    MISSING_VARIANT = auto()
    UNKNOWN_VARIANT = auto()
    MISSING_VALUE = auto()
    INVALID_VALUE = auto()

    @property
    def label(self) -> str:
        return self.name.lower()


class UnusableRecordError(Exception):
    """A record that yields no event."""

    def __init__(self, outcome: Outcome, cause: str | None = None) -> None:
        super().__init__(outcome.label)
        self.cause = cause
        self.outcome = outcome


class RegistryUnavailableError(MonitorError):
    """The schema registry did not answer. The records are fine, and must be tried again."""


class OutcomeCounter:
    """Running totals, in memory that does not depend on what the records hold."""

    def __init__(self) -> None:
        self.read = 0
        self._counts = np.zeros(len(Outcome), np.int64)

    def add(self, records: int, outcomes: Ints) -> None:
        self.read += records
        self._counts += np.bincount(outcomes, minlength=len(Outcome))

    @property
    def used(self) -> int:
        return int(self._counts[Outcome.USED])

    @property
    def rejected(self) -> dict[str, int]:
        return {o.label: int(self._counts[o]) for o in Outcome if o > Outcome.USED}

    @property
    def ignored(self) -> dict[str, int]:
        return {o.label: int(self._counts[o]) for o in Outcome if o < Outcome.USED}
