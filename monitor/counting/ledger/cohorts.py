"""The sums, moments and breakdowns over a ledger's users, or over those whose window has closed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import cycle, pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.counting.ledger.table import Records, Table, is_among, taken
from monitor.counting.ledger.users import UNASSIGNED, Users
from monitor.counting.sums import EARLY_LEADS, NEVER, OUTSIZE, Tally, with_missing
from monitor.counting.sums.axes import phases_of
from monitor.counting.sums.breakdowns import Breakdowns, Placement
from monitor.stats.accumulator import fold
from monitor.stats.buckets import without_dust

_BLOCK = 1 << 17  # rows at a time, to keep temporaries small
_DWARFED = 1e-6  # a sum of squares this small beside a square that it held has lost its digits
_NOBODY = -NEVER


class Entries(NamedTuple):
    """Rows of `UserBuckets`, each with the row of its user."""

    counts: Records
    owners: Records


class Step(NamedTuple):
    """Some users' rows before and after a change, and those of their buckets that it touches."""

    held: Records
    users: Records
    entries: tuple[Entries, Entries] | None
    """Before and after. None without a quantile of events."""


class _Contributions(NamedTuple):
    """The arms that some users count in, and the values that they add there."""

    placement: Placement
    values: Floats
    """[width, user], then any late totals; zero for one who counts nowhere."""
    mixed: int


