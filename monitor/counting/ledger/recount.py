"""The earlier ledger's side of a recount.

The log is read again from a time `since`. What the earlier definition read there is taken out of
its table, and the new one is counted into another. What remains has left the log, and is merged in.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config import Definition
from monitor.config.identity import measure_places
from monitor.counting.ledger.attribution import Windows
from monitor.counting.ledger.duplicates import RecentIds
from monitor.counting.ledger.projection import (
    are_ignored,
    copy_users,
    is_settled,
    joined_too_early,
    removed_variants,
)
from monitor.counting.ledger.table import NO_ROW, Table, combined
from monitor.counting.ledger.users import MIXED, UNASSIGNED, Users, signature
from monitor.counting.sums import NEVER
from monitor.events.rows import NO_VARIANT, Rows, no_rows_of

_ROUNDING = 1e-9


class Recount:
    """The users as an earlier definition counted them, while the log is read again."""

    def __init__(
        self,
        definition: Definition,
        since: int,
        removed: Sequence[int],
        phase_starts: Sequence[int],
        *,
        has_event_count: bool,
    ) -> None:
        """`has_event_count` says that each event added to a total, so zero means no event.

        See `Users` for `removed` and `phase_starts`.
        """
        self.since, self._phase_starts = since, list(phase_starts)
        self.earlier = Users(definition, removed, phase_starts)
        self.ids = RecentIds("earlier/ids")
        self.unclaimed = 0
        """Outcomes that were read again, and that the earlier ledger had not counted."""
        self._definition, self._windows = definition, Windows(definition)
        self._removed, self._has_event_count = list(removed), has_event_count
        # The new reading, by the earlier first exposures, in case one of those has left the log.
        self._fallback = Users(definition)
        self._needs_fallback = bool(
            definition.has_outcomes or definition.keeps_moved_users or self._windows.columns
        )
        self._firsts_seen = Table({})
        self._waited = Table.like(
            no_rows_of(definition).stored_columns() | {"copies": np.empty(0, int)}
        )

    @classmethod
    def begin(
        cls, users: Users, was: Definition, definition: Definition, since: int, waiting: Rows
    ) -> "Recount":
        """Start from the earlier ledger's users, and its outcomes that waited from `since` on."""
        removed = list(map(signature, removed_variants(was, definition)))
        has_count = any(measure.value is None for measure in was.measures)
        keeps_all = set(range(len(was.measures))) <= set(measure_places(was, definition))
        has_event_count = has_count and keeps_all and not was.counts_every_event
        starts = was.phase_starts if was.keeps_moved_users else ()
        recount = cls(definition, since, removed, starts, has_event_count=has_event_count)
        copy_users(users, was, definition, recount.earlier, all_of=True)
        keys, firsts, copies = np.unique(_keys(waiting), return_index=True, return_counts=True)
        recount._waited.append(
            waiting.take(firsts).stored_columns() | {"keys": keys, "copies": copies}
        )
        return recount

    @property
    def tables(self) -> dict[str, Table]:
        own = {"firsts_seen": self._firsts_seen, "waited": self._waited} | self.ids.tables
        return self.earlier.tables("earlier") | self._fallback.tables("fallback") | own

    @property
    def notes(self) -> dict[str, list[int]]:
        own = [self.since, int(self._has_event_count), self.unclaimed, self.ids.generation]
        phases = {"recount/phases": self._phase_starts} if self._phase_starts else {}
        return {"recount": [*own, *self._removed]} | phases

    @classmethod
    def from_notes(cls, definition: Definition, notes: Mapping[str, list[int]]) -> "Recount":
        since, has_event_count, unclaimed, generation, *removed = notes["recount"]
        starts = notes.get("recount/phases", ())
        recount = cls(definition, since, removed, starts, has_event_count=bool(has_event_count))
        recount.unclaimed, recount.ids.generation = unclaimed, generation
        return recount

    def still_waiting(self) -> Rows:
        """The outcomes that were waiting, and have left the log."""
        columns = self._waited.read(np.arange(self._waited.size).repeat(self._waited["copies"]))
        rows = Rows.from_stored(columns)
        return rows.take(~are_ignored(rows.users, self._definition))

    def retract(self, rows: Rows) -> None:
        """Take rows that the earlier definition had counted out of its users' totals."""
        first_times = self.earlier.first_times(rows.users)
        was_counted = rows.times >= first_times
        self._retract_unclaimed(rows.take(~was_counted & (rows.variants == NO_VARIANT)))
        rows, first_times = rows.take(was_counted), first_times[was_counted]
        if not rows.size:
            return
        with self.earlier.editing(rows.users) as groups:
            weights = -self._windows.hold(rows.times - first_times)
            self.earlier.credit(rows, groups, first_times, weights)

        assigns = rows.variants != NO_VARIANT
        is_first = assigns & ((rows.times == first_times) | (first_times < 0))
        self._firsts_seen.find_or_add(np.unique(rows.users[is_first]))
        # Format 1 counted no events. Of an unmixed user's, only those in another variant are newer.
        variants = groups.spread("variants")
        is_newer = (variants != MIXED) & (variants != rows.variants)
        assigns &= ~groups.spread("is_released") | is_newer
        if (rows := rows.take(assigns)).size:
            with self.earlier.editing(rows.users) as groups:
                self.earlier.count_assignments(rows, groups, -1)

    def follow(self, rows: Rows) -> None:
        """Also credit the new definition's rows by the earlier first exposures.

        Those totals are used for a user whose first exposure turns out to have left the log.
        """
        if self._needs_fallback:
            first_times = self.earlier.first_times(rows.users)
            counts = ~is_settled(first_times, self.since) & (rows.times >= first_times)
            weights = self._windows.hold((rows.times - first_times)[counts])
            self._fallback.credit_alone(rows.take(counts), first_times[counts], weights)

    def merge_into(self, users: Users, has_negatives: Flags) -> None:
        """Add what could not be read again to the `users` that the new definition has counted.

        `has_negatives` says which measures can have a total below zero.
        """
        earlier, table = self.earlier.table, users.table
        seeds, first_times = earlier["keys"], earlier["first_times"]
        # An outcome that had expired was never counted, so it cannot be taken out.
        totals, history = (_floored(earlier[name], has_negatives) for name in ("totals", "history"))
        is_wanted = ~are_ignored(seeds, self._definition)
        is_in_arm = is_wanted & (earlier["variants"] != UNASSIGNED)
        is_in_arm &= earlier["variants"] < len(self._definition.variants)
        is_in_arm &= ~joined_too_early(first_times, self._definition, self.since)
        is_first_seen = self._firsts_seen.find(seeds) != NO_ROW
        remains = is_in_arm & self._has_assignments(totals, is_first_seen)
        new_times = users.first_times(seeds)
        is_first_gone = ~is_first_seen | (first_times < self.since)
        leads = remains & (first_times < new_times) & (is_first_gone | (new_times == NEVER))
        has_totals = remains | (is_in_arm & (new_times != NEVER))

        at = np.full(earlier.size, NO_ROW)
        has_history = is_wanted & history.any(axis=1)
        at[has_totals | has_history] = table.find_or_add(seeds[has_totals | has_history])
        if users.keeps_moved:
            is_overruled = table["variants"][at[leads]] != earlier["variants"][leads]
            table["other_times"][at[leads][is_overruled]] = new_times[leads][is_overruled]
        for name in ("variants", "first_times", "segments", "early"):
            table[name][at[leads]] = earlier[name][leads]
        if self._needs_fallback:
            self._fall_back(users, seeds[leads])
        table["totals"][at[has_totals]] += totals[has_totals]
        table["value_counts"][at[has_totals]] += np.maximum(earlier["value_counts"][has_totals], 0)
        late = _floored(earlier["late_totals"], has_negatives[self._definition.uncapped_measures])
        table["late_totals"][at[has_totals]] += late[has_totals]
        if users.keeps_moved:
            self._merge_beyond(users, np.flatnonzero(has_totals), at[has_totals], has_negatives)
        users.buckets.add(self.earlier.buckets.of(seeds[has_totals]))
        table["history"][at[has_history]] += history[has_history]
        self._merge_assignments(users, np.flatnonzero(remains), at[remains])

    def _merge_beyond(self, users: Users, remaining: Ints, at: Ints, has_negatives: Flags) -> None:
        """What has left the log stays as it was judged, unless its phase now outlasts it."""
        earlier, table = self.earlier.table.read(remaining), users.table
        ends = users.phase_ends(table["first_times"][at])
        stays = (ends < self.since) | (ends == self.earlier.phase_ends(earlier["first_times"]))
        table["totals_beyond"][at[stays]] += _floored(
            earlier["totals_beyond"][stays], has_negatives
        )
        table["value_counts_beyond"][at[stays]] += earlier["value_counts_beyond"][stays].clip(0)
        buckets = self.earlier.buckets
        buckets.table["beyond"][buckets.edit(earlier["keys"][~stays])] = 0

    def _has_assignments(self, totals: Floats, is_first_seen: Flags) -> Flags:
        """Whether some event that assigned each user has left the log."""
        earlier = self.earlier.table
        is_old = earlier["first_times"] < self.since
        is_spent = (np.abs(totals) < _ROUNDING).all(axis=1) & self._has_event_count
        is_all_read = is_first_seen & np.where(earlier["first_times"] < 0, is_spent, ~is_old)
        return np.where(earlier["is_released"], ~is_all_read, is_old | (earlier["assignments"] > 0))

    def _merge_assignments(self, users: Users, remaining: Ints, at: Ints) -> None:
        earlier, table = self.earlier.table.read(remaining), users.table
        # Too many can go, where a duplicate's first copy has left the log.
        has_some = earlier["assignments"] > 0
        own = self.earlier.signatures.take(earlier["variants"])
        table["assignments"][at] += np.where(has_some, earlier["assignments"], 1)
        table["signatures"][at] += np.where(has_some, earlier["signatures"], own)
        table["is_released"][at] = earlier["is_released"]
        # If the first event no longer counts, the others may all be in another variant.
        counts, signatures = table["assignments"][at].view(np.uint32), table["signatures"][at]
        for variant in range(len(self._definition.variants)):
            table["variants"][at[signatures == counts * users.signatures[variant]]] = variant
        if users.keeps_moved:
            own = users.signatures.take(table["variants"][at])
            met_other = has_some & (
                earlier["signatures"] != earlier["assignments"].view(np.uint32) * own
            )
            others = np.where(met_other, earlier["other_times"], NEVER)
            others = np.minimum(others, table["other_times"][at])
            table["other_times"][at] = np.where(users.are_mixed(table.records(at)), others, NEVER)

    def _fall_back(self, users: Users, seeds: Hashes) -> None:
        at, found = users.table.find(seeds), self._fallback.table.find(seeds)
        for name in users.credited:
            users.table[name][at] = 0
            users.table[name][at[found != NO_ROW]] = self._fallback.table[name][
                found[found != NO_ROW]
            ]
        users.buckets.clear(seeds)
        users.buckets.add(self._fallback.buckets.of(seeds))

    def _retract_unclaimed(self, outcomes: Rows) -> None:
        self.unclaimed += outcomes.size
        found = self._waited.find(_keys(outcomes))
        at, copies = np.unique(found[found != NO_ROW], return_counts=True)
        self._waited.edit(at)
        self._waited["copies"][at] = np.maximum(self._waited["copies"][at] - copies, 0)


def _keys(rows: Rows) -> Hashes:
    return combined(rows.users, rows.times, *np.ascontiguousarray(rows.values.T))


def _floored(totals: Floats, has_negatives: Flags) -> Floats:
    return np.where(has_negatives[: totals.shape[1]], totals, np.maximum(totals, 0))
