"""Everything that the bootstrap says of a treatment against its control.

Leading axes are free, so one call serves all of an experiment's metrics or many blank tests.
"""

from collections.abc import Sequence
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
from monitor.stats.planned import conditional_power, drift_for, planned_multiplier, planned_p_value
from monitor.stats.sequential import fieller_interval, sequential_multiplier, sequential_p_value

MIN_EFFECTIVE_USERS = 25
ONE_LOOK_METHODS = {"bootstrap_clt": bootstrap_clt_interval, "percentile": percentile_interval}
_ROUNDING = 1e-11  # a standard error this small beside the values is floating-point noise
_WATCHING_PART = 0.2  # of alpha, where a final look spends the rest


@dataclass(frozen=True, slots=True)
class Rule:
    """How the allowed chance of a false verdict is spent. A tuple has an entry for each metric."""

    confidence: float
    expected_lift: float | None = None
    comparisons: int | tuple[int, ...] = 1
    """They share it equally."""
    has_final_look: bool = False
    power: float | None = None
    planned_sides: int | tuple[int, ...] = 0
    """With `power`, where a goal's gain lies: 1 above zero, -1 below. 0 for other metrics."""

    def of(self, metric: int) -> "Rule":
        """The rule for one of its metrics."""
        comparisons, side = (
            each[metric] if isinstance(each, tuple) else each
            for each in (self.comparisons, self.planned_sides)
        )
        return replace(self, comparisons=comparisons, planned_sides=side)

    @property
    def watching_part(self) -> Floats:
        return self._shared(_WATCHING_PART if self.has_final_look else 1.0)

    @property
    def final_part(self) -> Floats:
        return self._shared(1 - _WATCHING_PART)

    def _shared(self, part: float) -> Floats:
        return part / np.asarray(self.comparisons, np.float64)

    @property
    def alpha(self) -> Floats:
        """What one comparison may spend while it is watched."""
        return (1 - self.confidence) * self.watching_part

    def multiplier(self, noise: Floats) -> Floats:
        return sequential_multiplier(noise, self.expected_lift, self.alpha)

    @property
    def final_multiplier(self) -> Floats:
        """
        >>> round(float(Rule(0.95).final_multiplier), 2)
        2.05
        """
        multiplier: Floats = -ndtri((1 - self.confidence) * self.final_part / 2)
        return multiplier

    @property
    def planned_noise(self) -> Floats:
        """With `power`, the standard error over the control's value at which the test ends."""
        drifts: Floats = np.vectorize(drift_for)(self.power, self.alpha)
        return (self.expected_lift or np.nan) / drifts


