"""Algorithm 3, from additive per-user moments.

An arm's moments for a metric are the sum over its users of z z', with z = (1, x, y): an array
[..., 3, 3]. The Propositions' variances are multiplied out, so that a zero mean divides nothing.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.stats.estimators import divide
from monitor.stats.strata import stratum_weights


class ArmStatistics(NamedTuple):
    """Means, variances and covariance of the paper's tilde variables."""

    mean_x: Floats
    mean_y: Floats
    var_x: Floats
    var_y: Floats
    cov_xy: Floats


def arm_statistics(moments: Floats, share: Floats | float, users: Floats | float) -> ArmStatistics:
    """The estimators of Section 3.3. `users` is n, the number of users in all arms."""
    mean_x, mean_y = (divide(moments[..., 0, i], share * users) for i in (1, 2))

    def covariance(i: int, j: int, means: Floats) -> Floats:
        return divide(moments[..., i, j] / share**2 - users * means, users - 1)

    return ArmStatistics(
        mean_x,
        mean_y,
        covariance(1, 1, mean_x**2),
        covariance(2, 2, mean_y**2),
        covariance(1, 2, mean_x * mean_y),
    )


class EstimatedBaseline(NamedTuple):
    """What CUPED adds to the errors by centring its covariate c on the users' own mean.

    That moves both arms' values by a multiple of the sum of c. It nearly cancels in a difference,
    but not in a ratio. Each pair is the control's and the treatment's.
    """

    multiples: tuple[Floats, Floats]
    covariances: tuple[Floats, Floats]
    """Of the arm's value with the sum of c."""
    variance: Floats
    """Of that sum."""

    def added_variance(self, of_control: Floats) -> Floats:
        """To that of the treatment's value minus `of_control` times the control's."""
        multiple, covariance = (b - of_control * a for a, b in (self.multiples, self.covariances))
        return multiple**2 * self.variance + 2 * multiple * covariance


def _value_and_variance(arm: ArmStatistics, is_ratio: Flags) -> tuple[Floats, Floats]:
    ratio = divide(arm.mean_x, arm.mean_y)
    variance = divide(arm.var_x - 2 * ratio * arm.cov_xy + ratio**2 * arm.var_y, arm.mean_y**2)
    return np.where(is_ratio, ratio, arm.mean_x), np.where(is_ratio, variance, arm.var_x)


def clt_standard_errors(
    control: ArmStatistics,
    treatment: ArmStatistics,
    users: Floats,
    is_ratio: Flags,
    weights: Floats,
    axis: int,
    baseline: "EstimatedBaseline | None" = None,
) -> dict[str, Floats]:
    """Algorithm 3's deviation on each scale: the root of its Proposition's variance over n.

    Strata of distinct users lie along `axis`, and are averaged with `weights`.
    """
    a, var_a = _value_and_variance(control, is_ratio)
    b, var_b = _value_and_variance(treatment, is_ratio)
    # A user who joins one arm's sum is lost to the other's. Ratios do not feel that.
    covariance = np.where(is_ratio, 0.0, -a * b)

    def total(terms: Floats) -> Floats:
        summed: Floats = np.where(weights > 0, terms, 0.0).sum(axis=axis)
        return summed

    a, b = total(weights * a), total(weights * b)
    var_a, var_b, covariance = (
        total(divide(weights**2 * v, users)) for v in (var_a, var_b, covariance)
    )
    quotient = divide(b, a)

    def variance(factor: Floats) -> Floats:
        """Of b - factor * a."""
        own: Floats = factor**2 * var_a + var_b - 2 * factor * covariance
        if baseline is None:
            return own
        return own + total(weights**2 * baseline.added_variance(np.expand_dims(factor, axis)))

    variances = {
        "absolute": variance(np.ones_like(a)),
        "relative": divide(variance(quotient), a**2),
    }
    return {scale: np.sqrt(np.maximum(v, 0)) for scale, v in variances.items()}


@np.errstate(all="ignore")
def two_lifts(moments: Floats) -> tuple[Floats, Floats]:
    """The lifts in two ratios over the same users, and their covariance matrix, to first order.

    `moments` are [stratum, arm, 5, 5], of z = (x, y, x', y', 1), with the control first.
    """
    x, y = (moments[..., first:4:2, -1] for first in (0, 1))  # [stratum, arm, ratio]
    weights = stratum_weights(y[:, 0], y[:, 1], axis=0)[:, None]
    ratios, units = np.nan_to_num(divide(x, y)), np.nan_to_num(divide(weights, y))
    control, treatment = (weights * ratios).sum(axis=0)
    size = np.abs(control)
    slopes = units * np.array([-treatment / control, [1, 1]]) / size
    gradients = np.zeros((*x.shape, 5))
    for ratio in range(2):
        gradients[..., ratio, 2 * ratio] = slopes[..., ratio]
        gradients[..., ratio, 2 * ratio + 1] = -(slopes * ratios)[..., ratio]
    covariance = (gradients @ moments @ gradients.swapaxes(-1, -2)).sum(axis=(0, 1))
    return (treatment - control) / size, covariance
