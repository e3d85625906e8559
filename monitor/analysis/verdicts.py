"""Turns the estimates' arrays into the report's comparisons, overall and in each segment."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import isfinite

import numpy as np

from monitor.analysis.checks import reasons_for
from monitor.arrays import Flags, Floats, Ints
from monitor.config import OTHER, Definition, Experiment
from monitor.counting.population import Headcount, Population, population_of
from monitor.counting.sums import Tally
from monitor.counting.sums.breakdowns import sample_labels, segment_histograms, segment_sums
from monitor.counting.sums.samples import by_phase
from monitor.metrics import ArmSums, At, Estimate
from monitor.metrics.estimate import corrected_for, pair_users
from monitor.metrics.segments import segment_estimates
from monitor.report import (
    Comparison,
    Harm,
    Interval,
    Notice,
    Plan,
    Reason,
    SegmentComparison,
    SegmentReport,
)
from monitor.stats.comparison import ONE_LOOK_METHODS, Inference, side_of_zero
from monitor.stats.estimators import EFFECTS, divide
from monitor.stats.intervals import Bounds, normal_interval
from monitor.stats.planned import FUTILE
from monitor.stats.rare_events import RareEvents

_SEGMENT_METHODS = ("bootstrap_clt", "sequential")
_FIELLER_METHODS = ("sequential", "final", "planned")
_RARE_NOISE = np.array(0.3)  # of a rate that rests on a few dozen events
_BEYOND_A_MARGIN = np.array(1.645)  # standard errors; the harm itself is shown by the verdict


def defined(number: float) -> float | None:
    """None in place of NaN or infinity."""
    return number if isfinite(number) else None


def intervals_of(
    inference: Inference, *, is_final: bool, clt_errors: Mapping[str, Floats] | None = None
) -> Callable[[At, bool], tuple[Interval, ...]]:
    """Works out all intervals at once, and returns a function that picks one comparison's.

    That takes the comparison's place and whether it is ready; if not, nothing is significant.
    """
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
    if inference.rule.power:
        bounds |= {(scale, "planned"): inference.deciding_bounds(scale) for scale in EFFECTS}
    # One verdict on both scales, also while Fieller's interval is unbounded.
    deciding = [bounds["absolute" if m in _FIELLER_METHODS else s, m] for s, m in bounds]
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
    estimate: Estimate, withholding: Sequence[Notice], *, is_final: bool
) -> Iterator[Comparison]:
    """An estimate's comparisons, metric by metric.

    Each has as its reasons the `withholding` notices that cover it, and then the estimate's own.
    """
    definition, inference, plain = estimate.definition, estimate.inference, estimate.unadjusted
    settings = definition.settings
    intervals = intervals_of(inference, is_final=is_final, clt_errors=estimate.clt_errors())
    deciding = inference.at_final_look() if is_final else inference
    p_values, detectable_lifts, z = deciding.p_value, deciding.detectable_lift, inference.z
    if plain:
        unadjusted = intervals_of(plain.inference, is_final=is_final, clt_errors=plain.clt_errors())
        reductions = 1 - divide(inference.se, plain.inference.se) ** 2
    users = np.broadcast_arrays(*pair_users(definition, estimate.sums.headcount))
    guarded = _Guarded(estimate, deciding)
    for index, metric in enumerate(estimate.metrics):
        for row, variant in enumerate(definition.treatments):
            at = (row, index)
            withheld = reasons_for(withholding, metric, variant)
            held = withheld + estimate.reasons(at)
            control_value, value = inference.values_at(at)
            comparison = Comparison(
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
                variance_reduction=defined(reductions.item(at)) if plain else None,
                unadjusted=unadjusted(at, not held) if plain else (),
                control_users=round(users[0].item(row)),
                users=round(users[1].item(row)),
                z=defined(z.item(at)),
                before_start=estimate.before_start(at),
                harm=guarded.harm(at) if metric in settings.guardrails and not held else None,
            )
            if metric in settings.metrics:
                comparison = _as_a_goal(comparison, estimate, at)
            if held and not withheld and (events := estimate.rare_events(at)):
                comparison = _by_rare_events(comparison, events, guarded, at)
            yield comparison


def _as_a_goal(comparison: Comparison, estimate: Estimate, at: At) -> Comparison:
    """Adds how far a planned test has got, and what the checks on a verdict look at."""
    inference = estimate.inference
    if inference.rule.power:
        progress, chance = inference.progress.item(at), inference.conditional_power.item(at)
        plan = Plan(progress, chance, progress >= 1 or chance < FUTILE)
        is_known = comparison.ready and isfinite(progress + chance)
        comparison = replace(comparison, method="planned", plan=plan if is_known else None)
    if comparison.verdict:
        return replace(comparison, parts=estimate.parts(at), by_age=estimate.by_age(at))
    return comparison


class _Guarded:
    """The bounds on harm that an estimate's guardrails are judged by."""

    def __init__(self, estimate: Estimate, deciding: Inference) -> None:
        self.estimate, self._deciding = estimate, deciding
        self._bounds: dict[str, tuple[Bounds, Bounds]] = {}

    @cached_property
    def uncorrected(self) -> Inference:
        """Shipping needs every guardrail to be safe, so they share no error with each other."""
        return self._deciding.corrected_for(corrected_for(self.estimate.definition, 1))

    def harm(self, at: At) -> Harm:
        definition, metric = self.estimate.definition, self.estimate.metrics[at[1]]
        scale = definition.settings.margin_of(metric)[1]
        if scale not in self._bounds:
            near = self._deciding.bounds_at(scale, _BEYOND_A_MARGIN)
            self._bounds[scale] = near, self.uncorrected.sequential_bounds(scale)
        near, far = self._bounds[scale]
        if definition.config.metrics[metric].better == "lower":
            return Harm(defined(near.lower.item(at)), defined(far.upper.item(at)))
        return Harm(defined(-near.upper.item(at)), defined(-far.lower.item(at)))


