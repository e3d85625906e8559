"""Conversion windows: which events count, by their time since the user's first exposure."""

from collections.abc import Callable

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.config.times import microseconds
from monitor.counting.ledger.table import Records, Table
from monitor.counting.sums import NEVER

_BLOCK = 1 << 17  # rows at a time, to keep temporaries small


class Windows:
    """An event counts for a measure if `after` <= its age < `within`, in microseconds."""

    def __init__(self, definition: Definition) -> None:
        measures = definition.measures
        self.columns = [column for column, measure in enumerate(measures) if measure.has_window]
        self._after = np.array([round((m.after or 0) * 1e6) for m in measures], np.int64)
        self._within = np.array(
            [round(m.within * 1e6) if m.within else NEVER for m in measures], np.int64
        )
        self._edges = sorted({*self._after.tolist(), *self._within.tolist()} - {0, NEVER})

    def hold(self, ages: Ints) -> Floats:
        """[measure, row]: 1 inside the window, else 0."""
        holds = np.ones((len(self._after), len(ages)))
        for column in self.columns:
            holds[column] = (self._after[column] <= ages) & (ages < self._within[column])
        return holds

    def could_change(self, ages: Ints, greatest_ages: Ints) -> Flags:
        """Whether an earlier exposure, which adds to an event's age, could take it past an edge."""
        crosses = np.zeros(len(ages), np.bool_)
        for edge in self._edges:
            crosses |= (ages < edge) & (edge <= greatest_ages)
        return crosses


class OpenWindows:
    """How many users' windows are still open at some event time, [variant, measure]."""

    def __init__(self, definition: Definition) -> None:
        self.counts = np.zeros((len(definition.variants), len(definition.measures)), np.int64)
        self._lengths = {
            # One with no end counts as open until it has begun.
            column: round((measure.within or measure.after or 0) * 1e6)
            for column, measure in enumerate(definition.measures)
            if measure.has_window
        }
        self._end = microseconds(end) if (end := definition.settings.end) else NEVER
        self._now = NEVER

    def add(self, first_times: Ints, variants: Ints, sign: int) -> None:
        """A negative variant counts nowhere."""
        self._add(first_times, variants, sign, self._now)

    def _add(self, first_times: Ints, variants: Ints, sign: int, now: int) -> None:
        for column, length in self._lengths.items():
            places = (variants + 1) * ((first_times > now - length) & (variants >= 0))
            self.counts[:, column] += sign * np.bincount(places, None, len(self.counts) + 1)[1:]

    def move_to(self, now: int, table: Table, variants_of: Callable[[Records], Ints]) -> None:
        """Count again the users whose windows close between the last time and `now`."""
        then, now = self._now, min(now, self._end)
        for start in range(0, table.size if now != then else 0, _BLOCK):
            first_times = table["first_times"][start : start + _BLOCK].copy()
            closes = np.zeros(len(first_times), np.bool_)
            for length in self._lengths.values():
                closes |= (first_times > then - length) != (first_times > now - length)
            variants = variants_of(users := table.records(start + np.flatnonzero(closes)))
            self._add(users["first_times"], variants, -1, then)
            self._add(users["first_times"], variants, 1, now)
        self._now = now
