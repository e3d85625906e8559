"""What blank tests showed. Shares are from 0 to 1, and None stands for an undefined one."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import sqrt
from typing import Any

from monitor.arrays import Floats
from monitor.report import RecordCounts

METHOD_NAMES = {
    "binomial": "binomial",
    "clt": "Algorithm 3",
    "percentile": "Algorithm 2",
    "bootstrap_clt": "Algorithm 4",
    "sequential": "sequential",
}


@dataclass(frozen=True, slots=True)
class ObservedCoverage:
    """How often one kind of interval held the true effect, zero."""

    metric: str
    method: str
    replicates: int | None
    confidence: float
    observed: float | None
    """Among the intervals for the absolute effect that were defined."""
    undefined: float
    """The share that were not."""
    observed_relative: float | None
    undefined_relative: float


@dataclass(frozen=True, slots=True)
class FalseAlarms:
    """The share of tests in which some treatment was significant at some look."""

    metric: str
    method: str
    observed: float
    by_look: tuple[float, ...]
    """The same up to each look."""


@dataclass(frozen=True, slots=True)
class SegmentAlarms:
    """False alarms over every value of every segment, every metric and every treatment."""

    values: int
    ready: float
    """The share of comparisons with enough data for a verdict at the last look."""
    significant: float
    differs: float
    """The shares of tests in which some comparison was so at some look."""


@dataclass(frozen=True, slots=True, eq=False)
class Spread:
    """What the plot's histograms of one metric are drawn from."""

    numerator: str
    user_totals: Floats
    effects: Floats
    """The absolute effect in each blank test, for the first treatment."""
    standard_errors: Mapping[str, float]
    """By method, the median of its standard errors of that effect."""


@dataclass(frozen=True, slots=True)
class Calibration:
    """The outcome of `calibrate`: each method's coverage and false alarms, by metric."""

    experiment: str
    tests: int
    looks: int
    seed: int
    confidence: float
    replicates: int
    """The experiment's own settings, which the replay uses."""
    users: int
    events: int
    records: RecordCounts
    coverage: tuple[ObservedCoverage, ...]
    false_alarms: tuple[FalseAlarms, ...]
    false_alarms_any_metric: Mapping[str, float]
    """By method."""
    ready: Mapping[str, float]
    """By metric, the share of comparisons with enough data for a verdict at the last look."""
    warnings: tuple[str, ...]
    spreads: Mapping[str, Spread]
    segments: SegmentAlarms | None = None

    def coverage_of(
        self,
        metric: str,
        method: str = "bootstrap_clt",
        *,
        replicates: int | None = None,
        confidence: float | None = None,
    ) -> ObservedCoverage:
        """One method's coverage, at the experiment's replicates and confidence by default."""
        wanted = (metric, method, confidence or self.confidence)
        counts = (None, replicates or self.replicates)
        for row in self.coverage:
            if (row.metric, row.method, row.confidence) == wanted and row.replicates in counts:
                return row
        raise KeyError((*wanted, replicates))

    def sampling_error(self, share: float) -> float:
        """The standard error of an observed share whose true value is `share`."""
        return sqrt(share * (1 - share) / self.tests)

    def as_json(self) -> dict[str, Any]:
        """The document that `calibrate --json` prints."""
        records = self.records
        return {
            "experiment": self.experiment,
            "tests": self.tests,
            "looks": self.looks,
            "seed": self.seed,
            "users": self.users,
            "events": self.events,
            "records": {
                "read": records.read,
                "rejected": {reason: n for reason, n in records.rejected.items() if n},
                "ignored": {reason: n for reason, n in records.ignored.items() if n},
            },
            "coverage": [asdict(row) for row in self.coverage],
            "false_alarms": [
                {"metric": row.metric, "method": row.method, "observed": row.observed}
                for row in self.false_alarms
            ],
            "false_alarms_any_metric": dict(self.false_alarms_any_metric),
            "ready": dict(self.ready),
            "segments": self.segments and asdict(self.segments),
            "warnings": list(self.warnings),
        }
