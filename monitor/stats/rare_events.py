"""Comparing two arms on events that are too few for the normal approximation, such as crashes.

Events are counted in affected users. Where users' totals differ, they count in units of a typical
total, so that one user with a thousand errors is one. Arrays are [phase, arm], the control first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from monitor.arrays import Floats
from monitor.stats.comparison import MIN_EFFECTIVE_USERS
from monitor.stats.estimators import divide
from monitor.stats.strata import stratum_weights

_ODDS = np.array([1.5, 3, 10, 100])  # the alternatives, which have equal weights
_SOME = 10  # affected users, from whom the size of an event can be told
_RATIOS = np.geomspace(1, 1e6, 300)


class RareEvents(NamedTuple):
    totals: Floats
    squares: Floats
    """The sums of the users' squared totals."""
    denominators: Floats
    shares: Floats
    """As planned."""
    user_denominator: float = 1.0
    """What a typical user adds to a denominator, such as their number of requests."""

    def affected(self) -> Floats:
        """[arm]: how many users each arm's events are worth. For totals of 0 or 1, their number."""
        return np.nan_to_num(divide(self.totals.sum(axis=0) ** 2, self.squares.sum(axis=0)))

    def rise(self, alpha: float) -> tuple[float, float]:
        """The always-valid p-value for a rise, and the least ratio of rates that `alpha` leaves.

        With no effect, each event falls in the treatment by that arm's share of the pair. The
        test mixes the binomial likelihood ratios of several rises.
        """
        if not (size := self._size(np.s_[:, 1])):
            return 1.0, 1.0
        # The larger, since one robot in the control could make the treatment's share look small.
        parts = (divide(each[:, 1], each.sum(axis=1)) for each in (self.denominators, self.shares))
        part = np.nan_to_num(np.fmax(*parts))[:, None, None]
        treated, both = self.totals[:, 1].sum() / size, self.totals.sum(axis=1) / size
        odds = part * _RATIOS[:, None]
        costs = np.log((1 - part + odds * _ODDS) / (1 - part + odds))
        by_odds = treated * np.log(_ODDS) - np.tensordot(both, costs, 1)
        evidence = np.logaddexp.reduce(by_odds, axis=-1) - np.log(len(_ODDS))
        least = _RATIOS[evidence >= -np.log(alpha)].max(initial=1.0)
        return float(np.exp(-max(evidence[0], 0.0))), float(least)

    def least_value(self, alpha: float) -> float:
        """A lower bound on the treatment's rate, at one look."""
        return float(self._rates(self._size(np.s_[:, 1]), -ndtri(alpha))[1, 1])

    def greatest_rise(self, multiplier: float, cap: float, *, is_count: bool) -> float | None:
        """An upper bound on the difference of the rates, as strict as `multiplier` normal errors.

        A user who has not been met yet may have an event for each unit of their denominator, up
        to `cap`. None while there are few users, or nothing says how much an event adds.
        """
        seen = max(self._size(np.s_[:]), self._size(np.s_[:, 1]))
        event = 1.0 if is_count else seen if self.affected().sum() >= _SOME else np.inf
        size = max(seen, min(cap, event * self.user_denominator))
        users = self.denominators.sum(axis=0).min() / self.user_denominator
        if users < MIN_EFFECTIVE_USERS or size == np.inf:
            return None
        rates, lower, upper = self._rates(size, multiplier)
        return float(rates[1] - rates[0] + np.hypot(upper[1] - rates[1], rates[0] - lower[0]))

    def _size(self, cells: slice | tuple[slice, int]) -> float:
        """The total of the user whom a typical event in these cells is from; 0 with no event."""
        total = self.totals[cells].sum()
        return float(self.squares[cells].sum() / total) if total > 0 else 0.0

    def _rates(self, size: float, multiplier: float) -> Floats:
        """[3, arm]: the rates, and Fay and Feuer's gamma bounds for a weighted sum of counts."""
        weights = stratum_weights(self.denominators[:, 0], self.denominators[:, 1], 0)[:, None]
        units = np.nan_to_num(divide(weights, self.denominators))
        rates, variances = (units * self.totals).sum(0), (units**2 * self.totals).sum(0) * size
        one_more, tail = units.max(axis=0) * size, ndtr(-multiplier)
        lower = _gamma_quantile(rates, variances, tail)
        upper = _gamma_quantile(rates + one_more, variances + one_more**2, 1 - tail)
        return np.array([rates, lower, upper])


def _gamma_quantile(mean: Floats, variance: Floats, share: float) -> Floats:
    scale = divide(variance, mean)
    quantile: Floats = np.nan_to_num(gammaincinv(divide(mean, scale), share) * scale)
    return quantile
