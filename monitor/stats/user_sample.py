"""Distinct users in constant memory: the smallest seeds, each with its events in each variant."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints, run_starts
from monitor.stats.accumulator import HAS_KERNEL

if HAS_KERNEL:
    from monitor.stats import _kernel

SAMPLE_SIZE = 4096
_NO_CEILING = 2**64 - 1
_UNCOUNTED = 2**20 + 1  # stands for an unknown number of events: too many to take back

Counts = NDArray[np.uint32]


@dataclass(frozen=True, slots=True)
class UserSample:
    """Every user whose seed is below `ceiling`, in order of seed."""

    seeds: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    counts: Counts = field(default_factory=lambda: np.empty((0, 0), np.uint32))
    """[user, variant]. Counting events lets some be taken back. Unseen variants may be left off."""
    ceiling: int = _NO_CEILING
    multiples: Ints | None = None
    """Only in a sample `of_kinds`: how many users each entry stands for."""

    @classmethod
    def of_kinds(cls, variant_bits: Counts, multiples: Ints, ceiling: int) -> "UserSample":
        """With an entry for each kind of user, seeded by its place. It can only be counted."""
        kinds = np.flatnonzero(variant_bits)
        sample = cls.from_bits(kinds.astype(np.uint64), variant_bits[kinds], ceiling)
        return replace(sample, multiples=multiples[kinds])

    @classmethod
    def from_bits(cls, seeds: Hashes, variant_bits: Counts, ceiling: int) -> "UserSample":
        """From users of whom only the variants are known, one bit for each."""
        variants = np.arange(int(variant_bits.max(initial=0)).bit_length(), dtype=np.uint32)
        return cls(seeds, (variant_bits[:, None] >> variants & 1) * np.uint32(_UNCOUNTED), ceiling)

    @property
    def is_complete(self) -> bool:
        return self.ceiling == _NO_CEILING

    @property
    def sizes(self) -> Ints:
        """The sampled users behind each entry."""
        return np.ones(len(self.seeds), np.int64) if self.multiples is None else self.multiples

    @property
    def users_per_entry(self) -> float:
        return _NO_CEILING / self.ceiling

    @property
    def variant_bits(self) -> Ints:
        bits = np.zeros(len(self.seeds), np.int64)
        for variant, events in enumerate(self.counts.T):
            bits += (events > 0) * (1 << variant)
        return bits

    def including(self, seeds: Hashes, variants: Ints) -> "UserSample":
        rows = (seeds < np.uint64(self.ceiling)).nonzero()[0]
        if not len(rows):
            return self
        seeds, variants = seeds[rows], variants[rows]
        width = max(self.counts.shape[1], int(variants.max()) + 1)
        counts = self._widened(width)
        if len(self.seeds):
            # Most are of users who are here already, and need no sorting in.
            at = self.seeds.searchsorted(seeds)
            is_known = self.seeds.take(at, mode="clip") == seeds
            counts = counts.copy()
            np.add.at(counts.reshape(-1), (at * width + variants)[is_known], np.uint32(1))
            if is_known.all():
                return UserSample(self.seeds, counts, self.ceiling)
            seeds, variants = seeds[~is_known], variants[~is_known]
        counts = np.concatenate((counts, np.eye(width, dtype=np.uint32).take(variants, axis=0)))
        return _smallest(np.concatenate((self.seeds, seeds)), counts, self.ceiling)

    def without(self, part: "UserSample") -> "UserSample":
        """After the events behind `part` are taken back. A user with none left goes."""
        kept = self.below(part.ceiling)
        left = kept.counts - np.minimum(kept.counts, part._counts_of(kept))
        return kept._with_counts(left)

    def unknown_to(self, other: "UserSample") -> "UserSample":
        """Only the users, or their variants, that `other` lacks."""
        kept = self.below(other.ceiling)
        return kept._with_counts(((kept.counts > 0) & (other._counts_of(kept) == 0)).astype("u4"))

    def on_variants(self, places: Sequence[int | None]) -> "UserSample":
        """On another variant axis, given each of its variants' place on this one."""
        width = self.counts.shape[1]
        columns = [width if place is None else min(place, width) for place in places]
        return self._with_counts(self._widened(width + 1).take(columns, axis=1))

    def below(self, ceiling: int) -> "UserSample":
        """Without the entries that a merge under this ceiling would drop anyway."""
        if ceiling >= self.ceiling:
            return self
        kept = int(self.seeds.searchsorted(np.uint64(ceiling)))
        return UserSample(self.seeds[:kept].copy(), self.counts[:kept].copy(), ceiling)

    def counted(self, is_open: Flags) -> tuple[Ints, Ints, int]:
        """Entries seen in each variant, those seen in only that one, and those in any open one."""
        present, sizes = np.ascontiguousarray((self._widened(len(is_open)) > 0).T), self.multiples

        def users(chosen: Flags) -> int:
            return int(np.count_nonzero(chosen) if sizes is None else sizes[chosen].sum())

        is_unmixed = present.sum(axis=0, dtype=np.uint8) == 1
        seen, unmixed = (np.array([*map(users, arms)]) for arms in (present, present & is_unmixed))
        return seen, unmixed, users(np.logical_or.reduce(present[is_open]))

    def _widened(self, width: int) -> Counts:
        if width == self.counts.shape[1]:
            return self.counts
        counts = np.zeros((len(self.seeds), width), np.uint32)
        counts[:, : self.counts.shape[1]] = self.counts[:, :width]
        return counts

    def _counts_of(self, users: "UserSample") -> Counts:
        """This sample's counts, laid out as those of `users`."""
        if not len(self.seeds):
            return np.zeros_like(users.counts)
        at = self.seeds.searchsorted(users.seeds).clip(max=len(self.seeds) - 1)
        found = self._widened(users.counts.shape[1]).take(at, axis=0)
        found[self.seeds[at] != users.seeds] = 0
        return found

    def _with_counts(self, counts: Counts) -> "UserSample":
        stays = np.flatnonzero(counts.any(axis=1))
        return UserSample(self.seeds[stays], counts.take(stays, axis=0), self.ceiling)


