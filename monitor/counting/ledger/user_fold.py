"""From the users' rows to the tally, with its timeline and the tallies within it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.ledger.clock import WindowClock
from monitor.counting.ledger.cohorts import Cohort, Entries, Step
from monitor.counting.ledger.table import Records, taken
from monitor.counting.ledger.users import UNASSIGNED, Groups, Users
from monitor.counting.sums import OUTSIZE, Tally, with_change
from monitor.counting.sums.axes import phases_of
from monitor.counting.sums.tally import open_windows_of
from monitor.counting.sums.timeline import Slices, Timeline
from monitor.report import Attribution


class UserFold:
    """Keeps a tally equal to the sums over a ledger's users, by adding only what changes.

    It does the same for the tallies within it, `closed` and `until_phase_end`.
    """

    def __init__(self, definition: Definition, users: Users, clock: WindowClock) -> None:
        self._definition, self._users, self._clock = definition, users, clock
        self.everyone = Cohort(definition, users)
        self._nested = [Cohort(definition, users, window) for window in definition.windows]
        if definition.keeps_moved_users:
            windows = (None, *definition.windows)
            self._nested += [Cohort(definition, users, window, is_cut=True) for window in windows]

    def current(self, tally: Tally, unclaimed: Attribution) -> Tally:
        """The tally with every change added, as of the clock. With none, the same object."""
        if self._users.table.has_journal_entries:
            tally = self.changes(tally)
        if unclaimed != tally.attribution:
            tally = replace(tally, attribution=unclaimed)
        tally = self._with_nested(
            tally, lambda cohort, own: cohort.at_clock(own, self._now(cohort))
        )
        if tally.open_windows is not None:
            counts = open_windows_of(self._definition, tally)
            if (counts != tally.open_windows).any():
                tally = replace(tally, open_windows=counts)
        return tally

    def changes(
        self, tally: Tally, time_slice: Slices | None = None, counted: Sequence[Groups] = ()
    ) -> Tally:
        """Add the changes to users' rows since the last call.

        In the timeline they go to `time_slice`, with the `counted` events, or else to its last
        slice.
        """
        rows, held = self._users.table.take_journal()
        users = self._users.table.records(rows)
        if (users["variants"] == UNASSIGNED).all():
            return tally
        step = Step(held, users, self._entries(held, users))

        def stepped(cohort: Cohort, own: Tally) -> Tally:
            own, change = cohort.stepped(own, step)
            return cohort.afresh(own) if change is None else replace(own, sums=own.sums + change)

        tally, change = self.everyone.stepped(self._with_nested(tally, stepped), step)
        events, time_slice = self._events(counted), time_slice or _latest(tally)
        if change is None:
            return self._everyone_afresh(tally, events, time_slice)
        return with_change(tally, change, events, time_slice)

    def afresh(self, tally: Tally) -> Tally:
        """Work the tally's sums out anew from every user's row."""
        self._set_clocks()
        tally = self._with_nested(tally, Cohort.afresh)
        return self._everyone_afresh(tally, self._events([]), _latest(tally))

    def completed(self, stored: Tally) -> Tally:
        """A stored tally, with what it lacks worked out from the rows. If nothing, the same object.

        An earlier release stored no closed windows and no late moments.
        """

        def complete(cohort: Cohort, own: Tally) -> Tally:
            return own if own.sums[..., -1, 0].sum() == cohort.size() else cohort.afresh(own)

        self._set_clocks()
        tally = self._with_nested(stored, complete)
        assert tally.late_moments is not None
        if tally.late_moments[..., -1, -1].sum() != tally.sums[..., -1, 0].sum():
            tally = replace(tally, late_moments=self.everyone.afresh(tally).late_moments)
        return tally

    def _now(self, cohort: Cohort) -> int:
        return self._clock.time_for(cohort.window or 0)

    def _set_clocks(self) -> None:
        for cohort in self._nested:
            cohort.set_clock(self._now(cohort))

    def _with_nested(self, tally: Tally, update: Callable[[Cohort, Tally], Tally]) -> Tally:
        """Update each tally within this one. If none changes, the same object."""
        for cohort in self._nested:
            outer = tally.until_phase_end if cohort.is_cut else tally
            assert outer is not None
            own = outer if cohort.window is None else outer.closed[cohort.window]
            if (new := update(cohort, own)) is not own:
                if cohort.window is not None:
                    new = replace(outer, closed={**outer.closed, cohort.window: new})
                tally = replace(tally, until_phase_end=new) if cohort.is_cut else new
        return tally

    def _everyone_afresh(self, tally: Tally, events: Ints, time_slice: Slices) -> Tally:
        fresh = self.everyone.afresh(tally)
        timeline = with_change(tally, fresh.sums - tally.sums, events, time_slice).timeline
        timeline = _without_outsize(_until_the_end(timeline, self._definition), fresh.sums)
        return replace(fresh, timeline=timeline)

    def _entries(self, held: Records, users: Records) -> tuple[Entries, Entries] | None:
        """The buckets whose counts changed, and all those of users who may count elsewhere now."""
        if not self._definition.histograms:
            return None
        differs = self._users.are_mixed_unmoved(held) != self._users.are_mixed_unmoved(users)
        differs |= (held["variants"] != users["variants"]) | (
            held["segments"] != users["segments"]
        ).any(axis=1)
        differs |= held["first_times"] != users["first_times"]
        if len(seeds := held["keys"][differs & (held["variants"] != UNASSIGNED)]):
            self._users.buckets.edit(seeds)
        rows, before = (table := self._users.buckets.table).take_journal()
        before, after, order = (
            before[before["counts"] != 0],
            table.records(rows),
            held["keys"].argsort(),
        )

        def entries(counts: Records, owners: Records) -> Entries:
            at = order[held["keys"].searchsorted(counts["seeds"], sorter=order)]
            return Entries(counts, taken(owners, at))

        return entries(before, held), entries(after, users)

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


def _without_outsize(timeline: Timeline, sums: Floats) -> Timeline:
    """Empties the sums of the slices in which an outsize value came and went."""
    if not len(timeline):
        return timeline
    is_gone = (np.abs(timeline.sums[..., :1]) >= OUTSIZE) & (np.abs(sums[..., :1]) < OUTSIZE)
    return replace(timeline, sums=np.where(is_gone, 0.0, timeline.sums))
