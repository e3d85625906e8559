"""Comparisons of a treatment with the control: their intervals, verdicts and history."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from math import inf
from typing import NamedTuple

from monitor.report.notices import Reason


class Interval(NamedTuple):
    scale: str
    """absolute or relative."""
    method: str
    """bootstrap_clt, percentile, sequential or clt; or one that `Comparison.method` names."""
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
    """`lower` and `upper` are the bounds of the one-look interval, Algorithm 4."""
    sequential_lower: float | None
    sequential_upper: float | None


class Shift(NamedTuple):
    """How far a treatment is from the control in some figure that a check looks at."""

    lift: float | None
    z: float
    """In standard errors."""
    is_clear: bool
    """It is beyond chance, however often one looks."""


class Parts(NamedTuple):
    """A ratio's two measures, each taken per user."""

    numerator: Shift
    denominator: Shift


class ByAge(NamedTuple):
    """The lift before each user's third day is over, the lift after it, and the change."""

    early: Shift
    late: Shift
    change: Shift


class Harm(NamedTuple):
    """The range of a guardrail's harm, on its margin's scale. A gain is negative."""

    least: float | None
    worst: float | None


class Plan(NamedTuple):
    """How far a goal of a planned test has got."""

    progress: float
    """Its information over that at the planned end."""
    conditional_power: float
    """The chance that a gain shows by then, were the expected lift true from now on."""
    is_over: bool
    """That chance is too small to go on for."""


class Never(StrEnum):
    """Why the expected lift will not show, however long one waits."""

    RULED_OUT = auto()
    SAME_USERS = auto()
    NOBODY_JOINS = auto()


class Forecast(NamedTuple):
    """Seconds from the newest event until the expected lift would give a verdict, if it is there.

    It has come by `soonest`, `middle` and `latest` in about 1, 5 and 9 of 10 such tests. A figure
    is None if it is unknown, or too far off to tell.
    """

    soonest: float | None = None
    middle: float | None = None
    latest: float | None = None
    never: Never | None = None


@dataclass(frozen=True, slots=True)
class _Compared:
    metric: str
    variant: str
    better: str
    """higher or lower."""
    reasons: tuple[Reason, ...]
    """Why there is no verdict: the codes of the notices that withhold it."""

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
    """The interval that the verdict follows: sequential, final, planned or rare_events."""
    control_value: float | None = None
    value: float | None = None
    """The two values compared, over the phases in which both arms were open."""
    forecast: Forecast = field(default_factory=Forecast)
    variance_reduction: float | None = None
    """With `cuped`, the share of the effect's variance that it removed."""
    unadjusted: tuple[Interval, ...] = ()
    """With `cuped`, the intervals without it."""
    control_users: int = 0
    users: int = 0
    """Of the two arms, in the phases in which both were open."""
    z: float | None = None
    """The effect in standard errors."""
    before_start: Shift | None = None
    """With `cuped`, how the arms differed before the start. It has no lift."""
    parts: Parts | None = None
    by_age: ByAge | None = None
    """These two are only for a goal whose interval excludes zero."""
    affected: tuple[float, float] | None = None
    """Where bad events are too few for the bootstrap, the users of each arm who have had them."""
    harm: Harm | None = None
    """Only for a guardrail."""
    plan: Plan | None = None
    closed: "Comparison | None" = None
    """For a metric with a window, the same over only the users whose window has closed."""
    follows_closed: bool = False
    """Only `closed` can show a gain, or that a guardrail is safe."""

    @property
    def differed_before(self) -> bool:
        """With `cuped`, the arms differed on this metric before the start by more than chance."""
        return self.before_start is not None and self.before_start.is_clear

    @property
    def detection_eta(self) -> float | None:
        """The forecast's middle figure: 0 once there is a verdict of better."""
        return self.forecast.middle

    @property
    def verdict(self) -> int:
        """1 if better than the control, -1 if worse, else 0."""
        deciding = self.deciding if self.closed else self  # every check asks, so it must be quick
        return deciding.side(deciding.method)

    @property
    def deciding(self) -> "Comparison":
        """The one that gives the verdict: `settled`, unless only open windows show harm."""
        return next(iter(self.showing_harm), self.settled)

    @property
    def settled(self) -> "Comparison":
        """The one that can show a gain: that over closed windows if it is followed, or itself."""
        return self.closed if self.closed and self.follows_closed else self

    @property
    def showing_harm(self) -> list["Comparison"]:
        """Those of `settled` and itself that are clearly worse."""
        settled = self.settled
        shown = [settled] * (settled.side(settled.method) < 0)
        # One final look is all that is allowed for.
        method = "sequential" if self.method == "final" and settled.ready else self.method
        return shown + [self] * (settled is not self and self.side(method) < 0)

    @property
    def has_open_windows(self) -> bool:
        return bool(
            self.closed
            and self.closed.users + self.closed.control_users < self.users + self.control_users
        )

    @property
    def greatest_gain(self) -> float:
        """The most relative gain that `settled` has not ruled out. Infinite while it is unready."""
        interval = self.settled.interval("relative", "sequential")
        bound = interval.upper if self.gain_sign > 0 else interval.lower
        return bound * self.gain_sign if self.settled.ready and bound is not None else inf

    @property
    def worst_lift(self) -> float | None:
        """The bound on the bad side of the relative interval that `settled` follows."""
        interval = self.settled.interval("relative", self.settled.method)
        return interval.lower if self.gain_sign > 0 else interval.upper

    def among(self, shown: "Comparison") -> str:
        """Words to follow a result of `shown`, which is itself or `closed`, if the two differ."""
        if not self.has_open_windows:
            return ""
        return " so far" if shown is self else " over closed windows"

    @property
    def gain_sign(self) -> int:
        """1 if a rise is a gain, and -1 if a fall is."""
        return _toward_better(1, self.better)

    def side(self, method: str) -> int:
        """1 if its own interval of this method shows a gain, -1 if harm, else 0."""
        return _toward_better(self.interval("absolute", method).significant, self.better)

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
