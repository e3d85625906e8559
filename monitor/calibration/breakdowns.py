"""Blank tests' histograms and sums by segment value, for the same splits as their other sums."""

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
)
from monitor.stats.quantiles import Histogram

_ROWS_AT_A_TIME = 1 << 15


class Binned(NamedTuple):
    """One measure's events, as a histogram takes them."""

    buckets: Ints
    """Those in use."""
    precision: int
    looks: list[Ints]
    """For each look, rows of (user, group, phase, place among the buckets' steps)."""


class Breakdown(NamedTuple):
    """A history divided by one segment's values, or left whole as one group."""

    groups: int
    steps: list[Step]
    """Their `phases` run over each group's phases in turn. Empty if it is left whole."""
    events: dict[int, Binned]
    """By measure column."""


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
        own = coarser(_steps(definition, history, rows, measure), PRECISION - precision)
        buckets = np.union1d(own >> STEP_BITS, [0])
        places = buckets.searchsorted(own >> STEP_BITS) << STEP_BITS | own % STEPS_PER_BUCKET
        table = np.column_stack([history.users[rows], groups[rows], history.phases[rows], places])
        ends = rows.searchsorted(np.arange(looks + 1) * len(groups) // looks)
        events[measure] = Binned(buckets, precision, [table[a:b] for a, b in pairwise(ends)])
    return Breakdown(count, steps, events)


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
                users, groups, phases, places = events.looks[look][start:][:_ROWS_AT_A_TIME].T
                bucket = (
                    tests,
                    groups,
                    splits.variants[phases, users].T,
                    phases,
                    places >> STEP_BITS,
                )
                cells = np.asarray(np.ravel_multi_index(bucket, steps.shape[:5]))
                fold(self._weighted[measure], splits.seeds[users], cells, np.ones((len(users), 1)))
                flat = (cells << STEP_BITS | places % STEPS_PER_BUCKET).ravel()
                np.add.at(steps.reshape(-1), flat, 1.0)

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
