"""Compares the arms among the users of each value of each segment."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from monitor.analysis.checks import reasons_for
from monitor.analysis.verdicts import intervals_of
from monitor.arrays import Flags, Ints
from monitor.config import OTHER, Definition, Experiment
from monitor.counting.population import Headcount, Population, population_of
from monitor.counting.sums import Tally
from monitor.counting.sums.breakdowns import sample_labels, segment_histograms, segment_sums
from monitor.counting.sums.samples import by_phase
from monitor.metrics import ArmSums, Estimate
from monitor.metrics.segments import segment_estimates
from monitor.report import Notice, Reason, SegmentComparison, SegmentReport

_METHODS = ("bootstrap_clt", "sequential")


def segment_reports(
    definition: Definition, tally: Tally, withholding: Sequence[Notice]
) -> tuple[SegmentReport, ...]:
    """In the config's order. What withholds an overall verdict withholds it in every segment."""
    served = (name for name in definition.settings.segments if name in definition.segments)
    return tuple(
        report for name in served for report in _reports(definition, tally, name, withholding)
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


def _reports(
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
        for place, each in _comparisons(estimate, differs, is_sound, withholding):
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


def _comparisons(
    estimate: Estimate, differs: Ints, is_sound: Flags, withholding: Sequence[Notice]
) -> Iterator[tuple[int, SegmentComparison]]:
    """Each comparison, with the index of the segment's value that it is for."""
    definition, intervals = estimate.definition, intervals_of(estimate.inference, is_final=False)
    for at in np.ndindex(differs.shape):
        place, variant, metric = at[0], definition.treatments[at[1]], estimate.metrics[at[2]]
        mismatch = () if is_sound[place] else (Reason.SAMPLE_RATIO_MISMATCH,)
        overall = reasons_for(withholding, metric, variant)
        held = tuple(dict.fromkeys(overall + mismatch + estimate.reasons(at)))
        own = [each for each in intervals(at, not held) if each.method in _METHODS]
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
