"""A test that is planned to end at a certain precision, and may be watched until then.

Its clock, `progress`, is the information so far over that at the planned end. The effect times its
information moves as a Brownian motion in that clock, and a gain is shown when that reaches a fixed
level. By the reflection principle, chance does so twice as often as it ends above the level.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from monitor.arrays import Floats

FUTILE = 0.1
"""The test stops once its chance of showing the expected lift is below this."""


def level(alpha: Floats | float) -> Floats:
    """The z that shows a gain at the planned end, where `alpha` is for both sides.

    >>> round(float(level(0.05)), 2)
    2.24
    """
    z: Floats = -ndtri(np.asarray(alpha) / 4)
    return z


@np.errstate(all="ignore")
def planned_multiplier(progress: Floats, alpha: Floats | float) -> Floats:
    """The z that shows a gain now.

    Past the end it rises slowly, since a test that is left running gives chance more tries.

    >>> planned_multiplier(np.array([0.25, 1.0, 10.0]), 0.05).round(2).tolist()
    [4.48, 2.24, 3.1]
    """
    early, late = np.minimum(progress, 1.0), np.maximum(progress, 1.0)
    multiplier: Floats = np.sqrt(level(alpha) ** 2 / early + 2 * np.log(late))
    return multiplier


@np.errstate(all="ignore")
def planned_p_value(z: Floats, progress: Floats) -> Floats:
    """The least `alpha` at which this z shows a gain."""
    squares = z**2 * np.minimum(progress, 1.0) - 2 * np.log(np.maximum(progress, 1.0))
    p_value: Floats = 4 * ndtr(-np.sqrt(np.maximum(squares, 0.0)))
    return p_value


@cache
def drift_for(power: float, alpha: float) -> float:
    """The expected lift over the standard error at the planned end.

    One planned look needs 2.80 for these figures.

    >>> round(drift_for(0.8, 0.05), 2)
    2.96
    """
    drifts = np.linspace(0, 12, 2401)
    # Every failing test passes FUTILE on its way to 0, and that share of those there would recover.
    without_stopping = 1 - (1 - power) * (1 - FUTILE)
    return float(np.interp(without_stopping, _chance_to_rise(level(alpha), drifts, 1.0), drifts))


@np.errstate(all="ignore")
def conditional_power(z: Floats, progress: Floats, drift: Floats, alpha: Floats | float) -> Floats:
    """The chance of showing a gain by the planned end, were the expected lift true from now on."""
    gap, left = level(alpha) - z * np.sqrt(progress), np.maximum(1 - progress, 1e-12)
    return np.where(gap <= 0, 1.0, _chance_to_rise(gap, drift, left))


def _chance_to_rise(gap: Floats, drift: Floats, time: Floats | float) -> Floats:
    """That a Brownian motion with this drift rises by `gap` at some moment within `time`."""
    moved, spread = drift * time, np.sqrt(time)
    fell_back = np.exp(2 * drift * gap + log_ndtr((-gap - moved) / spread))
    chance: Floats = ndtr((moved - gap) / spread) + fell_back
    return chance