class Cohort:
    """Keeps a tally equal to the sums over some of a ledger's users.

    With a `window`, they are those for whom it has closed, and segments are left out. With
    `is_cut`, each counts only until the end of the phase that they joined in, and nobody of the
    last phase does. It keeps up the arrays that the tally has.
    """

    def __init__(
        self, definition: Definition, users: Users, window: int | None = None, is_cut: bool = False
    ) -> None:
        self.window, self.is_cut = window, is_cut
        self._definition = definition if window is None else replace(definition, segments=())
        self._users = users
        self._caps = [measure.cap or np.inf for measure in definition.measures]
        self._valued = definition.valued_measures if window is None else []
        self._late = definition.uncapped_measures if window is None else None
        self._is_everyone = window is None and not is_cut
        self._latest = self._latest_at(0)
        """[phase]: the latest first exposure that is in the cohort."""

    def set_clock(self, clock: int) -> None:
        """Choose the users by another event time, for a tally that has those or is made anew."""
        self._latest = self._latest_at(clock)

    def at_clock(self, tally: Tally, clock: int) -> Tally:
        """Add the users whose window closes up to this time. With none, the same object."""
        then, self._latest = self._latest, self._latest_at(clock)
        if not (differs := then != self._latest).any():
            return tally
        if (self._latest < then).any():
            return self.afresh(tally)
        first_times, entering = self._users.table["first_times"], []
        earliest, latest = then[differs].min(), self._latest[differs].max()
        for start in range(0, len(first_times), _BLOCK):
            times = first_times[start : start + _BLOCK].copy()
            at = np.flatnonzero((times > earliest) & (times <= latest))
            phases = phases_of(self._definition, times := times[at])
            entering.append(start + at[(times > then[phases]) & (times <= self._latest[phases])])
        if not len(rows := np.concatenate(entering or [np.empty(0, np.int64)])):
            return tally
        entries = is_among(self._users.buckets.table["seeds"], self._users.table["keys"][rows])
        return self._with_users(tally, rows, np.flatnonzero(entries))

    def afresh(self, tally: Tally) -> Tally:
        """Work the sums out anew from every user's row."""
        names = ("sums", "moments", "late_moments", "early_outcomes", "moved_users")
        arrays = {name: getattr(tally, name) for name in names}
        zeros = {name: np.zeros_like(own) for name, own in arrays.items() if own is not None}
        tally = replace(
            tally, **zeros, breakdowns=Breakdowns(), mixed_users=0, users_with_history=0
        )
        rows = np.flatnonzero(self._users.table["first_times"] <= self._latest.max())
        entries = np.arange(self._users.buckets.table.size)
        return self._with_users(with_missing(tally, -tally.missing_by_arm), rows, entries)

    def stepped(self, tally: Tally, step: Step) -> tuple[Tally, Floats | None]:
        """The tally after a step, but for its sums, and the change that is to be added to those.

        The change is None if an outsize total has left, so that the sums must be made `afresh`.
        """
        held, users, change = step.held, step.users, np.zeros_like(tally.sums)
        if not self._is_everyone:
            # A first exposure only ever moves back, so nobody else was in the cohort either.
            if not len(at := np.flatnonzero(users["first_times"] <= self._latest.max())):
                return tally, change
            held, users = self._as_counted(taken(held, at)), self._as_counted(taken(users, at))
        before, after = self._contributions(held), self._contributions(users)
        outsize = _outsize(before, self._definition.width)
        tally = self._with_counts(tally, held, before, -1)
        tally = self._with_counts(tally, users, after, 1)
        has_moved = _differ(before.placement, after.placement) & (before.placement.variants >= 0)
        if len(moved := np.flatnonzero(has_moved)):
            left = before.values[:, moved]
            tally = self._folded(tally, change, before.placement.take(moved), left, 0 * left)
            before.values[:, moved] = 0
        tally = self._folded(tally, change, after.placement, before.values, after.values)
        for entries, sign in zip(step.entries or (), (-1, 1), strict=False):
            tally = self._with_entries(tally, entries, sign)
        assert tally.moments is not None
        is_dwarfed = any(tally.moments[at] < _DWARFED * square for at, square in outsize)
        return tally, None if is_dwarfed else change

    def size(self) -> int:
        """The number of its users."""
        blocks = _blocks(self._users.table, np.arange(self._users.table.size))
        return sum(int((self.placement(users).variants >= 0).sum()) for users in blocks)

    def placement(self, users: Records, is_mixed: Flags | None = None) -> Placement:
        """Where these users count. The variant is negative for one who counts nowhere."""
        variants = users["variants"].astype(np.int64)
        if self._definition.settings.mixed_users == "exclude":
            is_mixed = self._users.are_mixed_unmoved(users) if is_mixed is None else is_mixed
            variants[is_mixed] = UNASSIGNED
        phases = phases_of(self._definition, users["first_times"])
        if not self._is_everyone:
            variants[users["first_times"] > self._latest.take(phases)] = UNASSIGNED
        segments = users["segments"][:, : len(self._definition.segments)]
        return Placement(users["keys"], phases, variants, segments)

    def _latest_at(self, clock: int) -> Ints:
        ends = [*self._definition.phase_starts, _NOBODY]
        if not self.is_cut:
            ends = [NEVER] * len(ends)
        if self.window is not None:
            ends = [max(min(end, clock) - self.window, _NOBODY) for end in ends]
        return np.array(ends)

    def _as_counted(self, users: Records) -> Records:
        return self._users.until_phase_end(users) if self.is_cut else users

    def _with_users(self, tally: Tally, rows: Ints, entries: Ints) -> Tally:
        """Add users who were not in the sums, given their rows and those of their buckets."""
        sums, table = tally.sums.copy(), self._users.table
        for records in map(self._as_counted, _blocks(table, rows)):
            users = self._contributions(records)
            tally = self._with_counts(tally, records, users, 1)
            tally = self._folded(tally, sums, users.placement, users.values * 0, users.values)
        for counts in _blocks(self._users.buckets.table, entries):
            owners = table.records(table.find(counts["seeds"]))
            tally = self._with_entries(tally, Entries(counts, owners), 1)
        return replace(tally, sums=sums)

    def _contributions(self, users: Records) -> _Contributions:
        is_mixed = self._users.are_mixed_unmoved(users)
        placement, width = self.placement(users, is_mixed), self._definition.width
        late = users["late_totals"].T if self._late else ()
        values = np.empty((width + len(late), len(users)))
        values[width - 1] = counts = placement.variants >= 0
        for row, totals, cap in zip(
            values, [*users["totals"].T, *users["history"].T], cycle(self._caps)
        ):
            np.multiply(totals if cap == np.inf else np.minimum(totals, cap), counts, out=row)
        for row, totals in zip(values[width:], late, strict=True):
            np.multiply(totals, counts, out=row)
        return _Contributions(placement, values, int(np.count_nonzero(is_mixed)))

    def _folded(
        self, tally: Tally, sums: Floats, placement: Placement, old: Floats, new: Floats
    ) -> Tally:
        """Add the step from some users' `old` values to their `new` ones, in unchanged arms.

        The sums go into `sums`, and the moments and breakdowns into the tally that is returned.
        """
        assert tally.moments is not None
        width = self._definition.width
        cells = placement.phases * len(self._definition.variants) + placement.variants
        # Sorted by cell, after those with no change.
        cells = ((cells + 1) * (new != old).any(axis=0)).astype(np.uint16)
        ends = np.bincount(cells, minlength=1).cumsum()
        order = cells.argsort(kind="stable")[ends[0] :]
        change, both = (new - old).take(order, 1), (new + old).take(order, 1)
        fold(sums, placement.seeds.take(order), cells.take(order) - 1, change[:width].T)
        products = np.zeros((*sums.shape[:2], len(new), len(new)))
        by_cell = products.reshape(-1, len(new), len(new))
        for own, (start, end) in zip(by_cell, pairwise(ends - ends[0]), strict=False):
            # The symmetric part of (new - old)(new + old)' is new new' - old old'.
            crossed = change[:, start:end] @ both[:, start:end].T
            own += (crossed + crossed.T) / 2
        late_moments = tally.late_moments
        if late_moments is not None:
            late_moments = late_moments + self._late_map @ products @ self._late_map.T
        breakdowns = tally.breakdowns
        if self._definition.segments:
            breakdowns = breakdowns.with_totals(
                self._definition, placement.take(order), change[:width].T
            )
        for column in self._definition.user_histograms:
            # This row is 1 for a user who counts, so each leaves one bucket and enters one.
            breakdowns = breakdowns.with_values(
                self._definition,
                width + column,
                placement.take(np.tile(order, 2)),
                without_dust(np.append(old[column, order], new[column, order])),
                np.append(-old[width - 1, order], new[width - 1, order]),
            )
        moments = tally.moments + products[..., :width, :width]
        return replace(tally, moments=moments, late_moments=late_moments, breakdowns=breakdowns)

    @cached_property
    def _late_map(self) -> Floats:
        """From a user's `_Contributions.values` to their z of `Tally.late_moments`."""
        width, uncapped = self._definition.width, self._late or []
        rows = np.eye(width + len(uncapped))
        return np.vstack([rows[uncapped] - rows[width:], rows[width:], rows[width - 1]])

    def _with_counts(self, tally: Tally, users: Records, own: _Contributions, sign: int) -> Tally:
        """Adds what is counted of these users beside their totals, or takes it out."""
        phases, variants = own.placement.phases, own.placement.variants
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
        if tally.moved_users is not None:
            at = np.flatnonzero(self._users.are_moved(users) & (variants >= 0))
            np.add.at(moved := tally.moved_users.copy(), (phases[at], variants[at]), sign)
            tally = replace(tally, moved_users=moved)
        if not self._is_everyone:
            return tally
        history = own.values[len(self._caps) : self._definition.width - 1]
        with_history = np.count_nonzero((history != 0).any(axis=0))
        return replace(
            tally,
            mixed_users=tally.mixed_users + sign * own.mixed,
            users_with_history=tally.users_with_history + sign * int(with_history),
        )

    def _with_entries(self, tally: Tally, entries: Entries, sign: int) -> Tally:
        """Add users' buckets to the histograms of events, or take them out."""
        rows, placement, breakdowns = (
            entries.counts,
            self.placement(entries.owners),
            tally.breakdowns,
        )
        counts = sign * (rows["counts"] - rows["beyond"] if self.is_cut else rows["counts"])
        counts[placement.variants < 0] = 0
        for measure in self._definition.histograms:
            if len(at := np.flatnonzero((rows["measures"] == measure) & (counts != 0))):
                buckets, picks = rows["buckets"][at], rows["picks"][at]
                breakdowns = breakdowns.with_counts(
                    self._definition, measure, placement.take(at), buckets, picks, counts[at]
                )
        return replace(tally, breakdowns=breakdowns)


def _outsize(users: _Contributions, width: int) -> list[tuple[tuple[int, ...], float]]:
    """For each outsize total, where its square stands among the moments, and that square."""
    values, placement = users.values[:width], users.placement
    if values.min(initial=0) > -OUTSIZE and values.max(initial=0) < OUTSIZE:
        return []
    return [
        ((placement.phases[user], placement.variants[user], row, row), values[row, user] ** 2)
        for row, user in np.argwhere(np.abs(values) >= OUTSIZE)
    ]


def _differ(one: Placement, other: Placement) -> Flags:
    differ: Flags = (one.variants != other.variants) | (one.phases != other.phases)
    differ |= (one.segments != other.segments).any(axis=1)
    return differ


def _blocks(table: Table, rows: Ints) -> Iterator[Records]:
    return (table.records(rows[at : at + _BLOCK]) for at in range(0, len(rows), _BLOCK))
