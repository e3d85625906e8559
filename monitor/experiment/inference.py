"""From an experiment's tally to its report."""

from dataclasses import replace
from math import isfinite

import numpy as np

from monitor.arrays import Floats
from monitor.config import Definition, Metric
from monitor.events.values import NO_TIME
from monitor.experiment.population import Population, population_of
from monitor.experiment.report import Comparison, Coverage, ExperimentReport, Interval, Reason
from monitor.experiment.tally import Tally
from monitor.stats.clt import ArmStatistics, arm_statistics, clt_intervals
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, Inference, compare, side_of_zero
from monitor.stats.estimators import Arm, divide
from monitor.stats.intervals import Bounds


def report_experiment(
    definition: Definition, tally: Tally, coverage: Coverage | None = None
) -> ExperimentReport:
    settings, coverage = definition.settings, coverage or Coverage()
    population = population_of(definition, tally)
    # Taking an arm's last user back out can leave rounding errors behind.
    tally = replace(tally, sums=tally.sums * (population.users > 0)[:, None, None])
    arms = _arms(definition, tally.sums, population)
    places = {variant: definition.variants.index(variant) for variant in settings.variants}
    values = divide(arms.x[..., 0], arms.y[..., 0])
    return ExperimentReport(
        name=definition.name,
        control=settings.control,
        shares=settings.shares,
        confidence=settings.confidence,
        start=settings.start.timestamp() if settings.start else None,
        end=settings.end.timestamp() if settings.end else None,
        users={variant: round(population.users[at]) for variant, at in places.items()},
        users_are_exact=population.is_exact,
        mixed_users=round(population.mixed),
        mixed_user_share=population.mixed_share,
        sample_ratio_mismatch=population.ratio_mismatch,
        sample_ratio_p_value=population.ratio_p_value,
        measures={
            measure: {variant: tally.sums.item(at, column, 0) for variant, at in places.items()}
            for measure, column in definition.columns.items()
        },
        metric_values={
            metric: {variant: _defined(values.item(at, index)) for variant, at in places.items()}
            for index, metric in enumerate(settings.metrics)
        },
        comparisons=_comparisons(definition, tally, arms, population, coverage),
        events=tally.events,
        newest_event_time=None if tally.newest_time == NO_TIME else tally.newest_time / 1e6,
        coverage=coverage,
        attribution=tally.attribution if settings.exposure else None,
    )


def _metrics(definition: Definition) -> list[Metric]:
    return [definition.config.metrics[name] for name in definition.settings.metrics]


def _arms(definition: Definition, sums: Floats, population: Population) -> Arm:
    """Every arm's sums as [variant, metric, 1 + M]. An arm with no users has no value."""
    by_share = np.outer(population.shares * (population.users > 0), population.total)
    metrics, columns = _metrics(definition), definition.columns
    x = [sums[:, columns[metric.numerator]] for metric in metrics]
    y = [sums[:, columns[m.denominator]] if m.denominator else by_share for m in metrics]
    return Arm(np.stack(x, axis=1), np.stack(y, axis=1))


