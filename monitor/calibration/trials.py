"""The service's intervals on blank tests, where every one of them should hold zero."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.calibration.breakdowns import BreakdownSplits
from monitor.calibration.splits import Splits
from monitor.config import Definition
from monitor.metrics import ArmSums, Ratios, estimates_of
from monitor.metrics.pairs import rule_of
from monitor.metrics.ratios import paired
from monitor.stats.comparison import ONE_LOOK_METHODS, Inference, side_of_zero
from monitor.stats.estimators import EFFECTS
from monitor.stats.intervals import Bounds, binomial_interval, normal_interval

WATCHED_METHODS = ("bootstrap_clt", "sequential")


class Kind(NamedTuple):
    """One way to make an interval."""

    method: str
    replicates: int | None
    confidence: float
    scale: str


def look(
    definition: Definition, splits: Splits, replicates: int, whole: BreakdownSplits | None = None
) -> Inference:
    """[test, treatment, metric], from the first `replicates` of the weights.

    The metrics are in the order of their kinds. Quantiles need the histograms of the `whole`.
    """
    histograms = whole.histograms(replicates) if whole else {}
    sums = ArmSums(
        splits.sums[..., : 1 + replicates],
        splits.headcount(replicates),
        {place: histogram.within(np.s_[:, 0]) for place, histogram in histograms.items()},
        splits.pooled_moments if definition.settings.cuped else None,
    )
    first, *others = (estimate.inference for estimate in estimates_of(definition, sums))
    return (
        first.rearranged(lambda *each: np.concatenate(each, axis=2), *others) if others else first
    )


def alarms(inference: Inference, *, is_last: bool) -> Flags:
    """Where the service would say "significant", as [watched method, test, treatment, metric].

    A final look is the sequential rule's second chance.
    """
    rule = inference.rule
    one_look = normal_interval(inference.estimate("absolute"), inference.se, rule.confidence)
    deciding = inference.at_final_look() if is_last and rule.has_final_look else inference
    intervals = (one_look, deciding.sequential_bounds("absolute"))
    return np.array([inference.ready & (side_of_zero(bounds) != 0) for bounds in intervals])


def final_intervals(
    definition: Definition,
    splits: Splits,
    moments: Floats,
    *,
    levels: Iterable[float],
    replicate_counts: Iterable[int],
    whole: BreakdownSplits | None = None,
) -> Iterator[tuple[Kind, Bounds]]:
    """Every one-look interval on all of the data, as [test, treatment, metric]."""
    if metrics := definition.summed_metrics:
        sums = ArmSums(splits.sums, splits.headcount(), {}, moments)
        yield from _by_formula(Ratios(definition, metrics, sums, rule_of(definition)), levels)
    for count in replicate_counts:
        inference = look(definition, splits, count, whole)
        for scale in EFFECTS:
            effects = inference.effects(scale)
            for level in levels:
                for method, interval in ONE_LOOK_METHODS.items():
                    yield Kind(method, count, level, scale), interval(effects, level)


def _by_formula(ratios: Ratios, levels: Iterable[float]) -> Iterator[tuple[Kind, Bounds]]:
    """The intervals that need no replicates."""
    definition, inference = ratios.definition, ratios.inference
    quantiles = len(definition.metrics) - len(ratios.metrics)
    # Algorithm 3 takes the phases' users to be distinct, as only a ledger makes them.
    are_distinct = definition.phases == 1 or definition.settings.per_user
    errors = (ratios.clt_errors() if are_distinct else None) or {}
    for level in levels:
        binomial = binomial_interval(*paired(definition, ratios.arms), level)
        yield Kind("binomial", None, level, "absolute"), _padded(binomial, quantiles)
        for scale, se in errors.items():
            clt = normal_interval(inference.estimate(scale), se, level)
            yield Kind("clt", None, level, scale), _padded(clt, quantiles)


def _padded(bounds: Bounds, quantiles: int) -> Bounds:
    """With no interval for the quantiles, which only the bootstrap serves."""
    widths = ((0, 0), (0, 0), (0, quantiles))
    return Bounds._make(np.pad(bound, widths, constant_values=np.nan) for bound in bounds)
