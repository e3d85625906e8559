"""From the cells in use to the arrays that inference works on."""

import numpy as np

from monitor.arrays import Floats
from monitor.config import Definition
from monitor.experiment.breakdowns.cells import Axis, Cells
from monitor.experiment.breakdowns.placing import (
    BUCKET_OFFSET,
    EVERYONE,
    SEGMENT_PRECISION,
    segment_groups,
)
from monitor.experiment.breakdowns.state import Breakdowns
from monitor.stats.buckets import PRECISION, STEPS_PER_BUCKET
from monitor.stats.quantiles import Histogram


def overall_histograms(definition: Definition, breakdowns: Breakdowns) -> dict[int, Histogram]:
    """By measure column, with the axes [variant, phase]."""
    found = _histograms(definition, breakdowns, range(EVERYONE, EVERYONE + 1), PRECISION)
    return {measure: histogram.within(0) for measure, histogram in found.items()}


def segment_histograms(
    definition: Definition, breakdowns: Breakdowns, segment: str
) -> dict[int, Histogram]:
    """By measure column, with the axes [value, variant, phase]."""
    groups = segment_groups(definition)[segment]
    return _histograms(definition, breakdowns, groups, SEGMENT_PRECISION)


def segment_sums(definition: Definition, breakdowns: Breakdowns, segment: str) -> Floats:
    """[value, phase, variant, measure, 1 + M]"""
    groups = segment_groups(definition)[segment]
    cells = _of_groups(breakdowns.totals, groups)
    shape = len(groups), definition.phases, len(definition.variants), definition.width
    sums = np.zeros((*shape, 1 + definition.settings.replicates))
    if len(cells.keys):
        axes = (Axis.GROUP, Axis.PHASE, Axis.VARIANT, Axis.MEASURE)
        sums[tuple(axis.places(cells.keys) for axis in axes)] = cells.rows
    return sums


def _histograms(
    definition: Definition, breakdowns: Breakdowns, groups: range, precision: int
) -> dict[int, Histogram]:
    if not definition.histogram_places:
        return {}
    histograms, all_cells = {}, _of_groups(breakdowns.histograms, groups)
    columns = 1 + definition.settings.replicates
    for measure in definition.histogram_places:
        cells = all_cells.where(Axis.MEASURE.places(all_cells.keys) == measure)
        own = Axis.BUCKET.places(cells.keys) - BUCKET_OFFSET
        buckets = np.union1d(own, [0])  # never none
        shape = len(groups), len(definition.variants), definition.phases, len(buckets)
        counts = np.zeros((*shape, columns + STEPS_PER_BUCKET))
        if len(own):
            arms = (axis.places(cells.keys) for axis in (Axis.GROUP, Axis.VARIANT, Axis.PHASE))
            counts[(*arms, buckets.searchsorted(own))] = cells.rows
        histograms[measure] = Histogram(
            buckets, counts[..., :columns], counts[..., columns:], precision
        )
    return histograms


def _of_groups(cells: Cells, groups: range) -> Cells:
    """Their cells, with the groups numbered from 0."""
    start, end = cells.keys.searchsorted(Axis.GROUP.key(np.array([groups.start, groups.stop])))
    return Cells(cells.keys[start:end] - Axis.GROUP.key(groups.start), cells.rows[start:end])
