"""How precision grows with the amount of data when users return, and when a lift would show.

The squared relative error is taken to be a / amount + b. The floor b is what users' habits add:
more events from the same users never average it out. It is given as its share of today's, which is
0 if every event is from a new user, and nears 1 if the same few users give all of them.
"""

from functools import lru_cache

import numpy as np

from monitor.arrays import Floats
from monitor.stats.comparison import Rule
from monitor.stats.estimators import divide

_LEAST_SLICES = 3
_HIGHEST_FLOOR = 0.99
_HORIZON = 100  # times the span observed
_GAINS = 1 + np.geomspace(1e-3, 1e4, 25)
_NOISES = np.geomspace(1e-7, 1e2, 2048)

# Three cases, for the range's first end, its middle and its last end.
FLOOR_POWERS = np.array([3.0, 1.75, 1.25])
"""The floor's share to these powers is what lasts of it. Users who return for a while and then
leave look like a floor too, though never like one that is nearly all of the error."""
_LUCK = np.array([1.3, 0.1, -1.3])
"""The standard errors by which the estimate runs ahead. Watched all the time, a verdict has then
come with a chance of about 10%, 50% and 90%."""
# [gain, case, 1, 1]: the estimate after each gain, in the standard errors of that time.
_BY_Z = _GAINS[:, None, None, None] ** -0.5
_BY_LIFT, _BY_LUCK = 1 / _BY_Z - _BY_Z, _LUCK[:, None, None] * np.sqrt(1 - _BY_Z**2)


@np.errstate(all="ignore")
def floor_share(variance: Floats, within_slices: Floats, parts: Floats) -> Floats:
    """From a sum's variance, and the total of the variances of its slices of time.

    Users who return make the first the larger. `parts` [slice, ...] are the slices' parts of the
    amount. NaN where there are too few slices to tell.

    >>> floor_share(np.array([4.0, 10.0]), np.array(4.0), np.full((4, 1), 0.25)).round(3).tolist()
    [0.0, 0.8]
    """
    covered, squares = parts.sum(axis=0), (parts**2).sum(axis=0)
    share = (covered - within_slices / variance) / (covered - squares)
    is_known = (covered**2 >= _LEAST_SLICES * squares) & np.isfinite(share)
    return np.where(is_known, np.minimum(np.maximum(share, 0.0), _HIGHEST_FLOOR), np.nan)


def error_factor(amount: Floats, information: Floats, floor: Floats) -> Floats:
    """The relative standard error at another time, over today's.

    Both are given as multiples of today's: the `amount` of data in all arms, and the pair's
    `information`, which is that amount weighted by how evenly the pair was split.

    >>> error_factor(np.array(4.0), np.array(4.0), np.array([0.0, 1.0])).tolist()
    [0.5, 1.0]
    """
    return np.sqrt(divide(1 + floor * (amount - 1), information))


def horizon(span: float) -> float:
    """The longest wait that can be forecast from `span` seconds of events."""
    # Less than a day says nothing of the daily rhythm, which a long wait would depend on.
    return _HORIZON * span if span >= 86_400 else min(_HORIZON * span, max(10 * span, 6 * 3600))


def gains_until_verdict(z: Floats, lift: Floats, noise: Floats, rule: Rule) -> Floats:
    """[case, treatment, metric]: how many times smaller the squared error is when `lift` shows.

    `z` is today's estimate, and like `lift` it is in standard errors toward the better side. What
    has been seen stays in the estimate, whose further steps are those of a Brownian motion.
    """
    reached = _BY_Z * z + _BY_LIFT * lift + _BY_LUCK
    table = _multipliers(rule)
    places = _NOISES.searchsorted(noise * _BY_Z)
    return _first_zero(reached - table[places, np.arange(table.shape[1])], _GAINS)


@lru_cache(maxsize=256)
def _multipliers(rule: Rule) -> Floats:
    """[noise, metric]: at each of `_NOISES`, and then NaN. Looking one up is much the faster."""
    return rule.multiplier(np.append(_NOISES, np.nan)[:, None])


def wait_for(
    gains: Floats, floors: Floats, waits: Floats, amounts: Floats, information: Floats
) -> Floats:
    """When the squared error has become `gains` times smaller; infinite if not by the last wait.

    `amounts` and `information` [wait, ...] are as for `error_factor`, and linear between `waits`.
    """
    return _first_zero(information - gains * (1 + floors * (amounts - 1)), waits)


@np.errstate(all="ignore")
def _first_zero(values: Floats, places: Floats) -> Floats:
    """Where `values` [place, ...], joined by straight lines, first reach zero, or else infinity."""
    flat = values.reshape(len(places), -1)
    after, each = (flat >= 0).argmax(axis=0), np.arange(flat.shape[1])
    before = after - (after > 0)
    under, over, last = flat[before, each], flat[after, each], places[after]
    found = last - np.fmin(over / (over - under), 1.0) * (last - places[before])
    return np.where(over >= 0, found, np.inf).reshape(values.shape[1:])
