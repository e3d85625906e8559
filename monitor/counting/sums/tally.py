"""A tally: all that an experiment has summed over some of its events, and its stored arrays."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.counting.sums.breakdowns import Breakdowns
from monitor.counting.sums.samples import (
    EVERYONE,
    Samples,
)
from monitor.counting.sums.timeline import (
    REPLICATES,
    Timeline,
)
from monitor.events.values import NO_TIME
from monitor.report import Attribution
from monitor.stats.user_sample import UserSample

NEVER = 2**63 - 1
OUTSIZE = 2.0**40
"""A value this large rounds away the digits of ordinary ones that it is added to."""
# These times, and the names and their order, are part of the stored format.
EARLY_LEADS = tuple(seconds * 10**6 for seconds in (60, 600, 7200, 86_400, 604_800))
LATE_AGE = 3 * 86_400 * 10**6
"""An event at least this long after its user's first exposure is in their late totals."""
ADDED_ARRAYS = ("missing_by_arm", "early_outcomes", "late_moments", "moved_users", "resends")
"""Those that a tally lacks if an earlier release stored it."""
_ARRAYS = ("sums", "missing", "moments", "open_windows", *ADDED_ARRAYS)
COUNTS = ("events", "mixed_users", "duplicates", "ids_forgotten", "users_with_history")

_REST = "outsize/rest/"
_CUT = "until_phase_end/"


@dataclass(frozen=True, slots=True)
class Tally:
    """An experiment's sums and counts over some of its events. Tallies add up.

    It is never changed in place, so a stored tally always matches its offset.
    """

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
    """[phase, variant, measure, lead]: users with an outcome that did not count, and was at most
    one of `EARLY_LEADS` before their first exposure. None without `exposure`."""
    late_moments: Floats | None = None
    """[phase, variant, 2k + 1, 2k + 1]: the sums over users of z z', where z holds the totals of
    the k `uncapped_measures` before `LATE_AGE`, the same from then on, and 1."""
    resends: Ints | None = None
    """[phase, variant, measure, 3], from a sample of users: the events, those of them that repeat
    another's user, time and values, and the users with such a repeat. The first two are scaled up
    to all users."""
    closed: Mapping[int, "Tally"] = field(default_factory=dict)
    """For each of `Definition.windows`: the sums, moments and overall histograms of the users for
    whom a window of that length has closed."""
    until_phase_end: "Tally | None" = None
    """With `keeps_moved_users`: the sums as if each phase but the last had ended the experiment
    for those who joined in it. `as_compared` puts them in place where they are needed."""
    moved_users: Ints | None = None
    """[phase, variant], likewise: users who met another variant, but only in a later phase."""
    mixed_users: int = 0
    """Users seen in two variants, other than those who were moved."""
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
    plain = Tally(
        sums=np.zeros((*shape, 1 + settings.replicates)),
        missing=np.zeros((len(measures), 2), np.int64),
        missing_by_arm=np.zeros((*shape[:2], len(measures), 2), np.int64),
        samples={},
    )
    if not settings.per_user:
        return plain
    plain = replace(plain, moments=np.zeros((*shape, definition.width)))
    late = 2 * len(definition.uncapped_measures) + 1
    cut = replace(
        plain,
        late_moments=np.zeros((*shape[:2], late, late)),
        closed=dict.fromkeys(definition.windows, plain),
    )
    return replace(
        cut,
        early_outcomes=(
            np.zeros((*shape[:2], len(measures), len(EARLY_LEADS)), np.int64)
            if settings.exposure
            else None
        ),
        open_windows=np.zeros((len(variants), len(measures)), np.int64) if cut.closed else None,
        resends=np.zeros((*shape[:2], len(measures), 3), np.int64),
        until_phase_end=cut if definition.keeps_moved_users else None,
        moved_users=np.zeros(shape[:2], np.int64) if definition.keeps_moved_users else None,
    )


def open_windows_of(definition: Definition, tally: Tally) -> Ints:
    """[variant, measure]: the users who are not among `tally.closed` for each measure's window."""
    counts = np.zeros((len(definition.variants), len(definition.measures)), np.int64)
    for measure, window in definition.measure_windows.items():
        still_open = tally.sums[..., -1, 0] - tally.closed[window].sums[..., -1, 0]
        counts[:, measure] = still_open.sum(axis=0).round()
    return counts


def format_1_tally(
    definition: Definition,
    *,
    sums: Floats,
    sample: UserSample,
    moments: Floats | None = None,
    **counters: Any,
) -> Tally:
    """A tally from what format 1 stored. That had no phases, so all goes to the first."""
    tally = replace(empty_tally(definition), samples={EVERYONE: sample}, oldest_time=0, **counters)
    # Copies, since the empty tallies within it share these arrays.
    tally = replace(tally, sums=tally.sums.copy(), moments=copy(tally.moments))
    tally.sums[0] = sums
    if tally.moments is not None:
        tally.moments[0] = moments
    return tally


