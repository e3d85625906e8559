"""The report on one definition's sums, before any decision."""

from dataclasses import replace
from functools import partial

import numpy as np

from monitor.analysis.diagnosis import suggested_phase, warnings_of
from monitor.analysis.per_user import with_ledger_counts
from monitor.analysis.segments import segment_reports
from monitor.analysis.timing import Timing
from monitor.analysis.trend import Trend
from monitor.analysis.verdicts import (
    comparisons_of,
    defined,
    standing_reasons,
)
from monitor.arrays import Floats
from monitor.config import Definition
from monitor.counting.population import Population, population_of
from monitor.counting.sums import Tally
from monitor.counting.sums.breakdowns import overall_histograms
from monitor.counting.sums.samples import EVERYONE, by_phase
from monitor.events.values import NO_TIME
from monitor.metrics import ArmSums, Estimate, Ratios, estimates_of
from monitor.report import (
    Comparison,
    Coverage,
    ExperimentReport,
    HistoryPoint,
    PhaseReport,
)


# A denominator such as 1e-300 overflows what follows from it, which is then reported as undefined.
@np.errstate(over="ignore", invalid="ignore")
def report_part(
    definition: Definition, tally: Tally, coverage: Coverage, timing: Timing
) -> ExperimentReport:
    settings, since = definition.settings, definition.since
    samples = by_phase(tally.samples, EVERYONE, definition.phases)
    population = population_of(definition, tally.sums, samples, tally.mixed_users)
    if not population.users.all():
        # Taking an arm's last user back out can leave rounding errors behind.
        tally = replace(tally, sums=tally.sums * (population.users > 0)[..., None, None])
    histograms = overall_histograms(definition, tally.breakdowns)
    estimates = estimates_of(definition, ArmSums(tally.sums, population, histograms, tally.moments))
    standing = standing_reasons(definition, tally, population, coverage)
    found, trend = list[Comparison](), None
    for estimate in estimates:
        etas = None
        if isinstance(estimate, Ratios):  # the timeline holds only sums
            trend = Trend(estimate, timing.timeline)
            etas = None if timing.has_ended else trend.detection_etas()
        found += comparisons_of(estimate, standing, is_final=timing.is_final, etas=etas)
    comparisons = tuple(sorted(found, key=lambda each: definition.metrics.index(each.metric)))
    phases, totals = _phases(definition, population), tally.sums[..., 0].sum(axis=0)
    now = max(timing.newest or 0.0, coverage.read_until or 0.0)
    current = sum(start <= now * 1e6 for start in definition.phase_starts)
    missing = dict(enumerate(tally.missing[:, 1].tolist()))
    report = ExperimentReport(
        name=definition.name,
        control=settings.control,
        shares=phases[current].shares,
        confidence=settings.confidence,
        start=phases[0].start,
        end=settings.end.timestamp() if settings.end else None,
        users=_user_counts(definition, population.distinct),
        users_are_exact=population.is_exact,
        mixed_users=round(population.mixed),
        mixed_user_share=population.mixed_share,
        sample_ratio_mismatch=population.ratio_mismatch,
        sample_ratio_p_value=population.ratio_p_value,
        measures={m: _by_variant(definition, totals[:, c]) for m, c in definition.columns.items()},
        metric_values=_metric_values(definition, estimates, comparisons),
        comparisons=comparisons,
        events=tally.events,
        newest_event_time=None if tally.newest_time == NO_TIME else tally.newest_time / 1e6,
        coverage=coverage,
        attribution=tally.attribution if settings.exposure else None,
        metric_since=dict.fromkeys(definition.metrics, since / 1e6) if since else {},
        phases=phases,
        current_phase=current + 1,
        suggested_phase=suggested_phase(definition, timing.timeline, population),
        warnings=tuple(warnings_of(definition, population, timing)),
        history=partial(_history, trend, comparisons, timing.newest),
        segments=segment_reports(definition, tally, standing),
        values_missing={m: missing[c] for m, c in definition.columns.items() if missing.get(c)},
    )
    return with_ledger_counts(report, definition, tally)


def _history(
    trend: Trend | None,
    comparisons: tuple[Comparison, ...],
    newest: float | None,
    metric: str,
    variant: str,
) -> tuple[HistoryPoint, ...]:
    """Its last point is the comparison as reported."""
    comparison = {(c.metric, c.variant): c for c in comparisons}[metric, variant]
    if newest is None:
        return ()
    earlier = trend.history(metric, variant)[:-1] if trend else ()
    fixed, sequential = comparison.interval(), comparison.interval(method="sequential")
    figures = fixed.estimate, fixed.lower, fixed.upper, sequential.lower, sequential.upper
    return (*(point for point in earlier if point.time < newest), HistoryPoint(newest, *figures))


def _phases(definition: Definition, population: Population) -> tuple[PhaseReport, ...]:
    settings = definition.settings
    starts = (settings.start, *(phase.start for phase in settings.phases))
    return tuple(
        PhaseReport(
            start=start.timestamp() if start else None,
            shares=shares,
            users=_user_counts(definition, population.users[phase]),
            sample_ratio_mismatch=population.ratio_mismatches.item(phase),
            sample_ratio_p_value=population.ratio_p_values.item(phase),
        )
        for phase, (start, shares) in enumerate(zip(starts, settings.shares_by_phase, strict=True))
    )


def _metric_values(
    definition: Definition, estimates: list[Estimate], comparisons: tuple[Comparison, ...]
) -> dict[str, dict[str, float | None]]:
    """Those that were compared, the control's as in its first pair; else over the open phases."""
    values: dict[str, dict[str, float | None]] = {
        metric: dict.fromkeys(definition.settings.all_variants) for metric in definition.metrics
    }
    for estimate in estimates:
        for metric, own in zip(estimate.metrics, estimate.arm_values().T.tolist(), strict=True):
            values[metric].update(zip(definition.variants, map(defined, own), strict=True))
    for pair in reversed(comparisons):
        compared = {definition.settings.control: pair.control_value, pair.variant: pair.value}
        values[pair.metric] |= {v: value for v, value in compared.items() if value is not None}
    return values


def _by_variant(definition: Definition, numbers: Floats) -> dict[str, float]:
    """In the config's order."""
    by_name = dict(zip(definition.variants, numbers.tolist(), strict=True))
    return {variant: by_name[variant] for variant in definition.settings.all_variants}


def _user_counts(definition: Definition, users: Floats) -> dict[str, int]:
    return {variant: round(count) for variant, count in _by_variant(definition, users).items()}
