"""One part of an experiment's users, with the tally that they add up to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.ledger import projection
from monitor.counting.ledger.attribution import Attributor, WaitingRoom
from monitor.counting.ledger.clock import WindowClock
from monitor.counting.ledger.duplicates import RecentIds
from monitor.counting.ledger.recount import Recount
from monitor.counting.ledger.resends import Resends
from monitor.counting.ledger.table import Table
from monitor.counting.ledger.user_fold import UserFold
from monitor.counting.sums import (
    NEVER,
    Tally,
    empty_tally,
    newest_credible_time,
    projected,
    seeded,
)
from monitor.counting.sums.ramps import cut_phases
from monitor.counting.sums.timeline import in_time_order
from monitor.events.rows import Rows, id_columns


class Contents(NamedTuple):
    """All of a ledger but its tally. The names are part of the stored format."""

    tables: dict[str, Table]
    rooms: dict[str, WaitingRoom]
    notes: dict[str, list[int]]

    @property
    def parts(self) -> list[Table | WaitingRoom]:
        return [*self.tables.values(), *self.rooms.values()]


class CountedEvents(NamedTuple):
    """The events that count for participants, in the order in which they were given."""

    rows: Rows
    """With their user's variant and segments, and with values only inside the measures' windows."""
    phases: Ints
    """For each event, its user's phase."""
    history: Floats
    """[event, measure]: with `cuped`, its user's totals from before the start."""