def _by_rare_events(
    comparison: Comparison, events: RareEvents, guarded: _Guarded, at: At
) -> Comparison:
    """Judges bad events by their counts. That gives a verdict only if they have clearly risen."""
    definition, rule = guarded.estimate.definition, guarded.estimate.inference.rule.of(at[1])
    settings, alpha = definition.settings, rule.alpha.item() / 2
    control, treated = events.affected().tolist()
    p_value, ratio = events.rise(alpha)
    least = {
        "relative": ratio - 1,
        "absolute": ratio > 1 and events.least_value(alpha) * (1 - 1 / ratio),
    }
    comparison = replace(comparison, affected=(control, treated))
    if comparison.metric in settings.guardrails:
        scale, worst = settings.margin_of(comparison.metric)[1], None
        if scale == "absolute":
            measure = definition.config.measures.get(
                definition.config.metrics[comparison.metric].measure
            )
            usual_size = measure.cap if measure and measure.value else 1.0
            watched = replace(guarded.uncorrected.rule, expected_lift=None)
            worst = events.greatest_rise(watched.multiplier(_RARE_NOISE).item(), usual_size)
        comparison = replace(comparison, harm=Harm(float(least[scale]), worst))
    if p_value > alpha:
        return comparison
    shown = (
        Interval(scale, "rare_events", comparison.interval(scale).estimate, float(bound), None, 1)
        for scale, bound in sorted(least.items())
    )
    return replace(
        comparison,
        reasons=(),
        method="rare_events",
        intervals=(*comparison.intervals, *shown),
        p_value=p_value * (1 - rule.confidence) / alpha,
    )


def segment_reports(
    definition: Definition, tally: Tally, withholding: Sequence[Notice]
) -> tuple[SegmentReport, ...]:
    """In the config's order. What withholds an overall verdict withholds it in every segment."""
    served = (name for name in definition.settings.segments if name in definition.segments)
    return tuple(
        report for name in served for report in _value_reports(definition, tally, name, withholding)
    )


