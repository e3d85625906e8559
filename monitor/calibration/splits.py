"""Splitting the same users at random many times, and summing each split as the service would.

`Splits` holds each arm's sums. `BreakdownSplits` holds the histograms for quantiles, and the sums
by segment value, for the same splits.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.calibration.history import History, Step
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.counting.sums.axes import planned_shares
from monitor.counting.sums.breakdowns import SEGMENT_PRECISION
from monitor.metrics import ArmSums
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.buckets import (
    PRECISION,
    STEP_BITS,
    STEPS_PER_BUCKET,
    bucket_picks,
    coarser,
    picked_steps,
    steps_of,
    without_dust,
)
from monitor.stats.quantiles import Histogram
from monitor.stats.user_sample import SAMPLE_SIZE
from monitor.stats.weights import user_seeds

# Drawing weights costs more than using them, so a few tests share a draw. Their splits are
# independent of it and of each other, so each is distributed just as a test of its own.
_TESTS_PER_DRAW = 20
_NUMBERS_AT_A_TIME = 1 << 20

_ROWS_AT_A_TIME = 1 << 15


class Splits:
    """A group of blank tests, summed together. Arrays start with [test, phase, variant].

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
        """The arms' users as the service would count them from the first `replicates` weights.

        Unlike in the service, the total number of users is known exactly.
        """
        settings, users = self._definition.settings, self._users.swapaxes(0, 1)
        length, everyone = 1 + (replicates or settings.replicates), users.sum(axis=-1)
        if settings.per_user:
            total = self.sums[..., -1, :length].sum(axis=2)
        else:
            total = np.repeat(everyone[..., None], length, axis=-1)
        is_exact = settings.per_user or everyone.max() <= SAMPLE_SIZE
        return Headcount(self._shares, users, total, bool(is_exact))

    def moments(self, totals: Step) -> Floats:
        """The sums of products of users' totals, [test, phase, variant, measure, measure]."""
        width = totals.values.shape[-1]
        moments = np.zeros((len(self._users), self._users[0].size, width * width))
        for phase, block, membership in self._blocks(totals):
            products = block.values[:, :, None] * block.values[:, None, :]
            moments[phase] += membership.T @ products.reshape(len(products), -1)
        return moments.reshape(*self._users.shape, width, width).swapaxes(0, 1)

    def _blocks(self, step: Step) -> Iterator[tuple[int, Step, Floats]]:
        """A few users of one phase at a time, with 1 for their arms [user, test and variant]."""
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


class Binned(NamedTuple):
    """One measure's events, or its users' totals, sorted into a histogram's buckets."""

    buckets: Ints
    """Those in use."""
    precision: int
    looks: list[Ints]
    """For each look, rows of (user, group, phase, place among the buckets' steps, count)."""


class Breakdown(NamedTuple):
    """A history divided by one segment's values, or left whole as one group."""

    groups: int
    steps: list[Step]
    """Their `phases` run over each group's phases in turn. Empty if it is left whole."""
    events: dict[int, Binned]
    """By their place in `Definition.histogram_places`."""


