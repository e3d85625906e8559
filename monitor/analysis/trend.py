"""How a ratio's lift has developed over time, and when the expected lift would show."""

from dataclasses import replace
from functools import cached_property
from math import inf, isfinite

import numpy as np

from monitor.analysis.verdicts import defined
from monitor.arrays import Floats, Ints
from monitor.config import USERS
from monitor.counting.population import Headcount
from monitor.counting.sums.timeline import Timeline
from monitor.metrics.estimate import pair_places
from monitor.metrics.ratios import Ratios, paired
from monitor.report import Comparison, Forecast, HistoryPoint, Never
from monitor.stats import growth
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, infer
from monitor.stats.estimators import divide
from monitor.stats.intervals import bootstrap_clt_interval

DEFAULT_LIFT = 0.05
_DAY = 86_400
# Users who stay for some days, or a floor that is mere noise, must not be taken for a lasting one.
_WEEK, _PLAIN_FLOOR = 7 * _DAY, 0.5


class Trend:
    """The history and the forecast of an edition's ratio metrics, worked out from its timeline.

    The timeline holds the sums of each slice of event time. Times are seconds since the epoch.
    """

    def __init__(self, ratios: Ratios, timeline: Timeline) -> None:
        """`timeline` must leave out events with implausible times, as `credible_timeline` does."""
        self.definition, self.inference, self.timeline = (
            ratios.definition,
            ratios.inference,
            timeline,
        )
        self.sums, self.headcount, self._ratios = ratios.sums.sums, ratios.sums.headcount, ratios
        self._metrics = [self.definition.config.metrics[name] for name in ratios.metrics]

    def with_forecast(self, comparison: Comparison) -> Comparison:
        """Any comparison of the edition, with a forecast if it is on a ratio and has a basis."""
        if not comparison.ready or comparison.metric not in self._ratios.metrics:
            return comparison
        return replace(comparison, forecast=self._forecast(comparison))

    def _forecast(self, comparison: Comparison) -> Forecast:
        definition, metric, verdict = self.definition, comparison.metric, comparison.verdict
        if verdict > 0:
            return Forecast(middle=0.0)
        # CUPED hides an effect that began before the start.
        if comparison.greatest_gain < self._lift and not comparison.differed_before:
            return Forecast(never=Never.RULED_OUT)
        if verdict or len(self.timeline) < 2:
            return Forecast()
        window = (definition.window_of(metric) or 0) / 1e6 if comparison.follows_closed else 0.0
        plan = comparison.plan
        if (window and comparison.side(comparison.method) > 0) or (plan and plan.progress >= 1):
            # Today's users are enough, and the last of their windows has yet to close.
            left = window + min(0.0, self._joining_left)
            return Forecast(None, left, left) if left > 0 else Forecast()
        row = definition.treatments.index(comparison.variant)
        *waits, floor, gain = self._figures[row][self._ratios.metrics.index(metric)]
        if isfinite(waits[1]) or not (never := self._never(comparison, floor, gain)):
            soonest, middle, latest = (defined(wait + window) for wait in waits)
            return Forecast(soonest, middle, latest)
        return Forecast(never=never)

    def _never(self, comparison: Comparison, floor: float, gain: float) -> Never | None:
        """Why the squared error will not become `gain` times smaller, if that is plain."""
        if self.inference.rule.has_final_look:
            return None  # that look needs less
        if comparison.closed and not comparison.has_open_windows and self._joining_left <= 0:
            return Never.NOBODY_JOINS
        first, newest = self._span
        is_plain = newest - first >= _WEEK and floor >= _PLAIN_FLOOR
        return Never.SAME_USERS if is_plain and floor ** growth.FLOOR_POWERS[0] * gain > 1 else None

    @cached_property
    @np.errstate(all="ignore")
    def _figures(self) -> list[list[list[float]]]:
        """[treatment][metric]: the three waits, the floor, and the gain that the middle needs."""
        inference, rule = self.inference, self.inference.rule
        signs = np.array([1.0 if each.better == "higher" else -1.0 for each in self._metrics])
        lift = self._lift * np.abs(inference.control[..., 0]) / inference.se
        gains = growth.gains_until_verdict(signs * inference.z, lift, inference.noise, rule)
        if rule.power:
            gains = np.where(np.asarray(rule.planned_sides) != 0, 1 / inference.progress, gains)
        floors, (waits, amounts, information) = self._floors(), self._outlook()
        lasting = floors ** growth.FLOOR_POWERS[:, None, None]
        figures = np.empty((5, *lift.shape))
        figures[:3] = growth.wait_for(gains, lasting, waits, amounts[:, None], information[:, None])
        figures[3], figures[4] = floors, gains[1]
        listed: list[list[list[float]]] = figures.transpose(1, 2, 0).tolist()
        return listed

    @property
    def _lift(self) -> float:
        return self.inference.rule.expected_lift or DEFAULT_LIFT

    @property
    def _span(self) -> tuple[float, float]:
        """The times of the first and the newest event."""
        return self.timeline.spans.item(0) / 1e6, self.timeline.spans.item(-1) / 1e6

    @property
    def _joining_left(self) -> float:
        """The seconds from the newest event to `exposure_end`."""
        closes = self.definition.settings.exposure_end
        return closes.timestamp() - self._span[1] if closes else inf

    def _outlook(self) -> tuple[Floats, Floats, Floats]:
        """Some waits, and `_multiples` after each at the recent rate, by the planned phases."""
        spans, (first, newest) = (self.timeline.spans / 1e6).tolist(), self._span
        span = newest - first
        # From the first day on, the later half in whole days, since traffic follows the clock.
        recent = span if span < _DAY else _DAY * min(max(1, span // (2 * _DAY)), 7)
        overlaps = [min(max(0, (b - newest + recent) / max(b - a, 1e-6)), 1) for a, b in spans]
        rates = overlaps @ self._by_slice / recent
        last = min(growth.horizon(span), max(0.0, self._joining_left))
        starts = (min(max(0.0, at / 1e6 - newest), last) for at in self.definition.phase_starts)
        waits = np.array([0.0, *starts, last])
        in_phases = np.tri(len(waits), len(waits) - 1, -1) * (waits[1:] - waits[:-1])
        return waits, *self._multiples(self._today + in_phases[..., None] * rates)

    @np.errstate(all="ignore")
    def history(self, metric: str, variant: str) -> tuple[HistoryPoint, ...]:
        """The lift as it stood at the end of each slice of the timeline.

        The bounds are approximate: they are today's, widened for how much less data there was.
        """
        definition, timeline, now = self.definition, self.timeline, self.inference
        if metric not in definition.summed_metrics or not len(timeline):
            return ()
        row = definition.treatments.index(variant)
        at = (..., row, definition.summed_metrics.index(metric))
        # Backwards from today, so that events in no slice count from the first point on.
        plain = timeline.sums[..., :1]
        sums = self.sums[..., :1] - (plain[::-1].cumsum(axis=0)[::-1] - plain)
        sums[np.abs(sums) <= 1e-12 * np.abs(self.sums[..., :1])] = 0.0
        multiples = self._multiples(self._amounts(sums))
        factors = growth.error_factor(*multiples, np.nan_to_num(self._floors()))[at]
        arms = paired(definition, self._ratios.arms_at(sums, self._headcount_of(sums)))
        control, treatment = (
            each[at] for each in np.broadcast_arrays(*(a.value[..., 0] for a in arms))
        )
        today = [each[row, at[-1]] for each in np.broadcast_arrays(now.control, now.treatment)]
        sizes = np.abs(control) + np.abs(treatment), abs(today[0][0]) + abs(today[1][0])
        spread = (factors * divide(*sizes))[:, None]
        then = infer(
            control[:, None] + spread * (today[0] - today[0][0]),
            treatment[:, None] + spread * (today[1] - today[1][0]),
            size=divide(now.se[at], now.noise[at]) * divide(*sizes),
            effective_users=divide(now.effective_users[at], factors**2),
            rule=now.rule.of(at[-1]),
        )
        bounds = np.array(
            [
                *bootstrap_clt_interval(then.effects("relative"), now.rule.confidence),
                *then.sequential_bounds("relative"),
            ]
        )
        bounds[:, then.effective_users < MIN_EFFECTIVE_USERS] = np.nan
        lifts = divide(treatment - control, np.abs(control))
        columns = (timeline.spans[:, 1] / 1e6).tolist(), lifts.tolist(), *bounds.tolist()
        return tuple(
            HistoryPoint(time, *map(defined, figures))
            for time, *figures in zip(*columns, strict=True)
        )

    def _headcount_of(self, sums: Floats) -> Headcount:
        """The users behind earlier sums. Without a ledger today's will do, as lifts cancel it."""
        shares, users, total = self.headcount.shares, self.headcount.users, self.headcount.total
        if self.definition.settings.per_user:
            users = sums[..., -1, 0]
            total = (users * (shares > 0)).sum(axis=-1, keepdims=True)
        return Headcount(shares, users, total[..., :1], self.headcount.is_exact)

    @cached_property
    def _columns(self) -> Ints:
        """[2, metric]: the columns of each metric's first and last measure, other than `users`."""
        used = [[m for m in metric.measures if m != USERS] or [USERS] for metric in self._metrics]
        return np.array([[self.definition.columns[each[end]] for each in used] for end in (0, -1)])

    def _amounts(self, sums: Floats) -> Floats:
        """[..., phase, metric]: how much data each metric has, by its last measure's total."""
        amounts: Floats = np.abs(sums[..., 0].take(self._columns[1], axis=-1)).sum(axis=-2)
        return amounts

    @cached_property
    def _today(self) -> Floats:
        return self._amounts(self.sums)

    @cached_property
    def _by_slice(self) -> Floats:
        """[slice, metric]: the amount of data in each slice of the timeline."""
        amounts: Floats = self._amounts(self.timeline.sums).sum(axis=1)
        return amounts

    def _multiples(self, amounts: Floats) -> tuple[Floats, Floats]:
        """[..., treatment, metric]: the whole amount and each pair's information, over today's."""
        (control,), treatments = pair_places(self.definition)
        pairs = [[(s[control], s[at]) for s in self.definition.shares] for at in treatments]
        evenness = np.array([[a * b and a * b / (a + b) for a, b in pair] for pair in pairs])
        return (
            amounts.sum(axis=-2, keepdims=True) / self._today.sum(axis=0),
            (evenness @ amounts) / (evenness @ self._today),
        )

    def _floors(self) -> Floats:
        """[metric]: the share of the squared error that more of the same users would leave."""
        (x, y), whole = self._columns, self.sums.sum(axis=0)
        slopes = whole[:, x, :1] / whole[:, y, :1]
        slopes[(x == y)[:, None] | ~np.isfinite(slopes)] = 0.0

        def variances(sums: Floats) -> Floats:
            residuals = sums.take(x, axis=-2) - slopes * sums.take(y, axis=-2)
            deviations = residuals[..., 1:] - residuals[..., :1]
            squares: Floats = np.vecdot(deviations, deviations).reshape(-1, len(x)).sum(axis=0)
            return squares / int(deviations.shape[-1])

        shares = self._by_slice / np.maximum(self._today.sum(axis=0), self._by_slice.sum(axis=0))
        by_slice = variances(self.timeline.sums.sum(axis=1))
        return growth.floor_share(variances(whole), by_slice, shares)
