"""Counting events that look like resends, although no id gave them away.

Such an event has the user, the exact time, the measures and the values of another. It still counts,
since two clicks in one second look the same. The check `events_resent` compares the arms in them.
"""

from dataclasses import replace

import numpy as np

from monitor.arrays import Flags, Hashes, Ints
from monitor.config import Definition
from monitor.counting.ledger.table import NO_ROW, Table, combined
from monitor.counting.ledger.users import Users
from monitor.counting.sums import Tally
from monitor.counting.sums.axes import phases_of
from monitor.events.rows import UNMEASURED, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE

MOST_KEYS = 1 << 15
"""For one experiment, over all of its parts."""
_MOST_HALVINGS = 20
_QUARTER_HOUR = 900 * 10**6  # a date with no time falls on one, in any time zone


class Resends:
    """Remembers the recent events of a sample of users, which is halved whenever it is too large.

    The events are not stored: a restart forgets those of every arm alike.
    """

    def __init__(self, definition: Definition, parts: int) -> None:
        self.horizon = 0
        """Events from before this time may be forgotten, to make room."""
        self._definition, self._capacity = definition, -(-MOST_KEYS // parts)
        self.clear()

    def clear(self) -> None:
        self._seen = Table({"seeds": np.zeros((), np.uint64), "times": np.zeros((), np.int64)})
        self._one_in = 1

    def counted(self, tally: Tally, rows: Rows, users: Users, sign: int) -> Tally:
        """The tally with these `seeded` rows in its `resends`, or with a `sign` of -1 out of it."""
        assert tally.resends is not None
        rows = self._watched(rows)
        if not (rows.size and users.table.size):
            return tally
        owners = users.table.records(found := users.table.find(rows.users))
        variants = owners["variants"].astype(np.int64)
        is_in_arm = (found != NO_ROW) & (rows.times >= owners["first_times"])
        is_in_arm &= (variants >= 0) & (variants < len(self._definition.variants))
        cells = phases_of(self._definition, owners["first_times"]) * len(self._definition.variants)
        rows, cells = rows.take(is_in_arm), (cells + variants)[is_in_arm]

        takes = np.ascontiguousarray((rows.marks != UNMEASURED).T)
        contents = np.where(takes, rows.values.T, np.inf)
        repeats = np.flatnonzero(self._are_known(combined(rows.users, rows.times, *contents), rows))
        change = np.zeros_like(tally.resends)
        by_cell = change.reshape(-1, *change.shape[2:])
        for measure, is_taken in enumerate(takes):
            events, own = np.flatnonzero(is_taken), repeats[is_taken[repeats]]
            by_cell[:, measure, 0] = self._one_in * np.bincount(cells[events], None, len(by_cell))
            if len(own):
                by_cell[:, measure, 1] = self._one_in * np.bincount(cells[own], None, len(by_cell))
                keys = combined(rows.users[own], np.full(len(own), measure))
                firsts = own[~self._are_known(keys, rows.take(own))]
                by_cell[:, measure, 2] = np.bincount(cells[firsts], None, len(by_cell))
        return replace(tally, resends=np.maximum(tally.resends + sign * change, 0))

    def _watched(self, rows: Rows) -> Rows:
        """The sampled users' measured events that have a time of day, once there is room."""
        rows = rows.take(self._are_sampled(rows.users))
        is_timed = (rows.times > 0) & (rows.times < AFTER_EVERY_EXPOSURE)
        rows = rows.take(is_timed & (rows.times % _QUARTER_HOUR != 0) & rows.marks.any(axis=1))
        if self._seen.size + rows.size <= self._capacity:
            return rows
        seen, stays = self._seen, self._seen["times"] >= self.horizon
        # Room for a while, so that this is rare.
        while np.count_nonzero(stays) + rows.size > 0.75 * self._capacity:
            if self._one_in == 1 << _MOST_HALVINGS:  # one user floods it
                stays[:], rows = False, rows.take(slice(self._capacity // 2))
                break
            self._one_in *= 2
            stays &= self._are_sampled(seen["seeds"])
            rows = rows.take(self._are_sampled(rows.users))
        kept = seen.read(np.flatnonzero(stays))
        seen.clear()
        seen.append(kept)
        return rows

    def _are_sampled(self, seeds: Hashes) -> Flags:
        are_sampled: Flags = seeds & np.uint64(self._one_in - 1) == 0
        return are_sampled

    def _are_known(self, keys: Hashes, rows: Rows) -> Flags:
        """Flags the rows whose keys have come before, here or earlier. All are remembered."""
        firsts: Ints = np.unique(keys, return_index=True)[1]
        new = firsts[self._seen.find(keys[firsts]) == NO_ROW]
        self._seen.append({"keys": keys[new], "seeds": rows.users[new], "times": rows.times[new]})
        are_known = np.ones(len(keys), np.bool_)
        are_known[new] = False
        return are_known
