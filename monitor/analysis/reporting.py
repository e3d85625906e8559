"""Builds an experiment's report: its editions' figures, then the notices, then the decisions.

An edition is one set of sums. There are several if metrics or segments were added late.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from monitor.analysis.checks import (
    Counted,
    joined_notices,
    sums_notices,
    with_decisions,
    with_notices,
    withholding_notices,
)
from monitor.analysis.checks.windows import rejoined_shares
from monitor.analysis.decisions import decide, guardrail_of
from monitor.analysis.timing import Timing, credible_timeline, pair_durations, timing_of
from monitor.analysis.trend import DEFAULT_LIFT, Trend
from monitor.analysis.verdicts import (
    comparisons_of,
    joined_segments,
    segment_reports,
)
from monitor.arrays import Floats
from monitor.config import Definition, Experiment
from monitor.config.base import microseconds
from monitor.counting.population import Population, population_of
from monitor.counting.sketch import Sketch
from monitor.counting.sums import Tally, empty_tally
from monitor.counting.sums.breakdowns import overall_histograms
from monitor.counting.sums.ramps import as_compared
from monitor.counting.sums.samples import EVERYONE, by_phase
from monitor.counting.sums.timeline import Timeline
from monitor.events.rows import has_ids
from monitor.events.values import NO_TIME
from monitor.metrics import ArmSums, Estimate, Ratios, estimates_of
from monitor.report import (
    Code,
    Comparison,
    Coverage,
    CupedCoverage,
    ExperimentReport,
    HistoryPoint,
    Notice,
    PhaseReport,
    SuggestedPhase,
)
from monitor.stats.estimators import defined, divide
from monitor.stats.sample_ratio import change_of_split

_DAY = 86_400_000_000
_NEARLY_ALL = 0.99  # of CUPED's period, whose first event always comes a little into it


class Provenance(NamedTuple):
    """What the service knows of where all of an experiment's sums came from."""

    coverage: Coverage
    edit_since: float | None
    pruned_at: float | None
    is_partly_pruned: bool
    """Some of its snapshots outlived that prune, and so reach further back than the others."""


def report_experiment(
    definition: Definition,
    tally: Tally,
    coverage: Coverage | None = None,
    later: Sequence[tuple[Definition, Tally, Coverage]] = (),
    provenance: Provenance | None = None,
    *,
    sketch: Sketch | None = None,
) -> ExperimentReport:
    """An experiment's results, from the sums of its first edition and of any `later` ones.

    `later` holds the metrics and segments that were added late, oldest first. With no `coverage`,
    the events are from files and all of them have been read. `sketch` is the first edition's.
    """
    settings, tally = definition.settings, as_compared(definition, tally)
    later = [(own, as_compared(own, sums), covered) for own, sums, covered in later]
    timing = timing_of(definition, tally, [coverage, *(edition[2] for edition in later)])
    is_partly_pruned = provenance is not None and provenance.is_partly_pruned
    first = definition, tally, coverage or Coverage()
    reports = [_report_edition(*first, timing, is_partly_pruned, sketch)]
    for edition in later:
        own = replace(timing, timeline=credible_timeline(edition[1]))
        reports.append(_report_edition(*edition, own, is_partly_pruned))
    report = _joined(reports, settings) if later else reports[0]
    guardrails = tuple(
        guardrail_of(comparison, *settings.margin_of(comparison.metric))
        for comparison in report.comparisons
        if comparison.metric in settings.guardrails
    )
    report = replace(
        report,
        goals=settings.metrics,
        secondary=settings.secondary,
        waived=settings.waive,
        power=settings.power,
        exposure_end=settings.exposure_end.timestamp() if settings.exposure_end else None,
        rejoined=dict(rejoined_shares(tally, [edition[:2] for edition in later])),
        guardrails=guardrails,
        ended=timing.has_ended,
        event_span=(timing.first, timing.newest) if timing.first and timing.newest else None,
        final_look=settings.final_look,
        expected_lift=settings.expected_lift or DEFAULT_LIFT,
    )
    if provenance:
        whole, edit_since, pruned_at, _ = provenance
        report = replace(report, coverage=whole, edit_since=edit_since, pruned_at=pruned_at)
    report = with_notices(report)
    timing = _of_the_gains(timing, report, later)
    decisions = [decide(report, v, settings.min_duration, timing) for v in definition.treatments]
    return with_decisions(report, decisions)


