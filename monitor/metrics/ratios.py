"""Metrics that are one sum over another, or over the users that the planned shares imply."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import isfinite

import numpy as np
from scipy.special import ndtr

from monitor.arrays import Floats
from monitor.config import USERS, Definition, Metric
from monitor.counting.population import Headcount
from monitor.metrics import cuped
from monitor.metrics.estimate import At, Estimate, pair_cells, pair_places, pair_users, rule_of
from monitor.report import ByAge, Parts, Reason, Shift
from monitor.stats.clt import (
    ArmStatistics,
    EstimatedBaseline,
    arm_statistics,
    clt_standard_errors,
    two_lifts,
)
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, Inference, Rule, compare
from monitor.stats.estimators import Arm, divide, relative_effect
from monitor.stats.intervals import bootstrap_se
from monitor.stats.rare_events import RareEvents
from monitor.stats.strata import stratified, stratum_weights

_CANCELLED = 1e-12  # a total this small beside its replicates is what rounding left of a zero
_DIFFERED_P_VALUE = 0.0005  # over all comparisons; it is looked at again as users come


class Ratios(Estimate):
    """The paper's estimators. With `cuped`, they are adjusted wherever the sums have moments."""

    def _infer(self, rule: Rule, stream: int) -> Inference:
        definition, (sums, headcount, _, moments, _) = self.definition, self.sums
        self.arms = arms_of(definition, sums, headcount)
        self._adjusted = None
        plain = self.inference = contrast(definition, self.arms, headcount, rule)
        if moments is None or not definition.settings.cuped:
            return plain
        self.unadjusted = copy(self)
        self._adjusted = cuped.adjust(definition, self.arms, sums, moments, headcount)
        adjusted = contrast(definition, self._adjusted.arms, headcount, rule)
        # It is ready no sooner than the plain one, since a covariate adds no users.
        # Its arms share the error of the covariate's mean, which would pass for skew.
        errors = [bootstrap_se(each.effects("absolute")) for each in (plain, adjusted)]
        se = np.where(plain.has_variance, errors[1] * divide(plain.se, errors[0]), np.nan)
        noise = adjusted.noise * divide(se, adjusted.se)
        multiplier, users = rule.multiplier(noise), plain.effective_users
        return replace(adjusted, se=se, noise=noise, multiplier=multiplier, effective_users=users)

    def _own_reason(self, at: At) -> Reason | None:
        inference = self.inference
        control, treatment = inference.values_at(at)
        if not isfinite(treatment - control):
            return Reason.ZERO_DENOMINATOR
        has_variance = not np.isnan(inference.se[at])
        if control == treatment == 0 and not has_variance:
            return Reason.ZERO_NUMERATOR
        if (users := inference.effective_users[at]) < MIN_EFFECTIVE_USERS:
            return Reason.TOO_LITTLE_DATA
        return None if has_variance and not np.isnan(users) else Reason.NO_VARIANCE

    def arm_values(self) -> Floats:
        return divide(self.arms.x[..., 0].sum(axis=0), self.arms.y[..., 0].sum(axis=0))

    def clt_errors(self) -> dict[str, Floats] | None:
        """Standard errors by scale, from the paper's Algorithm 3. They need the moments."""
        definition, (_, headcount, _, moments, _) = self.definition, self.sums
        if moments is None:
            return None
        adjusted = self._adjusted
        moments = adjusted.moments if adjusted else _metric_moments(definition, moments)
        baseline = _estimated_baseline(definition, adjusted) if adjusted else None
        return _algorithm_3(definition, moments, self.arms, headcount, self.inference, baseline)

    def before_start(self, at: At) -> Shift | None:
        if self._adjusted is None or not self.inference.effective_users[at] >= MIN_EFFECTIVE_USERS:
            return None
        z = np.nan_to_num(self._covariate_z.item(at))
        is_clear = 2 * ndtr(-abs(z)) * self._covariate_z.size < _DIFFERED_P_VALUE
        return Shift(None, float(z), bool(is_clear))

    @cached_property
    def _covariate_z(self) -> Floats:
        assert self._adjusted is not None
        control, treatments = paired(self.definition, self._adjusted.covariates)
        gaps = treatments.value - control.value
        return divide(gaps[..., 0], bootstrap_se(gaps))

    def parts(self, at: At) -> Parts | None:
        metric, (sums, headcount, *_) = _metrics(self.definition)[at[1]], self.sums
        if metric.denominator in (None, USERS):
            return None
        per = USERS if self.definition.settings.per_user else None
        each = [Metric(numerator=measure, denominator=per) for measure in metric.measures]
        arms = paired(self.definition, arms_of(self.definition, sums, headcount, each))
        control, treatment = arms[0].value[0], arms[1].value[at[0]]
        lifts = relative_effect(control[:, 0], treatment[:, 0])
        errors = divide(bootstrap_se(treatment - control), np.abs(control[:, 0]))
        return Parts(*self._shifts(at, lifts, errors))

    def by_age(self, at: At) -> ByAge | None:
        definition, moments = self.definition, self.sums.late_moments
        metric, uncapped = _metrics(definition)[at[1]], definition.uncapped_measures
        if moments is None or definition.columns[metric.measure] not in uncapped:
            return None
        x, y = (definition.columns[m] for m in (metric.measure, metric.denominator or USERS))
        if y not in (*uncapped, definition.columns[USERS]):
            return None
        early = [uncapped.index(column) if column in uncapped else -1 for column in (x, y)]
        z = np.array([*early, *(place + len(uncapped) * (place >= 0) for place in early), -1])
        own = moments[pair_cells(definition)[at[0]]][..., z[:, None], z]
        # By the pair together, so that a treatment whose users never return is judged too.
        totals, squares = own[..., 2:4, -1].sum(axis=0), own[..., [2, 3], [2, 3]].sum(axis=0)
        smaller_part = _smaller_part(*own[..., -1, -1].sum(axis=0))
        worth = divide(totals.sum(axis=0) ** 2, squares.sum(axis=0)) * smaller_part
        if not (worth >= MIN_EFFECTIVE_USERS).all():
            return None
        lifts, covariance = two_lifts(own)
        contrasts = np.array([[1, 0], [0, 1], [-1, 1]])
        errors = np.sqrt(np.maximum(np.diag(contrasts @ covariance @ contrasts.T), 0))
        return ByAge(*self._shifts(at, contrasts @ lifts, errors))

    def _shifts(self, at: At, lifts: Floats, errors: Floats) -> list[Shift]:
        rule = replace(self.inference.rule.of(at[1]), expected_lift=None)
        z = np.nan_to_num(divide(lifts, errors))
        rows = zip(lifts.tolist(), z.tolist(), np.abs(z) > rule.multiplier(errors), strict=True)
        return [Shift(lift if isfinite(lift) else None, z, bool(c)) for lift, z, c in rows]

    def rare_events(self, at: At) -> RareEvents | None:
        definition, (_, headcount, _, moments, _) = self.definition, self.sums
        metric, cells = _metrics(definition)[at[1]], pair_cells(definition)[at[0]]
        if metric.better != "lower" or self.inference.effective_users[at] >= MIN_EFFECTIVE_USERS:
            return None
        x, y = self.arms.x[cells][..., at[1], :], self.arms.y[cells][..., at[1], :]
        column = definition.columns[metric.measure]
        squares = bootstrap_se(x) ** 2 if moments is None else moments[cells][..., column, column]
        if min(x[..., 0].min(), y[..., 0].min()) < 0 or not self._smaller_arms[at[0]]:
            return None
        each = 1.0
        if metric.denominator not in (None, USERS) and (both := y.sum(axis=(0, 1)))[0]:
            each = max(each, bootstrap_se(both).item() ** 2 / both.item(0))
        return RareEvents(x[..., 0], squares, y[..., 0], headcount.shares[cells], each)

    def arms_at(self, sums: Floats, headcount: Headcount) -> Arm:
        """Its arms from the sums of an earlier moment, adjusted with today's coefficients."""
        arms, moments = arms_of(self.definition, sums, headcount), self.sums.moments
        if self._adjusted is None or moments is None:
            return arms
        return cuped.adjust(self.definition, arms, sums, moments, headcount).arms


