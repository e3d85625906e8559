"""A quantile of event values and its bootstrap replicates, from a bootstrapped histogram.

Each bucket has its plain and M weighted counts, and the plain count of each of its steps. The steps
say where the quantile is, and the weighted counts how far its rank moves when users are resampled.
A replicate is the value at the rank so moved.

Values that were rounded, as to whole milliseconds, lie on a grid. Each then stands for a cell of
that grid, within which the quantile is interpolated.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, logit

from monitor.arrays import Flags, Floats, Ints
from monitor.stats.buckets import (
    STEP_BITS,
    STEPS_PER_BUCKET,
    step_edges,
    step_values,
    step_widths,
)
from monitor.stats.estimators import divide
from monitor.stats.intervals import bootstrap_se

_RANK_REACH = 3.5  # standard errors within which the true rank is looked for
_ERRORS_PER_GAP = 1.9  # so that even a 95% interval reaches across
# How many standard errors away the farther end of that range may be, by the part of the range that
# is one gap or one side. Smooth data stays at the first figure, which resampling meets by itself.
_ERRORS_BY_GAP = (0.2, 0.5), (5.0, _ERRORS_PER_GAP)
_ERRORS_BY_LONGER_SIDE = (0.6, 0.9), (5.0, 2.3)
_RANK_ROUNDING = 1e-10
_FEWEST_ON_A_GRID = 5  # events at a value and at each neighbour; sparse values line up by chance
_FINEST_GRID = 2.5  # steps; a finer one is hardly coarser than the histogram itself
_STRAY, _STRAY_REACH = 0.02, 8  # of the events at the commonest of so many values on either side
_SPIKE = 2.5  # times the neighbours' geometric mean: a pile, such as a time-out, and no rounding


@dataclass(frozen=True, slots=True)
class Histogram:
    """One arm's events. Leading axes are free."""

    buckets: Ints
    """In ascending order."""
    counts: Floats
    """[..., phase, bucket, 1 + M]"""
    step_counts: Floats
    """[..., phase, bucket, step]"""
    precision: int

    def within(self, index: Any) -> "Histogram":
        """A part of it, by an index into the leading axes."""
        return Histogram(self.buckets, self.counts[index], self.step_counts[index], self.precision)

    @property
    def events(self) -> Floats:
        """[..., phase]"""
        events: Floats = self.counts[..., 0].sum(axis=-1)
        return events


@dataclass(frozen=True, slots=True)
class ArmQuantile:
    values: Floats
    """[..., 1 + M]; NaN with no events."""
    users_beyond: Floats
    """How many equal users the events on its thinner side are worth."""
    is_tied: Flags
    """Its value is on no grid, and shared by half as many events as its tail holds, or more."""


def grid_cells(histogram: Histogram, least_multiple: int) -> Floats:
    """[..., 1, bucket, step]: the spacing of the grid at each value that is on one, and else 0.

    A value is on a grid if its two neighbours are equally far away and about as common, and it is
    at least `least_multiple` spacings from zero. The histogram's last leading axis must be the
    arms. They are pooled, since a quantile that only one interpolated would seem to differ.
    """
    counts = histogram.step_counts.sum(axis=(-4, -3))[..., None, :, :]
    used = np.flatnonzero(counts > 0)
    used = used[~_are_strays(counts.take(used))]
    rows, steps = _steps_at(used, histogram.buckets)
    events, values = counts.take(used), step_values(steps, histogram.precision)
    below, above = values[1:-1] - values[:-2], values[2:] - values[1:-1]
    spacing, step = np.minimum(below, above), step_widths(steps[1:-1], histogram.precision)
    is_on_a_grid = (
        (rows[:-2] == rows[2:])
        & (spacing > _FINEST_GRID * step)
        & (np.abs(above - below) < 2 * step)
        & (np.abs(values[1:-1]) > (least_multiple - 0.5) * spacing)
        & (np.minimum.reduce([events[:-2], events[1:-1], events[2:]]) >= _FEWEST_ON_A_GRID)
        & (events[1:-1] < _SPIKE * np.sqrt(events[:-2] * events[2:]))
    )
    cells = np.zeros(counts.shape)
    cells.put(used[1:-1], spacing * is_on_a_grid)
    return cells


