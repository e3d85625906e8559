"""An edition's sketch of who has been seen, by phase and variant, for use without a ledger.

It stands beside the tally, because it merges by union and cannot be subtracted.
"""

from collections.abc import Sequence

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.counting.sums.axes import Projection, phases_of, rearranged
from monitor.events.rows import Rows
from monitor.stats.user_sample import UserSample
from monitor.stats.user_sketch import (
    REGISTERS,
    CheckedCount,
    Registers,
    add_users,
    checked_count,
    sampled_rank,
)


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
            self.phases[phase] = np.zeros((len(self._definition.variants), REGISTERS), np.uint8)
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

    def checked(
        self, phase: int, variants: Sequence[int], sample: UserSample
    ) -> list[CheckedCount]:
        """The users of some variants in a phase, checked against its sample, which is full."""
        registers, rank = self.phases.get(phase), sampled_rank(sample.ceiling)
        return [
            checked_count(
                np.zeros(REGISTERS, np.uint8) if registers is None else registers[variant],
                sample.seeds_in(variant),
                rank,
            )
            for variant in variants
        ]

    def errors(self, phase: int, sample: UserSample) -> int:
        """In how many registers it differs from what a phase's sample shows."""
        variants = range(len(self._definition.variants))
        return sum(count.differing for count in self.checked(phase, variants, sample))

    def projected(self, definition: Definition, onto: Projection) -> "UserSketch":
        """A copy on the axes of a later definition."""
        moved = UserSketch(definition)
        for phase, registers in self.phases.items():
            ranks = rearranged(registers, onto.variants).reshape(-1)
            moved.merge(onto.phase_targets[phase], slice(None), ranks)
        return moved
