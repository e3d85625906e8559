"""From arrays [treatment, metric] to the report's comparisons, with the reasons for no verdict."""

from collections.abc import Callable, Iterator, Mapping
from math import isfinite

import numpy as np

from monitor.analysis.lost_outcomes import lose_outcomes_unequally
from monitor.arrays import Floats
from monitor.config import Definition
from monitor.counting.population import Population
from monitor.counting.sums import Tally
from monitor.metrics import At, Estimate
from monitor.metrics.pairs import PairCells, pair_cells, pair_places, pair_users
from monitor.report import Comparison, Coverage, Interval, Reason
from monitor.stats.comparison import ONE_LOOK_METHODS, Inference, side_of_zero
from monitor.stats.estimators import EFFECTS, divide
from monitor.stats.intervals import Bounds, normal_interval

MOST_MISSING = 0.01  # of a measure's events
_MOST_MIXED = 0.01  # of the smaller arm's users

Reasons = tuple[Reason, ...]
Standing = Mapping[tuple[str, str], Reasons]
"""By metric and treatment."""


def defined(number: float) -> float | None:
    return number if isfinite(number) else None


def standing_reasons(
    definition: Definition, tally: Tally, population: Population, coverage: Coverage
) -> dict[tuple[str, str], Reasons]:
    """By metric and treatment: those that hold whatever the sums say."""
    holds = {
        Reason.PARTITION_MISSING: coverage.partitions_missing,
        Reason.PARTITION_BEHIND: coverage.partitions_behind,
        Reason.SAMPLE_RATIO_MISMATCH: population.ratio_mismatch,
    }
    shared = tuple(reason for reason, applies in holds.items() if applies)
    biased = _biased_by_exclusion(definition, population)
    standing = {}
    for variant, cells in zip(definition.treatments, pair_cells(definition), strict=True):
        of_pair = shared + (Reason.MIXED_USERS,) * (variant in biased)
        if lose_outcomes_unequally(tally, cells):
            of_pair += (Reason.OUTCOMES_BEFORE_EXPOSURE,)
        lacking = _lacking_values(tally, cells)
        for name in definition.metrics:
            columns = map(definition.columns.get, definition.config.metrics[name].measures)
            own = () if lacking.isdisjoint(columns) else (Reason.VALUES_MISSING,)
            standing[name, variant] = of_pair + own
    return standing


def _lacking_values(tally: Tally, cells: PairCells) -> set[int]:
    """The places of the measures that lack too many values in either arm of a pair."""
    if not tally.missing[:, 1].any():
        return set()
    events, missing = tally.missing_by_arm[cells].sum(axis=0).T
    lacks = (missing > MOST_MISSING * events).any(axis=1)
    lacks |= tally.missing_in_no_arm[:, 1] > MOST_MISSING * tally.missing[:, 0]
    return set(np.flatnonzero(lacks).tolist())


def _biased_by_exclusion(definition: Definition, population: Population) -> set[str]:
    """Heavy users are the likeliest to be seen in two variants, more so from a small arm."""
    settings = definition.settings
    if not (settings.per_user and settings.mixed_users == "exclude" and population.mixed):
        return set()
    control, treatments = pair_places(definition)
    shares = population.shares[population.users.any(axis=1)]
    is_uneven = ~np.isclose(shares[:, control], shares[:, treatments]).all(axis=0)
    are_many = population.mixed > _MOST_MIXED * np.minimum(*pair_users(definition, population))
    return {
        v for v, holds in zip(definition.treatments, is_uneven & are_many, strict=True) if holds
    }


def intervals_of(
    inference: Inference, *, is_final: bool, clt_errors: Mapping[str, Floats] | None = None
) -> Callable[[At, bool], tuple[Interval, ...]]:
    """Gives one comparison's intervals, told whether it is ready."""
    confidence, bounds = inference.rule.confidence, dict[tuple[str, str], Bounds]()
    estimates = {scale: inference.estimate(scale) for scale in EFFECTS}
    for scale in EFFECTS:
        effects = inference.effects(scale)
        for method, interval in ONE_LOOK_METHODS.items():
            bounds[scale, method] = interval(effects, confidence)
    bounds |= {(scale, "sequential"): inference.sequential_bounds(scale) for scale in EFFECTS}
    for scale, se in (clt_errors or {}).items():
        bounds[scale, "clt"] = normal_interval(estimates[scale], se, confidence)
    if is_final:
        final = inference.at_final_look()
        bounds |= {(scale, "final"): final.sequential_bounds(scale) for scale in EFFECTS}
    # One verdict on both scales, also while Fieller's interval is unbounded.
    deciding = [bounds["absolute" if m in ("sequential", "final") else s, m] for s, m in bounds]
    sides = side_of_zero(Bounds(*np.array(deciding).swapaxes(0, 1)))
    figures = np.array([(estimates[scale], *each) for (scale, _), each in bounds.items()])
    table = np.empty((*sides.shape[1:], len(bounds), len(Interval._fields)), object)
    table[..., :2], table[..., -1] = list(bounds), sides.transpose(*range(1, sides.ndim), 0)
    table[..., 2:-1] = figures = figures.transpose(*range(2, figures.ndim), 0, 1)
    table[..., 2:-1][~np.isfinite(figures)] = None

    def intervals(at: At, is_ready: bool) -> tuple[Interval, ...]:
        own = table[at].tolist()
        return tuple(map(Interval._make, own if is_ready else [(*row[:-1], 0) for row in own]))

    return intervals


def comparisons_of(
    estimate: Estimate, standing: Standing, *, is_final: bool, etas: Floats | None = None
) -> Iterator[Comparison]:
    """Metric by metric. The `standing` reasons come before the estimate's own."""
    definition, inference, plain = estimate.definition, estimate.inference, estimate.unadjusted
    intervals = intervals_of(inference, is_final=is_final, clt_errors=estimate.clt_errors())
    deciding = inference.at_final_look() if is_final else inference
    p_values, detectable_lifts = deciding.p_value, deciding.detectable_lift
    if plain:
        unadjusted = intervals_of(plain.inference, is_final=is_final, clt_errors=plain.clt_errors())
        reductions = 1 - divide(inference.se, plain.inference.se) ** 2
    differed = estimate.differed_before()
    for index, metric in enumerate(estimate.metrics):
        for row, variant in enumerate(definition.treatments):
            at = (row, index)
            held = standing[metric, variant] + estimate.reasons(at)
            control_value, value = inference.values_at(at)
            yield Comparison(
                metric=metric,
                variant=variant,
                better=definition.config.metrics[metric].better,
                reasons=held,
                # A p-value is a verdict too, and a handful of users can give a tiny one.
                p_value=None if held else defined(p_values.item(at)),
                detectable_lift=defined(detectable_lifts.item(at)),
                intervals=intervals(at, not held),
                method="final" if is_final else "sequential",
                control_value=defined(control_value),
                value=defined(value),
                detection_eta=None if held or etas is None else defined(etas.item(at)),
                variance_reduction=defined(reductions.item(at)) if plain else None,
                unadjusted=unadjusted(at, not held) if plain else (),
                differed_before=differed is not None and differed.item(at),
            )
