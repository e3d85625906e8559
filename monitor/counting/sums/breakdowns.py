"""A tally's sums by segment value, and its histograms.

Most combinations of group, phase, variant, measure and bucket never occur. So each is a key, only
those in use have a row of sums, and inference gets them spread out as ordinary arrays.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_hexdigest

from monitor.arrays import Floats, Hashes, Ints
from monitor.config import Definition
from monitor.config.definition import described
from monitor.counting.sums.samples import EVERYONE, Samples, by_phase, label_and_phase, with_users
from monitor.events.rows import COUNTED, Rows
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.buckets import (
    PRECISION,
    STEP_BITS,
    STEPS_PER_BUCKET,
    coarser,
    picked_steps,
    steps_of,
)
from monitor.stats.quantiles import Histogram
from monitor.stats.weights import POISSON_CUTS

ALL_USERS = 0
"""The place on the group axis that is in no segment."""
SEGMENT_PRECISION = PRECISION - 1
"""Half as many buckets, since each segment value has a histogram of its own."""
BUCKET_OFFSET = 1 << 15
_LARGEST_WEIGHT = len(POISSON_CUTS)


class Axis(Enum):
    """A label's place in a cell's key, as (shift, bits). This is part of the stored format."""

    GROUP = 48, 12
    """0 for everyone, and then each value of each segment."""
    PHASE = 40, 8
    VARIANT = 32, 8
    MEASURE = 16, 16
    BUCKET = 0, 16

    def key(self, places: Ints | int) -> Ints:
        keys: Ints = np.asarray(places, np.int64) << self.value[0]
        return keys

    def places(self, keys: Ints) -> Ints:
        shift, bits = self.value
        places: Ints = keys >> shift & (1 << bits) - 1
        return places


@dataclass(frozen=True, slots=True)
class Cells:
    """A sparse array: a row of sums for each key in use.

    It is never changed in place. Counts are integers, only as wide as they need to be.
    """

    keys: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Distinct, and ascending once `added`."""
    rows: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))

    def __neg__(self) -> "Cells":
        return Cells(self.keys, -self.rows)

    def where(self, chosen: NDArray[np.bool_]) -> "Cells":
        return self if chosen.all() else Cells(self.keys[chosen], self.rows[chosen])

    def in_use(self) -> "Cells":
        return self.where(np.asarray(self.rows.any(axis=1)))

    def moved(self, axis: Axis, moves: Iterable[tuple[int | None, int]]) -> "Cells":
        """Renumber one axis by pairs of an old place and a new one. Other cells are dropped."""
        places = axis.places(self.keys)
        parts = ((self.where(places == old), new - old) for old, new in moves if old is not None)
        return added([Cells(part.keys + axis.key(step), part.rows) for part, step in parts])


def added(parts: Sequence[Cells]) -> Cells:
    parts = [part for part in parts if len(part.keys)]
    if not parts:
        return Cells()
    keys = np.unique(np.concatenate([part.keys for part in parts]))
    dtype = parts[0].rows.dtype
    if dtype.kind == "i":
        dtype = integers_for(sum(max(int(p.rows.max()), -int(p.rows.min())) for p in parts))
    rows = np.zeros((len(keys), parts[0].rows.shape[1]), dtype)
    for part in parts:
        places = slice(None) if np.array_equal(part.keys, keys) else keys.searchsorted(part.keys)
        rows[places] += part.rows
    return Cells(keys, rows)


def integers_for(largest: float) -> np.dtype[Any]:
    return next(np.dtype(t) for t in (np.int16, np.int32, np.int64) if largest <= np.iinfo(t).max)


class Placement(NamedTuple):
    """The phase, variant and segments that rows count in. A negative variant is in no arm."""

    seeds: Hashes
    phases: Ints
    variants: Ints
    segments: NDArray[np.uint8]
    """[row, segment]"""

    def take(self, rows: Ints) -> "Placement":
        return Placement._make(column.take(rows, axis=0) for column in self)


def segment_groups(definition: Definition) -> dict[str, range]:
    """For each segment, the places of its `labels` on the group axis."""
    sizes = [len(definition.config.segments[name].labels) for name in definition.segments]
    edges = list(accumulate(sizes, initial=ALL_USERS + 1))
    return dict(zip(definition.segments, map(range, edges, edges[1:]), strict=True))


def axis_lengths(definition: Definition) -> dict[Axis, int]:
    return {
        Axis.GROUP: 1 + sum(map(len, segment_groups(definition).values())),
        Axis.PHASE: definition.phases,
        Axis.VARIANT: len(definition.variants),
        Axis.MEASURE: 2 * definition.width,  # see `Definition.histogram_places`
    }


