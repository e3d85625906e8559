"""What a ledger knows of each user: their assignment, their totals and their histogram counts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from monitor.arrays import Flags, Floats, Hashes, Ints, run_starts
from monitor.config import Definition
from monitor.counting.ledger.table import NO_ROW, Columns, Records, Table, combined, is_among, taken
from monitor.counting.sums import EARLY_LEADS, LATE_AGE, NEVER
from monitor.events.rows import COUNTED, UNMEASURED, VALUE_MISSING, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE
from monitor.events.values import NO_TIME
from monitor.stats.buckets import bucket_picks

_NO_PICK = np.iinfo(np.uint32).max

UNASSIGNED = -1
MIXED = -2
"""Seen in two variants by format 1, which did not keep the first."""
ADDED_COLUMNS = ("value_counts", "early", "late_totals")
"""Those that a user's row lacks if an earlier release stored it."""
BEYOND = {"totals": "totals_beyond", "value_counts": "value_counts_beyond"}
"""For two of a user's columns, the one with the part of it from after their phase had ended."""


class UserBuckets:
    """Each user's share of the histograms of events, so that it can move or leave with them.

    It has one row for each user, measure and bucket in use. See `bucket_picks` for the picks.
    With `keeps_moved_users`, `beyond` is the part of `counts` from after the user's phase.
    """

    def __init__(self, definition: Definition) -> None:
        self._histograms, self._has_beyond = definition.histograms, definition.keeps_moved_users
        of_moves: Columns = {"beyond": np.zeros((), np.int32)}
        self.table = Table(
            {
                "seeds": np.zeros((), np.uint64),
                "measures": np.zeros((), np.int16),
                "buckets": np.zeros((), np.int16),
                "counts": np.zeros((), np.int32),
                "picks": np.array(_NO_PICK, np.uint32),
                **(of_moves if self._has_beyond else {}),
            }
        )

    def credit(self, rows: Rows, weights: Floats | None, is_beyond: Flags | None) -> None:
        for measure in self._histograms:
            counts = (np.ones(rows.size) if weights is None else weights[measure]).astype(np.int32)
            at = np.flatnonzero(counts * (rows.marks[:, measure] == COUNTED))
            seeds = rows.users[at]
            buckets, picks = bucket_picks(seeds, rows.times[at], rows.values[at, measure])
            picks[counts[at] < 0] = _NO_PICK
            place: Columns = {"measures": np.full(len(at), measure, np.int16), "buckets": buckets}
            if is_beyond is not None:
                place["beyond"] = counts[at] * is_beyond[at]
            self.add(place | {"seeds": seeds, "counts": counts[at], "picks": picks})

    def add(self, entries: Columns) -> None:
        if not len(entries["seeds"]):
            return
        places = entries["measures"].astype(np.int64) << 16 | entries["buckets"].view(np.uint16)
        keys, table = combined(entries["seeds"], places), self.table
        order = keys.argsort()
        firsts = order[starts := run_starts(keys[order])]
        table.edit(at := table.find_or_add(keys[firsts]))
        for name in ("seeds", "measures", "buckets"):
            table[name][at] = entries[name][firsts]
        for name in ["counts"] + ["beyond"] * (self._has_beyond and "beyond" in entries):
            table[name][at] += np.add.reduceat(entries[name][order], starts, dtype=np.int32)
        picks = np.minimum(table["picks"][at], np.minimum.reduceat(entries["picks"][order], starts))
        table["picks"][at] = np.where(table["counts"][at], picks, _NO_PICK)

    def of(self, seeds: Hashes, measure: int | None = None) -> Columns:
        """The rows of these users that are not empty, for one measure or for all."""
        is_wanted = is_among(self.table["seeds"], seeds) & (self.table["counts"] > 0)
        if measure is not None:
            is_wanted &= self.table["measures"] == measure
        return self.table.read(np.flatnonzero(is_wanted))

    def clear(self, seeds: Hashes) -> None:
        at = self.edit(seeds)
        self.table["counts"][at], self.table["picks"][at] = 0, _NO_PICK
        if self._has_beyond:
            self.table["beyond"][at] = 0

    def edit(self, seeds: Hashes) -> Ints:
        """Announce that these users' rows will change, and return those rows."""
        self.table.edit(at := np.flatnonzero(is_among(self.table["seeds"], seeds)))
        return at