def _of_the_gains(
    timing: Timing, report: ExperimentReport, later: Sequence[tuple[Definition, Tally, Coverage]]
) -> Timing:
    """A treatment that gains only in goals that were added late has run for as long as those."""
    late = {
        metric: pair_durations(definition, tally, has_ended=timing.has_ended)
        for definition, tally, _ in later
        for metric in definition.metrics
        if metric in report.metric_since and metric in report.goals
    }
    durations = dict(timing.durations)
    for variant, whole in timing.durations.items() if late else ():
        gains = [m for m in report.goals if report.comparison(m, variant).verdict > 0]
        if whole and gains and late.keys() >= set(gains):
            durations[variant] = min(whole, max(late[metric][variant] or 0.0 for metric in gains))
    return replace(timing, durations=durations)


def _joined(reports: Sequence[ExperimentReport], settings: Experiment) -> ExperimentReport:
    """Several editions' reports as one. The first that has a metric serves it."""
    serving = {m: next(r for r in reports if m in r.metric_values) for m in settings.all_metrics}
    backwards = reports[::-1]
    withholding = [(r.notices, [m for m in serving if serving[m] is r]) for r in reports]
    return replace(
        reports[0],
        measures={name: totals for r in backwards for name, totals in r.measures.items()},
        values_missing={name: n for r in backwards for name, n in r.values_missing.items()},
        open_windows={name: o for r in backwards for name, o in r.open_windows.items()},
        windows={name: length for r in backwards for name, length in r.windows.items()},
        metric_values={metric: r.metric_values[metric] for metric, r in serving.items()},
        comparisons=tuple(c for m, r in serving.items() for c in r.comparisons if c.metric == m),
        metric_since={m: r.metric_since[m] for m, r in serving.items() if m in r.metric_since},
        segments=joined_segments(settings, [r.segments for r in reports]),
        notices=tuple(joined_notices(withholding)),
        history=partial(_served_history, serving),
    )


def _served_history(
    serving: Mapping[str, ExperimentReport], metric: str, variant: str
) -> tuple[HistoryPoint, ...]:
    return serving[metric].history(metric, variant)


# A denominator such as 1e-300 overflows what follows from it, which is then reported as undefined.
@np.errstate(over="ignore", invalid="ignore")
def _report_edition(
    definition: Definition,
    tally: Tally,
    coverage: Coverage,
    timing: Timing,
    is_partly_pruned: bool,
    sketch: Sketch | None = None,
) -> ExperimentReport:
    """One edition's figures, with only the notices that withhold its verdicts."""
    settings, since = definition.settings, definition.since
    samples = by_phase(tally.samples, EVERYONE, definition.phases)
    population = population_of(definition, tally.sums, samples, tally.mixed_users, sketch)
    tally = _without_empty_arms(tally, population)
    estimates = _estimates(definition, tally, population)
    phases, totals = _phases(definition, population), tally.sums[..., 0].sum(axis=0)
    counted = Counted(definition, tally, coverage, population, phases, is_partly_pruned)
    withholding = withholding_notices(counted)
    found, trend = list[Comparison](), None
    for estimate in estimates:
        if isinstance(estimate, Ratios):  # the timeline holds only sums
            trend = Trend(estimate, timing.timeline)
        found += comparisons_of(estimate, withholding, is_final=timing.is_final)
    windows = {m: length for m in definition.metrics if (length := definition.window_of(m))}
    if windows:
        found = _with_closed_windows(definition, tally, found, withholding, timing.is_final)
    if trend and not timing.has_ended:
        found = list(map(trend.with_forecast, found))
    comparisons = tuple(sorted(found, key=lambda each: definition.metrics.index(each.metric)))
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
        windows={metric: length / 1e6 for metric, length in windows.items()},
        phases=phases,
        current_phase=current + 1,
        suggested_phase=_suggested_phase(definition, timing.timeline, population),
        notices=withholding + sums_notices(counted, comparisons),
        history=partial(_history, trend, comparisons, timing.newest),
        segments=segment_reports(definition, tally, withholding),
        values_missing={m: missing[c] for m, c in definition.columns.items() if missing.get(c)},
    )
    return _with_ledger_counts(report, definition, tally)


def _without_empty_arms(tally: Tally, population: Population) -> Tally:
    """Taking an arm's last user back out can leave rounding errors behind."""
    if population.users.all():
        return tally
    return replace(tally, sums=tally.sums * (population.users > 0)[..., None, None])


def _estimates(definition: Definition, tally: Tally, population: Population) -> list[Estimate]:
    histograms = overall_histograms(definition, tally.breakdowns)
    sums = ArmSums(tally.sums, population, histograms, tally.moments, tally.late_moments)
    return estimates_of(definition, sums)


