"""Comparing two arms within each stratum, such as a phase, and averaging with the same weights.

Pooling strata whose splits differ would turn any drift of the baseline into an effect.
"""

import numpy as np
from scipy.special import ndtr

from monitor.arrays import Floats
from monitor.stats.estimators import Arm, divide


def stratum_weights(control: Floats, treatment: Floats, axis: int) -> Floats:
    """y y' / (y + y') of the plain denominators, scaled to sum to 1, or all 0.

    >>> stratum_weights(np.array([900.0, 270.0, 50.0]), np.array([100.0, 270.0, 0.0]), 0).tolist()
    [0.4, 0.6, 0.0]
    """
    a, b = np.abs(control), np.abs(treatment)
    weights = a * _or_zero(divide(b, a + b))
    return _or_zero(divide(weights, weights.sum(axis=axis, keepdims=True)))


def stratified(control: Arm, treatment: Arm, axis: int) -> tuple[Arm, Arm]:
    """Two arms without their stratum axis, whose values are the weighted means of the strata's."""
    weights = stratum_weights(control.y[..., :1], treatment.y[..., :1], axis)
    return _reweighted(control, weights, axis), _reweighted(treatment, weights, axis)


def gap_in_shares(counts: Floats, users: Floats) -> tuple[Floats, Floats]:
    """How two arms differ in the share of their users who are counted, both [stratum, arm, ...].

    Returns the gap in units of sqrt(1/n + 1/n'), and the Cochran-Mantel-Haenszel p-value.

    >>> gap, p_value = gap_in_shares(np.array([[20.0, 60.0]]), np.array([[200.0, 200.0]]))
    >>> round(float(gap), 2), f"{p_value:.1e}"
    (2.0, '5.7e-07')
    """
    everyone = users.sum(axis=1)
    weights = _or_zero(divide(users.prod(axis=1), everyone))
    shares, pooled = _or_zero(divide(counts, users)), _or_zero(divide(counts.sum(axis=1), everyone))
    excess = (weights * (shares[:, 1] - shares[:, 0])).sum(axis=0)
    z = _or_zero(divide(excess, np.sqrt((weights * pooled * (1 - pooled)).sum(axis=0))))
    return _or_zero(divide(excess, np.sqrt(weights.sum(axis=0)))), 2 * ndtr(-np.abs(z))


def _reweighted(arm: Arm, weights: Floats, axis: int) -> Arm:
    """It stays a pair of sums of the arm's own size, which readiness is judged on."""
    x, y = arm.x[..., :1], arm.y[..., :1]
    values = _or_zero(divide(x, y))
    mean = (weights * values).sum(axis=axis, keepdims=True)
    scales = _or_zero(divide(weights * (np.abs(y) * (weights > 0)).sum(axis, keepdims=True), y))
    # Replicates keep the plain weights. This is their mean to first order, and unlike a mean of
    # ratios it is defined where a replicate has no one in a small stratum.
    levelled = arm.x - (values - mean) * (arm.y - y)
    return Arm((scales * levelled).sum(axis=axis), (scales * arm.y).sum(axis=axis))


def _or_zero(numbers: Floats) -> Floats:
    return np.where(np.isnan(numbers), 0.0, numbers)
