"""Giving each event to its user, by its time since their first exposure.

An outcome waits until an exposure claims it or it is too late, and then counts for each measure
whose conversion window it falls in.
"""

import numpy as np

from monitor.arrays import Flags, Floats, Hashes, Ints, run_starts
from monitor.config import Definition
from monitor.counting.ledger.projection import are_ignored, projected_rows
from monitor.counting.ledger.table import is_among, may_be_among
from monitor.counting.ledger.users import Groups, Users
from monitor.counting.sums import NEVER
from monitor.events.rows import NO_VARIANT, Rows, joined, no_rows_of
from monitor.report import Attribution

_DAY = 86_400_000_000
_MOST_EXPIRED = 10_000  # in each part of a ledger


class Windows:
    """The measures' conversion windows.

    An event counts for a measure if `after` <= its age < `within`. Its age is the microseconds
    since its user's first exposure.
    """

    def __init__(self, definition: Definition) -> None:
        measures = definition.measures
        self.columns = [column for column, measure in enumerate(measures) if measure.has_window]
        self._after = np.array([round((m.after or 0) * 1e6) for m in measures], np.int64)
        self._within = np.array(
            [round(m.within * 1e6) if m.within else NEVER for m in measures], np.int64
        )
        self._edges = sorted({*self._after.tolist(), *self._within.tolist()} - {0, NEVER})

    def hold(self, ages: Ints) -> Floats:
        """For each measure and age, 1 if that age is inside the measure's window, and else 0."""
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


class WaitingRoom:
    """Events that are kept until an exposure settles them, or their lateness runs out.

    It holds at most `capacity` rows, in order of arrival. Their `users` are seeds.

    Rows are dropped by time or by a rule that the user table decides, so only arrivals are stored.
    """

    def __init__(self, none: Rows, capacity: int) -> None:
        self.size = 0
        self.expired_before = self.overflowed_before = 0
        self.expired = self.overflowed = 0
        self._blocks = [none]
        self._capacity = capacity
        self._stored = 0

    @property
    def rows(self) -> Rows:
        self._blocks = [joined(self._blocks)]
        return self._blocks[0]

    @property
    def is_overfull(self) -> bool:
        return self.size > self._capacity

    def admit(self, rows: Rows) -> None:
        if rows.size:
            self._blocks.append(rows)
            self.size += rows.size

    def keep(self, stays: Flags) -> int:
        """Drop the rows that are not flagged, and return how many went."""
        gone = self.size - int(np.count_nonzero(stays))
        if gone:
            self._stored = int(np.count_nonzero(stays[: self._stored]))
            self._blocks, self.size = [self.rows.take(stays)], self.size - gone
        return gone

    def expire(self, horizon: int) -> Rows:
        """Drop and return what is older than `horizon`. Then drop the oldest that does not fit."""
        self.expired_before = max(self.expired_before, horizon)
        expired = self.rows.take(is_old := self.rows.times < self.expired_before)
        self.expired += self.keep(~is_old)
        if (excess := self.size - self._capacity) > 0:
            last_to_go = int(np.partition(self.rows.times, excess - 1)[excess - 1])
            self.overflowed_before = max(self.overflowed_before, last_to_go + 1)
        self.overflowed += self.keep(self.rows.times >= self.overflowed_before)
        return expired

    def discount(self, count: int) -> None:
        """Lower the counts of expired and overflowed rows, which a recount has read again."""
        expired = min(count, self.expired)
        self.expired -= expired
        self.overflowed = max(0, self.overflowed - (count - expired))

    @property
    def has_unstored(self) -> bool:
        return self._stored < self.size

    def unstored(self) -> Rows:
        return self.rows.take(slice(self._stored, None))

    def mark_stored(self) -> None:
        self._stored = self.size

    @property
    def notes(self) -> list[int]:
        return [self.expired_before, self.overflowed_before, self.expired, self.overflowed]

    def load(self, rows: Rows | None, notes: list[int]) -> None:
        """Restore the stored rows and counters. Rows that had expired are left out."""
        self.expired_before, self.overflowed_before, self.expired, self.overflowed = notes
        if rows is not None:
            self.admit(rows.take(rows.times >= max(self.expired_before, self.overflowed_before)))