class Groups(NamedTuple):
    """Some events' rows grouped by user: each user's record, and whose each row is."""

    users: Records
    owners: Ints
    """For each row, its user's place among them."""

    def sums(self, values: Floats | None = None) -> NDArray[Any]:
        """For each user, the sum of `values` over their rows, or else the number of their rows."""
        return np.bincount(self.owners, values, len(self.users))

    def lower(self, least: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
        """For each user, the smallest of their entry in `least` and their rows' `values`."""
        np.minimum.at(least := least.copy(), self.owners, values)
        return least

    def spread(self, column: str) -> NDArray[Any]:
        """For each row, its user's value in a column."""
        return self.users[column].take(self.owners, axis=0)


class Users:
    """One row for each seed, in these columns:

    variants, first_times, segments: those of the user's earliest assigning event.
    assignments, signatures: how many assigning events there were, and the sum of their variants'
        signatures. Events can be taken back out of both. They agree unless the user is mixed.
    is_released: the row began in format 1, so those two leave out its early events.
    totals, history: [measure] before any cap, from the exposure on and from before the start.
    value_counts: [valued measure, 2], the events in `totals`, and those that lacked their value.
    early: [measure], how many of `EARLY_LEADS` reach from the first exposure back to an outcome
        that did not count. Empty without `exposure`.
    late_totals: [uncapped measure], the part of `totals` from `LATE_AGE` on. An earlier exposure
        that arrives afterwards corrects it only if that makes every event late.

    And only with `keeps_moved_users`:

    other_times: that of the earliest assigning event in another variant, or NEVER.
    totals_beyond, value_counts_beyond: see `BEYOND`.
    """

    def __init__(
        self,
        definition: Definition,
        removed: Sequence[int] = (),
        phase_starts: Sequence[int] | None = None,
    ) -> None:
        """The last two are for users that an earlier definition counted.

        `removed` are the signatures of its variants that lie past this one's axis, and
        `phase_starts` the times by which it judged events to be beyond a phase.
        """
        measures, added = len(definition.measures), blank_added_columns(definition, 1)
        self.keeps_moved = definition.keeps_moved_users
        of_moves: Columns = {
            "other_times": np.array(NEVER, np.int64),
            "totals_beyond": np.zeros(measures),
            "value_counts_beyond": added["value_counts"][0],
        }
        self.table = Table(
            {
                "variants": np.array(UNASSIGNED, np.int8),
                "first_times": np.array(NEVER, np.int64),
                "segments": np.zeros(len(definition.segments), np.uint8),
                "assignments": np.zeros((), np.int32),
                "signatures": np.zeros((), np.uint32),
                "is_released": np.zeros((), np.bool_),
                "totals": np.zeros(measures),
                "history": np.zeros(measures if definition.settings.cuped else 0),
                **{name: own[0, ...] for name, own in added.items()},
                **(of_moves if self.keeps_moved else {}),
            }
        )
        self.credited = [*BEYOND, "late_totals", *(BEYOND.values() if self.keeps_moved else ())]
        """The columns that `credit` adds to."""
        starts = definition.phase_starts if phase_starts is None else phase_starts
        self._phase_ends = np.array([*starts, NEVER])
        self.inherited_span: list[int] = []
        """Two times, if assignments were copied from a ledger that had read what lies between."""
        self._valued, self._uncapped = definition.valued_measures, definition.uncapped_measures
        self.buckets = UserBuckets(definition)
        # The last two are found under MIXED and UNASSIGNED.
        self.signatures = np.array(
            [*map(signature, definition.variants), *removed, 1, 1], np.uint32
        )

    def tables(self, name: str) -> dict[str, Table]:
        return {name: self.table, f"{name}/buckets": self.buckets.table}

    def keep_journals(self, keeps: bool) -> None:
        self.table.keep_journal(keeps)
        self.buckets.table.keep_journal(keeps)

    def clear(self) -> None:
        self.keep_journals(False)
        self.table.clear()
        self.buckets.table.clear()

    def first_times(self, seeds: Hashes) -> Ints:
        """The time of each user's first exposure, or NEVER if they have none."""
        if not self.table.size:
            return np.full(len(seeds), NEVER)
        found = self.table.find(seeds)
        return np.where(found == NO_ROW, NEVER, self.table["first_times"][found])

    def are_mixed(self, users: Records | Table) -> Flags:
        expected = users["assignments"].view(np.uint32) * self.signatures.take(users["variants"])
        are_mixed: Flags = users["signatures"] != expected
        return are_mixed

    def phase_ends(self, first_times: Ints) -> Ints:
        """When the phase ends in which each user joined. NEVER for the last."""
        return self._phase_ends.take(self._phase_ends[:-1].searchsorted(first_times, side="right"))

    def are_moved(self, users: Records) -> Flags:
        """Flags the users who met another variant, but only after their own phase had ended."""
        if not self.keeps_moved:
            return np.zeros(len(users), np.bool_)
        others = users["other_times"]
        are_moved: Flags = (others != NEVER) & (others >= self.phase_ends(users["first_times"]))
        return are_moved

    def are_mixed_unmoved(self, users: Records) -> Flags:
        """Flags the users in two variants whom no ramp accounts for."""
        are_mixed = self.are_mixed(users)
        return are_mixed & ~self.are_moved(users) if self.keeps_moved else are_mixed

    def until_phase_end(self, users: Records) -> Records:
        """A copy of some users' rows, without the events from after their phases had ended."""
        users, first_times = taken(users, np.arange(len(users))), users["first_times"]
        for name, beyond in BEYOND.items():
            users[name] -= users[beyond]
        # Either all late events are beyond the phase, or all that are beyond it are late.
        users["late_totals"] -= users["totals_beyond"][:, self._uncapped]
        users["late_totals"][self.phase_ends(first_times) - LATE_AGE <= first_times] = 0
        return users

    @contextmanager
    def editing(self, seeds: Hashes) -> Iterator[Groups]:
        """Find or add the users of at least one row, and write back what is changed in them."""
        order, owners = seeds.argsort(), np.empty(len(seeds), np.int64)
        in_order = seeds.take(order)
        is_first = np.concatenate(([True], in_order[1:] != in_order[:-1]))
        owners[order] = is_first.cumsum() - 1
        at = self.table.find_or_add(in_order.compress(is_first))
        yield (groups := Groups(self.table.edit(at), owners))
        self.table.write(at, groups.users)

    def assign(self, rows: Rows, groups: Groups) -> Hashes:
        """Put users in the variant of their earliest row. Return those who now joined earlier."""
        users, known = groups.users, groups.users["first_times"].copy()
        self.count_assignments(*self._without_inherited(rows, groups), 1)
        users["first_times"] = first_times = groups.lower(known, rows.times)
        firsts = np.flatnonzero(rows.times == first_times.take(groups.owners))
        ties, stands = Groups(users, groups.owners.take(firsts)), known == first_times

        # Of a user's earliest events, the lowest variant by rank and the lowest segments count.
        variants, seen = users["variants"].copy(), rows.variants.take(firsts)
        if stands.take(ties.owners).any() or len(firsts) > np.count_nonzero(~stands):
            standing = np.where(stands, self._ranks(users["keys"], variants), NEVER)
            variants = ties.lower(standing, self._ranks(rows.users.take(firsts), seen))
        else:
            variants[ties.owners] = seen
        variants = variants.astype(np.int8)
        if self.keeps_moved:
            others = np.where(rows.variants != variants.take(groups.owners), rows.times, NEVER)
            standing = np.where(variants == users["variants"], users["other_times"], known)
            users["other_times"] = groups.lower(standing, others)
        users["variants"] = variants
        for standing, values in zip(users["segments"].T, rows.segments.T, strict=True):
            standing[:] = ties.lower(np.where(stands, standing, 255), values[firsts])
        users["early"][~stands] = 0
        if len(at := np.flatnonzero(~stands & (known != NEVER))):
            self._join_earlier(users, at, known[at])
        moved: Hashes = users["keys"][at]
        return moved

    def _join_earlier(self, users: Records, at: Ints, known: Ints) -> None:
        """Nothing that was credited is older than `known`, so all of it may be late or beyond."""
        first_times = users["first_times"][at]
        late = at[(known - first_times >= LATE_AGE) & (first_times > NO_TIME)]
        users["late_totals"][late] = users["totals"][late][:, self._uncapped]
        if self.keeps_moved and len(at := at[known >= self.phase_ends(first_times)]):
            for name, beyond in BEYOND.items():
                users[beyond][at] = users[name][at]
            entries = self.buckets.edit(users["keys"][at])
            self.buckets.table["beyond"][entries] = self.buckets.table["counts"][entries]

    def _without_inherited(self, rows: Rows, groups: Groups) -> tuple[Rows, Groups]:
        """Leave out the events that a mixed user's copied assignments include already.

        Counted twice, such an event would keep its user mixed after a recount takes it back.
        """
        if not self.inherited_span:
            return rows, groups
        (since, until), users = self.inherited_span, groups.users
        is_copied = self.are_mixed(users) & (users["first_times"] < since)
        is_new = ~is_copied.take(groups.owners) | (rows.times > until)
        return rows.take(is_new), Groups(users, groups.owners[is_new])

    def count_assignments(self, rows: Rows, groups: Groups, sign: int) -> None:
        signatures = np.zeros(len(groups.users), np.uint32)
        np.add.at(signatures, groups.owners, self.signatures.take(rows.variants))
        groups.users["assignments"] += sign * groups.sums().astype(np.int32)
        groups.users["signatures"] += signatures if sign > 0 else -signatures

    def credit(
        self, rows: Rows, groups: Groups, first_times: Ints, weights: Floats | None = None
    ) -> None:
        """Add to the totals, judging each row by its user's first exposure in `first_times`.

        `weights` [measure, row] are 1, or 0 to skip and -1 to take back.
        """
        values = self._add(rows, groups, weights, *BEYOND)
        if self._uncapped and len(late := np.flatnonzero(rows.times - first_times >= LATE_AGE)):
            late = late[(first_times[late] > NO_TIME) & (rows.times[late] < AFTER_EVERY_EXPOSURE)]
            own = Groups(groups.users, groups.owners.take(late))
            for totals, measure in zip(groups.users["late_totals"].T, self._uncapped, strict=True):
                totals += own.sums(values[measure].take(late))
        is_beyond = rows.times >= self.phase_ends(first_times) if self.keeps_moved else None
        if is_beyond is not None and len(at := np.flatnonzero(is_beyond)):
            own = Groups(groups.users, groups.owners.take(at))
            own_weights = None if weights is None else weights.take(at, axis=1)
            self._add(rows.take(at), own, own_weights, *BEYOND.values())
        self.buckets.credit(rows, weights, is_beyond)

    def _add(
        self, rows: Rows, groups: Groups, weights: Floats | None, totals: str, value_counts: str
    ) -> Floats:
        """Add rows to the two columns of these names. Returns their values, [measure, row]."""
        values = rows.values.T if weights is None else rows.values.T * weights
        for sums, column in zip(groups.users[totals].T, values, strict=True):
            sums += groups.sums(column)
        for place, measure in enumerate(self._valued):
            marks, own = rows.marks[:, measure], 1.0 if weights is None else weights[measure]
            for kind, applies in enumerate((marks != UNMEASURED, marks == VALUE_MISSING)):
                if applies.any():
                    counts = groups.sums(np.where(applies, own, 0.0)).astype(np.int32)
                    groups.users[value_counts][:, place, kind] += counts
        return values

    def note_early(self, outcomes: Rows) -> None:
        """Take note of outcomes that are dated before their users' exposures, or had expired."""
        if not (outcomes.size and self.table["early"].shape[1]):
            return
        leads = self.first_times(outcomes.users) - outcomes.times
        reached = (len(EARLY_LEADS) - np.searchsorted(EARLY_LEADS, leads)).astype(np.uint8)
        if len(at := np.flatnonzero(reached)):
            by_measure = reached[at, None] * (outcomes.marks[at] != UNMEASURED)
            with self.editing(outcomes.users[at]) as groups:
                np.maximum.at(groups.users["early"], groups.owners, by_measure)

    def credit_alone(self, rows: Rows, first_times: Ints, weights: Floats) -> None:
        if rows.size:
            with self.editing(rows.users) as groups:
                self.credit(rows, groups, first_times, weights)

    def credit_history(self, rows: Rows, sign: int) -> None:
        if rows.size:
            with self.editing(rows.users) as groups:
                for totals, column in zip(groups.users["history"].T, rows.values.T, strict=True):
                    totals += sign * groups.sums(column)

    def _ranks(self, seeds: Hashes, variants: NDArray[Any]) -> Ints:
        """Orders variants seen at one instant, favouring none. The low byte is the variant."""
        draws = (seeds.astype(np.uint32) | np.uint32(1)) * self.signatures.take(variants)
        ranks: Ints = draws.astype(np.int64) << 8 | variants.astype(np.uint8)
        return ranks


def format_1_users(
    definition: Definition, seeds: Hashes, variants: NDArray[Any], exposures: Ints, totals: Floats
) -> Columns:
    """The rows of users that format 1 stored.

    Each stands for one assigning event, whose time is unknown without `exposure`.
    """
    size, own = len(seeds), Users(definition).signatures.take(variants)
    return {
        "keys": seeds,
        "variants": variants,
        "first_times": np.where(exposures == NEVER, NO_TIME, exposures),
        "segments": np.empty((size, 0), np.uint8),
        "assignments": np.ones(size, np.int32),
        "signatures": np.where(variants == MIXED, 0, own),
        "is_released": np.ones(size, np.bool_),
        "totals": totals,
        "history": np.empty((size, 0)),
    } | blank_added_columns(definition, size)


def blank_added_columns(definition: Definition, size: int) -> Columns:
    watched = len(definition.measures) if definition.settings.exposure else 0
    return {
        "value_counts": np.zeros((size, len(definition.valued_measures), 2), np.int32),
        "early": np.zeros((size, watched), np.uint8),
        "late_totals": np.zeros((size, len(definition.uncapped_measures)), np.float32),
    }


def signature(variant: str) -> int:
    """A variant's name as an odd number of 32 bits. It is part of the stored format."""
    return xxh32_intdigest(variant.encode()) | 1
