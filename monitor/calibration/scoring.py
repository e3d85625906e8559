"""Computing the service's intervals on blank tests, and counting how often they miss zero."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.calibration.history import History
from monitor.calibration.results import FalseAlarms, ObservedCoverage, SegmentAlarms, Spread
from monitor.calibration.splits import BreakdownSplits, Splits, breakdown_of
from monitor.config import Definition
from monitor.metrics import ArmSums, Ratios, estimates_of
from monitor.metrics.ratios import paired
from monitor.metrics.segments import segment_estimates
from monitor.stats.comparison import ONE_LOOK_METHODS, Inference, side_of_zero
from monitor.stats.estimators import EFFECTS
from monitor.stats.intervals import (
    Bounds,
    binomial_interval,
    bootstrap_clt_interval,
    normal_interval,
)

WATCHED_METHODS = ("bootstrap_clt", "sequential")

_USUALLY = 0.9
_HEAVY_USER = 0.05  # of a measure's total


class IntervalKind(NamedTuple):
    """One way to make an interval."""

    method: str
    replicates: int | None
    confidence: float
    scale: str


class Scores:
    """Counts coverage and false alarms over blank tests. Each count's last axis is the metric."""

    def __init__(self, definition: Definition, totals: Floats, looks: int) -> None:
        """`totals` is each user's total of each measure, [user, measure]."""
        self._definition, self._totals = definition, totals
        self._metrics = [name for own in definition.metrics_by_kind.values() for name in own]
        self._tests = 0
        self._defined: dict[IntervalKind, Ints] = defaultdict(self._no_counts)
        self._covered: dict[IntervalKind, Ints] = defaultdict(self._no_counts)
        self._ready = self._no_counts()
        self._alarmed = np.zeros((looks, len(WATCHED_METHODS), len(self._metrics)), np.int64)
        self._alarmed_on_any = np.zeros(len(WATCHED_METHODS), np.int64)
        self._effects: list[Floats] = []
        self._errors: dict[str, list[Floats]] = defaultdict(list)

    def add_replay(self, alarms: Flags, last_look: Inference) -> None:
        """Count a group of tests. `alarms` is [look, watched method, test, treatment, metric]."""
        so_far = np.logical_or.accumulate(alarms.any(axis=3), axis=0)
        self._tests += so_far.shape[2]
        self._alarmed += so_far.sum(axis=2)
        self._alarmed_on_any += so_far[-1].any(axis=-1).sum(axis=-1)
        self._ready += last_look.ready.sum(axis=(0, 1))
        self._effects.append(last_look.estimate("absolute")[:, 0])

    def add_intervals(self, kind: IntervalKind, bounds: Bounds) -> None:
        is_defined = np.isfinite(bounds.upper - bounds.lower)
        self._defined[kind] += is_defined.sum(axis=(0, 1))
        self._covered[kind] += (is_defined & (side_of_zero(bounds) == 0)).sum(axis=(0, 1))
        if kind in (self._own("binomial"), self._own("bootstrap_clt")):
            width = 2 * NormalDist().inv_cdf((1 + kind.confidence) / 2)
            self._errors[kind.method].append((bounds.upper - bounds.lower)[:, 0] / width)

    def coverage(self) -> Iterator[ObservedCoverage]:
        kinds = [kind for kind in self._defined if kind.scale == "absolute"]
        for index, metric in enumerate(self._metrics):
            for kind in kinds:
                if self._applies(kind.method, metric):
                    absolute = self._shares(kind, index)
                    relative = self._shares(kind._replace(scale="relative"), index)
                    yield ObservedCoverage(metric, *kind[:3], *absolute, *relative)

    def false_alarms(self) -> Iterator[FalseAlarms]:
        for index, metric in enumerate(self._metrics):
            for place, method in enumerate(WATCHED_METHODS):
                by_look = tuple((self._alarmed[:, place, index] / self._tests).tolist())
                yield FalseAlarms(metric, method, by_look[-1], by_look)

    def false_alarms_any_metric(self) -> dict[str, float]:
        shares = (self._alarmed_on_any / self._tests).tolist()
        return dict(zip(WATCHED_METHODS, shares, strict=True))

    def ready(self) -> dict[str, float]:
        return dict(zip(self._metrics, (self._ready / self._comparisons).tolist(), strict=True))

    def spreads(self) -> dict[str, Spread]:
        effects, spreads = np.concatenate(self._effects), {}
        for index, metric in enumerate(self._metrics):
            errors = {m: _finite(np.concatenate(e)[:, index]) for m, e in self._errors.items()}
            typical = {
                method: float(np.median(each))
                for method, each in errors.items()
                if len(each) and self._applies(method, metric)
            }
            numerator = self._definition.config.metrics[metric].measure
            user_totals = self._column(numerator)
            spreads[metric] = Spread(numerator, user_totals, _finite(effects[:, index]), typical)
        return spreads

    def warnings(self) -> Iterator[str]:
        for index, (metric, ready) in enumerate(self.ready().items()):
            if ready < _USUALLY:
                yield (
                    f"{metric}: the data is too small or too uneven: only {ready:.0%} of blank "
                    "tests were ready for a verdict at the end, so few false alarms prove nothing"
                )
            for scale in ("absolute", "relative"):
                kind = self._own("bootstrap_clt")._replace(scale=scale)
                if undefined := self._shares(kind, index)[1]:
                    yield (
                        f"{metric}: {undefined:.1%} of blank tests gave no interval for the "
                        f"{scale} effect, and coverage leaves them out"
                    )
                    break
        for measure in self._definition.columns:
            sizes = np.abs(self._column(measure))
            # Among few users, everyone's part is large.
            limit = max(_HEAVY_USER, 10 / max(1, int(np.count_nonzero(sizes))))
            if sizes.max() > limit * sizes.sum():
                yield (
                    f"one user has {sizes.max() / sizes.sum():.0%} of {measure}; if that id is a "
                    "robot or stands for everyone unknown, list it in events.ignore_users"
                )

    @property
    def _comparisons(self) -> int:
        return self._tests * len(self._definition.settings.treatments)

    def _no_counts(self) -> Ints:
        return np.zeros(len(self._metrics), np.int64)

    def _own(self, method: str) -> IntervalKind:
        settings = self._definition.settings
        replicates = None if method == "binomial" else settings.replicates
        return IntervalKind(method, replicates, settings.confidence, "absolute")

    def _shares(self, kind: IntervalKind, metric: int) -> tuple[float | None, float]:
        """The share of defined intervals that covered zero, and the share left undefined."""
        defined = self._defined[kind].item(metric) if kind in self._defined else 0
        covered = self._covered[kind].item(metric) / defined if defined else None
        return covered, (self._comparisons - defined) / self._comparisons

    def _column(self, measure: str) -> Floats:
        return self._totals[:, self._definition.columns[measure]]

    def _applies(self, method: str, name: str) -> bool:
        """Whether a method suits a metric. The binomial one needs successes out of trials."""
        metric = self._definition.config.metrics[name]
        if name not in self._definition.summed_metrics:
            return method not in ("binomial", "clt")
        if method != "binomial" or metric.denominator is None:
            return method != "binomial"
        x, y = self._column(metric.measure), self._column(metric.denominator)
        return bool(x.sum() <= y.sum()) and all(
            (n >= 0).all() and not (n % 1).any() for n in (x, y)
        )