def arms_of(
    definition: Definition, sums: Floats, headcount: Headcount, metrics: Sequence[Metric] = ()
) -> Arm:
    """Every arm's sums as [..., phase, variant, metric, 1 + M]. A closed or empty one's are 0.

    They are for the definition's own ratios, unless other `metrics` are given.
    """
    metrics, columns = metrics or _metrics(definition), definition.columns
    shares = headcount.shares * (headcount.users > 0)
    by_share = shares[..., None] * headcount.total[..., None, :]
    x = sums.take([columns[metric.measure] for metric in metrics], axis=-2)
    y = sums.take([columns[metric.measures[-1]] for metric in metrics], axis=-2)
    y[..., [not metric.denominator for metric in metrics], :] = by_share[..., None, :]
    for totals in (x, y):
        if not shares.all():
            totals *= (shares > 0)[..., None, None]
        # Refunds can leave 5e-17 in place of 0, and nothing should be divided by that.
        plain = totals[..., 0]
        plain[np.abs(plain) < _CANCELLED * np.abs(totals[..., 1:9]).max(axis=-1, initial=0)] = 0.0
    return Arm(x, y)


def paired(definition: Definition, arms: Arm) -> tuple[Arm, Arm]:
    """The control and the treatments, which broadcast together, over the phases that they share."""
    control, treatments = _by_phase(definition, arms)
    if definition.phases > 1:
        return stratified(control, treatments, axis=-4)
    control, treatments = (Arm(a.x.squeeze(-4), a.y.squeeze(-4)) for a in (control, treatments))
    return control, treatments


