"""Recognising events that a producer sent again."""

import numpy as np

from monitor.arrays import Flags, Ints, run_starts
from monitor.counting.ledger.table import NO_ROW, Table, combined
from monitor.events.rows import Rows

_SPARE_PART = 0.05  # of the capacity
_RETRY_MICROSECONDS = 3_600_000_000


class RecentIds:
    """The ids of recent events, by which a repeat is known.

    They are kept by user and event name, in two generations, of which the older is forgotten whole.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.generation = 0
        self._older, self._newer = _generation(), _generation()

    @property
    def tables(self) -> dict[str, Table]:
        return {
            f"{self.name}/{self.generation}": self._older,
            f"{self.name}/{self.generation + 1}": self._newer,
        }

    def unseen(self, rows: Rows, now: float, *, has_nameless: bool = False) -> Rows:
        """The `seeded` rows that repeat no earlier one. They are remembered from here on.

        `has_nameless` says that some ids were remembered by format 2, without their event's name.
        """
        if not rows.ids.shape[1] or not len(with_id := np.flatnonzero(rows.ids[:, 0])):
            return rows
        keys = combined(rows.users[with_id], *rows.ids[with_id].T)
        order = keys.argsort()
        starts = run_starts(keys[order])
        firsts = np.minimum.reduceat(order, starts)
        for table in (self._newer, self._older):
            firsts = firsts[table.find(keys[firsts]) == NO_ROW]
        if has_nameless:
            firsts = firsts[~self._repeat_nameless(rows.take(with_id[firsts]))]
        times = rows.times[with_id[firsts]]
        # A time that is missing or in the future says nothing of when a retry might come.
        times = np.where(times < 0, int(now * 1e6), np.minimum(times, int(now * 1e6)))
        self._newer.append({"keys": keys[firsts], "times": times})
        if len(firsts) == len(with_id):
            return rows
        stays = rows.ids[:, 0] == 0
        stays[with_id[firsts]] = True
        return rows.take(stays)

    def forget(self, horizon: int, capacity: int) -> int:
        """Forget ids older than `horizon`. Returns how many newer ones had to go to make room."""
        times: Ints = self._older["times"]
        # While they take little room they stay, which also catches a retry that is very late.
        is_due = self._newer.size >= _SPARE_PART * capacity and times.max(initial=-1) < horizon
        if not is_due and 2 * self._newer.size < capacity:
            return 0
        self._older, self._newer = self._newer, _generation()
        self.generation += 1
        return int(np.count_nonzero(times >= horizon))

    def inherit(self, earlier: "RecentIds", before: int) -> None:
        """Copy the ids of the events before a time. A recount reads the later ones again."""
        for table, source in zip(self.tables.values(), earlier.tables.values(), strict=True):
            table.append(source.read(np.flatnonzero(source["times"] < before)))

    def _repeat_nameless(self, rows: Rows) -> Flags:
        """With no name to tell by, a retry is told from a refund by being close in time."""
        keys, repeats = combined(rows.users, rows.ids[:, 0]), np.zeros(rows.size, np.bool_)
        for table in (self._newer, self._older):
            at = np.flatnonzero((found := table.find(keys)) != NO_ROW)
            repeats[at] |= np.abs(table["times"][found[at]] - rows.times[at]) < _RETRY_MICROSECONDS
        return repeats


def _generation() -> Table:
    return Table({"times": np.zeros((), np.int64)})
