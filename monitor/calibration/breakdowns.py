"""Blank tests' histograms and sums by segment value, for the same splits as their other sums."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Ints
from monitor.calibration.history import History, Step
from monitor.calibration.splits import Splits
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.counting.sums.axes import planned_shares
from monitor.counting.sums.breakdowns import SEGMENT_PRECISION
from monitor.metrics import ArmSums
from monitor.stats.accumulator import fold
from monitor.stats.buckets import (
    PRECISION,
    STEP_BITS,
    STEPS_PER_BUCKET,
    bucket_picks,
    coarser,
    picked_steps,
    steps_of,
)
from monitor.stats.quantiles import Histogram

_ROWS_AT_A_TIME = 1 << 15


class Binned(NamedTuple):
    """One measure's events or users' totals, as a histogram takes them."""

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
    """From rows like those of `Binned.looks`, which still hold steps in place of their places."""
    steps = [coarser(rows[:, 3], PRECISION - precision) for rows in looks]
    buckets = np.union1d(np.concatenate(steps) >> STEP_BITS, [0])
    for rows, own in zip(looks, steps, strict=True):
        rows[:, 3] = buckets.searchsorted(own >> STEP_BITS) << STEP_BITS | own % STEPS_PER_BUCKET
    return Binned(buckets, precision, looks)


def _moves_of_totals(history: History, groups: Ints, measure: int, looks: int) -> Iterator[Ints]:
    """At each look, every user with a new event leaves their total's step, and enters the next."""
    totals, group_of = np.zeros(len(history.hashes)), np.zeros(len(history.hashes), np.int64)
    group_of[history.users] = groups
    for users, phases, changes in history.steps(looks):
        was_counted, before = 1 - changes[:, -1].astype(np.int64), totals[users]
        totals[users] += changes[:, measure]
        who = users, group_of[users], phases
        left = np.column_stack([*who, steps_of(before, PRECISION), -was_counted])
        entered = np.column_stack([*who, steps_of(totals[users], PRECISION), np.ones_like(users)])
        yield np.vstack([left, entered])


def _steps(definition: Definition, history: History, rows: Ints, measure: int) -> Ints:
    """With a ledger, one of a user's events in a bucket stands for them all."""
    users = history.users[rows]
    buckets, picks = bucket_picks(history.hashes[users], rows, history.values[rows, measure])
    if definition.settings.per_user:
        entries = np.unique(users << 16 | buckets.view(np.uint16), return_inverse=True)[1]
        least = np.full(len(rows), np.iinfo(picks.dtype).max, picks.dtype)
        np.minimum.at(least, entries, picks)
        picks = least[entries]
    return picked_steps(buckets, picks)


class BreakdownSplits:
    """One breakdown of some blank tests in progress. Arrays start with [test, group]."""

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
        """Each row goes to one place in every test."""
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
        """And which values have a sound split, as all do here."""
        definition = self._definition
        users, total = self._sums[..., -1, 0], self._sums[..., -1, :].sum(axis=-2)
        if not definition.settings.per_user:
            total = np.repeat(total[..., :1], total.shape[-1], axis=-1)
        headcount = Headcount(planned_shares(definition), users, total, is_exact=True)
        histograms = self.histograms(definition.settings.replicates)
        return ArmSums(self._sums, headcount, histograms), np.ones(users.shape[:2], np.bool_)
