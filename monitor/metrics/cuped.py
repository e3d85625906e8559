"""CUPED: taking out of each metric what its users' earlier period predicts (Deng et al., 2013).

A metric x / y has the covariate c = x0 - r0 y0, from the same measures before the start, where r0
is their ratio over all arms. So c sums to zero, a mean is the case y = 1, and a ratio is
linearised. The adjusted numerator is x - theta c, with theta from the moments of all arms together.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.config import USERS, Definition
from monitor.counting.population import Headcount
from monitor.stats.estimators import Arm, divide

_ROUNDING = 1e-10  # a covariate's spread this small beside its parts is floating-point noise


class Adjusted(NamedTuple):
    """The arms after CUPED, with what its intervals and its check need."""

    arms: Arm
    """[..., phase, variant, metric, 1 + M], with the adjusted numerators."""
    covariates: Arm
    """Likewise, c over users. Unless the split is flawed, arms differ in it only by chance."""
    moments: Floats
    """[..., phase, variant, metric, 4, 4]: the sums over users of z z', with z = (1, x, y, c)."""
    recentring: Floats
    """[..., phase, variant, metric]: what each numerator gains for a unit of c in any arm."""


def adjust(
    definition: Definition, plain: Arm, sums: Floats, moments: Floats, headcount: Headcount
) -> Adjusted:
    """Adjusts the `plain` arms, each phase apart. `moments` may already be pooled over the arms."""
    places = np.array([_places(definition, metric) for metric in definition.summed_metrics], int)
    users, x0, y0 = (sums[..., places[:, at], :] for at in (0, 3, 4))
    products = moments[..., places[:, :, None], places[:, None, :]]
    theta, earlier_ratio, varies = _coefficients(products.sum(axis=-4, keepdims=True))

    # Each replicate has its own r0, as it has its own users.
    r0 = _ratio(x0.sum(axis=-3, keepdims=True), y0.sum(axis=-3, keepdims=True))
    covariate = (x0 - r0 * y0) * varies[..., None]
    mapping = np.zeros((*theta.shape, 4, 5))
    mapping[..., :4] = np.eye(4)
    mapping[..., 3, 4] = -earlier_ratio
    mapping[..., 1, :] -= theta[..., None] * mapping[..., 3, :]
    is_open = (headcount.shares * headcount.users > 0)[..., None, None]
    return Adjusted(
        arms=Arm(plain.x - is_open * theta[..., None] * covariate, plain.y),
        covariates=Arm(is_open * covariate, is_open * users),
        moments=mapping @ products @ mapping.swapaxes(-1, -2),
        recentring=theta * _ratio(y0[..., 0], y0[..., 0].sum(axis=-2, keepdims=True)),
    )


def _places(definition: Definition, name: str) -> list[int]:
    """Of 1, x, y, x0 and y0 on the measure axis. With no denominator, y is 1."""
    metric, users = definition.config.metrics[name], definition.columns[USERS]
    now = [definition.columns[metric.measure], definition.columns[metric.denominator or USERS]]
    return [users, *now, *(at if at == users else at + len(definition.measures) for at in now)]


def _coefficients(products: Floats) -> tuple[Floats, Floats, Flags]:
    """Theta, r0 and whether c varies, from the sums of products of 1, x, y, x0 and y0."""
    totals = products[..., 0, :]
    ratio, r0 = _ratio(totals[..., 1], totals[..., 2]), _ratio(totals[..., 3], totals[..., 4])
    residual, covariate = np.zeros_like(totals), np.zeros_like(totals)
    residual[..., 1], residual[..., 2] = 1, -ratio
    covariate[..., 3], covariate[..., 4] = 1, -r0
    covariance, variance = (
        np.einsum("...i,...ij,...j", other, products, covariate) for other in (residual, covariate)
    )
    # With no earlier denominator, c would not sum to zero, and would shift every arm's value.
    varies = (variance > _ROUNDING * products[..., 3, 3]) & (totals[..., 4] != 0)
    return np.where(varies, _ratio(covariance, variance), 0.0), r0, varies


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.nan_to_num(divide(numerator, denominator))