def outsize_of(tally: Tally) -> Outsize:
    return tally.outsize or Outsize(np.zeros(tally.sums.shape[:3], np.int64), tally)


def summed_arrays(tally: Tally) -> dict[str, Any]:
    """The tally's arrays that are added element by element, by name."""
    return {name: array for name in _ARRAYS if (array := getattr(tally, name)) is not None}


def unclaimed(tally: Tally) -> tuple[int, int, int]:
    return tally.attribution.waiting, tally.attribution.expired, tally.attribution.overflowed


def tally_arrays(tally: Tally) -> dict[str, NDArray[Any]]:
    """All of a tally as named arrays. The names are part of the stored format."""
    timeline, counts = tally.timeline, (getattr(tally, name) for name in COUNTS)
    arrays = summed_arrays(tally) | tally.breakdowns.arrays()
    arrays |= {
        "counters": np.array([tally.newest_time, tally.oldest_time, *counts]),
        "attribution": np.array(unclaimed(tally)),
    }
    if len(timeline):
        arrays["timeline/spans"] = np.append(timeline.spans, timeline.shift)
        arrays |= {"timeline/events": timeline.events, "timeline/sums": timeline.sums}
    for label, sample in tally.samples.items():
        arrays[f"seeds/{label}"] = np.append(sample.seeds, np.uint64(sample.ceiling))
        arrays[f"counts/{label}"] = sample.counts
    if tally.outsize:
        arrays["outsize/counts"] = tally.outsize.counts
        arrays |= {_REST + name: array for name, array in tally_arrays(tally.outsize.rest).items()}
    nested = {f"closed/{window}/": own for window, own in tally.closed.items()}
    for prefix, own in (nested | {_CUT: tally.until_phase_end}).items():
        arrays |= {prefix + name: array for name, array in tally_arrays(own).items()} if own else {}
    return arrays


def tally_from_arrays(definition: Definition, arrays: Mapping[str, NDArray[Any]]) -> Tally:
    """The reverse of `tally_arrays`.

    Raises `LookupError`, `TypeError` or `ValueError` for arrays that do not fit the definition.
    """
    return _from_arrays(definition, arrays, empty_tally(definition))


def _from_arrays(definition: Definition, arrays: Mapping[str, NDArray[Any]], empty: Tally) -> Tally:
    def nested(prefix: str, like: Tally) -> Tally:
        """It is empty if an earlier release stored these arrays."""
        own = {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}
        return _from_arrays(definition, own, like) if own else like

    arrays = {name: getattr(empty, name) for name in ADDED_ARRAYS} | dict(arrays)
    newest_time, oldest_time, *counts = arrays["counters"].tolist()
    parts: dict[str, Any] = dict(zip(COUNTS, counts, strict=True))
    parts |= {name: arrays[name].reshape(like.shape) for name, like in summed_arrays(empty).items()}
    samples = {}
    for label in [name.removeprefix("seeds/") for name in arrays if name.startswith("seeds/")]:
        seeds, entries = arrays[f"seeds/{label}"], arrays[f"counts/{label}"]
        if entries.ndim != 2 or seeds.shape != (len(entries) + 1,) or not seeds[-1]:
            raise ValueError(label)
        samples[label] = UserSample(seeds[:-1], entries, int(seeds[-1]))
    if (spans := arrays.get("timeline/spans")) is not None:
        shape = (len(spans) // 2, *empty.sums[..., : 1 + REPLICATES].shape)
        events, sums = arrays["timeline/events"], arrays["timeline/sums"]
        parts["timeline"] = Timeline(
            int(spans[-1]),
            spans[:-1].reshape(-1, 2),
            events.reshape(shape[:3]),
            sums.reshape(shape),
        )
    if (outsize := arrays.get("outsize/counts")) is not None:
        rest = {n.removeprefix(_REST): array for n, array in arrays.items() if n.startswith(_REST)}
        parts["outsize"] = Outsize(
            outsize.reshape(empty.sums.shape[:3]), tally_from_arrays(definition, rest)
        )
    return Tally(
        closed={window: nested(f"closed/{window}/", like) for window, like in empty.closed.items()},
        until_phase_end=empty.until_phase_end and nested(_CUT, empty.until_phase_end),
        samples=samples,
        breakdowns=Breakdowns.from_arrays(definition, arrays),
        attribution=Attribution(*arrays["attribution"].tolist()),
        newest_time=newest_time,
        oldest_time=oldest_time,
        **parts,
    )