def breakdown_of(
    definition: Definition, history: History, looks: int, segment: str | None = None
) -> Breakdown:
    """Divides a history by one segment's values, and bins the measures that have quantiles."""
    count, groups, steps = 1, np.zeros(len(history.users), np.int64), []
    if segment is not None:
        count = len(definition.config.segments[segment].labels)
        groups += history.segments[:, definition.segments.index(segment)]
        cells = groups * definition.phases + history.phases
        steps = list(replace(history, phases=cells).steps(looks))
    events, precision = {}, PRECISION if segment is None else SEGMENT_PRECISION
    for measure in definition.histograms:
        rows = np.flatnonzero(history.counted[:, measure])
        own, once = _steps(definition, history, rows, measure), np.ones_like(rows)
        table = np.column_stack(
            [history.users[rows], groups[rows], history.phases[rows], own, once]
        )
        ends = rows.searchsorted(np.arange(looks + 1) * len(groups) // looks)
        events[measure] = _binned([table[a:b] for a, b in pairwise(ends)], precision)
    for measure in definition.user_histograms:
        moves = list(_moves_of_totals(history, groups, measure, looks))
        events[definition.width + measure] = _binned(moves, precision)
    return Breakdown(count, steps, events)


def _binned(looks: list[Ints], precision: int) -> Binned:
    """Bins rows that are like those of `Binned.looks`, but hold each value's step of the grid."""
    steps = [coarser(rows[:, 3], PRECISION - precision) for rows in looks]
    buckets = np.union1d(np.concatenate(steps) >> STEP_BITS, [0])
    for rows, own in zip(looks, steps, strict=True):
        rows[:, 3] = buckets.searchsorted(own >> STEP_BITS) << STEP_BITS | own % STEPS_PER_BUCKET
    return Binned(buckets, precision, looks)


def _moves_of_totals(history: History, groups: Ints, measure: int, looks: int) -> Iterator[Ints]:
    """For each look, rows that move each changed user from their old total to their new one."""
    totals, group_of = np.zeros(len(history.hashes)), np.zeros(len(history.hashes), np.int64)
    group_of[history.users] = groups
    for users, phases, changes in history.steps(looks):
        was_counted, before = 1 - changes[:, -1].astype(np.int64), totals[users]
        totals[users] += changes[:, measure]
        who = users, group_of[users], phases
        old, new = (steps_of(without_dust(each), PRECISION) for each in (before, totals[users]))
        left = np.column_stack([*who, old, -was_counted])
        entered = np.column_stack([*who, new, np.ones_like(users)])
        yield np.vstack([left, entered])


def _steps(definition: Definition, history: History, rows: Ints, measure: int) -> Ints:
    """Each event's step in the histogram. A ledger keeps one step for each user and bucket."""
    users = history.users[rows]
    buckets, picks = bucket_picks(history.hashes[users], rows, history.values[rows, measure])
    if definition.settings.per_user:
        entries = np.unique(users << 16 | buckets.view(np.uint16), return_inverse=True)[1]
        least = np.full(len(rows), np.iinfo(picks.dtype).max, picks.dtype)
        np.minimum.at(least, entries, picks)
        picks = least[entries]
    return picked_steps(buckets, picks)


class BreakdownSplits:
    """A breakdown's sums and histograms in a group of tests. Arrays start with [test, group]."""

    def __init__(self, definition: Definition, breakdown: Breakdown, splits: Splits) -> None:
        self._definition, self._breakdown, self._splits = definition, breakdown, splits
        leading = splits.variants.shape[-1], breakdown.groups
        phases, variants = definition.phases, len(definition.variants)
        columns = 1 + definition.settings.replicates
        width = breakdown.steps[0].values.shape[1] if breakdown.steps else 0
        self._sums = np.zeros((*leading, phases, variants, width, columns))
        self._weighted, self._steps = {}, {}
        for measure, events in breakdown.events.items():
            shape = (*leading, variants, phases, len(events.buckets))
            self._weighted[measure] = np.zeros((*shape, 1, columns))
            self._steps[measure] = np.zeros((*shape, STEPS_PER_BUCKET))

    def add(self, look: int) -> None:
        """Add the events of one look to every test."""
        splits = self._splits
        tests = np.arange(len(self._sums))[:, None]
        if self._breakdown.steps:
            step = self._breakdown.steps[look]
            groups, phases = np.divmod(step.phases, self._definition.phases)
            at = tests, groups, phases, splits.variants[phases, step.users].T
            cells = np.asarray(np.ravel_multi_index(at, self._sums.shape[:4]))
            fold(self._sums, splits.seeds[step.users], cells, step.values)
        for measure, events in self._breakdown.events.items():
            steps = self._steps[measure]
            for start in range(0, len(events.looks[look]), _ROWS_AT_A_TIME):
                users, groups, phases, places, counts = events.looks[look][start:][
                    :_ROWS_AT_A_TIME
                ].T
                bucket = (
                    tests,
                    groups,
                    splits.variants[phases, users].T,
                    phases,
                    places >> STEP_BITS,
                )
                cells = np.asarray(np.ravel_multi_index(bucket, steps.shape[:5]))
                fold(self._weighted[measure], splits.seeds[users], cells, 1.0 * counts[:, None])
                flat = (cells << STEP_BITS | places % STEPS_PER_BUCKET).ravel()
                np.add.at(steps.reshape(-1), flat, np.tile(1.0 * counts, len(cells)))

    def histograms(self, replicates: int) -> dict[int, Histogram]:
        """With the axes [test, group, variant, phase], from the first `replicates` weights."""
        histograms = {}
        for measure, (buckets, precision, _) in self._breakdown.events.items():
            weighted = self._weighted[measure][..., 0, : 1 + replicates]
            histograms[measure] = Histogram(buckets, weighted, self._steps[measure], precision)
        return histograms

    def segment_sums(self) -> tuple[ArmSums, Flags]:
        """The sums by segment value, and which values pass the sample ratio test: here, all."""
        definition = self._definition
        users, total = self._sums[..., -1, 0], self._sums[..., -1, :].sum(axis=-2)
        if not definition.settings.per_user:
            total = np.repeat(total[..., :1], total.shape[-1], axis=-1)
        headcount = Headcount(planned_shares(definition), users, total, is_exact=True)
        histograms = self.histograms(definition.settings.replicates)
        return ArmSums(self._sums, headcount, histograms), np.ones(users.shape[:2], np.bool_)