def _with_closed_windows(
    definition: Definition,
    tally: Tally,
    comparisons: list[Comparison],
    withholding: Sequence[Notice],
    is_final: bool,
) -> list[Comparison]:
    """Gives each comparison on a metric with a window its twin over the closed windows."""
    closed = {}
    for length in definition.windows:
        own = tally.closed.get(length) or empty_tally(definition)
        population = population_of(definition, own.sums, ())
        for estimate in _estimates(definition, _without_empty_arms(own, population), population):
            for each in comparisons_of(estimate, withholding, is_final=is_final):
                if definition.window_of(each.metric) == length:
                    closed[each.metric, each.variant] = each
    follows = Code.WINDOWS_OPEN not in definition.settings.waive
    return [
        replace(each, closed=twin, follows_closed=follows)
        if (twin := closed.get((each.metric, each.variant)))
        else each
        for each in comparisons
    ]


def _history(
    trend: Trend | None,
    comparisons: tuple[Comparison, ...],
    newest: float | None,
    metric: str,
    variant: str,
) -> tuple[HistoryPoint, ...]:
    """A lift over time. The last point is the comparison as it is reported."""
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
    """Each arm's value by metric: as it was compared, or else over the phases in which it was open.

    The control's is the one that the first treatment was compared with.
    """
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
    """Names an array's numbers by variant, in the config's order."""
    by_name = dict(zip(definition.variants, numbers.tolist(), strict=True))
    return {variant: by_name[variant] for variant in definition.settings.all_variants}


def _user_counts(definition: Definition, users: Floats) -> dict[str, int]:
    return {variant: round(count) for variant, count in _by_variant(definition, users).items()}


def _suggested_phase(
    definition: Definition, timeline: Timeline, population: Population
) -> SuggestedPhase | None:
    """A change of split that would explain a phase's mismatch, if the timeline shows one."""
    if not len(timeline):
        return None
    # A ledger's old users keep their variant, so only its new ones show the new split.
    counts = timeline.sums[..., -1, 0] if definition.settings.per_user else timeline.events
    for phase in np.flatnonzero(population.ratio_mismatches):
        own = np.maximum(counts[:, phase], 0)
        used = np.flatnonzero(own.any(axis=1))
        if not (change := change_of_split(own[used], population.shares[phase])):
            continue
        spans, place = timeline.spans[used] / 1e6, int(change.position)
        shares = dict(zip(definition.variants, change.shares.round(2).tolist(), strict=True))
        return SuggestedPhase(
            start=float(np.interp(change.position - place, [0, 1], spans[place])),
            earliest=spans.item(change.first_changed - 1, 0),
            latest=spans.item(change.first_changed, 1),
            shares={variant: shares[variant] for variant in definition.settings.all_variants},
        )
    return None


def _with_ledger_counts(
    report: ExperimentReport, definition: Definition, tally: Tally
) -> ExperimentReport:
    """Adds what only a `per_user` experiment has: duplicates, open windows, CUPED's coverage."""
    if not definition.settings.per_user:
        return report
    return replace(
        report,
        duplicates=tally.duplicates if has_ids(definition) else None,
        attribution=tally.attribution if tally.attribution.overflowed else report.attribution,
        ids_forgotten=tally.ids_forgotten,
        open_windows=_open_windows(definition, tally),
        cuped=_cuped_coverage(definition, tally, report.coverage),
    )


def _open_windows(definition: Definition, tally: Tally) -> dict[str, dict[str, float]]:
    if tally.open_windows is None:
        return {}
    users, place = tally.sums[..., -1, 0].sum(axis=0), definition.variants.index
    variants = [variant for variant in definition.settings.all_variants if users[place(variant)]]
    return {
        name: {
            v: tally.open_windows.item(place(v), column) / users.item(place(v)) for v in variants
        }
        for name, column in definition.columns.items()
        if column < len(definition.measures) and definition.measures[column].has_window
    }


def _cuped_coverage(
    definition: Definition, tally: Tally, coverage: Coverage
) -> CupedCoverage | None:
    """CUPED's period counts as available from its first event on, if the logs were whole then."""
    period, start = definition.settings.cuped, definition.settings.start
    if not (period and start):
        return None
    since = max(tally.oldest_time / 1e6, coverage.whole_since or 0.0)
    available = max(0.0, min(start.timestamp(), time.time()) - since)
    return CupedCoverage(
        period_seconds=period,
        available_seconds=period if available >= _NEARLY_ALL * period else available,
        users_with_history_share=defined(
            divide(tally.users_with_history, tally.sums[..., -1, 0].sum()).item()
        ),
        splits_a_date=tally.oldest_time % _DAY == 0 != microseconds(start) % _DAY,
    )