def total_cells(definition: Definition, placement: Placement, values: Floats) -> Cells:
    """The sums of `values` [row, measure] in each of the rows' segment values."""
    if placement.variants.min(initial=0) < 0:
        rows = np.flatnonzero(placement.variants >= 0)
        placement, values = placement.take(rows), values.take(rows, axis=0)
    arms, places = _compacted(_arms(definition, placement)[1:])
    sums = empty_sums(len(arms), values.shape[1], definition.settings.replicates)
    fold(sums, placement.seeds, places, values)
    keys = _arm_keys(definition, arms)[:, None] | Axis.MEASURE.key(np.arange(values.shape[1]))
    return Cells(keys.ravel(), sums.reshape(keys.size, sums.shape[-1]))


def histogram_cells(
    definition: Definition, measure: int, placement: Placement, steps: Ints, counts: Floats
) -> Cells:
    """`counts` events at each of the `steps`, among everyone and in each of their segments."""
    if placement.variants.min(initial=0) < 0:
        rows = np.flatnonzero(placement.variants >= 0)
        placement, steps, counts = placement.take(rows), steps[rows], counts[rows]
    if not len(steps):
        return Cells()
    wider = coarser(steps, PRECISION - SEGMENT_PRECISION)
    lowest, highest = (f([f(steps), f(wider)]) >> STEP_BITS for f in (np.min, np.max))
    span = highest - lowest + 1
    # In place, since fresh arrays of this size cost more than the arithmetic.
    numbers = _arms(definition, placement)
    numbers *= span
    numbers[:1] += (steps >> STEP_BITS) - lowest
    numbers[1:] += (wider >> STEP_BITS) - lowest
    used, places = _compacted(numbers)
    weighted = empty_sums(len(used), 1, definition.settings.replicates)
    fold(weighted, placement.seeds, places, counts[:, None])

    places <<= STEP_BITS
    places[:1] |= steps & STEPS_PER_BUCKET - 1
    places[1:] |= wider & STEPS_PER_BUCKET - 1
    plain = np.zeros((len(used), STEPS_PER_BUCKET))
    for copy in places:
        np.add.at(plain.reshape(-1), copy, counts)
    arms, buckets = np.divmod(used, span)
    keys = _arm_keys(definition, arms) | Axis.MEASURE.key(measure)
    dtype = integers_for(_LARGEST_WEIGHT * np.abs(counts).sum())
    table = np.hstack([weighted[:, 0], plain], dtype=dtype, casting="unsafe")
    return Cells(keys | Axis.BUCKET.key(buckets + lowest + BUCKET_OFFSET), table)


def _arms(definition: Definition, placement: Placement) -> Ints:
    """A number for each row's group, phase and variant: among everyone, then in each segment."""
    variants, groups = len(definition.variants), segment_groups(definition).values()
    arms = np.empty((1 + len(groups), len(placement.seeds)), np.int64)
    arms[:] = placement.phases * variants + placement.variants
    for numbers, values, own in zip(arms[1:], placement.segments.T, groups, strict=True):
        numbers += (np.array(own) * definition.phases * variants).take(values)
    return arms


def _arm_keys(definition: Definition, arms: Ints) -> Ints:
    rest, variants = np.divmod(arms, len(definition.variants))
    groups, phases = np.divmod(rest, definition.phases)
    return Axis.GROUP.key(groups) | Axis.PHASE.key(phases) | Axis.VARIANT.key(variants)


def _compacted(numbers: Ints) -> tuple[Ints, Ints]:
    """`np.unique` with its inverse, for small numbers, without a sort."""
    is_used = np.zeros(numbers.max(initial=0) + 1, np.bool_)
    is_used[numbers] = True
    used = np.flatnonzero(is_used)
    places = np.empty(len(is_used), np.int64)
    places[used] = np.arange(len(used))
    return used, places.take(numbers)


