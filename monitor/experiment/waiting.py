"""Outcomes that wait for an exposure to claim them."""

import numpy as np

from monitor.arrays import Flags, Hashes
from monitor.events.rows import Rows, joined, no_rows


class WaitingRoom:
    """Holds at most `capacity` outcomes. Their `users` are seeds.

    Outcomes are only ever dropped by time, so two times say which of them are gone.
    """

    def __init__(self, measures: int, capacity: int) -> None:
        self.rows = no_rows(measures)
        self.expired_before = 0
        self.overflowed_before = 0
        self.expired = 0
        self.overflowed = 0
        self._capacity = capacity

    def admit(self, outcomes: Rows) -> None:
        if outcomes.size:
            self.rows = joined([self.rows, outcomes])

    def release(self, exposed: Hashes) -> Rows:
        """Take out the outcomes of these users."""
        theirs = _is_among(self.rows.users, exposed)
        released = self.rows.take(np.flatnonzero(theirs))
        if released.size:
            self.rows = self.rows.take(~theirs)
        return released

    def expire(self, horizon: int) -> None:
        """Drop what is older than `horizon`, and then the oldest of what does not fit."""
        self.expired_before = max(self.expired_before, horizon)
        self.expired += self._drop_before(self.expired_before)
        excess = self.rows.size - self._capacity
        if excess > 0:
            last_to_go = int(np.partition(self.rows.times, excess - 1)[excess - 1])
            self.overflowed_before = max(self.overflowed_before, last_to_go + 1)
        self.overflowed += self._drop_before(self.overflowed_before)

    def _drop_before(self, time: int) -> int:
        stays = self.rows.times >= time
        dropped = self.rows.size - int(np.count_nonzero(stays))
        if dropped:
            self.rows = self.rows.take(stays)
        return dropped


def _is_among(seeds: Hashes, members: Hashes) -> Flags:
    """Like `np.isin`, but a table of the members' top bits spares most seeds the search."""
    shift = np.uint64(64 - min(24, len(members).bit_length() + 5))
    table = np.zeros(1 << (64 - int(shift)), np.bool_)
    table[(members >> shift).view(np.int64)] = True
    found = table[(seeds >> shift).view(np.int64)]
    found[found] = np.isin(seeds[found], members)
    return found
