"""Random splits of the same users, folded many at a time by the service's own accumulator."""

from collections.abc import Iterator

import numpy as np

from monitor.arrays import Floats, Hashes
from monitor.calibration.history import Step
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.counting.sums.axes import planned_shares
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.user_sample import SAMPLE_SIZE
from monitor.stats.weights import user_seeds

# Drawing weights costs more than using them, so a few tests share a draw. Their splits are
# independent of it and of each other, so each is distributed just as a test of its own.
_TESTS_PER_DRAW = 20
_NUMBERS_AT_A_TIME = 1 << 20


class Splits:
    """Some blank tests in progress. Arrays start with [test, phase, variant].

    A user draws one number for the whole test, as with a hash, so a ramp moves only some users.
    """

    def __init__(
        self, definition: Definition, hashes: Hashes, tests: int, random: np.random.Generator
    ) -> None:
        self._definition = definition
        self._shares = planned_shares(definition)
        self.seeds = user_seeds(hashes, int(random.integers(2**63)))
        self.variants = np.empty((len(self._shares), len(hashes), tests), np.uint8)
        """[phase, user, test]"""
        for test in range(tests):
            draws = random.random(len(hashes))
            for phase, shares in enumerate(self._shares):
                self.variants[phase, :, test] = shares.cumsum()[:-1].searchsorted(draws)
        phases, variants = self._shares.shape
        self._users = np.zeros((phases, tests, variants))
        # To the accumulator, every test's every arm is just some more measures of one phase.
        columns = tests * variants * definition.width
        self._sums = empty_sums(phases, columns, definition.settings.replicates)
        self._totals = np.zeros((len(hashes) if definition.settings.cuped else 0, definition.width))
        self.pooled_moments = np.zeros((1, phases, 1, definition.width, definition.width))
        """With `cuped`, the moments so far over all arms, which every split has in common."""

    @property
    def sums(self) -> Floats:
        """[test, phase, variant, measure, 1 + M]"""
        return self._sums.reshape(*self._users.shape, self._definition.width, -1).swapaxes(0, 1)

    def add(self, step: Step) -> None:
        width = self._definition.width
        for phase, block, membership in self._blocks(step):
            spread = np.empty((*membership.shape, width))
            for column in range(width):
                np.multiply(membership, block.values[:, column, None], out=spread[..., column])
            seeds = self.seeds[block.users]
            fold(self._sums, seeds, block.phases, spread.reshape(len(seeds), -1))
            self._users[phase] += (block.values[:, -1] @ membership).reshape(self._users.shape[1:])
            if len(self._totals):
                before = self._totals[block.users]
                self._totals[block.users] = after = before + block.values
                self.pooled_moments[0, phase, 0] += after.T @ after - before.T @ before

    def headcount(self, replicates: int | None = None) -> Headcount:
        """As the service would have it with the first `replicates`, but with n itself known."""
        settings, users = self._definition.settings, self._users.swapaxes(0, 1)
        length, everyone = 1 + (replicates or settings.replicates), users.sum(axis=-1)
        if settings.per_user:
            total = self.sums[..., -1, :length].sum(axis=2)
        else:
            total = np.repeat(everyone[..., None], length, axis=-1)
        is_exact = settings.per_user or everyone.max() <= SAMPLE_SIZE
        return Headcount(self._shares, users, total, bool(is_exact))

    def moments(self, totals: Step) -> Floats:
        """Algorithm 3's input, [test, phase, variant, measure, measure]."""
        width = totals.values.shape[-1]
        moments = np.zeros((len(self._users), self._users[0].size, width * width))
        for phase, block, membership in self._blocks(totals):
            products = block.values[:, :, None] * block.values[:, None, :]
            moments[phase] += membership.T @ products.reshape(len(products), -1)
        return moments.reshape(*self._users.shape, width, width).swapaxes(0, 1)

    def _blocks(self, step: Step) -> Iterator[tuple[int, Step, Floats]]:
        """A few users of one phase at a time, with the paper's epsilon [user, test and variant]."""
        size = max(1, _NUMBERS_AT_A_TIME // 4 // self._sums.shape[1])
        epsilons = np.eye(self._shares.shape[1])
        for phase, variants in enumerate(self.variants):
            rows = np.flatnonzero(step.phases == phase)
            for start in range(0, len(rows), size):
                block = Step._make(column.take(rows[start : start + size], 0) for column in step)
                membership = epsilons.take(variants[block.users], 0)
                yield phase, block, membership.reshape(len(membership), -1)


def random_splits(
    definition: Definition, hashes: Hashes, *, tests: int, seed: int
) -> Iterator[Splits]:
    """`tests` blank tests, in groups that each have fresh bootstrap weights."""
    arms = definition.phases * len(definition.variants)
    numbers = arms * definition.width * definition.settings.replicates
    size = max(1, min(_TESTS_PER_DRAW, _NUMBERS_AT_A_TIME // numbers))
    random = np.random.default_rng(seed)
    for done in range(0, tests, size):
        yield Splits(definition, hashes, min(size, tests - done), random)
