"""Algorithm 3, from additive per-user moments.

An arm's moments for a metric are the sum over its users of z z', with z = (1, x, y): an array
[..., 3, 3]. The Propositions' variances are multiplied out, so that a zero mean divides nothing.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats
from monitor.stats.estimators import divide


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


def _value_and_variance(arm: ArmStatistics, is_ratio: bool) -> tuple[Floats, Floats]:
    if not is_ratio:
        return arm.mean_x, arm.var_x
    ratio = divide(arm.mean_x, arm.mean_y)
    return ratio, divide(arm.var_x - 2 * ratio * arm.cov_xy + ratio**2 * arm.var_y, arm.mean_y**2)


def clt_standard_errors(
    control: ArmStatistics, treatment: ArmStatistics, users: Floats | float, *, is_ratio: bool
) -> dict[str, Floats]:
    """Algorithm 3's deviation on each scale: the root of its Proposition's variance over n."""
    a, var_a = _value_and_variance(control, is_ratio)
    b, var_b = _value_and_variance(treatment, is_ratio)
    # A user who joins one arm's sum is lost to the other's. Ratios do not feel that.
    covariance = 0.0 if is_ratio else -a * b
    quotient = divide(b, a)
    variances = {
        "absolute": var_a + var_b - 2 * covariance,
        "relative": divide(quotient**2 * var_a + var_b - 2 * quotient * covariance, a**2),
    }
    return {scale: np.sqrt(divide(np.maximum(v, 0), users)) for scale, v in variances.items()}