def joined_segments(
    settings: Experiment, editions: Sequence[Sequence[SegmentReport]]
) -> tuple[SegmentReport, ...]:
    """Joins several editions' reports. The first that has a metric in a segment serves it."""
    by_value: dict[tuple[str, str], list[SegmentReport]] = {}
    for report in (report for reports in editions for report in reports):
        by_value.setdefault((report.segment, report.value), []).append(report)
    joined = []
    for reports in by_value.values():
        served = {(c.metric, c.variant): c for r in reversed(reports) for c in r.comparisons}
        joined.append(replace(reports[0], comparisons=_in_order(settings, served)))
    return tuple(sorted(joined, key=lambda report: settings.segments.index(report.segment)))


def _value_reports(
    definition: Definition, tally: Tally, segment: str, withholding: Sequence[Notice]
) -> Iterator[SegmentReport]:
    sums = segment_sums(definition, tally.breakdowns, segment)
    populations = [
        population_of(definition, own, by_phase(tally.samples, label, definition.phases))
        for own, label in zip(sums, sample_labels(definition, segment), strict=True)
    ]
    histograms = segment_histograms(definition, tally.breakdowns, segment)
    own = ArmSums(sums, _headcount(populations), histograms)
    is_sound = np.array([not population.ratio_mismatch for population in populations])
    comparisons: list[dict[tuple[str, str], SegmentComparison]] = [{} for _ in populations]
    for estimate, differs in segment_estimates(definition, own, is_sound):
        for place, each in _segment_comparisons(estimate, differs, is_sound, withholding):
            comparisons[place][each.metric, each.variant] = each

    settings, listed = definition.settings, definition.config.segments[segment]
    for value in (*listed.values, OTHER):
        place = listed.labels.index(value)
        population = populations[place]
        users = dict(zip(definition.variants, population.distinct.tolist(), strict=True))
        yield SegmentReport(
            segment=segment,
            value=value,
            users={variant: round(users[variant]) for variant in settings.all_variants},
            users_are_exact=population.is_exact,
            sample_ratio_mismatch=population.ratio_mismatch,
            sample_ratio_p_value=population.ratio_p_value,
            comparisons=_in_order(settings, comparisons[place]),
        )


def _headcount(populations: Sequence[Population]) -> Headcount:
    users = np.stack([population.users for population in populations])
    totals = np.stack([population.total for population in populations])
    # Treating an estimated count as exact can only delay a verdict.
    return Headcount(populations[0].shares, users, totals, is_exact=True)


def _segment_comparisons(
    estimate: Estimate, differs: Ints, is_sound: Flags, withholding: Sequence[Notice]
) -> Iterator[tuple[int, SegmentComparison]]:
    """Each comparison, with the index of the segment's value that it is for."""
    definition, intervals = estimate.definition, intervals_of(estimate.inference, is_final=False)
    for at in np.ndindex(differs.shape):
        place, variant, metric = at[0], definition.treatments[at[1]], estimate.metrics[at[2]]
        mismatch = () if is_sound[place] else (Reason.SAMPLE_RATIO_MISMATCH,)
        overall = reasons_for(withholding, metric, variant)
        held = tuple(dict.fromkeys(overall + mismatch + estimate.reasons(at)))
        own = [each for each in intervals(at, not held) if each.method in _SEGMENT_METHODS]
        # One look at each of many values would find something in nearly every experiment.
        side = next(each.significant for each in own if each.method == "sequential")
        comparison = SegmentComparison(
            metric=metric,
            variant=variant,
            better=definition.config.metrics[metric].better,
            reasons=held,
            intervals=tuple(each._replace(significant=side) for each in own),
            differs=0 if held else differs.item(at),
            since=definition.since / 1e6 if definition.since else None,
        )
        yield place, comparison


def _in_order(
    settings: Experiment, comparisons: Mapping[tuple[str, str], SegmentComparison]
) -> tuple[SegmentComparison, ...]:
    pairs = product(settings.all_metrics, settings.treatments)
    return tuple(comparisons[pair] for pair in pairs if pair in comparisons)
