"""Logarithmic buckets for any number, with no range to configure.

A value falls in a *step*: the floats that share a sign, an exponent and the first `precision` bits
of the mantissa. A *bucket* is 64 neighbouring steps. Both are numbered in the order of their
values, and zero has a bucket to itself. The numbering is part of the stored format.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Floats, Hashes, Ints
from monitor.stats.weights import user_seeds

PRECISION = 9
"""8 buckets to a doubling, and steps of 0.1 to 0.2%."""
STEP_BITS = 6
STEPS_PER_BUCKET = 1 << STEP_BITS
_PICKED_BITS = STEP_BITS - 2  # with whole buckets, a p99 could be 1% off
_MANTISSA_BITS = 52
# Anything smaller in size counts as zero, which bounds the number of buckets.
_SMALLEST, _LARGEST = np.float64(2.0**-40), np.float64(2.0**60)


def steps_of(values: Floats, precision: int) -> Ints:
    """Each value's step. Shifting it right by `STEP_BITS` gives the bucket.

    >>> (steps_of(np.array([-1.0, 0.0, 1.0, 1.1, 2.0]), 9) >> STEP_BITS).tolist()
    [-321, 0, 321, 321, 329]
    """
    sizes = np.minimum(np.abs(values), _LARGEST)
    ranks = (sizes.view(np.int64) - _SMALLEST.view(np.int64)) >> (_MANTISSA_BITS - precision)
    return np.where(ranks < 0, 0, np.where(values > 0, ranks + STEPS_PER_BUCKET, ~ranks))


def without_dust(totals: Floats) -> Floats:
    """Users' totals to eight decimals, so that orders which were all refunded come to zero.

    >>> without_dust(np.array([8000.1 + 0.2 - 8000.3, 12.5])).tolist()
    [0.0, 12.5]
    """
    return totals.round(8)


def coarser(steps: Ints, bits: int) -> Ints:
    """The same values' steps at a precision that is `bits` lower."""
    return np.where(
        steps > 0, ((steps - STEPS_PER_BUCKET) >> bits) + STEPS_PER_BUCKET, steps >> bits
    )


def bucket_picks(
    seeds: Hashes, times: Ints, values: Floats
) -> tuple[NDArray[np.int16], NDArray[np.uint32]]:
    """Each event's quarter of a bucket, and a hash of the event that ends in its step there.

    The least of a user's picks in a quarter is a random one of their events there, in any order of
    arrival. A ledger lets it stand for them all, and so keeps at most 32 entries to a doubling.
    """
    steps = steps_of(values, PRECISION)
    hashes = user_seeds(user_seeds(seeds ^ times.view(np.uint64), 0) ^ values.view(np.uint64), 0)
    picks = hashes.view(np.int64) << _PICKED_BITS | steps % (1 << _PICKED_BITS)
    return (steps >> _PICKED_BITS).astype(np.int16), picks.astype(np.uint32)


def picked_steps(quarters: NDArray[np.int16], picks: NDArray[np.uint32]) -> Ints:
    steps: Ints = quarters.astype(np.int64) << _PICKED_BITS | picks % (1 << _PICKED_BITS)
    return steps


def step_edges(steps: Ints, precision: int) -> Floats:
    """The value in each step that is nearest to zero."""
    edges: Floats = np.sign(steps) * _sizes(_ranks(steps), precision)
    return edges


def step_widths(steps: Ints, precision: int) -> Floats:
    ranks = _ranks(steps)
    widths: Floats = (steps != 0) * (_sizes(ranks + 1, precision) - _sizes(ranks, precision))
    return widths


def step_values(steps: Ints, precision: int) -> Floats:
    """The number in each step that has the fewest digits, so that tied values come back exactly.

    >>> step_values(steps_of(np.array([0.0, 3.0, -9.99, 30000.0, 1234.5]), 9), 9).tolist()
    [0.0, 3.0, -9.99, 30000.0, 1234.0]
    """
    values: Floats = np.sign(steps) * _roundest(precision).take(_ranks(steps))
    return values


def _ranks(steps: Ints) -> Ints:
    return np.where(steps < 0, ~steps, np.maximum(steps - STEPS_PER_BUCKET, 0))


def _sizes(ranks: Ints, precision: int) -> Floats:
    bits: Ints = (ranks << (_MANTISSA_BITS - precision)) + _SMALLEST.view(np.int64)
    return np.asarray(bits).view(np.float64)


@cache
def _roundest(precision: int) -> Floats:
    last = _ranks(steps_of(np.array([_LARGEST]), precision)).item()
    edges = _sizes(np.arange(last + 2), precision)
    lowest, beyond = edges[:-1], edges[1:]
    roundest = lowest
    for digits in range(4, -1, -1):
        exponents = np.floor(np.log10(lowest)) + 1 - digits
        # Dividing by a whole power of ten rounds as a parser does; multiplying by 0.01 does not.
        up, down = 10.0 ** np.maximum(exponents, 0), 10.0 ** np.maximum(-exponents, 0)
        rounded = np.ceil(lowest / up * down) * up / down
        roundest = np.where((lowest <= rounded) & (rounded < beyond), rounded, roundest)
    return roundest
