"""The additive state of an experiment over some of its events."""

from monitor.experiment.tally.combining import merged, projected, subtracted
from monitor.experiment.tally.folding import (
    newest_credible_time,
    seeded,
    with_change,
    with_missing,
    with_rows,
)
from monitor.experiment.tally.model import (
    EARLY_LEADS,
    NEVER,
    OUTSIZE,
    Tally,
    empty_tally,
    released_tally,
)
from monitor.experiment.tally.storing import tally_arrays, tally_from_arrays

__all__ = [
    "EARLY_LEADS",
    "NEVER",
    "OUTSIZE",
    "Tally",
    "empty_tally",
    "merged",
    "newest_credible_time",
    "projected",
    "released_tally",
    "seeded",
    "subtracted",
    "tally_arrays",
    "tally_from_arrays",
    "with_change",
    "with_missing",
    "with_rows",
]
