"""What a tally holds."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.events.values import NO_TIME
from monitor.experiment.breakdowns.state import Breakdowns
from monitor.experiment.report import Attribution
from monitor.experiment.samples import (
    EVERYONE,
    Samples,
)
from monitor.experiment.timeline import (
    Timeline,
)
from monitor.stats.user_sample import UserSample

NEVER = 2**63 - 1
OUTSIZE = 2.0**40
"""A value this large rounds away the digits of ordinary ones that it is added to."""
# These times, and the names and their order, are part of the stored format.
EARLY_LEADS = tuple(seconds * 10**6 for seconds in (60, 600, 7200, 86_400))
ADDED_ARRAYS = ("missing_by_arm", "early_outcomes")
"""Those that a tally lacks if an earlier release stored it."""
_ARRAYS = ("sums", "missing", "moments", "open_windows", *ADDED_ARRAYS)
COUNTS = ("events", "mixed_users", "duplicates", "ids_forgotten", "users_with_history")


@dataclass(frozen=True, slots=True)
class Tally:
    """Never changed in place, so a stored tally always matches its offset."""

    sums: Floats
    """[phase, variant, measure, 1 + M]"""
    missing: Ints
    """[measure, 2]: each one's events, and those of them whose value was absent or bad."""
    missing_by_arm: Ints
    """[phase, variant, measure, 2]: the same, for the measures that read a value. It lacks what
    earlier releases counted, and only that part of `missing` can be of users who are in no arm."""
    samples: Samples
    """Empty with a ledger, which knows every user."""
    timeline: Timeline = field(default_factory=Timeline)
    breakdowns: Breakdowns = field(default_factory=Breakdowns)
    events: int = 0
    newest_time: int = NO_TIME
    oldest_time: int = NEVER
    outsize: "Outsize | None" = None
    """Without a ledger, for as long as the sums hold an outsize value."""

    # Only a ledger has the rest.
    moments: Floats | None = None
    """[phase, variant, measure, measure], the sums over users of products of totals."""
    open_windows: Ints | None = None
    """[variant, measure]: users whose window has not closed. None without windows."""
    early_outcomes: Ints | None = None
    """[phase, variant, lead]: users with an outcome at most one of `EARLY_LEADS` before their
    first exposure. None without `exposure`."""
    mixed_users: int = 0
    """Users seen in two variants."""
    duplicates: int = 0
    ids_forgotten: int = 0
    users_with_history: int = 0
    attribution: Attribution = field(default_factory=Attribution)

    @property
    def missing_in_no_arm(self) -> Ints:
        """[measure, 2]: the part of `missing` that `missing_by_arm` lacks."""
        rest: Ints = np.maximum(self.missing - self.missing_by_arm.sum(axis=(0, 1)), 0)
        return rest


class Outsize(NamedTuple):
    """What a tally needs to take its outsize values back out, and leave no rounding error."""

    counts: Ints
    """[phase, variant, measure]: how many there are."""
    rest: Tally
    """The same events, with 0 in place of each of those values."""


def empty_tally(definition: Definition) -> Tally:
    settings, variants, measures = definition.settings, definition.variants, definition.measures
    shape = (definition.phases, len(variants), definition.width)
    has_windows = any(measure.has_window for measure in measures)
    return Tally(
        sums=np.zeros((*shape, 1 + settings.replicates)),
        missing=np.zeros((len(measures), 2), np.int64),
        missing_by_arm=np.zeros((*shape[:2], len(measures), 2), np.int64),
        early_outcomes=(
            np.zeros((*shape[:2], len(EARLY_LEADS)), np.int64) if settings.exposure else None
        ),
        samples={},
        moments=np.zeros((*shape, definition.width)) if settings.per_user else None,
        open_windows=np.zeros((len(variants), len(measures)), np.int64) if has_windows else None,
    )


def released_tally(
    definition: Definition,
    *,
    sums: Floats,
    sample: UserSample,
    moments: Floats | None = None,
    **counters: Any,
) -> Tally:
    """From what format 1 stored, which had no phase axis. It all goes to the first phase."""
    tally = replace(empty_tally(definition), samples={EVERYONE: sample}, oldest_time=0, **counters)
    tally.sums[0] = sums
    if tally.moments is not None:
        tally.moments[0] = moments
    return tally


def outsize_of(tally: Tally) -> Outsize:
    return tally.outsize or Outsize(np.zeros(tally.sums.shape[:3], np.int64), tally)


def summed_arrays(tally: Tally) -> dict[str, Any]:
    """Those that add up place by place."""
    return {name: array for name in _ARRAYS if (array := getattr(tally, name)) is not None}


def unclaimed(tally: Tally) -> tuple[int, int, int]:
    return tally.attribution.waiting, tally.attribution.expired, tally.attribution.overflowed
