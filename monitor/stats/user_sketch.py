"""Counting distinct users with a HyperLogLog sketch, and checking the count against the sample.

A user's seed chooses a register by its last 16 bits, and has a rank: 1 more than its leading zeros.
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

from monitor.arrays import Floats, Hashes, Ints

Registers = NDArray[np.uint8]

# These, and the meaning of a register, are part of the stored format.
_PLACE_BITS = 16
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
    [1, 2, 49]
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
    """Of `distinct_count`. Its relative error rises from 0.28% to 0.41% as the registers fill.

    The curve between those limits is fitted to simulations.
    """
    load = users / REGISTERS
    return users**2 / REGISTERS * (0.51 + 0.57 * load / (load + 2.6))


class CheckedCount(NamedTuple):
    """One variant's users by its sketch, corrected by what the user sample shows of that."""

    users: float
    compared: int
    """The registers of a sampled rank, in the sketch or by the sample."""
    differing: int
    """Those of them in which the two disagree."""


def sampled_rank(ceiling: int) -> int:
    """The lowest rank of which every user is in a sample with this ceiling."""
    return min(66 - ceiling.bit_length(), HIGHEST_RANK)


def checked_count(registers: Registers, sampled: Hashes, rank: int) -> CheckedCount:
    """`sampled` are the sorted seeds of the variant's sampled users, and `rank` is the sample's."""
    sampled = sampled[: sampled.searchsorted(_RAISED_BELOW[rank - 1])]
    by_sample = np.zeros(REGISTERS, np.uint8)
    np.maximum.at(by_sample, places_of(sampled), ranks_of(sampled))
    places = (registers >= rank).nonzero()[0]
    high, due = registers.take(places), by_sample.take(places)
    # Counting the few low values one by one is quicker than a bincount of all registers.
    histogram = np.bincount(high, minlength=rank)
    below = [np.count_nonzero(registers <= value) for value in range(rank - 1)]
    histogram[:rank] = np.diff([0, *below, REGISTERS - len(high)])
    expected = int(np.count_nonzero(by_sample))
    lacking = expected - int(np.count_nonzero(due))
    # Each count of occupied registers is turned into users, as some users share a register.
    correction = REGISTERS * log(max(1, REGISTERS - len(high)) / (REGISTERS - expected))
    return CheckedCount(
        users=max(0.0, distinct_count(histogram).item() + correction * 2 ** (rank - 1)),
        compared=len(high) + lacking,
        differing=lacking + int(np.count_nonzero(high != due)),
    )
