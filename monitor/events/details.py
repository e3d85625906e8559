"""Items of an `each` list that describe one event, such as its contexts, and are no events.

Such a detail inherits its user, name and time. What it inherits must count once, and must count
whatever the list holds.
"""

from functools import cached_property

import numpy as np

from monitor.arrays import Flags, Ints
from monitor.config import Measure
from monitor.config.experiments import MAX_VARIANTS
from monitor.events.columns import Columns, Paths
from monitor.events.each import Origins
from monitor.events.rows import NO_VARIANT


class Details:
    """Which of a batch's events are only details of another, such as its contexts.

    Every array has a place for each event.
    """

    def __init__(self, columns: Columns, origins: Origins) -> None:
        fields = columns.reading.fields
        self._columns = columns
        self._origins = origins
        self.is_detail = origins.is_listed.copy()
        for paths in (fields.time, fields.event, fields.user_paths):
            if paths and self.is_detail.any():
                self.is_detail &= ~columns.from_item(paths)
        self.is_holder = origins.places < 0
        """An object that stands for itself, since its list holds nothing."""

    @cached_property
    def groups(self) -> Ints:
        """A number for each event, which is the same for the items of one list."""
        return np.cumsum(self._origins.places <= 0) - 1

    def with_siblings(self, flags: Flags) -> Flags:
        """Where an item of the same list, or the event itself, is flagged."""
        return np.isin(self.groups, self.groups[flags])

    def feeds(self, measure: Measure) -> Flags:
        """The items that hold something which the measure reads."""
        return self._columns.from_item((*(measure.value or ()), *measure.where))

    def are_contexts(self, assignment: Paths) -> Flags:
        """The details of lists in which the experiment or the variant is looked for."""
        return self.is_detail & self.with_siblings(self._origins.supplies(assignment))

    def surplus(self, measure: Measure, taken: Flags, variants: Ints, assignment: Paths) -> Flags:
        """Flags the events that a measure has `taken` but that would count their holder twice."""
        columns, taken = self._columns, taken & self.is_detail
        keys = self.groups * (MAX_VARIANTS + 1) + variants
        # An item that assigns its user is meant to count, as one of several results shown is.
        assigns = taken & (variants != NO_VARIANT) & columns.from_item(assignment)
        is_again = np.isin(keys, keys[assigns]) | _repeats(taken, keys)
        surplus: Flags = self.are_contexts(assignment) & ~self.feeds(measure) & ~assigns & is_again
        if measure.value is None:
            return taken & surplus
        is_own, is_absent = columns.from_item(measure.value), columns.blank(measure.value)
        if measure.default is None:
            lacks = self.is_holder | self.with_siblings(taken & is_own)
            surplus = lacks | _repeats(taken & is_absent, keys)
        return np.where(is_absent, taken & surplus, _repeats(taken & ~is_own & ~is_absent, keys))


def _repeats(flags: Flags, keys: Ints) -> Flags:
    """The flagged events but the first with each key."""
    events, repeats = np.flatnonzero(flags), flags.copy()
    repeats[events[np.unique(keys[events], return_index=True)[1]]] = False
    return repeats