def _are_strays(events: Floats) -> Flags:
    """Flags the rare values between common ones, such as one unrounded among whole numbers."""
    around = sliding_window_view(np.pad(events, _STRAY_REACH), _STRAY_REACH).max(axis=1)
    are_strays: Flags = events < _STRAY * np.minimum(
        around[: len(events)], around[_STRAY_REACH + 1 :]
    )
    return are_strays


def _steps_at(places: Ints, buckets: Ints) -> tuple[Ints, Ints]:
    """For flat places in an array [..., bucket, step]: each one's row, and its step's number."""
    rows, within = np.divmod(places, max(1, len(buckets)) * STEPS_PER_BUCKET)
    return rows, buckets[within >> STEP_BITS] << STEP_BITS | within % STEPS_PER_BUCKET


def bootstrap_quantile(
    histogram: Histogram,
    quantile: float,
    phase_weights: Floats,
    stream: int,
    cells: Floats | float = 0.0,
) -> ArmQuantile:
    """The quantile of the phases' distributions, mixed by `phase_weights` [..., phase].

    Arms that will be compared need different `stream`s, so that their added noise is independent,
    and the same `cells`, from `grid_cells`.
    """
    events, tail = histogram.events, min(quantile, 1 - quantile)
    weights = np.nan_to_num(divide(phase_weights, phase_weights.sum(axis=-1, keepdims=True)))
    scales = np.nan_to_num(divide(weights, events))
    distribution = _Distribution(histogram, scales, cells)
    rank_noise, value_noise = _noise(histogram.counts.shape[-1], stream)

    rank_shifts, users_beyond = _rank_shifts(histogram, scales, quantile, rank_noise)
    places, offsets = distribution.locate(quantile - rank_shifts)
    values = step_values(distribution.steps[places], histogram.precision) + offsets
    least_se = distribution.least_se(quantile, bootstrap_se(rank_shifts))
    values += _shortfall(least_se, bootstrap_se(values))[..., None] * value_noise

    has_events = np.asarray((scales > 0).any(axis=-1))
    own = places[..., 0]
    return ArmQuantile(
        values=np.where(has_events[..., None], values, np.nan),
        users_beyond=users_beyond,
        is_tied=has_events
        & (distribution.cells[own] == 0)
        & (distribution.shares[own] >= tail / 2),
    )


def _rank_shifts(
    histogram: Histogram, scales: Floats, quantile: float, noise: Floats
) -> tuple[Floats, Floats]:
    """How much more of each replicate lies below the quantile, and the users beyond it."""
    counts = histogram.counts
    shares = (scales[..., None] * counts[..., 0]).sum(axis=-2)
    part_below = np.nan_to_num(divide(quantile - shares.cumsum(axis=-1) + shares, shares)).clip(
        0, 1
    )
    # Not zero in the one bucket that the quantile divides.
    part_unseen = np.sqrt(part_below * (1 - part_below))
    parts = np.stack([part_below, np.ones_like(shares), part_unseen], axis=-2)
    below, total, divided = np.moveaxis(parts[..., None, :, :] @ counts, -2, 0)

    def mixed(by_phase: Floats) -> Floats:
        mixture: Floats = (scales[..., None] * by_phase).sum(axis=-2)
        return mixture

    # The weighted counts do not say how that bucket divides. This is the most that it can add.
    unseen_se = bootstrap_se(mixed(divided))
    ranks = np.nan_to_num(divide(below[..., :1], total[..., :1]))
    shifts = mixed(below - ranks * total) + unseen_se[..., None] * noise
    sides = np.stack([mixed(below), mixed(total - below)])
    worth = divide(sides[..., 0] ** 2, bootstrap_se(sides) ** 2 + unseen_se**2)
    return shifts, np.nan_to_num(worth).min(axis=0)