def contrast(
    definition: Definition, arms: Arm, headcount: Headcount, rule: Rule | None = None
) -> Inference:
    counted = pair_users(definition, headcount)
    implied = headcount.shares * headcount.total[..., :1]
    planned = pair_users(definition, Headcount(headcount.shares, implied, headcount.total, True))
    # A sample can miss a small arm of a thousand users, so only an exact count overrules the plan.
    smaller_part = _smaller_part(*planned)
    if headcount.is_exact:
        smaller_part = np.minimum(smaller_part, _smaller_part(*counted))
    users = counted if headcount.is_exact else np.maximum(counted, planned)
    return compare(
        *paired(definition, arms),
        users=(users[0][..., None], users[1][..., None]),
        smaller_part=smaller_part[..., None],
        rule=rule or rule_of(definition, definition.summed_metrics),
    )


def _metric_moments(definition: Definition, moments: Floats) -> Floats:
    """Those of z = (1, x, y) as [..., metric, 3, 3], from [..., measure, measure]."""
    columns = definition.columns
    # The users column is last, and 1 for everyone.
    z = np.array([[-1, columns[m.measure], columns[m.measures[-1]]] for m in _metrics(definition)])
    return moments[..., z[:, :, None], z[:, None, :]]


def _algorithm_3(
    definition: Definition,
    moments: Floats,
    arms: Arm,
    headcount: Headcount,
    inference: Inference,
    baseline: EstimatedBaseline | None,
) -> dict[str, Floats]:
    """Standard errors by scale, from moments [..., phase, variant, metric, 3, 3]."""
    users = headcount.total[..., :1, None]
    shares = np.where(headcount.shares > 0, headcount.shares, np.nan)
    statistics = arm_statistics(moments, shares[..., None], users)
    control, treatments = (
        ArmStatistics._make(part.take(places, axis=-2) for part in statistics)
        for places in pair_places(definition)
    )
    a, b = _by_phase(definition, arms)
    weights = stratum_weights(a.y[..., 0], b.y[..., 0], axis=-3)
    is_ratio = np.array([metric.denominator is not None for metric in _metrics(definition)])
    errors = clt_standard_errors(control, treatments, users, is_ratio, weights, -3, baseline)
    return {scale: np.where(inference.has_variance, se, np.nan) for scale, se in errors.items()}


def _estimated_baseline(definition: Definition, adjusted: cuped.Adjusted) -> EstimatedBaseline:
    x, y, with_c = adjusted.arms.x[..., 0], adjusted.arms.y[..., 0], adjusted.moments[..., 3]
    # With no denominator, y does not depend on which users are in the arm.
    is_ratio = np.array([metric.denominator is not None for metric in _metrics(definition)])
    crossed = with_c[..., 1] - is_ratio * divide(x, y) * with_c[..., 2]
    control, treatments = pair_places(definition)

    def by_arm(sums: Floats) -> tuple[Floats, Floats]:
        values = divide(sums, y)
        return values.take(control, axis=-2), values.take(treatments, axis=-2)

    variance = with_c[..., 3].sum(axis=-2, keepdims=True)
    return EstimatedBaseline(by_arm(adjusted.recentring), by_arm(crossed), variance)


def _metrics(definition: Definition) -> list[Metric]:
    return [definition.config.metrics[name] for name in definition.summed_metrics]


def _by_phase(definition: Definition, arms: Arm) -> tuple[Arm, Arm]:
    control, treatments = (
        Arm(arms.x.take(places, axis=-3), arms.y.take(places, axis=-3))
        for places in pair_places(definition)
    )
    return control, treatments


def _smaller_part(control: Floats, treatment: Floats) -> Floats:
    return np.fmax(divide(np.minimum(control, treatment), control + treatment), 0.0)
