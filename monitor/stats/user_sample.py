"""Distinct users in constant memory: the smallest seeds, each with the variants it was seen in."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Hashes, Ints

SAMPLE_SIZE = 4096
_NO_CEILING = 2**64 - 1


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
        rows = np.flatnonzero(seeds < np.uint64(self.ceiling))
        if not len(rows):
            return self
        bits = (1 << variants[rows]).astype(np.uint32)
        return _smallest([self.seeds, seeds[rows]], [self.variant_bits, bits], self.ceiling)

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
    parts = [sample.below(ceiling) for sample in samples]
    return _smallest([p.seeds for p in parts], [p.variant_bits for p in parts], ceiling)


def _smallest(
    seed_parts: list[Hashes], bit_parts: list[NDArray[np.uint32]], ceiling: int
) -> UserSample:
    seeds, bits = np.concatenate(seed_parts), np.concatenate(bit_parts)
    if not len(seeds):
        return UserSample(ceiling=ceiling)
    order = seeds.argsort()
    seeds = seeds[order]
    firsts = np.flatnonzero(np.concatenate(([True], seeds[1:] != seeds[:-1])))
    merged = UserSample(seeds[firsts], np.bitwise_or.reduceat(bits[order], firsts), ceiling)
    if len(firsts) > SAMPLE_SIZE:
        return merged.below(int(merged.seeds[SAMPLE_SIZE]))
    return merged
