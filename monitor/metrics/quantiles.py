"""Metrics that are a quantile, read off a bootstrapped histogram."""

from functools import cached_property

import numpy as np

from monitor.arrays import Floats
from monitor.config import Definition
from monitor.counting.sums.axes import planned_shares
from monitor.metrics.estimate import At, Estimate, pair_places
from monitor.report import Reason
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, Inference, Rule, infer
from monitor.stats.quantiles import ArmQuantile, Histogram, bootstrap_quantile, grid_cells
from monitor.stats.strata import stratum_weights

_FEWEST_FOR_AN_INTERVAL = 5  # users beyond the quantile; resampling cannot see past the last ones
# The fewest spacings from zero at which values on a grid count as rounded. Below that they are
# taken for ratings, or for counts of what a user did, whose quantiles stay exact.
_ROUNDED_FROM = {"events": 5, "users": 20}


class Quantiles(Estimate):
    """Quantiles of a measure, over its events or over its users' totals."""

    def _infer(self, rule: Rule, stream: int) -> Inference:
        pairs = [_pair(self.definition, *each, stream) for each in self._wanted]
        control, treatment = (_stacked(arms) for arms in zip(*pairs, strict=True))
        a, b = control.values[..., 0], treatment.values[..., 0]
        # Both sit on one value that many share. Any number could pile up there, or leave, and the
        # quantile would not show it.
        self._is_tied = control.is_tied & treatment.is_tied & (a == b)
        users = np.minimum(control.users_beyond, treatment.users_beyond)
        return infer(
            control.values,
            treatment.values,
            size=(np.abs(a) + np.abs(b)) / 2,
            effective_users=users,
            rule=rule,
            has_spread=~self._is_tied & (users >= _FEWEST_FOR_AN_INTERVAL),
        )

    def _own_reason(self, at: At) -> Reason | None:
        if self.inference.effective_users[at] < MIN_EFFECTIVE_USERS:
            return Reason.TOO_FEW_BEYOND
        if self._is_tied[at]:
            return Reason.TIED_VALUES
        return Reason.NO_VARIANCE if np.isnan(self.inference.se[at]) else None

    def arm_values(self) -> Floats:
        by_metric = [
            bootstrap_quantile(histogram, quantile, histogram.events, 0, cells).values[..., 0]
            for histogram, quantile, cells in self._wanted
        ]
        return np.stack(by_metric, axis=-1)

    @cached_property
    def _wanted(self) -> list[tuple[Histogram, float, Floats]]:
        """Each metric's histogram, its quantile, and the cells of its values' grid."""
        wanted = []
        for name in self.metrics:
            metric = self.definition.config.metrics[name]
            histogram = self.sums.histograms[self.definition.histogram_place(metric)]
            cells = grid_cells(histogram, _ROUNDED_FROM[metric.over])
            wanted.append((histogram, metric.quantile or 0.0, cells))
        return wanted


def _pair(
    definition: Definition, histogram: Histogram, quantile: float, cells: Floats, stream: int
) -> tuple[ArmQuantile, ArmQuantile]:
    """The control and the treatments [..., treatment], over the phases that they share."""
    places = pair_places(definition)
    events = histogram.events * (planned_shares(definition).T > 0)
    weights = stratum_weights(events[..., places[0], :], events[..., places[1], :], axis=-1)
    control, treatments = (
        bootstrap_quantile(
            histogram.within(np.s_[..., _without_a_copy(variants), :, :, :]),
            quantile,
            weights,
            stream=2 * stream + side,
            cells=cells,
        )
        for side, variants in enumerate(places)
    )
    return control, treatments


def _without_a_copy(places: list[int]) -> slice | list[int]:
    return slice(places[0], places[0] + 1) if len(places) == 1 else places


def _stacked(by_metric: tuple[ArmQuantile, ...]) -> ArmQuantile:
    return ArmQuantile(
        np.stack([arm.values for arm in by_metric], axis=-2),
        np.stack([arm.users_beyond for arm in by_metric], axis=-1),
        np.stack([arm.is_tied for arm in by_metric], axis=-1),
    )