def _comparisons(
    definition: Definition, tally: Tally, arms: Arm, population: Population, coverage: Coverage
) -> tuple[Comparison, ...]:
    settings, metrics = definition.settings, _metrics(definition)
    names = [variant for variant in settings.variants if variant != settings.control]
    treatments = [definition.variants.index(variant) for variant in names]
    control = definition.variants.index(settings.control)
    corrected = settings.correction == "bonferroni"
    inference = compare(
        Arm(arms.x[[control]], arms.y[[control]]),
        Arm(arms.x[treatments], arms.y[treatments]),
        smaller_part=_smaller_part(population, control, treatments)[:, None],
        confidence=settings.confidence,
        expected_lift=settings.expected_lift,
        comparisons=len(treatments) * len(metrics) if corrected else 1,
    )
    if tally.moments is not None:
        clt = _algorithm_3(definition, tally.moments, population, control, treatments)
        for scale, bounds in clt.items():
            hidden = (np.where(inference.has_variance, bound, np.nan) for bound in bounds)
            inference.bounds[scale, "clt"] = Bounds(*hidden)

    shared = _experiment_reasons(population, coverage)
    sides = {key: side_of_zero(bounds) for key, bounds in inference.bounds.items()}
    # One verdict on both scales, also while Fieller's interval is unbounded.
    sides["relative", "sequential"] = sides["absolute", "sequential"]
    comparisons = []
    for index, metric in enumerate(metrics):
        for row, variant in enumerate(names):
            at = (row, index)
            has_users = bool(population.users[control] and population.users[treatments[row]])
            reasons = shared + _data_reasons(inference, at, has_users)
            intervals = tuple(
                Interval(
                    scale=scale,
                    method=method,
                    estimate=_defined(inference.estimates[scale].item(at)),
                    lower=_defined(bounds.lower.item(at)),
                    upper=_defined(bounds.upper.item(at)),
                    significant=0 if reasons else sides[scale, method].item(at),
                )
                for (scale, method), bounds in inference.bounds.items()
            )
            comparisons.append(
                Comparison(
                    metric=settings.metrics[index],
                    variant=variant,
                    better=metric.better,
                    reasons=reasons,
                    p_value=_defined(inference.p_value.item(at)),
                    detectable_lift=_defined(inference.detectable_lift.item(at)),
                    intervals=intervals,
                )
            )
    return tuple(comparisons)


def _smaller_part(population: Population, control: int, treatments: list[int]) -> Floats:
    """The smaller arm's part of each pair, as planned or as seen, whichever is less."""

    def part(sizes: Floats) -> Floats:
        pair = sizes[control], sizes[treatments]
        return np.nan_to_num(divide(np.minimum(*pair), np.add(*pair)))

    smaller: Floats = np.minimum(part(population.shares), part(population.users))
    return smaller


def _algorithm_3(
    definition: Definition,
    moments: Floats,
    population: Population,
    control: int,
    treatments: list[int],
) -> dict[str, Bounds]:
    """Bounds as [treatment, metric], by scale."""
    users, by_metric = float(population.total[0]), []
    for metric in _metrics(definition):
        # The users column is 1 for everyone, so it is the constant of z = (1, x, y).
        x = definition.columns[metric.numerator]
        y = definition.columns[metric.denominator or metric.numerator]
        chosen = moments[:, [-1, x, y]][:, :, [-1, x, y]]
        statistics = arm_statistics(chosen, population.shares, users)
        by_metric.append(
            clt_intervals(
                ArmStatistics._make(part[[control]] for part in statistics),
                ArmStatistics._make(part[treatments] for part in statistics),
                users,
                is_ratio=metric.denominator is not None,
                confidence=definition.settings.confidence,
            )
        )
    return {
        scale: Bounds(*np.stack([bounds[scale] for bounds in by_metric], axis=-1))
        for scale in by_metric[0]
    }


def _experiment_reasons(population: Population, coverage: Coverage) -> tuple[Reason, ...]:
    holds = {
        Reason.PARTITION_MISSING: coverage.partitions_missing,
        Reason.PARTITION_BEHIND: coverage.partitions_behind,
        Reason.SAMPLE_RATIO_MISMATCH: population.ratio_mismatch,
    }
    return tuple(reason for reason, applies in holds.items() if applies)


def _data_reasons(inference: Inference, at: tuple[int, int], has_users: bool) -> tuple[Reason, ...]:
    if not has_users:
        return (Reason.EMPTY_ARM,)
    if not isfinite(inference.estimates["absolute"].item(at)):
        return (Reason.ZERO_DENOMINATOR,)
    if inference.effective_users.item(at) < MIN_EFFECTIVE_USERS:
        return (Reason.TOO_LITTLE_DATA,)
    return () if inference.has_variance.item(at) else (Reason.NO_VARIANCE,)


def _defined(number: float) -> float | None:
    return number if isfinite(number) else None