class SegmentScores:
    """Counts the blank tests in which any segment value ever shows an effect."""

    def __init__(self, definition: Definition, history: History, looks: int) -> None:
        self._definition = definition
        self._breakdowns = [
            breakdown_of(definition, history, looks, s) for s in definition.segments
        ]
        self._alarmed: list[Flags] = []
        self._ready: list[Flags] = []

    def replay(self, splits: Splits) -> None:
        alarmed = np.zeros((2, splits.variants.shape[-1]), np.bool_)
        for breakdown in self._breakdowns:
            sums = BreakdownSplits(self._definition, breakdown, splits)
            for look in range(len(breakdown.steps)):
                sums.add(look)
                estimates = segment_estimates(self._definition, *sums.segment_sums())
                for estimate, differs in estimates:
                    inference = estimate.inference
                    sides = inference.ready * side_of_zero(inference.sequential_bounds("absolute"))
                    alarmed |= np.stack([sides, differs]).any(axis=(2, 3, 4))
            self._ready += [estimate.inference.ready.ravel() for estimate, _ in estimates]
        self._alarmed.append(alarmed)

    def alarms(self) -> SegmentAlarms | None:
        if not self._breakdowns:
            return None
        significant, differs = np.hstack(self._alarmed).mean(axis=1).tolist()
        values = sum(breakdown.groups for breakdown in self._breakdowns)
        return SegmentAlarms(values, float(np.hstack(self._ready).mean()), significant, differs)


