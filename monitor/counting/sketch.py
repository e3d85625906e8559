"""An edition's sketch of who has been seen, by phase and variant, for use without a ledger.

It stands beside the tally, because it merges by union and cannot be subtracted.
"""

from typing import Protocol

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.counting.sums.axes import Projection, phases_of, rearranged
from monitor.events.rows import Rows
from monitor.stats.user_sample import UserSample
from monitor.stats.user_sketch import REGISTERS, CheckedCounts, Registers, add_users, checked_counts

_GROWTH = 1.05


class Sketch(Protocol):
    def checked(self, phase: int, sample: UserSample) -> CheckedCounts:
        """A phase's users, checked against its sample, which is full."""


class UserSketch:
    """Registers [variant, register] for each phase that has had a user. It changes in place."""

    def __init__(self, definition: Definition) -> None:
        self.phases: dict[int, Registers] = {}
        self.revision = 0
        """Rises whenever a register may have."""
        self._definition = definition

    def registers(self, phase: int) -> Registers:
        """One phase's, to be raised."""
        if phase not in self.phases:
            self.phases[phase] = self._empty()
        return self.phases[phase]

    def add(self, rows: Rows) -> dict[int, Ints]:
        """Add the users of `seeded` rows. Returns, by phase, the flat places that rose."""
        risen = {}
        if self._definition.phases == 1:
            risen[0] = add_users(self.registers(0), rows.users, rows.variants)
        elif rows.size:
            phases = phases_of(self._definition, rows.times)
            for phase in range(int(phases.min()), int(phases.max()) + 1):
                if len(own := (phases == phase).nonzero()[0]):
                    seeds, variants = rows.users.take(own), rows.variants.take(own)
                    risen[phase] = add_users(self.registers(phase), seeds, variants)
        risen = {phase: places for phase, places in risen.items() if len(places)}
        self.revision += bool(risen)
        return risen

    def merge(self, phase: int, places: Ints | slice, ranks: Registers) -> None:
        """Raise one phase's registers at these flat places, of which none may be repeated."""
        flat = self.registers(phase).reshape(-1)
        if (ranks > (own := flat[places])).any():
            flat[places] = np.maximum(own, ranks)
            self.revision += 1

    def checked(self, phase: int, sample: UserSample) -> CheckedCounts:
        return checked_counts(self.phases[phase] if phase in self.phases else self._empty(), sample)

    def projected(self, definition: Definition, onto: Projection) -> "UserSketch":
        """A copy on the axes of a later definition."""
        moved = UserSketch(definition)
        for phase, registers in self.phases.items():
            ranks = rearranged(registers, onto.variants).reshape(-1)
            moved.merge(onto.phase_targets[phase], slice(None), ranks)
        return moved

    def _empty(self) -> Registers:
        return np.zeros((len(self._definition.variants), REGISTERS), np.uint8)


class RecentCounts:
    """A sketch whose counts of a phase are worked out again only once it has 5% more users.

    Counting takes a tenth of a report's time, and an earlier count is as valid a look.
    """

    def __init__(self, sketch: UserSketch, since: float) -> None:
        self.sketch, self.since = sketch, since
        self.has_reused = False
        self._last: dict[int, tuple[int, CheckedCounts]] = {}

    def checked(self, phase: int, sample: UserSample) -> CheckedCounts:
        last = self._last.get(phase)
        if last and sample.ceiling <= last[0] < _GROWTH * sample.ceiling:
            self.has_reused = True
        else:
            last = self._last[phase] = sample.ceiling, self.sketch.checked(phase, sample)
        return last[1]
