"""From the users' rows to the tally's sums, moments and breakdowns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.ledger.attribution import OpenWindows
from monitor.counting.ledger.table import Records, Table, is_among
from monitor.counting.ledger.users import UNASSIGNED, Groups, Users
from monitor.counting.sums import EARLY_LEADS, OUTSIZE, Tally, with_change, with_missing
from monitor.counting.sums.axes import phases_of
from monitor.counting.sums.breakdowns import Breakdowns, Placement
from monitor.counting.sums.timeline import Slices, Timeline
from monitor.report import Attribution
from monitor.stats.accumulator import fold
from monitor.stats.buckets import without_dust

_BLOCK = 1 << 17  # rows at a time, to keep temporaries small
_DWARFED = 1e-6  # a sum of squares this small beside a square that it held has lost its digits


class _Contributions(NamedTuple):
    """The arms that some users count in, and the values that they add there."""

    placement: Placement
    values: Floats
    """[width, user]; zero for one who counts nowhere."""
    mixed: int
    with_history: int


class UserFold:
    """Keeps a tally equal to the sums over a ledger's users, by adding only what changes."""

    def __init__(self, definition: Definition, users: Users) -> None:
        self._definition, self._users = definition, users
        self._caps = [measure.cap or np.inf for measure in definition.measures]
        self._valued = definition.valued_measures
        self._open = OpenWindows(definition)

    def current(self, tally: Tally, unclaimed: Attribution, now: int) -> Tally:
        """The tally with every change added, at event time `now`. With none, the same object."""
        if (table := self._users.table).has_journal_entries:
            tally = self.changes(tally)
        if unclaimed != tally.attribution:
            tally = replace(tally, attribution=unclaimed)
        if tally.open_windows is not None:
            self._open.move_to(now, table, lambda users: self.placement(users).variants)
            if (self._open.counts != tally.open_windows).any():
                tally = replace(tally, open_windows=self._open.counts.copy())
        return tally

    def changes(
        self, tally: Tally, time_slice: Slices | None = None, counted: Sequence[Groups] = ()
    ) -> Tally:
        """Add the changes to users' rows since the last call.

        In the timeline they go to `time_slice`, with the `counted` events, or else to its last
        slice.
        """
        rows, held = self._users.table.take_journal()
        users, change = self._users.table.records(rows), np.zeros_like(tally.sums)
        if (users["variants"] == UNASSIGNED).all():
            return tally
        before, after = self._contributions(held), self._contributions(users)
        self._open.add(held["first_times"], before.placement.variants, -1)
        self._open.add(users["first_times"], after.placement.variants, 1)
        outsize = _outsize(before)
        tally = self._with_counts(tally, held, before.placement, -1)
        tally = self._with_counts(tally, users, after.placement, 1)
        has_moved = _differ(before.placement, after.placement) & (before.placement.variants >= 0)
        if len(moved := np.flatnonzero(has_moved)):
            left = before.values[:, moved]
            tally = self._folded(tally, change, before.placement.take(moved), left, 0 * left)
            before.values[:, moved] = 0
        tally = self._folded(tally, change, after.placement, before.values, after.values)
        tally = replace(
            tally,
            mixed_users=tally.mixed_users + after.mixed - before.mixed,
            users_with_history=tally.users_with_history + after.with_history - before.with_history,
        )
        if self._definition.histograms:
            breakdowns = self._bucket_changes(tally.breakdowns, before.placement, has_moved)
            tally = replace(tally, breakdowns=breakdowns)
        tally = with_change(tally, change, self._events(counted), time_slice or _latest(tally))
        assert tally.moments is not None
        if any(tally.moments[at] < _DWARFED * square for at, square in outsize):
            return self.afresh(tally)
        return tally

    def afresh(self, tally: Tally) -> Tally:
        """Work the tally's sums out anew from every user's row."""
        assert tally.moments is not None
        table, buckets, sums = (
            self._users.table,
            self._users.buckets.table,
            np.zeros_like(tally.sums),
        )
        tally = replace(tally, moments=np.zeros_like(tally.moments), breakdowns=Breakdowns())
        tally = with_missing(tally, -tally.missing_by_arm)
        if tally.early_outcomes is not None:
            tally = replace(tally, early_outcomes=np.zeros_like(tally.early_outcomes))
        self._open, mixed, with_history = OpenWindows(self._definition), 0, 0
        for records in map(table.records, _blocks(table)):
            users = self._contributions(records)
            tally = self._with_counts(tally, records, users.placement, 1)
            tally = self._folded(tally, sums, users.placement, users.values * 0, users.values)
            mixed, with_history = mixed + users.mixed, with_history + users.with_history
        breakdowns = tally.breakdowns
        for entries in map(buckets.records, _blocks(buckets)):
            breakdowns = self._with_entries(breakdowns, self._placement_of(entries), entries, 1)
        tally = replace(tally, mixed_users=mixed, users_with_history=with_history)
        tally = with_change(tally, sums - tally.sums, self._events([]), _latest(tally))
        timeline = _without_outsize(_until_the_end(tally.timeline, self._definition), sums)
        return replace(tally, sums=sums, breakdowns=breakdowns, timeline=timeline)

    def users(self) -> int:
        """The number of users who count in some arm."""
        blocks = map(self._users.table.records, _blocks(self._users.table))
        return sum(int((self.placement(users).variants >= 0).sum()) for users in blocks)

    def _events(self, counted: Sequence[Groups]) -> Ints:
        """Count events by the phase and the variant in which their users joined."""
        events = np.zeros((self._definition.phases, len(self._definition.variants)), np.int64)
        for groups in counted:
            cells = phases_of(self._definition, groups.users["first_times"]) * events.shape[1]
            cells += np.maximum(groups.users["variants"], 0)
            events += np.bincount(cells.take(groups.owners), None, events.size).reshape(
                events.shape
            )
        return events

    def placement(self, users: Records, is_mixed: Flags | None = None) -> Placement:
        """Where these users count. The variant is negative for one who counts nowhere."""
        variants = users["variants"].astype(np.int64)
        if self._definition.settings.mixed_users == "exclude":
            variants[self._users.are_mixed(users) if is_mixed is None else is_mixed] = UNASSIGNED
        phases = phases_of(self._definition, users["first_times"])
        return Placement(users["keys"], phases, variants, users["segments"])

    def _placement_of(self, entries: Records) -> Placement:
        return self.placement(self._users.table.records(self._users.table.find(entries["seeds"])))

    def _contributions(self, users: Records) -> _Contributions:
        placement = self.placement(users, is_mixed := self._users.are_mixed(users))
        values = np.empty((self._definition.width, len(users)))
        values[-1] = placement.variants >= 0
        for row, totals, cap in zip(
            values, [*users["totals"].T, *users["history"].T], cycle(self._caps)
        ):
            np.multiply(totals if cap == np.inf else np.minimum(totals, cap), values[-1], out=row)
        with_history = np.count_nonzero((values[len(self._caps) : -1] != 0).any(axis=0))
        return _Contributions(placement, values, int(np.count_nonzero(is_mixed)), int(with_history))

    def _folded(
        self, tally: Tally, sums: Floats, placement: Placement, old: Floats, new: Floats
    ) -> Tally:
        """Add the step from some users' `old` values to their `new` ones, in unchanged arms.

        The sums go into `sums`, and the moments and breakdowns into the tally that is returned.
        """
        assert tally.moments is not None
        cells = placement.phases * len(self._definition.variants) + placement.variants
        # Sorted by cell, after those with no change.
        cells = ((cells + 1) * (new != old).any(axis=0)).astype(np.uint16)
        ends = np.bincount(cells, minlength=1).cumsum()
        order = cells.argsort(kind="stable")[ends[0] :]
        change, both = (new - old).take(order, 1), (new + old).take(order, 1)
        fold(sums, placement.seeds.take(order), cells.take(order) - 1, change.T)
        moments = tally.moments.copy()
        by_cell = moments.reshape(-1, *moments.shape[-2:])
        for products, (start, end) in zip(by_cell, pairwise(ends - ends[0]), strict=False):
            # The symmetric part of (new - old)(new + old)' is new new' - old old'.
            crossed = change[:, start:end] @ both[:, start:end].T
            products += (crossed + crossed.T) / 2
        breakdowns = tally.breakdowns
        if self._definition.segments:
            breakdowns = breakdowns.with_totals(self._definition, placement.take(order), change.T)
        for column in self._definition.user_histograms:
            # The last value is 1 for a user who counts, so each leaves one bucket and enters one.
            breakdowns = breakdowns.with_values(
                self._definition,
                self._definition.width + column,
                placement.take(np.tile(order, 2)),
                without_dust(np.append(old[column, order], new[column, order])),
                np.append(-old[-1, order], new[-1, order]),
            )
        return replace(tally, moments=moments, breakdowns=breakdowns)

    def _with_counts(self, tally: Tally, users: Records, placement: Placement, sign: int) -> Tally:
        """Adds these users' missing values and early outcomes to their arms', or takes them out."""
        phases, variants = placement.phases, placement.variants
        if self._valued:
            shape, change = tally.missing_by_arm.shape[:2], np.zeros_like(tally.missing_by_arm)
            cells = (phases * shape[1] + variants + 1) * (variants >= 0)  # 0 is for no arm
            for (place, measure), kind in product(enumerate(self._valued), range(2)):
                if (counts := users["value_counts"][:, place, kind].astype(np.float64)).any():
                    sums = np.bincount(cells, counts, 1 + prod(shape))[1:]
                    change[:, :, measure, kind] = sign * sums.reshape(shape)
            tally = with_missing(tally, change)
        if tally.early_outcomes is not None:
            nearest = np.zeros_like(tally.early_outcomes)
            for measure, reached in enumerate(np.ascontiguousarray(users["early"].T)):
                at = np.flatnonzero((reached > 0) & (variants >= 0))
                leads = len(EARLY_LEADS) - reached[at]
                np.add.at(nearest[:, :, measure], (phases[at], variants[at], leads), sign)
            tally = replace(tally, early_outcomes=tally.early_outcomes + nearest.cumsum(axis=-1))
        return tally

    def _bucket_changes(self, breakdowns: Breakdowns, was: Placement, moved: Flags) -> Breakdowns:
        """Update the histograms of events, for counts that changed and for users who moved."""
        table = self._users.buckets.table
        if moved.any():
            table.edit(np.flatnonzero(is_among(table["seeds"], was.seeds[moved])))
        rows, held = table.take_journal()
        held = held[held["counts"] != 0]
        order = was.seeds.argsort()
        owners = order[was.seeds.searchsorted(held["seeds"], sorter=order)]
        breakdowns = self._with_entries(breakdowns, was.take(owners), held, -1)
        entries = table.records(rows)
        return self._with_entries(breakdowns, self._placement_of(entries), entries, 1)

    def _with_entries(
        self, breakdowns: Breakdowns, placement: Placement, entries: Records, sign: int
    ) -> Breakdowns:
        for measure in self._definition.histograms:
            at = np.flatnonzero((entries["measures"] == measure) & (entries["counts"] != 0))
            buckets, picks, counts = (entries[name][at] for name in ("buckets", "picks", "counts"))
            breakdowns = breakdowns.with_counts(
                self._definition, measure, placement.take(at), buckets, picks, sign * counts
            )
        return breakdowns