def look(
    definition: Definition, splits: Splits, replicates: int, whole: BreakdownSplits | None = None
) -> Inference:
    """The comparisons so far, [test, treatment, metric], from the first `replicates` weights.

    The metrics are in the order of their kinds. Quantiles need the histograms of the `whole`.
    """
    histograms = whole.histograms(replicates) if whole else {}
    sums = ArmSums(
        splits.sums[..., : 1 + replicates],
        splits.headcount(replicates),
        {place: histogram.within(np.s_[:, 0]) for place, histogram in histograms.items()},
        splits.pooled_moments if definition.settings.cuped else None,
    )
    parts = [estimate.inference for estimate in estimates_of(definition, sums)]
    return Inference.joined(parts) if parts[1:] else parts[0]


def alarms(inference: Inference, *, is_last: bool) -> Flags:
    """Where the service would say "significant", as [watched method, test, treatment, metric].

    With `final_look`, the last look uses that look's own interval, as the service does.
    """
    rule = inference.rule
    one_look = bootstrap_clt_interval(inference.effects("absolute"), rule.confidence)
    deciding = inference.at_final_look() if is_last and rule.has_final_look else inference
    intervals = (one_look, deciding.deciding_bounds("absolute"))
    return np.array([inference.ready & (side_of_zero(bounds) != 0) for bounds in intervals])


def final_intervals(
    definition: Definition,
    splits: Splits,
    moments: Floats,
    *,
    levels: Iterable[float],
    replicate_counts: Iterable[int],
    whole: BreakdownSplits | None = None,
) -> Iterator[tuple[IntervalKind, Bounds]]:
    """Every one-look interval on all of the data, as [test, treatment, metric]."""
    if metrics := definition.summed_metrics:
        sums = ArmSums(splits.sums, splits.headcount(), {}, moments)
        yield from _by_formula(Ratios(definition, metrics, sums), levels)
    for count in replicate_counts:
        inference = look(definition, splits, count, whole)
        for scale in EFFECTS:
            effects = inference.effects(scale)
            for level in levels:
                for method, interval in ONE_LOOK_METHODS.items():
                    yield IntervalKind(method, count, level, scale), interval(effects, level)


def _by_formula(ratios: Ratios, levels: Iterable[float]) -> Iterator[tuple[IntervalKind, Bounds]]:
    """The intervals that need no replicates."""
    definition, inference = ratios.definition, ratios.inference
    quantiles = len(definition.metrics) - len(ratios.metrics)
    # Algorithm 3 takes the phases' users to be distinct, as only a ledger makes them.
    are_distinct = definition.phases == 1 or definition.settings.per_user
    errors = (ratios.clt_errors() if are_distinct else None) or {}
    for level in levels:
        binomial = binomial_interval(*paired(definition, ratios.arms), level)
        yield IntervalKind("binomial", None, level, "absolute"), _padded(binomial, quantiles)
        for scale, se in errors.items():
            clt = normal_interval(inference.estimate(scale), se, level)
            yield IntervalKind("clt", None, level, scale), _padded(clt, quantiles)


def _padded(bounds: Bounds, quantiles: int) -> Bounds:
    """The bounds with NaN added for the quantiles, which have only bootstrap intervals."""
    widths = ((0, 0), (0, 0), (0, quantiles))
    return Bounds._make(np.pad(bound, widths, constant_values=np.nan) for bound in bounds)


def _finite(numbers: Floats) -> Floats:
    return numbers[np.isfinite(numbers)]