class Ledger:
    """A row for each user of one experiment, and the tally that those rows add up to."""

    def __init__(self, definition: Definition, *, parts: int = 1, is_finite: bool = False) -> None:
        """This is one of `parts` ledgers, which share the users and the limits between them.

        `is_finite` is for files, which end, so that no id or window need be given up.
        """
        settings = definition.settings
        self.definition = definition
        self.needs_rewrite = False
        """The next checkpoint must write every row, and rely on no earlier one."""
        self._max_ids = NEVER if is_finite else -(-settings.max_ids // parts)
        self._ids = RecentIds("ids")
        self._has_nameless_ids = False
        capacity = -(-settings.max_waiting // parts)
        self._attributor = Attributor(definition, capacity, is_finite=is_finite)
        self._users = self._attributor.users
        self._users.keep_journals(True)
        self._clock = WindowClock(definition, is_finite=is_finite)
        self._fold = UserFold(definition, self._users, self._clock)
        self._resends = Resends(definition, parts)
        self._retracted_resends = Resends(definition, parts)
        self._tally = empty_tally(definition)
        self._recount: Recount | None = None
        self._watermark = 0
        self._has_negatives = np.zeros(len(definition.measures), np.bool_)
        self._stored_notes = self._notes()

    @property
    def table(self) -> Table:
        return self._users.table

    @property
    def tally(self) -> Tally:
        """The sums over all rows added so far. During a recount they stay as inherited."""
        self._attributor.settle()
        if self._recount is None:
            self._tally = self._fold.current(self._tally, self._attributor.unclaimed)
        return self._tally

    def add(self, rows: Rows, now: float) -> None:
        """Count rows. `now` is the wall clock, in seconds."""
        fresh = self._admit(rows, now)
        if self._recount:
            claimed = self._count_without_folding(fresh)
            self._tally = self._resends.counted(self._tally, claimed, self._users, 1)
            self._recount.follow(fresh)
            return
        if self.table.has_journal_entries:
            self._tally = self._fold.changes(self._tally)
        # Only participants' events reach the timeline, which tells how long the test has run.
        claimed, early = self._attributor.claim(fresh)
        for time_slice, part in in_time_order(claimed, self._tally.timeline, now):
            counted = self._attributor.count(part)
            self._tally = self._fold.changes(self._tally, time_slice, [counted])
        self._users.note_early(early)
        self._clock.note_events(claimed.times, now)
        self._tally = self._resends.counted(self._tally, claimed, self._users, 1)

    def advance(self, watermark: int) -> None:
        """Every partition has reached this event time: give up what has waited long enough."""
        settings = self.definition.settings
        self._watermark = max(self._watermark, watermark)
        self._clock.advance(watermark)
        self._attributor.expire(watermark - int(settings.lateness_seconds * 1e6))
        horizon = self._watermark - int(settings.duplicate_window * 1e6)
        if early := self._ids.forget(horizon, self._max_ids):
            self._tally = replace(self._tally, ids_forgotten=self._tally.ids_forgotten + early)
        if self._recount:
            self._recount.ids.forget(horizon, self._max_ids)

    def pass_end(self) -> None:
        """The input has gone on past `end`, so every window that ends by then has closed."""
        if end := self.definition.settings.end:
            self._clock.advance(microseconds(end))

    def close_exposures(self) -> None:
        """Every exposure has been added, so no event need be kept for one any longer."""
        self._attributor.expire(NEVER)

    @classmethod
    def counted_events(cls, definition: Definition, rows: Rows) -> CountedEvents:
        """What a ledger would count of these rows, event by event."""
        ledger = cls(definition, is_finite=True)
        fresh = ledger._admit(rows._replace(places=np.arange(rows.size)), now=0)
        claimed = ledger._attributor.claim(fresh)[0]
        if not claimed.size:
            return CountedEvents(rows.take(slice(0)), np.empty(0, np.int64), rows.values[:0])
        claimed = claimed.take(claimed.places.argsort())
        groups = ledger._attributor.count(claimed)
        placement = ledger._fold.everyone.placement(groups.users).take(groups.owners)
        first_times = groups.spread("first_times")
        holds = ledger._attributor.windows.hold(claimed.times - first_times).T
        if definition.keeps_moved_users:
            is_cut = cut_phases(definition, ledger._fold.afresh(ledger._tally))[placement.phases]
            holds[is_cut & (claimed.times >= ledger._users.phase_ends(first_times))] = 0
        counted = claimed._replace(
            users=rows.users[claimed.places],
            variants=placement.variants,
            values=claimed.values * holds,
            marks=claimed.marks * holds.astype(np.int8),
            segments=placement.segments,
        )
        at = np.flatnonzero(placement.variants >= 0)
        return CountedEvents(counted.take(at), placement.phases[at], groups.spread("history")[at])

    @classmethod
    def inherit(
        cls,
        earlier: "Ledger",
        definition: Definition,
        *,
        recount_from: int | None,
        keep_totals: bool = True,
        parts: int,
    ) -> "Ledger":
        """A new ledger with `earlier`'s users, under an edited definition.

        With `recount_from`, the events from that time on must follow: to `add` as the new
        definition reads them, and to `retract` as the earlier one did; then `finish_recount`.
        Without `keep_totals`, only the assignments from before are kept, and none is retracted.
        """
        if earlier.is_recounting:
            raise ValueError("a ledger cannot be inherited before its recount is finished")
        ledger, was, tally = cls(definition, parts=parts), earlier.definition, earlier.tally
        since = NEVER if recount_from is None else recount_from
        ledger._ids.inherit(earlier._ids, since)
        ledger._has_nameless_ids = earlier._has_nameless_ids or id_columns(was) == 1
        ledger._has_negatives = projection.on_measures(earlier._has_negatives, was, definition)
        ledger._clock.advance(earlier._clock.watermark)
        if recount_from is None:
            ledger._watermark = earlier._watermark
            ledger._users.inherited_span = earlier._users.inherited_span
        if not keep_totals:
            ledger._users.inherited_span = [since, tally.newest_time]
            projection.copy_assignments(
                earlier._users, was, definition, ledger._users, since, count=True
            )
        else:
            ledger._tally = projected(tally, was, definition)
            projection.copy_users(earlier._users, was, definition, ledger._users)
            later = ledger._attributor.inherit(earlier._attributor, was, recount_from)
        ledger._refold()
        if keep_totals and recount_from is not None:
            ledger._recount = Recount.begin(earlier._users, was, definition, since, later)
            ledger._recount.ids.inherit(earlier._ids, since)
            ledger._tally = replace(ledger._tally, attribution=tally.attribution)
            ledger._users.clear()
            projection.copy_assignments(
                earlier._users, was, definition, ledger._users, since, count=False
            )
        return ledger

    @property
    def is_recounting(self) -> bool:
        return self._recount is not None

    def retract(self, rows: Rows, now: float) -> None:
        """Take back rows that the earlier ledger had received, given `as_retractions`."""
        assert self._recount is not None
        fresh = self._unseen(self._recount.ids, rows, now)
        self._note_negatives(fresh)
        self._recount.earlier.credit_history(fresh.take(fresh.variants == projection.HISTORY), -1)
        events, tally = fresh.take(fresh.variants != projection.HISTORY), self._tally
        self._recount.retract(events)
        tally = self._retracted_resends.counted(tally, events, self._recount.earlier, -1)
        self._tally = replace(
            tally,
            events=max(0, tally.events - events.size),
            duplicates=max(0, tally.duplicates - (rows.size - fresh.size)),
        )

    def finish_recount(self) -> None:
        """End a recount, once all that the earlier ledger had received has been read again."""
        recount, self._recount = self._recount, None
        assert recount is not None
        self._attributor.settle()
        recount.merge_into(self._users, self._has_negatives)
        self._attributor.drop_settled()
        self._count_without_folding(waited := recount.still_waiting())
        self._attributor.waiting.discount(recount.unclaimed + waited.size)
        self._retracted_resends.clear()
        self._refold()

    def contents(self) -> Contents:
        self._attributor.settle()
        tables = self._users.tables("users") | self._ids.tables
        if self._recount:
            tables |= self._recount.tables
        return Contents(tables, self._attributor.rooms, self._notes())

    @property
    def has_unstored(self) -> bool:
        contents = self.contents()
        parts = contents.parts
        return (
            self.needs_rewrite
            or contents.notes != self._stored_notes
            or any(p.has_unstored for p in parts)
        )

    def mark_stored(self) -> None:
        self._stored_notes = (contents := self.contents()).notes
        for part in contents.parts:
            part.mark_stored()
        self.needs_rewrite = False

    def mark_unstored(self) -> None:
        self.needs_rewrite = True

    def load(
        self,
        tally: Tally,
        tables: Mapping[str, Table],
        arrivals: Mapping[str, Rows],
        notes: Mapping[str, list[int]],
    ) -> None:
        """Fill an empty ledger. Raises `LookupError` or `ValueError` for what does not fit."""
        self._tally, (self._watermark, self._ids.generation) = tally, notes["clock"]
        self._clock.advance(max([self._watermark, *notes.get("window_clock", ())]))
        self._has_negatives[notes["negatives"]] = True
        self._has_nameless_ids = "nameless_ids" in notes
        self._users.inherited_span = notes.get("inherited_span", [])
        if "recount" in notes:
            self._recount = Recount.from_notes(self.definition, notes)
        own = self.contents()
        for name, table in tables.items():
            own.tables[name].adopt(table)
        for name, room in own.rooms.items():
            room.load(arrivals.get(name), notes[name])
        self._attributor.drop_settled()
        self._users.keep_journals(self._recount is None)
        self.mark_stored()
        if self._recount is None:
            self._tally = self._fold.completed(tally)
        if self._tally is not tally:
            self._stored_notes = {}  # so that a checkpoint follows, and other replicas see it

    def agrees_with_tally(self) -> bool:
        """Whether a loaded ledger has as many users and waiting outcomes as its tally says."""
        counted = (self._tally.sums[..., -1, 0].sum(), self._tally.attribution.waiting)
        found = (self._fold.everyone.size(), self._attributor.waiting.size)
        return self.is_recounting or counted == found

    def _admit(self, rows: Rows, now: float) -> Rows:
        """The seeded rows that are neither repeats nor from the period before the start."""
        fresh = self._unseen(self._ids, rows, now)
        self._note_negatives(fresh)
        tally = replace(
            self._tally,
            duplicates=self._tally.duplicates + rows.size - fresh.size,
            oldest_time=int(fresh.times.min(initial=self._tally.oldest_time)),
        )
        if (is_history := projection.is_before_start(fresh, self.definition)).any():
            self._users.credit_history(fresh.take(is_history), 1)
            fresh = fresh.take(~is_history)
        self._tally = replace(
            tally,
            events=tally.events + fresh.size,
            newest_time=max(tally.newest_time, newest_credible_time(fresh.times, now)),
        )
        return fresh

    def _unseen(self, ids: RecentIds, rows: Rows, now: float) -> Rows:
        rows = seeded(rows, self.definition.salt)
        return ids.unseen(rows, now, has_nameless=self._has_nameless_ids)

    def _count_without_folding(self, rows: Rows) -> Rows:
        """Returns the rows that counted."""
        claimed, early = self._attributor.claim(rows)
        if claimed.size:
            self._attributor.count(claimed)
        self._users.note_early(early)
        return claimed

    def _refold(self) -> None:
        self._users.keep_journals(True)
        self._tally = self._fold.afresh(self._tally)
        self._tally, self.needs_rewrite = self.tally, True

    def _note_negatives(self, rows: Rows) -> None:
        if rows.values.min(initial=0) < 0:
            self._has_negatives |= (rows.values < 0).any(axis=0)

    def _notes(self) -> dict[str, list[int]]:
        notes = {name: room.notes for name, room in self._attributor.rooms.items()}
        notes["clock"] = [self._watermark, self._ids.generation]
        notes["negatives"] = np.flatnonzero(self._has_negatives).tolist()
        if self._has_nameless_ids:
            notes["nameless_ids"] = []
        if self._users.inherited_span:
            notes["inherited_span"] = self._users.inherited_span
        if self._clock.watermark > self._watermark and self.definition.windows:
            notes["window_clock"] = [self._clock.watermark]
        return notes | (self._recount.notes if self._recount else {})