def _latest(tally: Tally) -> Slices:
    return Slices(tally.timeline.shift, tally.timeline.core().spans[-1:])


def _until_the_end(timeline: Timeline, definition: Definition) -> Timeline:
    """Move what is left after an `end` that was set late into the last slice before it."""
    end = definition.settings.end
    count = int(timeline.spans[:, 0].searchsorted(microseconds(end))) if end else 0
    if not end or not 0 < count < len(timeline):
        return timeline
    kept = timeline.take(np.arange(count))
    kept.sums[-1] += timeline.sums[count:].sum(axis=0)
    kept.spans[-1, 1] = min(kept.spans[-1, 1], microseconds(end) - 1)
    return kept


def _outsize(users: _Contributions) -> list[tuple[tuple[int, ...], float]]:
    """For each outsize total, where its square stands among the moments, and that square."""
    values, placement = users.values, users.placement
    if values.min(initial=0) > -OUTSIZE and values.max(initial=0) < OUTSIZE:
        return []
    return [
        ((placement.phases[user], placement.variants[user], row, row), values[row, user] ** 2)
        for row, user in np.argwhere(np.abs(values) >= OUTSIZE)
    ]


def _without_outsize(timeline: Timeline, sums: Floats) -> Timeline:
    """Empties the sums of the slices in which an outsize value came and went."""
    if not len(timeline):
        return timeline
    is_gone = (np.abs(timeline.sums[..., :1]) >= OUTSIZE) & (np.abs(sums[..., :1]) < OUTSIZE)
    return replace(timeline, sums=np.where(is_gone, 0.0, timeline.sums))


def _differ(one: Placement, other: Placement) -> Flags:
    differ: Flags = (one.variants != other.variants) | (one.phases != other.phases)
    differ |= (one.segments != other.segments).any(axis=1)
    return differ


def _blocks(table: Table) -> list[Ints]:
    return [np.arange(at, min(at + _BLOCK, table.size)) for at in range(0, table.size, _BLOCK)]