class _RecentlyExpired:
    """The outcomes that expired in the last day, for all users or else for a sample of them.

    They count for nothing, but show if one arm's exposures come too late. They are not stored: a
    restart loses those of every arm alike.
    """

    def __init__(self, none: Rows) -> None:
        self.rows = none
        self._sampling_bits = 0

    def add(self, expired: Rows, horizon: int) -> None:
        rows = joined([self.rows, expired])
        stays = rows.times >= horizon - _DAY
        while True:
            stays &= rows.users % np.uint64(1 << self._sampling_bits) == 0
            if np.count_nonzero(stays) <= _MOST_EXPIRED or self._sampling_bits == 32:
                break
            self._sampling_bits += 1
        self.rows = rows.take(np.flatnonzero(stays)[-_MOST_EXPIRED:])


class _FirstExposures:
    """The earliest time of each user in a batch of exposures."""

    def __init__(self, exposures: Rows) -> None:
        order = exposures.users.argsort()
        starts = run_starts(exposures.users[order]) if exposures.size else order
        self._seeds = exposures.users[order[starts]]
        self._times = np.minimum.reduceat(exposures.times[order], starts)

    def times_of(self, seeds: Hashes) -> Ints:
        """NEVER for a user who has none there."""
        times = np.full(len(seeds), NEVER)
        if len(self._seeds) and len(seeds):
            at = np.flatnonzero(may_be_among(seeds, self._seeds))
            places = self._seeds.searchsorted(seeds[at]).clip(max=len(self._seeds) - 1)
            times[at] = np.where(self._seeds[places] == seeds[at], self._times[places], NEVER)
        return times


class _JudgedRows(Rows):
    """Events that have been found to lie inside or outside their users' windows."""

    __slots__ = ()

    @property
    def first_times(self) -> Ints:
        """The first exposure that each was judged by."""
        return self.places


