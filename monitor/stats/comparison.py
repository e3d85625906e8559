"""Everything that the bootstrap says of a treatment against its control.

Leading axes are free, so one call serves all of an experiment's metrics or many blank tests.
"""

from dataclasses import dataclass

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.stats.estimators import Arm, absolute_effect, divide, relative_effect
from monitor.stats.intervals import (
    Bounds,
    bootstrap_clt_interval,
    bootstrap_se,
    percentile_interval,
)
from monitor.stats.sequential import fieller_interval, sequential_multiplier, sequential_p_value

MIN_EFFECTIVE_USERS = 25
_ROUNDING = 1e-11  # a standard error this small beside the values is floating-point noise


@dataclass(frozen=True, slots=True)
class Inference:
    estimates: dict[str, Floats]
    """By scale."""
    bounds: dict[tuple[str, str], Bounds]
    """By (scale, method)."""
    p_value: Floats
    detectable_lift: Floats
    effective_users: Floats
    has_variance: Flags

    @property
    def ready(self) -> Flags:
        return self.has_variance & (self.effective_users >= MIN_EFFECTIVE_USERS)


def side_of_zero(bounds: Bounds) -> Ints:
    """1 where the interval is above zero, -1 where below, else 0."""
    return (bounds.lower > 0).astype(np.int64) - (bounds.upper < 0)


def effective_users(control: Arm, treatment: Arm, smaller_part: Floats | float) -> Floats:
    """How many equal users the smaller arm's data is worth.

    The arms are pooled, so that a variant with no clicks at all can still get a verdict.
    """
    x, y = control.x + treatment.x, control.y + treatment.y
    numerator, denominator = (divide(total[..., 0], bootstrap_se(total)) ** 2 for total in (x, y))
    # An estimated user count is the same in every replicate, and so sets no limit.
    return np.fmin(np.nan_to_num(numerator), denominator) * smaller_part


def compare(
    control: Arm,
    treatment: Arm,
    *,
    smaller_part: Floats | float,
    confidence: float,
    expected_lift: float,
    comparisons: int = 1,
) -> Inference:
    """`smaller_part` is the smaller arm's part of the pair; `comparisons` divides alpha."""
    a, b = control.value, treatment.value
    effects = {"absolute": absolute_effect(a, b), "relative": relative_effect(a, b)}
    effect = effects["absolute"][..., 0]
    se = bootstrap_se(effects["absolute"])
    has_variance = se > _ROUNDING * np.maximum(np.abs(a[..., 0]), np.abs(b[..., 0]))
    se = np.where(has_variance, se, np.nan)

    pooled = divide(*(s[..., 0] for s in (control.x + treatment.x, control.y + treatment.y)))
    noise = divide(se, np.abs(pooled))
    multiplier = sequential_multiplier(noise, expected_lift, (1 - confidence) / comparisons)
    margin = multiplier * se

    bounds = {}
    for scale, estimates in effects.items():
        # With no spread at all, an interval of no width would claim certainty.
        usable = np.where(
            (has_variance & ~np.isnan(estimates[..., 0]))[..., None], estimates, np.nan
        )
        bounds[scale, "bootstrap_clt"] = bootstrap_clt_interval(usable, confidence)
        bounds[scale, "percentile"] = percentile_interval(usable, confidence)
    bounds["absolute", "sequential"] = Bounds(effect - margin, effect + margin)
    paired_control = np.where(np.isnan(b), np.nan, a)
    bounds["relative", "sequential"] = fieller_interval(
        effects["absolute"], paired_control, multiplier
    )
    p_value = sequential_p_value(divide(effect, se), noise, expected_lift)
    return Inference(
        estimates={scale: estimates[..., 0] for scale, estimates in effects.items()},
        bounds=bounds,
        p_value=np.minimum(p_value * comparisons, 1.0),
        detectable_lift=divide(margin, np.abs(a[..., 0])),
        effective_users=effective_users(control, treatment, smaller_part),
        has_variance=has_variance,
    )
