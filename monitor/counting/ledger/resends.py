"""Counting events that look like resends, although no id gave them away.

Such an event has the user, the exact time, the measures and the values of another. It still counts,
since two clicks in one second look the same. The check `events_resent` compares the arms in them.
"""

from dataclasses import replace

import numpy as np

from monitor.arrays import Flags, Hashes, Ints, run_starts
from monitor.config import Definition
from monitor.counting.ledger.table import NO_ROW, Table, combined
from monitor.counting.ledger.users import Users
from monitor.counting.sums import Tally
from monitor.counting.sums.axes import phases_of
from monitor.events.rows import UNMEASURED, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE

MOST_KEYS = 8192
"""For each of an experiment's measures, over all of its parts."""
_MOST_HALVINGS = 20
_QUARTER_HOUR = 900 * 10**6  # a date with no time falls on one, in any time zone


def watched_measures(definition: Definition) -> list[int]:
    """The places of the measures that a resend adds to: all but the counts capped at 1."""
    measures = enumerate(definition.measures)
    return [at for at, each in measures if each.value or each.cap is None or each.cap > 1]


class Resends:
    """Keeps up `Tally.resends`. The events are not stored: a restart forgets all arms' alike."""

    def __init__(self, definition: Definition, parts: int) -> None:
        self.horizon = 0
        """Events from before this time may be forgotten, to make room."""
        self._definition, self._capacity = definition, -(-MOST_KEYS // parts)
        self.clear()

    def clear(self) -> None:
        # One each, so that a rare measure is watched as well as a common one.
        self._samples = {at: _Sample(self._capacity) for at in watched_measures(self._definition)}

    def counted(self, tally: Tally, rows: Rows, users: Users, sign: int) -> Tally:
        """The tally with these `seeded` rows in its `resends`, or with a `sign` of -1 out of it."""
        assert tally.resends is not None
        change = np.zeros_like(tally.resends)
        by_cell = change.reshape(-1, *change.shape[2:])
        for measure, sample in self._samples.items() if users.table.size else ():
            if not (own := sample.watched(rows, measure, self.horizon)).size:
                continue
            cells = self._cells(own, users)
            contents = np.ascontiguousarray(np.where(own.marks != UNMEASURED, own.values, np.inf).T)
            keys = combined(own.users, own.times, *contents)
            repeats = np.flatnonzero(sample.are_known(keys, own.users, own.times))
            seeds, times = own.users[repeats], own.times[repeats]
            firsts = repeats[~sample.are_known(combined(seeds, seeds), seeds, times)]
            for kind, counted in enumerate((cells, cells[repeats], cells[firsts])):
                by_cell[:, measure, kind] = np.bincount(counted, None, 1 + len(by_cell))[1:]
            by_cell[:, measure, :2] *= sample.one_in
        if not change.any():
            return tally
        return replace(tally, resends=np.maximum(tally.resends + sign * change, 0))

    def _cells(self, rows: Rows, users: Users) -> Ints:
        """For each row, 1 + the place of its user's phase and variant, or 0 if it is in none."""
        owners = users.table.records(found := users.table.find(rows.users))
        variants, count = owners["variants"].astype(np.int64), len(self._definition.variants)
        is_in_arm = (found != NO_ROW) & (rows.times >= owners["first_times"])
        is_in_arm &= (variants >= 0) & (variants < count)
        phases = phases_of(self._definition, owners["first_times"])
        return np.where(is_in_arm, 1 + phases * count + variants, 0)


class _Sample:
    """One measure's recent events, of a sample of users that is halved whenever it is too large."""

    def __init__(self, capacity: int) -> None:
        self.one_in = 1
        self._capacity = capacity
        self._seen = Table({"seeds": np.zeros((), np.uint64), "times": np.zeros((), np.int64)})

    def watched(self, rows: Rows, measure: int, horizon: int) -> Rows:
        """The sampled users' events of a measure that have a time of day, once there is room."""
        at = np.flatnonzero(self._are_sampled(rows.users) & (rows.marks[:, measure] != UNMEASURED))
        times = rows.times[at]
        at = at[(times > 0) & (times < AFTER_EVERY_EXPOSURE) & (times % _QUARTER_HOUR != 0)]
        if self._seen.size + len(at) <= self._capacity:
            return rows.take(at)
        seen, stays = self._seen, self._seen["times"] >= horizon
        # Room for a while, so that this is rare.
        while np.count_nonzero(stays) + len(at) > 0.75 * self._capacity:
            if self.one_in == 1 << _MOST_HALVINGS:  # one user floods it
                stays[:], at = False, at[: self._capacity // 2]
                break
            self.one_in *= 2
            stays &= self._are_sampled(seen["seeds"])
            at = at[self._are_sampled(rows.users[at])]
        kept = seen.read(np.flatnonzero(stays))
        seen.clear()
        seen.append(kept)
        return rows.take(at)

    def are_known(self, keys: Hashes, seeds: Hashes, times: Ints) -> Flags:
        """Flags the keys that have come before, here or earlier. All are remembered."""
        are_known = np.ones(len(keys), np.bool_)
        if len(keys):
            order = keys.argsort()
            firsts = order[run_starts(keys[order])]
            new = firsts[self._seen.find(keys[firsts]) == NO_ROW]
            self._seen.append({"keys": keys[new], "seeds": seeds[new], "times": times[new]})
            are_known[new] = False
        return are_known

    def _are_sampled(self, seeds: Hashes) -> Flags:
        are_sampled: Flags = seeds & np.uint64(self.one_in - 1) == 0
        return are_sampled