class Attributor:
    """Assigns users by their exposures, and credits each event to its user's totals.

    Within the lateness, the totals do not depend on the order of arrival.
    """

    def __init__(self, definition: Definition, capacity: int, *, is_finite: bool) -> None:
        self.users = Users(definition)
        self.windows = Windows(definition)
        self.waiting = WaitingRoom(no_rows_of(definition), capacity)
        """Outcomes that no exposure has claimed."""
        self.provisional = WaitingRoom(no_rows_of(definition), NEVER if is_finite else capacity)
        """Counted events that an earlier exposure could still move into or out of a window."""
        is_watched = definition.settings.exposure and not is_finite
        self._recently_expired = _RecentlyExpired(no_rows_of(definition)) if is_watched else None
        self._definition = definition
        self._moved: list[Hashes] = []

    @property
    def rooms(self) -> dict[str, WaitingRoom]:
        return {"waiting": self.waiting, "provisional": self.provisional}

    @property
    def unclaimed(self) -> Attribution:
        room = self.waiting
        return Attribution(room.size, room.expired, room.overflowed + self.provisional.overflowed)

    def claim(self, rows: Rows) -> tuple[Rows, Rows]:
        """The rows to `count`, with the waiting outcomes that they claim. Other outcomes wait.

        Also returns the outcomes that do not count although their user has an exposure.
        """
        is_outcome, lost = rows.variants == NO_VARIANT, rows.take(slice(0))
        if not (self._definition.has_outcomes or is_outcome.any()):
            return rows, lost
        assigning = rows.take(~is_outcome)
        exposed = _FirstExposures(assigning)
        if self._recently_expired:
            expired = self._recently_expired.rows
            lost = expired.take(exposed.times_of(expired.users) != NEVER)
        at = np.flatnonzero(exposed.times_of(self.waiting.rows.users) != NEVER)
        outcomes = joined([self.waiting.rows.take(at), rows.take(is_outcome)])
        first_times = self.users.first_times(outcomes.users)
        unsure = np.flatnonzero(outcomes.times < first_times)
        first_times[unsure] = np.minimum(
            first_times[unsure], exposed.times_of(outcomes.users[unsure])
        )
        is_claimed = outcomes.times >= first_times
        if len(at):
            stays = np.ones(self.waiting.size, np.bool_)
            stays[at] = ~is_claimed[: len(at)]
            self.waiting.keep(stays)
        self.waiting.admit(outcomes.take(len(at) + np.flatnonzero(~is_claimed[len(at) :])))
        claimed = joined([assigning, outcomes.take(is_claimed)])
        return claimed, joined([lost, outcomes.take(~is_claimed & (first_times != NEVER))])

    def count(self, rows: Rows) -> Groups:
        """Count some claimed rows, in which no outcome comes before the exposure that claims it."""
        assigns = rows.variants != NO_VARIANT
        with self.users.editing(rows.users) as groups:
            if assigns.any():
                assigning = rows if assigns.all() else rows.take(assigns)
                moved = self.users.assign(assigning, Groups(groups.users, groups.owners[assigns]))
                if len(moved) and self.provisional.size:
                    self._moved.append(moved)
            self._credit(rows, groups)
        return groups

    def can_claim(self, outcomes: Rows) -> Flags:
        return outcomes.times >= self.users.first_times(outcomes.users)

    def expire(self, horizon: int) -> None:
        """Give up on exposures from before `horizon`, and drop the events kept for them."""
        has_advanced = horizon > self.waiting.expired_before
        expired = self.waiting.expire(horizon)
        if self._recently_expired and has_advanced:
            self._recently_expired.add(expired, horizon)
        if self.provisional.size and (has_advanced or self.provisional.is_overfull):
            self.settle()
            self.provisional.keep(self._could_change(self._judged))
            self.provisional.expire(0)

    def settle(self) -> None:
        """Judge the provisional events again, for users whose first exposure has moved back."""
        seeds, self._moved = self._moved, []
        if seeds and self.provisional.size:
            rows = self._judged
            moved = rows.take(at := np.flatnonzero(is_among(rows.users, np.concatenate(seeds))))
            rows.first_times[at] = first_times = self.users.first_times(moved.users)
            weights = self.windows.hold(moved.times - first_times)
            weights -= self.windows.hold(moved.times - moved.first_times)
            differs = np.flatnonzero(weights.any(axis=0))
            self.users.credit_alone(moved.take(differs), first_times[differs], weights[:, differs])

    def drop_settled(self) -> None:
        """After a restore or a recount, drop the kept events that the users' rows settle."""
        self.waiting.keep(~self.can_claim(self.waiting.rows))
        rows = self._judged
        rows.first_times[:] = self.users.first_times(rows.users)
        self.provisional.keep((rows.first_times != NEVER) & self._could_change(rows))

    def inherit(self, earlier: "Attributor", was: Definition, since: int | None) -> Rows:
        """Copy the events that `earlier` keeps from before `since`. Return the later outcomes."""
        later = []
        for name, room in self.rooms.items():
            rows = projected_rows(earlier.rooms[name].rows, was, self._definition)
            is_later = rows.times >= (NEVER if since is None else since)
            later.append(rows.take(is_later))
            rows = rows.take(~is_later & ~are_ignored(rows.users, self._definition))
            room.load(rows, earlier.rooms[name].notes)
            if since is not None:
                room.expired_before = room.overflowed_before = 0
        # The replay brings these again, and discounts them along with those that had expired.
        self.waiting.expired += later[0].size
        self.drop_settled()
        return later[0]

    def _credit(self, rows: Rows, groups: Groups) -> None:
        first_times = groups.spread("first_times")
        if not self.windows.columns:
            self.users.credit(rows, groups, first_times)
            return
        rows = rows.placed(_JudgedRows, first_times)
        self.users.credit(
            rows, groups, first_times, self.windows.hold(rows.times - rows.first_times)
        )
        if len(unsure := np.flatnonzero(self._could_change(rows))):
            has_window = rows.marks.take(unsure, 0)[:, self.windows.columns].any(axis=1)
            self.provisional.admit(rows.take(unsure[has_window]))

    @property
    def _judged(self) -> _JudgedRows:
        """The provisional events. Writing to their `first_times` changes the room's."""
        return _JudgedRows._make(self.provisional.rows)

    def _could_change(self, rows: _JudgedRows) -> Flags:
        horizon = self.waiting.expired_before
        return self.windows.could_change(rows.times - rows.first_times, rows.times - horizon)
