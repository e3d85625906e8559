"""The running score of blank tests, and what it comes to."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.calibration.results import FalseAlarms, ObservedCoverage, Spread
from monitor.calibration.trials import WATCHED_METHODS, Kind
from monitor.config import Definition
from monitor.stats.comparison import Inference, side_of_zero
from monitor.stats.intervals import Bounds

_USUALLY = 0.9
_HEAVY_USER = 0.05  # of a measure's total


class Findings:
    """`totals` is [user, measure]. Counts end in the metric axis."""

    def __init__(self, definition: Definition, totals: Floats, looks: int) -> None:
        self._definition, self._totals = definition, totals
        self._metrics = [name for own in definition.metrics_by_kind.values() for name in own]
        self._tests = 0
        self._defined: dict[Kind, Ints] = defaultdict(self._no_counts)
        self._covered: dict[Kind, Ints] = defaultdict(self._no_counts)
        self._ready = self._no_counts()
        self._alarmed = np.zeros((looks, len(WATCHED_METHODS), len(self._metrics)), np.int64)
        self._alarmed_on_any = np.zeros(len(WATCHED_METHODS), np.int64)
        self._effects: list[Floats] = []
        self._errors: dict[str, list[Floats]] = defaultdict(list)

    def add_replay(self, alarms: Flags, last_look: Inference) -> None:
        """`alarms` is [look, watched method, test, treatment, metric]."""
        so_far = np.logical_or.accumulate(alarms.any(axis=3), axis=0)
        self._tests += so_far.shape[2]
        self._alarmed += so_far.sum(axis=2)
        self._alarmed_on_any += so_far[-1].any(axis=-1).sum(axis=-1)
        self._ready += last_look.ready.sum(axis=(0, 1))
        self._effects.append(last_look.estimate("absolute")[:, 0])

    def add_intervals(self, kind: Kind, bounds: Bounds) -> None:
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

    def _own(self, method: str) -> Kind:
        settings = self._definition.settings
        replicates = None if method == "binomial" else settings.replicates
        return Kind(method, replicates, settings.confidence, "absolute")

    def _shares(self, kind: Kind, metric: int) -> tuple[float | None, float]:
        """Those that covered, of the defined intervals; and those undefined, of all."""
        defined = self._defined[kind].item(metric) if kind in self._defined else 0
        covered = self._covered[kind].item(metric) / defined if defined else None
        return covered, (self._comparisons - defined) / self._comparisons

    def _column(self, measure: str) -> Floats:
        return self._totals[:, self._definition.columns[measure]]

    def _applies(self, method: str, name: str) -> bool:
        """The binomial formula is for so many successes in so many trials."""
        metric = self._definition.config.metrics[name]
        if name not in self._definition.summed_metrics:
            return method not in ("binomial", "clt")
        if method != "binomial" or metric.denominator is None:
            return method != "binomial"
        x, y = self._column(metric.measure), self._column(metric.denominator)
        return bool(x.sum() <= y.sum()) and all(
            (n >= 0).all() and not (n % 1).any() for n in (x, y)
        )


def _finite(numbers: Floats) -> Floats:
    return numbers[np.isfinite(numbers)]
