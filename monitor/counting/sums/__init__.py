"""The additive state of an experiment over some of its events."""

from monitor.counting.sums.arithmetic import (
    merged,
    newest_credible_time,
    projected,
    seeded,
    subtracted,
    with_change,
    with_missing,
    with_rows,
)
from monitor.counting.sums.tally import (
    EARLY_LEADS,
    LATE_AGE,
    NEVER,
    OUTSIZE,
    Tally,
    empty_tally,
    format_1_tally,
    tally_arrays,
    tally_from_arrays,
)

__all__ = [
    "EARLY_LEADS",
    "LATE_AGE",
    "NEVER",
    "OUTSIZE",
    "Tally",
    "empty_tally",
    "format_1_tally",
    "merged",
    "newest_credible_time",
    "projected",
    "seeded",
    "subtracted",
    "tally_arrays",
    "tally_from_arrays",
    "with_change",
    "with_missing",
    "with_rows",
]
