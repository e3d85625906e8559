"""One treatment against the control, on one metric."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    """Why there is no verdict yet."""

    PARTITION_MISSING = "partition_missing"
    PARTITION_BEHIND = "partition_behind"
    SAMPLE_RATIO_MISMATCH = "sample_ratio_mismatch"
    MIXED_USERS = "mixed_users"
    OUTCOMES_BEFORE_EXPOSURE = "outcomes_before_exposure"
    VALUES_MISSING = "values_missing"
    EMPTY_ARM = "empty_arm"
    ZERO_DENOMINATOR = "zero_denominator"
    ZERO_NUMERATOR = "zero_numerator"
    TOO_LITTLE_DATA = "too_little_data"
    NO_VARIANCE = "no_variance"
    TOO_FEW_BEYOND = "too_few_beyond_quantile"
    TIED_VALUES = "tied_values"

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Reason.PARTITION_MISSING: "a topic or partition has not been read yet",
    Reason.PARTITION_BEHIND: "a partition is far behind its newest records",
    Reason.SAMPLE_RATIO_MISMATCH: "the split of users contradicts the planned shares",
    Reason.MIXED_USERS: (
        "users seen in two variants are left out, which takes more from the smaller arm; "
        "set mixed_users: first"
    ),
    Reason.OUTCOMES_BEFORE_EXPOSURE: (
        "one arm has more outcomes that come before their user's exposure, and they do not count; "
        "mend the clock or the delay of its exposures, and move start past the mending"
    ),
    Reason.VALUES_MISSING: (
        "in an arm, over 1% of a measure's events have an absent or bad value; "
        "if absent means 0, give the measure default: 0"
    ),
    Reason.EMPTY_ARM: "an arm has no users yet",
    Reason.ZERO_DENOMINATOR: "an arm's denominator is zero",
    Reason.ZERO_NUMERATOR: "no event has added to the numerator in either arm",
    Reason.TOO_LITTLE_DATA: "too few users have contributed so far, or a few dominate",
    Reason.NO_VARIANCE: "the metric does not vary between users",
    Reason.TOO_FEW_BEYOND: "too few users have events beyond the quantile",
    Reason.TIED_VALUES: (
        "in both arms the quantile sits on one value that many events share, "
        "such as zero or a time-out"
    ),
}


class Interval(NamedTuple):
    scale: str
    """absolute or relative."""
    method: str
    """bootstrap_clt, percentile, sequential, clt, or final once the final look is taken."""
    estimate: float | None
    lower: float | None
    upper: float | None
    significant: int
    """1 above zero, -1 below, 0 if it holds zero or the comparison is not ready."""


class HistoryPoint(NamedTuple):
    """The lift over the events up to `time`. The bounds of earlier points are approximate."""

    time: float
    estimate: float | None
    lower: float | None
    upper: float | None
    """Algorithm 4's."""
    sequential_lower: float | None
    sequential_upper: float | None


@dataclass(frozen=True, slots=True)
class _Compared:
    metric: str
    variant: str
    better: str
    """higher or lower."""
    reasons: tuple[Reason, ...]

    @property
    def ready(self) -> bool:
        return not self.reasons


@dataclass(frozen=True, slots=True)
class Comparison(_Compared):
    """One treatment against the control, on one metric."""

    p_value: float | None
    """Always valid, and corrected as the sequential interval is. At the final look, that look's."""
    detectable_lift: float | None
    """The smallest relative effect that would give a verdict now."""
    intervals: tuple[Interval, ...]
    method: str = "sequential"
    """The interval that the verdict follows: sequential, or final after the final look."""
    control_value: float | None = None
    value: float | None = None
    """The two values compared, over the phases in which both arms were open."""
    detection_eta: float | None = None
    """Seconds until `detectable_lift` falls to the expected lift: 0 if it has, None if unknown."""
    variance_reduction: float | None = None
    """With `cuped`, the share of the effect's variance that it removed."""
    unadjusted: tuple[Interval, ...] = ()
    """With `cuped`, the intervals without it."""
    differed_before: bool = False
    """With `cuped`, the arms differed on this metric before the start by more than chance."""

    @property
    def verdict(self) -> int:
        """1 if better than the control, -1 if worse, else 0."""
        return _toward_better(self.interval("absolute", self.method).significant, self.better)

    def interval(self, scale: str = "relative", method: str = "bootstrap_clt") -> Interval:
        return _found(self.intervals, scale, method)


@dataclass(frozen=True, slots=True)
class SegmentComparison(_Compared):
    """One treatment against the control, on one metric, among the users of one segment value."""

    intervals: tuple[Interval, ...]
    """Both scales, by bootstrap_clt and sequential. `significant` is the sequential one's."""
    differs: int
    """1 or -1 if the lift is above or below that in the segment's other values, else 0."""
    since: float | None = None
    """If it covers less than the experiment, the event time that it covers from."""

    @property
    def verdict(self) -> int:
        """1 if better than the control, -1 if worse, else 0."""
        return _toward_better(self.interval("absolute", "sequential").significant, self.better)

    def interval(self, scale: str = "relative", method: str = "bootstrap_clt") -> Interval:
        return _found(self.intervals, scale, method)


def _toward_better(side: int, better: str) -> int:
    return side if better == "higher" else -side


def _found(intervals: tuple[Interval, ...], scale: str, method: str) -> Interval:
    for interval in intervals:
        if interval.method == method and interval.scale == scale:
            return interval
    raise KeyError((scale, method))