class _Distribution:
    """The plain distributions of a histogram's leading axes, end to end, by their steps in use."""

    def __init__(self, histogram: Histogram, scales: Floats, cells: Floats | float) -> None:
        shares = np.einsum("...p,...pbs->...bs", scales, histogram.step_counts)
        leading, cells = shares.shape[:-2], np.broadcast_to(cells, shares.shape)
        shares = shares.reshape(-1, len(histogram.buckets) * STEPS_PER_BUCKET)
        is_used = shares > 0
        is_used[:, 0] |= ~is_used.any(axis=-1)  # an arm with no events still needs a place
        used = np.flatnonzero(is_used)
        arms, self.steps = _steps_at(used, histogram.buckets)
        self.shares: Floats = shares.take(used)
        self.cells: Floats = cells.take(used)
        self._precision = histogram.precision
        self._ranks = self.shares.cumsum()
        starts = arms.searchsorted(np.arange(len(shares) + 1))
        self._first, self._last = (s.reshape(*leading, 1) for s in (starts[:-1], starts[1:] - 1))

    def locate(self, ranks: Floats) -> tuple[Ints, Floats]:
        """Where each of the ranks [..., any] is reached, and how far from its cell's middle."""
        before = self._ranks[self._first] - self.shares[self._first]
        found = self._ranks.searchsorted(before + ranks - _RANK_ROUNDING)
        places: Ints = found.clip(self._first, self._last)
        if not (cells := self.cells[places]).any():
            return places, cells
        # In log odds, as a tail thins out within a cell. The margin keeps 0 and 1 finite.
        top = self._ranks[places] - before
        margin = np.clip(np.minimum(ranks, 1 - ranks) / 10, _RANK_ROUNDING, None)
        low, own, high = (
            logit(margin + (1 - 2 * margin) * each.clip(0, 1))
            for each in (top - self.shares[places], ranks, top)
        )
        return places, cells * (np.nan_to_num(divide(own - low, high - low)).clip(0, 1) - 0.5)

    def least_se(self, rank: float, rank_se: Floats) -> Floats:
        """The error that the values around the rank call for, whatever resampling shows.

        Resampling seldom reaches a gap or a steep rise that lies a few standard errors away.
        """
        # In log odds, an ordinary tail is nearly straight and asks for no more than resampling.
        reach = _RANK_REACH * rank_se[..., None] / (rank * (1 - rank))
        places, offsets = self.locate(expit(logit(rank) + reach * np.array([-1, 0, 1])))
        ends, edges = places[..., ::2], step_edges(self.steps, self._precision)
        between = np.append((edges - self.cells / 2)[1:] - (edges + self.cells / 2)[:-1], 0.0)
        gaps = np.maximum.reduceat(between, ends.ravel()).reshape(ends.shape)
        gap = gaps[..., 0] * (ends[..., 0] < ends[..., 1])
        step = step_widths(self.steps[ends], self._precision).max(axis=-1)
        sides = np.diff(edges[places] + offsets, axis=-1)
        span, longer = sides.sum(axis=-1), sides.max(axis=-1)
        errors = np.minimum(
            np.interp(np.nan_to_num(divide(gap, span)), *_ERRORS_BY_GAP),
            np.interp(np.nan_to_num(divide(longer, span)), *_ERRORS_BY_LONGER_SIDE),
        )
        least: Floats = np.maximum(np.maximum(gap, step) / _ERRORS_PER_GAP, longer / errors)
        return least


def _shortfall(least_se: Floats, se: Floats) -> Floats:
    """The deviation of the noise that brings `se` up to `least_se`."""
    shortfall: Floats = np.sqrt(np.maximum(least_se**2 - se**2, 0.0))
    return shortfall


@cache
def _noise(columns: int, stream: int) -> Floats:
    """Two fixed rows of standard normal draws [1 + M], which leave the plain estimate alone."""
    draws = np.random.default_rng(stream).standard_normal((2, columns - 1))
    draws = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, ddof=1, keepdims=True)
    return np.pad(draws, ((0, 0), (1, 0)))
