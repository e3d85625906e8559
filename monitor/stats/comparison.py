"""Everything that the bootstrap says of a treatment against its control.

Leading axes are free, so one call serves all of an experiment's metrics or many blank tests.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from monitor.arrays import Flags, Floats, Ints
from monitor.stats.estimators import EFFECTS, Arm, absolute_effect, divide
from monitor.stats.intervals import (
    Bounds,
    bootstrap_clt_interval,
    bootstrap_se,
    percentile_interval,
)
from monitor.stats.sequential import fieller_interval, sequential_multiplier, sequential_p_value

MIN_EFFECTIVE_USERS = 25
ONE_LOOK_METHODS = {"bootstrap_clt": bootstrap_clt_interval, "percentile": percentile_interval}
_ROUNDING = 1e-11  # a standard error this small beside the values is floating-point noise
_WATCHING_PART = 0.2  # of alpha, where a final look spends the rest


@dataclass(frozen=True, slots=True)
class Rule:
    """How the allowed chance of a false verdict is spent."""

    confidence: float
    expected_lift: float | None = None
    comparisons: int = 1
    """They share it equally."""
    has_final_look: bool = False

    @property
    def watching_part(self) -> float:
        return (_WATCHING_PART if self.has_final_look else 1.0) / self.comparisons

    @property
    def final_part(self) -> float:
        return (1 - _WATCHING_PART) / self.comparisons

    def multiplier(self, noise: Floats) -> Floats:
        alpha = (1 - self.confidence) * self.watching_part
        return sequential_multiplier(noise, self.expected_lift, alpha)

    @property
    def final_multiplier(self) -> float:
        """
        >>> round(Rule(0.95).final_multiplier, 2)
        2.05
        """
        return float(-ndtri((1 - self.confidence) * self.final_part / 2))


@dataclass(frozen=True, slots=True)
class Inference:
    """Intervals are worked out on request, since a replay of many looks needs few of them."""

    control: Floats
    treatment: Floats
    """The arms' values, [..., 1 + M]."""
    se: Floats
    """Of the absolute effect. NaN where the spread cannot be estimated."""
    noise: Floats
    """That over the metric's size."""
    multiplier: Floats
    effective_users: Floats
    rule: Rule
    is_final: bool = False

    def at_final_look(self) -> "Inference":
        """With Algorithm 4's multiplier and p-value in place of the sequential ones."""
        multiplier = np.full_like(self.multiplier, self.rule.final_multiplier)
        return replace(self, multiplier=multiplier, is_final=True)

    def rearranged(self, move: Callable[..., Floats], *others: "Inference") -> "Inference":
        """With `move` applied to each array, and to its counterparts in the `others`."""
        arrays = (each._arrays() for each in (self, *others))
        control, treatment, se, noise, multiplier, users = map(move, *arrays)
        return Inference(control, treatment, se, noise, multiplier, users, self.rule, self.is_final)

    def _arrays(self) -> tuple[Floats, ...]:
        arms = np.broadcast_arrays(self.control, self.treatment)
        return *arms, *np.broadcast_arrays(
            self.se, self.noise, self.multiplier, self.effective_users
        )

    @property
    def p_value(self) -> Floats:
        """Corrected, so that it is under 1 - confidence just when there is a verdict."""
        z, rule = divide(self.estimate("absolute"), self.se), self.rule
        if self.is_final:
            p_value: Floats = 2 * ndtr(-np.abs(z)) / rule.final_part
        else:
            p_value = sequential_p_value(z, self.noise, rule.expected_lift) / rule.watching_part
        return np.minimum(p_value, 1.0)

    @property
    def has_variance(self) -> Flags:
        return ~np.isnan(self.se)

    @property
    def ready(self) -> Flags:
        return self.has_variance & (self.effective_users >= MIN_EFFECTIVE_USERS)

    @property
    def detectable_lift(self) -> Floats:
        return divide(self.multiplier * self.se, np.abs(self.control[..., 0]))

    def estimate(self, scale: str) -> Floats:
        return EFFECTS[scale](self.control[..., 0], self.treatment[..., 0])

    def values_at(self, at: tuple[int, ...]) -> tuple[float, float]:
        """The control's and the treatment's plain values in one comparison."""
        control, treatment = (
            # One control may stand beside every treatment.
            values.item(*(place % size for place, size in zip(at, values.shape, strict=False)), 0)
            for values in (self.control, self.treatment)
        )
        return control, treatment

    def effects(self, scale: str) -> Floats:
        """Algorithm 1's output, [..., 1 + M]; all NaN where it supports no interval."""
        effects = EFFECTS[scale](self.control, self.treatment)
        effects[np.isnan(self.se + effects[..., 0])] = np.nan
        return effects

    def sequential_bounds(self, scale: str) -> Bounds:
        """The interval that verdicts follow; at the final look, that look's."""
        if scale == "relative":
            return fieller_interval(self.effects("absolute"), self.control, self.multiplier)
        effect, margin = self.estimate(scale), self.multiplier * self.se
        return Bounds(effect - margin, effect + margin)


