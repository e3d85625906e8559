"""Choosing a ledger's sums where a declared ramp has moved users to another variant.

Leaving the movers out takes the heaviest users from one arm, and cutting off only their later
events shortens one arm's time. So in a phase whose users were moved, everyone who joined in it
counts only until it ended, in every arm alike.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.sums.arithmetic import with_missing
from monitor.counting.sums.axes import planned_shares
from monitor.counting.sums.breakdowns import Axis, Breakdowns, Cells, added
from monitor.counting.sums.tally import Tally, open_windows_of
from monitor.counting.sums.timeline import Timeline

_MOST_MOVED = 0.01  # of the users in a phase's smallest open arm


def cut_phases(definition: Definition, tally: Tally) -> Flags:
    """Flags the phases from which so many users were moved that they count only until it ends."""
    if tally.moved_users is None:
        return np.zeros(definition.phases, np.bool_)
    users = np.where(planned_shares(definition) > 0, tally.sums[..., -1, 0], np.inf)
    are_cut: Flags = tally.moved_users.sum(axis=1) > _MOST_MOVED * users.min(axis=1)
    return are_cut | _moved_unseen(definition)


def _moved_unseen(definition: Definition) -> Flags:
    """Flags the phases with an arm that shrinks later, at a time when exposures are ignored."""
    shares, closes = planned_shares(definition), definition.settings.exposure_end
    is_blind = np.count_nonzero(shares, axis=1) < 2
    is_moved: Flags = ~is_blind
    if closes:
        is_blind[1:] |= np.array(definition.phase_starts) >= microseconds(closes)
    shrinks = (shares[None] < shares[:, None] - 1e-9).any(axis=-1)  # [phase, later phase]
    is_moved &= np.triu(shrinks & is_blind, 1).any(axis=1)
    return is_moved


def as_compared(definition: Definition, tally: Tally) -> Tally:
    """The tally that results are made from: `until_phase_end` stands in for the `cut_phases`."""
    if not (tally.until_phase_end and (phases := cut_phases(definition, tally)).any()):
        return tally
    tally = _with_phases_of(tally, tally.until_phase_end, phases)
    return replace(
        tally,
        timeline=_cut_timeline(definition, tally.timeline, tally.sums, phases),
        open_windows=open_windows_of(definition, tally) if tally.closed else None,
    )


def _with_phases_of(whole: Tally, cut: Tally, phases: Flags) -> Tally:
    def array(name: str) -> Any:
        if (own := getattr(whole, name)) is not None:
            (own := own.copy())[phases] = getattr(cut, name)[phases]
        return own

    def cells(own: Cells, other: Cells) -> Cells:
        is_cut, is_wanted = (phases[Axis.PHASE.places(each.keys)] for each in (own, other))
        return added([own.where(~is_cut), other.where(is_wanted)])

    return replace(
        with_missing(whole, array("missing_by_arm") - whole.missing_by_arm),
        sums=array("sums"),
        moments=array("moments"),
        late_moments=array("late_moments"),
        breakdowns=Breakdowns(
            cells(whole.breakdowns.totals, cut.breakdowns.totals),
            cells(whole.breakdowns.histograms, cut.breakdowns.histograms),
        ),
        closed={
            at: _with_phases_of(own, cut.closed[at], phases) for at, own in whole.closed.items()
        },
    )


def _cut_timeline(
    definition: Definition, timeline: Timeline, sums: Floats, phases: Flags
) -> Timeline:
    """A cut phase's sums reach their total in the slice in which it ends. Its events stay."""
    if not len(timeline):
        return timeline
    sliced = timeline.sums.copy()
    for phase in np.flatnonzero(phases):
        last = max(0, int(timeline.spans[:, 0].searchsorted(definition.phase_starts[phase])) - 1)
        sliced[last:, phase] = 0
        sliced[last, phase] = sums[phase, ..., : sliced.shape[-1]] - sliced[:, phase].sum(axis=0)
    return replace(timeline, sums=sliced)