def merge_samples(samples: Sequence[UserSample]) -> UserSample:
    if len(samples) < 2:
        return samples[0] if samples else UserSample()
    ceiling = min(sample.ceiling for sample in samples)
    width = max(sample.counts.shape[1] for sample in samples)
    seeds = np.concatenate([sample.seeds for sample in samples])
    counts = np.concatenate([sample._widened(width) for sample in samples])
    kept = (seeds < np.uint64(ceiling)).nonzero()[0]
    return _smallest(seeds.take(kept), counts.take(kept, axis=0), ceiling)


def distinct_users(phases: Sequence[UserSample], variants: int) -> tuple[Floats, float, float]:
    """Estimated users over all phases: by variant, in two variants within one phase, and in all."""
    ceiling = min(sample.ceiling for sample in phases)
    parts = [sample.below(ceiling) for sample in phases]
    seeds = np.concatenate([part.seeds for part in parts])
    if not len(seeds):
        return np.zeros(variants), 0.0, 0.0
    order = seeds.argsort(kind="stable")
    bits = np.concatenate([part.variant_bits for part in parts])[order]
    bits |= (bits & (bits - 1) > 0) << np.int64(variants)  # one more bit, for mixed
    firsts = run_starts(seeds[order])
    bits = np.bitwise_or.reduceat(bits, firsts)
    sizes = np.concatenate([part.sizes for part in parts])[order[firsts]]
    counts = np.array([sizes[bits & 1 << bit > 0].sum() for bit in range(variants + 1)])
    per_entry = parts[0].users_per_entry
    return counts[:-1] * per_entry, counts.item(-1) * per_entry, int(sizes.sum()) * per_entry


def _smallest(seeds: Hashes, counts: Counts, ceiling: int) -> UserSample:
    order = seeds.argsort(kind="stable")  # quick on a few sorted runs
    seeds, counts = seeds[order], counts.take(order, axis=0)
    if len(seeds) and len(firsts := run_starts(seeds)) < len(seeds):
        # Differences of running totals, which are right even where those wrap around.
        totals = counts.cumsum(axis=0, dtype=np.uint32)
        counts = totals.take(np.append(firsts[1:], len(seeds)) - 1, axis=0)
        counts[1:] -= counts[:-1].copy()
        seeds = seeds[firsts]
    merged = UserSample(seeds, counts, ceiling)
    return merged.below(int(seeds[SAMPLE_SIZE])) if len(seeds) > SAMPLE_SIZE else merged


def sort_seeds(seeds: Hashes) -> None:
    """In place. On some processors, numpy's own sort takes four times as long.

    >>> seeds = np.random.default_rng(0).integers(0, 2**64, 5000, np.uint64)
    >>> seeds[::2] = seeds[1::2] ^ np.uint64(1)
    >>> expected = sorted(seeds.tolist())
    >>> sort_seeds(seeds)
    >>> seeds.tolist() == expected
    True
    """
    if HAS_KERNEL:
        _kernel.presort(seeds, np.empty_like(seeds))
    seeds.sort(kind="stable" if HAS_KERNEL else None)  # quick on what is nearly in order
