"""The normal-mixture sequential interval, which stays valid however often one looks.

`noise` is the effect's standard error over the metric's pooled size, so the clock is precision and
not the number of users. `expected_lift` is the mixture's standard deviation on that same scale.
"""

import numpy as np

from monitor.arrays import Floats
from monitor.stats.estimators import divide
from monitor.stats.intervals import Bounds, bootstrap_covariance


def sequential_multiplier(noise: Floats, expected_lift: float, alpha: float) -> Floats:
    """How many standard errors the interval reaches on either side.

    >>> round(float(sequential_multiplier(np.array(0.02), 0.05, 0.05)), 2)
    3.04
    """
    information = divide(expected_lift, noise) ** 2
    return np.sqrt((1 + divide(1.0, information)) * np.log((1 + information) / alpha**2))


def sequential_p_value(z: Floats, noise: Floats, expected_lift: float) -> Floats:
    """One over the mixture likelihood ratio: under alpha just when the interval excludes zero."""
    information = divide(expected_lift, noise) ** 2
    log_ratio = (z**2 * information / (1 + information) - np.log1p(information)) / 2
    p_value: Floats = np.exp(-np.maximum(log_ratio, 0.0))
    return p_value


def fieller_interval(effects: Floats, controls: Floats, multiplier: Floats) -> Bounds:
    """Fieller's interval for effect / |control|; NaN while it is unbounded.

    It holds every r for which effect - r * |control| is within `multiplier` standard errors of
    zero, so it excludes zero exactly when the absolute interval does.
    """
    baselines = np.where(np.isnan(effects), np.nan, controls * np.sign(controls[..., :1]))
    effect, baseline, reach = effects[..., 0], baselines[..., 0], multiplier**2
    a = baseline**2 - reach * bootstrap_covariance(baselines, baselines)
    b = effect * baseline - reach * bootstrap_covariance(effects, baselines)
    c = effect**2 - reach * bootstrap_covariance(effects, effects)
    a = np.where(a > 0, a, np.nan)
    centre = divide(b, a)
    half_width = np.sqrt(np.maximum(centre**2 - divide(c, a), 0.0))
    return Bounds(centre - half_width, centre + half_width)