def side_of_zero(bounds: Bounds) -> Ints:
    """1 where the interval is above zero, -1 where below, else 0."""
    return (bounds.lower > 0).astype(np.int64) - (bounds.upper < 0)


def infer(
    control: Floats,
    treatment: Floats,
    *,
    size: Floats,
    effective_users: Floats,
    rule: Rule,
    has_spread: Flags | bool = True,
) -> Inference:
    """From the arms' values [..., 1 + M], and the size of the metric over both arms."""
    se = bootstrap_se(absolute_effect(control, treatment))
    least = _ROUNDING * np.maximum(np.abs(control[..., 0]), np.abs(treatment[..., 0]))
    se = np.where(has_spread & (se > least), se, np.nan)
    noise = divide(se, np.abs(size))
    return Inference(control, treatment, se, noise, rule.multiplier(noise), effective_users, rule)


def compare(
    control: Arm,
    treatment: Arm,
    *,
    users: tuple[Floats, Floats],
    smaller_part: Floats | float,
    rule: Rule,
) -> Inference:
    """`users` are each arm's, and `smaller_part` is the smaller arm's part of the pair."""
    values = control.value, treatment.value
    pooled = Arm(_pooled(control.x, treatment.x), _pooled(control.y, treatment.y))
    # A user count that is the same in every replicate has a NaN here, which sets no limit.
    worths = _worth(control.y), _worth(treatment.y)
    spreads = map(_has_spread, values, users, worths)
    return infer(
        *values,
        size=divide(pooled.x[..., 0], pooled.y[..., 0]),
        effective_users=np.fmin(
            _pooled_users(control, treatment, pooled, smaller_part), np.fmin(*worths)
        ),
        rule=rule,
        has_spread=next(spreads) & next(spreads),
    )


def _has_spread(values: Floats, users: Floats, worth: Floats) -> Flags:
    """One user has none, and a few who happen to agree say nothing of the others.

    Many who agree, as in a variant with no clicks at all, do.
    """
    has_spread: Flags = users > 1
    if (is_few := np.fmin(users, worth) < MIN_EFFECTIVE_USERS).any():
        varies = bootstrap_se(values) > _ROUNDING * np.abs(values[..., 0])
        return has_spread & (varies | ~is_few)
    return has_spread


def _pooled(first: Floats, second: Floats) -> Floats:
    """Two arms' sums by size, so that a loss in one cannot cancel a gain in the other."""
    pooled: Floats = first * np.copysign(1, first[..., :1])
    return pooled + second * np.copysign(1, second[..., :1])


def _pooled_users(
    control: Arm, treatment: Arm, pooled: Arm, smaller_part: Floats | float
) -> Floats:
    """How many equal users the smaller arm's data is worth.

    Numerators count only pooled, so that a variant with no clicks at all still gets a verdict.
    """
    smaller_denominator = np.minimum(np.abs(control.y[..., 0]), np.abs(treatment.y[..., 0]))
    part = np.fmin(smaller_part, divide(smaller_denominator, pooled.y[..., 0]))
    users: Floats = np.fmin(np.fmax(_worth(pooled.x), 0.0), _worth(pooled.y)) * part
    return users


def _worth(totals: Floats) -> Floats:
    """Kish's effective sample size, since the bootstrap variance is the sum of users' squares."""
    return divide(totals[..., 0], bootstrap_se(totals)) ** 2


def differs(some: Inference, rest: Inference) -> Ints:
    """1 or -1 where the lift is above or below the rest's by the sequential test, else 0."""
    difference = lift_difference(some.control, some.treatment, rest.control, rest.treatment)
    estimate, se = difference[..., 0], bootstrap_se(difference)
    # A difference of lifts is already on the scale that the mixture is over.
    is_clear = np.abs(estimate) > some.rule.multiplier(se) * se
    sides: Ints = np.where(is_clear & _has_lift(some) & _has_lift(rest), np.sign(estimate), 0)
    return sides.astype(np.int64)


def lift_difference(
    control: Floats, treatment: Floats, rest_control: Floats, rest_treatment: Floats
) -> Floats:
    """The lift minus the rest's lift, from the four arms' values [..., 1 + M].

    The replicates are those of the cross product, as in Fieller's test. Dividing each replicate by
    its own controls would give the ratio's skew, and too many false alarms on one side.

    >>> lift_difference(*np.array([[2.0], [3.0], [-10.0], [-9.0]])).tolist()
    [0.4]
    """
    size, rest_size = (arm * np.sign(arm[..., :1]) for arm in (control, rest_control))
    cross = (treatment - control) * rest_size - (rest_treatment - rest_control) * size
    return divide(cross, size[..., :1] * rest_size[..., :1])


def _has_lift(inference: Inference) -> Flags:
    """It is ready, and its control is clearly not zero."""
    reach = inference.multiplier * bootstrap_se(inference.control)
    has_lift: Flags = inference.ready & (np.abs(inference.control[..., 0]) > reach)
    return has_lift
