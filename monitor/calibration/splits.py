"""Random splits of the same users, folded many at a time by the service's own accumulator."""

from collections.abc import Iterator

import numpy as np

from monitor.arrays import Floats, Hashes, Ints
from monitor.calibration.history import Step
from monitor.config import Definition
from monitor.experiment.population import Headcount, planned_shares
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.user_sample import SAMPLE_SIZE
from monitor.stats.weights import user_seeds

# Drawing weights costs more than using them, so a few tests share a draw. Their splits are
# independent of it and of each other, so each is distributed just as a test of its own.
_TESTS_PER_DRAW = 20
_NUMBERS_AT_A_TIME = 1 << 20


class Splits:
    """Some blank tests in progress. Arrays start with [test, variant]."""

    def __init__(
        self, definition: Definition, hashes: Hashes, tests: int, random: np.random.Generator
    ) -> None:
        self._definition = definition
        self._shares = planned_shares(definition)
        self._seeds = user_seeds(hashes, int(random.integers(2**63)))
        cuts = self._shares.cumsum()[:-1]
        self.variants = np.column_stack(
            [cuts.searchsorted(random.random(len(hashes))).astype(np.uint8) for _ in range(tests)]
        )
        """[user, test]"""
        self._users = np.zeros((tests, len(self._shares)))
        # To the accumulator, every test's every arm is just some more measures of one variant.
        columns = self._users.size * definition.width
        self._sums = empty_sums(1, columns, definition.settings.replicates)

    @property
    def sums(self) -> Floats:
        """[test, variant, measure, 1 + M]"""
        return self._sums.reshape(*self._users.shape, self._definition.width, -1)

    def add(self, step: Step) -> None:
        width = self._definition.width
        for block, membership in self._blocks(step.users):
            values, seeds = step.values[block], self._seeds[step.users[block]]
            spread = np.empty((*membership.shape, width))
            for column in range(width):
                np.multiply(membership, values[:, column, None], out=spread[..., column])
            fold(self._sums, seeds, np.zeros(len(seeds), np.int64), spread.reshape(len(seeds), -1))
            self._users += (values[:, -1] @ membership).reshape(self._users.shape)

    def headcount(self, replicates: int | None = None) -> Headcount:
        """As the service would have it with the first `replicates`, but with n itself known."""
        settings, everyone = self._definition.settings, self._users[0].sum()
        length = 1 + (replicates or settings.replicates)
        if settings.per_user:
            total = self.sums[..., -1, :length].sum(axis=1)
        else:
            total = np.full((len(self._users), length), everyone)
        is_exact = settings.per_user or everyone <= SAMPLE_SIZE
        return Headcount(self._shares, self._users, total, bool(is_exact))

    def moments(self, totals: Floats) -> Floats:
        """Algorithm 3's input, [test, variant, measure, measure], from every user's totals."""
        width = totals.shape[-1]
        moments = np.zeros((self._users.size, width * width))
        for block, membership in self._blocks(np.arange(len(totals))):
            products = totals[block, :, None] * totals[block, None, :]
            moments += membership.T @ products.reshape(len(products), -1)
        return moments.reshape(*self._users.shape, width, width)

    def _blocks(self, users: Ints) -> Iterator[tuple[slice, Floats]]:
        """A few users at a time, with the paper's epsilon as [user, test and variant]."""
        size = max(1, _NUMBERS_AT_A_TIME // 4 // self._sums.shape[1])
        epsilons = np.eye(len(self._shares))
        for start in range(0, len(users), size):
            variants = self.variants[users[start : start + size]]
            yield slice(start, start + size), epsilons.take(variants, 0).reshape(len(variants), -1)


def random_splits(
    definition: Definition, hashes: Hashes, *, tests: int, seed: int
) -> Iterator[Splits]:
    """`tests` blank tests, in groups that each have fresh bootstrap weights."""
    numbers = len(definition.variants) * definition.width * definition.settings.replicates
    size = max(1, min(_TESTS_PER_DRAW, _NUMBERS_AT_A_TIME // numbers))
    random = np.random.default_rng(seed)
    for done in range(0, tests, size):
        yield Splits(definition, hashes, min(size, tests - done), random)
