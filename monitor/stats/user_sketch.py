"""Counting distinct users with a HyperLogLog sketch, and checking the count against the sample.

A user's seed chooses a register by its last 17 bits, and has a rank: 1 more than its leading zeros.
A register holds the highest rank that it has met. So sketches merge by taking maxima, and adding a
user twice does no harm.

The users of the highest ranks have the smallest seeds, and so are those of the user sample. That
is stored with the sums and is always right. Comparing the two shows how many users a sketch lacks
or has too many, whatever the cause.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.stats.user_sample import UserSample

Registers = NDArray[np.uint8]

# These, and the meaning of a register, are part of the stored format.
_PLACE_BITS = 17
REGISTERS = 1 << _PLACE_BITS
HIGHEST_RANK = 65 - _PLACE_BITS

_RAISED_BELOW = np.array([2**64 - 1] + [2 ** (64 - rank) for rank in range(1, 65)], np.uint64)
"""By a register's value: the seeds below this have a higher rank."""
_DOUBLINGS = 2.0 ** np.arange(1, _PLACE_BITS + 7)  # enough terms of the series for a single user


def places_of(seeds: Hashes) -> Ints:
    return seeds.view(np.int64) & (REGISTERS - 1)


def ranks_of(seeds: Hashes) -> Registers:
    """
    >>> ranks_of(np.array([2**63, 2**63 - 1, 0], np.uint64)).tolist()
    [1, 2, 48]
    """
    _, lengths = np.frexp(seeds >> np.uint64(_PLACE_BITS))
    ranks: Registers = (HIGHEST_RANK - lengths).astype(np.uint8)
    return ranks


def add_users(registers: Registers, seeds: Hashes, variants: Ints) -> Ints:
    """Add users to registers [variant, register], in place. Returns the flat places that rose."""
    flat, places = registers.reshape(-1), places_of(seeds) + (variants << _PLACE_BITS)
    rising = (seeds < _RAISED_BELOW.take(flat.take(places))).nonzero()[0]
    np.maximum.at(flat, places := places.take(rising), ranks_of(seeds.take(rising)))
    return places


def distinct_count(histograms: Ints) -> Floats:
    """Ertl's improved estimator (2017), from how many registers hold each value, [..., value].

    Its term for full registers is left out, as they take some 2^60 users.
    """
    empty = histograms[..., 0] / REGISTERS
    sigma = empty + (empty[..., None] ** _DOUBLINGS) @ (_DOUBLINGS / 2)
    total = REGISTERS * sigma + histograms[..., 1:] @ 0.5 ** np.arange(1, histograms.shape[-1])
    return np.where(empty < 1, REGISTERS**2 / (2 * log(2) * total), 0.0)


def count_variance(users: Floats) -> Floats:
    """Of `distinct_count`. Its relative error rises from 0.20% to 0.29% as the registers fill.

    The curve between those limits is fitted to simulations.
    """
    load = users / REGISTERS
    return users**2 / REGISTERS * (0.51 + 0.57 * load / (load + 2.6))


class CheckedCounts(NamedTuple):
    """Each variant's users by its sketch, corrected by what the user sample shows of that."""

    users: Floats
    compared: Ints
    """The registers of a sampled rank, in the sketch or by the sample."""
    differing: Ints
    """Those of them in which the two disagree."""
    scale: int
    """The users that each of those stands for."""

    def of(self, chosen: Flags) -> "CheckedCounts":
        return CheckedCounts(
            self.users[chosen], self.compared[chosen], self.differing[chosen], self.scale
        )


def sampled_rank(ceiling: int) -> int:
    """The lowest rank of which every user is in a sample with this ceiling."""
    return min(66 - ceiling.bit_length(), HIGHEST_RANK)


def checked_counts(registers: Registers, sample: UserSample) -> CheckedCounts:
    """From registers [variant, register] and the sample of the same users, which is full."""
    rank, count = sampled_rank(sample.ceiling), len(registers)
    seeds = sample.seeds[: sample.seeds.searchsorted(_RAISED_BELOW[rank - 1])]
    places, ranks, by_sample = places_of(seeds), ranks_of(seeds), np.zeros_like(registers)
    for own, events in zip(by_sample, sample.counts[: len(seeds)].T, strict=False):
        np.maximum.at(own, places, ranks * (events > 0))
    places = np.flatnonzero(registers >= rank)
    variants, high, due = places >> _PLACE_BITS, registers.take(places), by_sample.take(places)
    histograms = np.bincount(64 * variants + high, minlength=64 * count).reshape(count, 64)
    # Counting the few low values one by one is quicker than a bincount of all registers.
    for value in range(rank - 1):
        histograms[:, value] = list(map(np.count_nonzero, registers == value))
    histograms[:, rank - 1] = REGISTERS - histograms.sum(axis=1)
    found, expected = (
        histograms[:, rank:].sum(axis=1),
        np.array([*map(np.count_nonzero, by_sample)]),
    )
    wrong = (high != due).nonzero()[0]
    surplus = np.bincount(variants[wrong[due[wrong] == 0]], minlength=count)
    lacking, scale = expected - found + surplus, 2 ** (rank - 1)
    # Each count of occupied registers is turned into users, as some users share a register.
    correction = REGISTERS * np.log(np.maximum(1, REGISTERS - found) / (REGISTERS - expected))
    return CheckedCounts(
        users=np.maximum(0.0, distinct_count(histograms) + correction * scale),
        compared=found + lacking,
        differing=lacking + np.bincount(variants[wrong], minlength=count),
        scale=scale,
    )