@dataclass(frozen=True, slots=True)
class Breakdowns:
    """Sums by segment value, and histograms. Empty without a segment or a quantile."""

    totals: Cells = field(default_factory=Cells)
    """Rows of [1 + M], for each segment value and each column of the tally's sums."""
    histograms: Cells = field(default_factory=Cells)
    """Rows of [1 + M + steps], for everyone and for each segment value."""

    def with_totals(
        self, definition: Definition, placement: Placement, values: Floats
    ) -> "Breakdowns":
        """Add `values` [row, measure] to their segments. Negative ones take a user back out."""
        if not definition.segments:
            return self
        more = total_cells(definition, placement, values)
        return replace(self, totals=added([self.totals, more]).in_use())

    def with_values(
        self,
        definition: Definition,
        place: int,
        placement: Placement,
        values: Floats,
        counts: Floats,
    ) -> "Breakdowns":
        """Add values to one histogram, each so many times. Negative counts take them back out."""
        return self._with_steps(definition, place, placement, steps_of(values, PRECISION), counts)

    def with_counts(
        self,
        definition: Definition,
        measure: int,
        placement: Placement,
        buckets: NDArray[np.int16],
        picks: NDArray[np.uint32],
        counts: NDArray[Any],
    ) -> "Breakdowns":
        """Add a ledger's entries, from `bucket_picks`. Negative counts take them back out."""
        steps = picked_steps(buckets, picks)
        return self._with_steps(definition, measure, placement, steps, counts.astype(np.float64))

    def without(self, part: "Breakdowns") -> "Breakdowns":
        return Breakdowns(
            added([self.totals, -part.totals]).in_use(),
            added([self.histograms, -part.histograms]).in_use(),
        )

    def projected(
        self,
        earlier: Definition,
        definition: Definition,
        *,
        phases: Iterable[tuple[int | None, int]],
        variants: Sequence[int | None],
        measures: Sequence[int | None],
    ) -> "Breakdowns":
        """The same sums on another definition's axes.

        `phases` holds pairs of an old phase and a new one. A segment that changed starts empty.
        """
        shared: dict[Axis, list[tuple[int | None, int]]] = {
            Axis.GROUP: list(_group_moves(earlier, definition)),
            Axis.PHASE: list(phases),
            Axis.VARIANT: [(old, new) for new, old in enumerate(variants)],
        }

        def moved(cells: Cells, columns: Iterable[int]) -> Cells:
            for axis, moves in shared.items():
                cells = cells.moved(axis, moves)
            return cells.moved(Axis.MEASURE, [(measures[new], new) for new in columns])

        return Breakdowns(
            moved(self.totals, range(len(measures))), moved(self.histograms, definition.histograms)
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Its contents as named arrays. The names are part of the stored format."""
        arrays: dict[str, NDArray[Any]] = {}
        for name, cells in (("segments", self.totals), ("histograms", self.histograms)):
            if len(cells.keys):
                arrays |= {f"{name}/keys": cells.keys, f"{name}/rows": cells.rows}
        return arrays

    @classmethod
    def from_arrays(
        cls, definition: Definition, arrays: Mapping[str, NDArray[Any]]
    ) -> "Breakdowns":
        """The reverse of `arrays`. Raises `LookupError` or `ValueError` if they do not fit."""

        def read(name: str, width: int) -> Cells:
            if (keys := arrays.get(f"{name}/keys")) is None:
                return Cells()
            for axis, length in axis_lengths(definition).items():
                if (axis.places(keys) >= length).any():
                    raise ValueError(name)
            return Cells(keys, arrays[f"{name}/rows"].reshape(len(keys), width))

        columns = 1 + definition.settings.replicates
        return cls(read("segments", columns), read("histograms", columns + STEPS_PER_BUCKET))

    def _with_steps(
        self,
        definition: Definition,
        measure: int,
        placement: Placement,
        steps: Ints,
        counts: Floats,
    ) -> "Breakdowns":
        more = histogram_cells(definition, measure, placement, steps, counts)
        return replace(self, histograms=added([self.histograms, more]).in_use())


def merged_breakdowns(parts: Sequence[Breakdowns]) -> Breakdowns:
    return Breakdowns(added([p.totals for p in parts]), added([p.histograms for p in parts]))


def _group_moves(earlier: Definition, definition: Definition) -> Iterator[tuple[int, int]]:
    yield ALL_USERS, ALL_USERS
    known = {described(earlier.config.segments[s]): g for s, g in segment_groups(earlier).items()}
    for name, groups in segment_groups(definition).items():
        yield from zip(
            known.get(described(definition.config.segments[name]), ()), groups, strict=False
        )


def overall_histograms(definition: Definition, breakdowns: Breakdowns) -> dict[int, Histogram]:
    """The histograms over all users, by their place, with the axes [variant, phase]."""
    found = _histograms(definition, breakdowns, range(ALL_USERS, ALL_USERS + 1), PRECISION)
    return {measure: histogram.within(0) for measure, histogram in found.items()}


def segment_histograms(
    definition: Definition, breakdowns: Breakdowns, segment: str
) -> dict[int, Histogram]:
    """One segment's histograms, by their place, with the axes [value, variant, phase]."""
    groups = segment_groups(definition)[segment]
    return _histograms(definition, breakdowns, groups, SEGMENT_PRECISION)


def segment_sums(definition: Definition, breakdowns: Breakdowns, segment: str) -> Floats:
    """One segment's sums, as [value, phase, variant, measure, 1 + M]."""
    groups = segment_groups(definition)[segment]
    cells = _of_groups(breakdowns.totals, groups)
    shape = len(groups), definition.phases, len(definition.variants), definition.width
    sums = np.zeros((*shape, 1 + definition.settings.replicates))
    if len(cells.keys):
        axes = (Axis.GROUP, Axis.PHASE, Axis.VARIANT, Axis.MEASURE)
        sums[tuple(axis.places(cells.keys) for axis in axes)] = cells.rows
    return sums


def _histograms(
    definition: Definition, breakdowns: Breakdowns, groups: range, precision: int
) -> dict[int, Histogram]:
    if not definition.histogram_places:
        return {}
    histograms, all_cells = {}, _of_groups(breakdowns.histograms, groups)
    columns = 1 + definition.settings.replicates
    for measure in definition.histogram_places:
        cells = all_cells.where(Axis.MEASURE.places(all_cells.keys) == measure)
        own = Axis.BUCKET.places(cells.keys) - BUCKET_OFFSET
        buckets = np.union1d(own, [0])  # never none
        shape = len(groups), len(definition.variants), definition.phases, len(buckets)
        counts = np.zeros((*shape, columns + STEPS_PER_BUCKET))
        if len(own):
            arms = (axis.places(cells.keys) for axis in (Axis.GROUP, Axis.VARIANT, Axis.PHASE))
            counts[(*arms, buckets.searchsorted(own))] = cells.rows
        histograms[measure] = Histogram(
            buckets, counts[..., :columns], counts[..., columns:], precision
        )
    return histograms


def _of_groups(cells: Cells, groups: range) -> Cells:
    """Their cells, with the groups numbered from 0."""
    start, end = cells.keys.searchsorted(Axis.GROUP.key(np.array([groups.start, groups.stop])))
    return Cells(cells.keys[start:end] - Axis.GROUP.key(groups.start), cells.rows[start:end])


def broken_down(
    definition: Definition, breakdowns: Breakdowns, rows: Rows, phases: Ints | None
) -> Breakdowns:
    """The breakdowns with `seeded` rows added, each under its own segment values."""
    if not definition.segments and not definition.histograms:
        return breakdowns
    phases = np.zeros(rows.size, np.int64) if phases is None else phases
    placement = Placement(rows.users, phases, rows.variants, rows.segments)
    breakdowns = breakdowns.with_totals(definition, placement, rows.values)
    for measure in definition.histograms:
        taken = np.flatnonzero(rows.marks[:, measure] == COUNTED)
        values, once = rows.values[taken, measure], np.ones(len(taken))
        breakdowns = breakdowns.with_values(
            definition, measure, placement.take(taken), values, once
        )
    return breakdowns


def with_segment_users(
    definition: Definition, samples: Samples, rows: Rows, phases: Ints | None
) -> Samples:
    """The samples with the rows' users added under their segment values.

    Each value has a sample of its own, so that a rare one is tested as well as a common one.
    """
    for segment, values in zip(definition.segments, rows.segments.T, strict=False):
        labels = sample_labels(definition, segment)
        ceilings = [max(s.ceiling for s in by_phase(samples, x, definition.phases)) for x in labels]
        # Once the samples are full, few rows can enter one.
        few = np.flatnonzero(rows.users < np.array(ceilings, np.uint64).take(values))
        values = values[few]
        for place in np.flatnonzero(np.bincount(values)):
            own = few[values == place]
            own_phases = None if phases is None else phases[own]
            seeds, variants = rows.users[own], rows.variants[own]
            samples = with_users(samples, labels[place], seeds, own_phases, variants)
    return samples


def samples_in_use(definition: Definition, samples: Samples) -> Samples:
    """Drop the samples of segments that the definition does not have."""
    labels = {EVERYONE}.union(*(sample_labels(definition, name) for name in definition.segments))
    return {key: sample for key, sample in samples.items() if label_and_phase(key)[0] in labels}


def sample_labels(definition: Definition, segment: str) -> list[str]:
    """The label of each segment value's sample. Renaming the segment changes none."""
    settings = definition.config.segments[segment]
    meaning = xxh3_64_hexdigest(described(settings).encode())
    return [f"segment/{meaning}/{place}" for place in range(len(settings.labels))]
