"""The note on users whom a declared ramp has moved to another variant."""

from collections.abc import Iterator

from monitor.analysis.checks.validity import Counted
from monitor.counting.sums.ramps import cut_phases
from monitor.report import Code, Notice, Severity


def users_moved_by_ramp(counted: Counted) -> Iterator[Notice]:
    moved, is_cut = counted.tally.moved_users, cut_phases(counted.definition, counted.tally)
    if moved is None or not (moved.any() or is_cut.any()):
        return
    text = "a later phase moves users to another variant"
    if moved.any():
        text = f"users whom a later phase moved to another variant: {moved.sum():,}"
    text += ". They stay in their first variant"
    if cut := [str(n + 1) for n in is_cut.nonzero()[0]]:
        text += f", and everyone who joined in phase {' or '.join(cut)} counts only until it ended"
    remedy = (
        "expected of a ramp by hash, or of closing an arm; to follow users for longer, make "
        "assignments sticky, and stop taking users with exposure_end"
    )
    yield Notice(Code.USERS_MOVED_BY_RAMP, Severity.INFO, text, remedy)
