"""Distinct users in constant memory: the smallest seeds, each with the variants it was seen in."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Hashes, Ints

SAMPLE_SIZE = 4096
_NO_CEILING = 2**64 - 1
_BITS = (1 << np.arange(32)).astype(np.uint32)


@dataclass(frozen=True, slots=True)
class UserSample:
    """Every user whose seed is below `ceiling`, in order of seed."""

    seeds: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    variant_bits: NDArray[np.uint32] = field(default_factory=lambda: np.empty(0, np.uint32))
    ceiling: int = _NO_CEILING

    @property
    def is_complete(self) -> bool:
        return self.ceiling == _NO_CEILING

    @property
    def users_per_entry(self) -> float:
        return _NO_CEILING / self.ceiling

    def including(self, seeds: Hashes, variants: Ints) -> "UserSample":
        rows = (seeds < np.uint64(self.ceiling)).nonzero()[0]
        if not len(rows):
            return self
        bits = np.concatenate((self.variant_bits, _BITS[variants[rows]]))
        return _smallest(np.concatenate((self.seeds, seeds[rows])), bits, self.ceiling)

    def below(self, ceiling: int) -> "UserSample":
        """Without the entries that a merge under this ceiling would drop anyway."""
        if ceiling >= self.ceiling:
            return self
        kept = int(self.seeds.searchsorted(np.uint64(ceiling)))
        return UserSample(self.seeds[:kept].copy(), self.variant_bits[:kept].copy(), ceiling)

    def seen_in(self, variants: int) -> Ints:
        """Entries per variant. A user seen in two variants counts in both."""
        return np.array([np.count_nonzero(self.variant_bits & (1 << v)) for v in range(variants)])

    def seen_only_in(self, variants: int) -> Ints:
        return np.array([np.count_nonzero(self.variant_bits == 1 << v) for v in range(variants)])


def merge_samples(samples: Sequence[UserSample]) -> UserSample:
    if len(samples) < 2:
        return samples[0] if samples else UserSample()
    ceiling = min(sample.ceiling for sample in samples)
    seeds = np.concatenate([sample.seeds for sample in samples])
    bits = np.concatenate([sample.variant_bits for sample in samples])
    kept = (seeds < np.uint64(ceiling)).nonzero()[0]
    return _smallest(seeds.take(kept), bits.take(kept), ceiling)


def _smallest(seeds: Hashes, bits: NDArray[np.uint32], ceiling: int) -> UserSample:
    order = seeds.argsort()
    seeds, bits = seeds[order], bits[order]
    if np.count_nonzero(is_repeat := seeds[1:] == seeds[:-1]):
        firsts = np.concatenate(([True], ~is_repeat)).nonzero()[0]
        seeds, bits = seeds[firsts], np.bitwise_or.reduceat(bits, firsts)
    merged = UserSample(seeds, bits, ceiling)
    return merged.below(int(seeds[SAMPLE_SIZE])) if len(seeds) > SAMPLE_SIZE else merged
