"""The phase axis, and moving sums from one definition's axes to another's."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.config.identity import measure_places, variant_places

Places = Sequence[int | None]
"""For each place on a new axis, where it was before; None if it is new."""


def phases_of(definition: Definition, times: Ints) -> Ints:
    """Each event time's place on the phase axis."""
    if not definition.phase_starts:
        return np.zeros(len(times), np.int64)
    return np.array(definition.phase_starts).searchsorted(times, side="right")


def planned_shares(definition: Definition) -> Floats:
    """The planned share of each variant in each phase, as [phase, variant]."""
    return np.array(definition.shares)


class Projection(NamedTuple):
    """How an earlier definition's axes map to a later one's."""

    phase_targets: Sequence[int]
    """For each earlier phase, the phase that it goes to."""
    phases: int
    variants: Places
    measures: Places
    columns: Places
    """The measures, then any columns of a ledger."""
    uncapped: Places
    """Among `Definition.uncapped_measures`."""

    def of_cells(self, array: NDArray[Any], *further: Places) -> NDArray[Any]:
        """Moves an array [phase, variant, ...], given the places of any further axes."""
        moved = np.zeros((self.phases, *array.shape[1:]), array.dtype)
        for target, phase in zip(self.phase_targets, array, strict=True):
            moved[target] += phase
        return rearranged(moved, range(self.phases), self.variants, *further)


def projection(earlier: Definition, definition: Definition, newest_time: int) -> Projection:
    """How `earlier`'s axes map to `definition`'s. Its last phase ends at `newest_time`."""
    measures = measure_places(earlier, definition)
    columns = list(measures)
    if definition.settings.cuped:
        had_them, offset = bool(earlier.settings.cuped), len(earlier.measures)
        columns += [at + offset if had_them and at is not None else None for at in measures]
    if definition.settings.per_user:
        columns.append(earlier.width - 1 if earlier.settings.per_user else None)
    spans = pairwise((*earlier.phase_starts, newest_time))
    targets = [0, *(_target(definition, start, min(end, newest_time)) for start, end in spans)]
    variants = variant_places(earlier, definition)
    uncapped = places_among(measures, earlier.uncapped_measures, definition.uncapped_measures)
    return Projection(targets, definition.phases, variants, measures, columns, uncapped)


def places_among(measures: Places, before: Sequence[int], now: Sequence[int]) -> Places:
    """For an axis of only some measures, those at the places `before` and `now`."""
    was_at: dict[int | None, int] = {old: at for at, old in enumerate(before)}
    return [was_at.get(measures[measure]) for measure in now]


def _target(definition: Definition, start: int, end: int) -> int:
    """The phase with the same start, or else the one that overlaps the span most."""
    if start in definition.phase_starts:
        return 1 + definition.phase_starts.index(start)
    end = max(end, start + 1)
    return int(np.diff(np.clip([start, *definition.phase_starts, end], start, end)).argmax())


def rearranged(array: NDArray[Any], *axes: Places) -> NDArray[Any]:
    """Reorder an array's leading axes, given where each new place was. New ones are zero."""
    for axis, places in enumerate(axes):
        moved = np.zeros((*array.shape[:axis], len(places), *array.shape[axis + 1 :]), array.dtype)
        for place, earlier in enumerate(places):
            if earlier is not None:
                moved.swapaxes(0, axis)[place] = array.swapaxes(0, axis)[earlier]
        array = moved
    return array