@dataclass(frozen=True, slots=True)
class Inference:
    """Intervals are worked out on request, since a replay of many looks needs few of them."""

    control: Floats
    treatment: Floats
    """The arms' values, [..., 1 + M]."""
    se: Floats
    """Of the absolute effect: Algorithm 4's, or more for skew. NaN where it cannot be estimated."""
    noise: Floats
    """That over the metric's size."""
    multiplier: Floats
    effective_users: Floats
    rule: Rule
    is_final: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Inference"]) -> "Inference":
        """One for all of these parts' metrics."""
        axis = parts[0].se.ndim - 1
        rules = [part.rule.of(metric) for part in parts for metric in range(part.se.shape[-1])]
        rule = replace(
            rules[0],
            comparisons=tuple(np.hstack([each.comparisons for each in rules]).tolist()),
            planned_sides=tuple(np.hstack([each.planned_sides for each in rules]).tolist()),
        )
        arrays = zip(*(part._arrays() for part in parts), strict=True)
        control, treatment, se, noise, multiplier, users = (np.concatenate(a, axis) for a in arrays)
        return cls(control, treatment, se, noise, multiplier, users, rule)

    def _arrays(self) -> tuple[Floats, ...]:
        arms = np.broadcast_arrays(self.control, self.treatment)
        return *arms, *np.broadcast_arrays(
            self.se, self.noise, self.multiplier, self.effective_users
        )

    def at_final_look(self) -> "Inference":
        """With Algorithm 4's multiplier and p-value in place of the sequential ones."""
        multiplier = np.broadcast_to(self.rule.final_multiplier, self.multiplier.shape)
        return replace(self, multiplier=multiplier, is_final=True)

    def corrected_for(self, comparisons: int) -> "Inference":
        rule = replace(self.rule, comparisons=comparisons)
        watched = replace(self, rule=rule, multiplier=rule.multiplier(self.noise))
        return watched.at_final_look() if self.is_final else watched

    @property
    def z(self) -> Floats:
        return divide(self.estimate("absolute"), self.se)

    @property
    def p_value(self) -> Floats:
        """Corrected, so that it is under 1 - confidence just when there is a verdict."""
        z, rule = self.z, self.rule
        if self.is_final:
            p_value: Floats = 2 * ndtr(-np.abs(z))
            return np.minimum(p_value / rule.final_part, 1.0)
        p_value = sequential_p_value(z, self.noise, rule.expected_lift)
        if rule.power:
            is_planned = z * np.asarray(rule.planned_sides) > 0
            p_value = np.where(is_planned, planned_p_value(z, self.progress), p_value)
        return np.minimum(p_value / rule.watching_part, 1.0)

    @property
    def progress(self) -> Floats:
        """With `power`, the information so far over that at the planned end."""
        size = np.abs(self.control[..., 0])
        # From a control of zero, the treatment's value is the only measure of size.
        size = np.where(size > 0, size, np.abs(self.treatment[..., 0]))
        return divide(self.rule.planned_noise * size, self.se) ** 2

    @property
    def conditional_power(self) -> Floats:
        """With `power`, a goal's chance of still showing a gain, were the expected lift true."""
        rule = self.rule
        drift = divide(rule.expected_lift or 0.0, rule.planned_noise)
        gain = self.z * np.asarray(rule.planned_sides)
        return conditional_power(gain, self.progress, drift, rule.alpha)

    @property
    def has_variance(self) -> Flags:
        return ~np.isnan(self.se)

    @property
    def ready(self) -> Flags:
        return self.has_variance & (self.effective_users >= MIN_EFFECTIVE_USERS)

    @property
    def detectable_lift(self) -> Floats:
        multiplier = self._planned_where(np.asarray(self.rule.planned_sides) != 0)
        return divide(multiplier * self.se, np.abs(self.control[..., 0]))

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
        """The interval that stays valid while it is watched; at the final look, that look's."""
        return self.bounds_at(scale, self.multiplier)

    def deciding_bounds(self, scale: str) -> Bounds:
        """The same, but for the bound that shows a gain in a planned test's goal."""
        if not self.rule.power:
            return self.sequential_bounds(scale)
        sides = np.asarray(self.rule.planned_sides)
        return Bounds(
            self.bounds_at(scale, self._planned_where(sides > 0)).lower,
            self.bounds_at(scale, self._planned_where(sides < 0)).upper,
        )

    def bounds_at(self, scale: str, multiplier: Floats) -> Bounds:
        """The effects that are within `multiplier` standard errors of the data."""
        if scale == "relative":
            return fieller_interval(self.effects("absolute"), self.control, multiplier, self.se)
        effect, margin = self.estimate(scale), multiplier * self.se
        return Bounds(effect - margin, effect + margin)

    def _planned_where(self, is_planned: Flags) -> Floats:
        if not self.rule.power:
            return self.multiplier
        planned = planned_multiplier(self.progress, self.rule.alpha)
        return np.where(is_planned, planned, self.multiplier)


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
    skew: Floats | float = 0.0,
) -> Inference:
    """From the arms' values [..., 1 + M], and the size of the metric over both arms.

    `skew` is a variance to add to the bootstrap's.
    """
    se = np.sqrt(bootstrap_se(absolute_effect(control, treatment)) ** 2 + skew)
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
    worths = effective_size(control.y), effective_size(treatment.y)
    errors = bootstrap_se(values[0]), bootstrap_se(values[1])
    spreads = map(_has_spread, values, errors, users, worths)
    return infer(
        *values,
        size=divide(pooled.x[..., 0], pooled.y[..., 0]),
        effective_users=np.fmin(
            _pooled_users(control, treatment, pooled, smaller_part), np.fmin(*worths)
        ),
        rule=rule,
        has_spread=next(spreads) & next(spreads),
        skew=_pooled_excess(errors, np.abs(control.y[..., 0]), np.abs(treatment.y[..., 0])),
    )


@np.errstate(all="ignore")
def _pooled_excess(errors: tuple[Floats, Floats], control: Floats, treatment: Floats) -> Floats:
    """What the effect's variance gains if users vary in both arms as they do in the two together.

    A small arm that has not yet met its big spenders looks both worse and more precise than it is.
    `control` and `treatment` are the arms' denominators; if they are equal, this is 0.
    """
    pooled = errors[0] ** 2 * control / treatment + errors[1] ** 2 * treatment / control
    excess = pooled - errors[0] ** 2 - errors[1] ** 2
    return np.where(np.isfinite(excess) & (excess > 0), excess, 0.0)


def _has_spread(values: Floats, se: Floats, users: Floats, worth: Floats) -> Flags:
    """One user has none, and a few who happen to agree say nothing of the others.

    Many who agree, as in a variant with no clicks at all, do.
    """
    is_few = np.fmin(users, worth) < MIN_EFFECTIVE_USERS
    has_spread: Flags = (users > 1) & ((se > _ROUNDING * np.abs(values[..., 0])) | ~is_few)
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
    users: Floats = np.fmin(np.fmax(effective_size(pooled.x), 0.0), effective_size(pooled.y)) * part
    return users


def effective_size(totals: Floats) -> Floats:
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
