"""How a ratio's lift has developed over time, and when the expected lift would be detectable."""

from functools import cached_property, lru_cache

import numpy as np

from monitor.analysis.verdicts import defined
from monitor.arrays import Floats, Ints
from monitor.config import USERS
from monitor.counting.population import Headcount
from monitor.counting.sums.timeline import Timeline
from monitor.metrics.estimate import pair_places
from monitor.metrics.ratios import Ratios, paired
from monitor.report import HistoryPoint
from monitor.stats import growth
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, Rule, infer
from monitor.stats.estimators import divide
from monitor.stats.intervals import bootstrap_clt_interval

DEFAULT_LIFT = 0.05
_DAY = 86_400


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

    @np.errstate(all="ignore")
    def detection_etas(self) -> Floats:
        """[treatment, metric]: seconds until the detectable lift is the expected one, or NaN."""
        inference, rule = self.inference, self.inference.rule
        lift = rule.expected_lift or DEFAULT_LIFT
        known: Floats = np.where(inference.detectable_lift <= lift, 0.0, np.nan)
        if len(self.timeline) < 2 or not (inference.ready & np.isnan(known)).any():
            return known
        spans = (self.timeline.spans / 1e6).tolist()
        newest, span = spans[-1][1], spans[-1][1] - spans[0][0]
        # From the first day on, the later half in whole days, since traffic follows the clock.
        recent = span if span < _DAY else _DAY * min(max(1, span // (2 * _DAY)), 7)
        overlaps = [min(max(0, (b - newest + recent) / max(b - a, 1e-6)), 1) for a, b in spans]
        rates, waits = overlaps @ self._by_slice / recent, growth.waits(span)

        edges = np.array([-np.inf, *self.definition.phase_starts, np.inf]) / 1e6 - newest
        reached = np.minimum(np.maximum(edges, 0), waits[:, None])
        amounts = self._today + (reached[:, 1:] - reached[:, :-1])[..., None] * rates
        factors = self._error_factors(amounts, growth.clustering_ahead(self._clustering()))
        noises = [_noise_that_shows(lift, rule.of(at)) for at in range(len(self._ratios.metrics))]
        wanted = noises * np.abs(inference.control[..., 0]) / inference.se
        return np.fmin(known, growth.wait_until(factors, wanted, waits))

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
        factors = self._error_factors(self._amounts(sums), np.nan_to_num(self._clustering()))[at]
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
        definition = self.definition
        metrics = [definition.config.metrics[name] for name in definition.summed_metrics]
        used = [[m for m in metric.measures if m != USERS] or [USERS] for metric in metrics]
        return np.array([[definition.columns[each[end]] for each in used] for end in (0, -1)])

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

    def _error_factors(self, amounts: Floats, clustering: Floats) -> Floats:
        """[..., treatment, metric]: the standard error with these amounts, over today's."""
        (control,), treatments = pair_places(self.definition)
        pairs = [[(s[control], s[at]) for s in self.definition.shares] for at in treatments]
        evenness = np.array([[a * b and a * b / (a + b) for a, b in pair] for pair in pairs])
        return growth.error_factor(
            amounts.sum(axis=-2, keepdims=True) / self._today.sum(axis=0),
            (evenness @ amounts) / (evenness @ self._today),
            clustering,
        )

    def _clustering(self) -> Floats:
        """[metric]: how strongly a user's events in different slices go together."""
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
        return growth.clustering(variances(whole), by_slice, shares)


@lru_cache(maxsize=1024)
def _noise_that_shows(lift: float, rule: Rule) -> float:
    """The relative standard error at which the sequential interval reaches as far as `lift`."""
    noises = lift / np.geomspace(30, 0.3, 400)
    return float(np.interp(lift, noises * rule.multiplier(noises), noises))
