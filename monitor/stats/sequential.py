"""The normal-mixture sequential interval, which stays valid however often one looks.

`noise` is the effect's standard error over the metric's pooled size, so the clock is precision and
not the number of users. The mixture is over effects on that same scale: normal ones whose deviation
is `expected_lift`, or, if that is None, each of four deviations with a weight.
"""

import numpy as np

from monitor.arrays import Floats
from monitor.stats.estimators import divide
from monitor.stats.intervals import Bounds, bootstrap_covariance

SCALES = np.array([0.01, 0.05, 0.25, 1.25])
WEIGHTS = np.array([0.3, 0.4, 0.2, 0.1])
_NEWTON_STEPS = 4


def sequential_multiplier(
    noise: Floats, expected_lift: float | None, alpha: Floats | float
) -> Floats:
    """How many standard errors the interval reaches: the z at which the ratio is 1 / alpha.

    >>> [round(float(sequential_multiplier(np.array(0.02), x, 0.05)), 2) for x in (0.05, None)]
    [3.04, 3.28]
    """
    intercepts, slopes = _log_ratios(noise, expected_lift)
    intercepts = intercepts + np.log(np.asarray(alpha))[..., None]
    # The root for the best scale alone. The mixture's is just below it, and as its logarithm is
    # convex in z^2, Newton's method descends to that without ever passing it.
    square = divide(-intercepts, slopes).min(axis=-1)
    for _ in range(0 if expected_lift else _NEWTON_STEPS):
        ratios = np.exp(intercepts + slopes * square[..., None])
        total = ratios.sum(axis=-1)
        square = square - np.log(total) * total / np.vecdot(ratios, slopes)
    multiplier: Floats = np.sqrt(square)
    return multiplier


def sequential_p_value(z: Floats, noise: Floats, expected_lift: float | None) -> Floats:
    """One over the mixture likelihood ratio: under alpha just when the interval excludes zero."""
    intercepts, slopes = _log_ratios(noise, expected_lift)
    with np.errstate(invalid="ignore"):
        log_ratio = np.logaddexp.reduce(intercepts + slopes * z[..., None] ** 2, axis=-1)
    p_value: Floats = np.exp(-np.maximum(log_ratio, 0.0))
    return p_value


def _log_ratios(noise: Floats, expected_lift: float | None) -> tuple[Floats, Floats]:
    """Each scale's weighted log likelihood ratio as a line in z^2, on a new last axis."""
    scales, weights = (np.array([expected_lift]), 1.0) if expected_lift else (SCALES, WEIGHTS)
    information = divide(scales, noise[..., None]) ** 2
    return np.log(weights) - np.log1p(information) / 2, information / (1 + information) / 2


def fieller_interval(effects: Floats, controls: Floats, multiplier: Floats, se: Floats) -> Bounds:
    """Fieller's interval for effect / |control|; NaN while it is unbounded.

    It holds every r for which effect - r * |control| is within `multiplier` standard errors of
    zero, so it excludes zero exactly when the absolute interval does. `se` is the effect's.
    """
    baselines = controls * np.sign(controls[..., :1])
    if (is_undefined := np.isnan(effects)).any():
        baselines = np.where(is_undefined, np.nan, baselines)
    effect, baseline, reach = effects[..., 0], baselines[..., 0], multiplier**2
    a = baseline**2 - reach * bootstrap_covariance(baselines, baselines)
    b = effect * baseline - reach * bootstrap_covariance(effects, baselines)
    c = effect**2 - reach * se**2
    a = np.where(a > 0, a, np.nan)
    centre = divide(b, a)
    half_width = np.sqrt(np.maximum(centre**2 - divide(c, a), 0.0))
    return Bounds(centre - half_width, centre + half_width)
