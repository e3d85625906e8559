"""Metrics that are one sum over another, or over the users that the planned shares imply."""

from copy import copy
from dataclasses import replace
from math import isfinite

import numpy as np
from scipy.special import ndtr

from monitor.arrays import Flags, Floats
from monitor.config import Definition, Metric
from monitor.counting.population import Headcount
from monitor.metrics import cuped
from monitor.metrics.estimate import At, Estimate, pair_places, pair_users, rule_of
from monitor.report import Reason
from monitor.stats.clt import ArmStatistics, arm_statistics, clt_standard_errors
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, Inference, Rule, compare
from monitor.stats.estimators import Arm, divide
from monitor.stats.intervals import bootstrap_se
from monitor.stats.strata import stratified, stratum_weights

_CANCELLED = 1e-12  # a total this small beside its replicates is what rounding left of a zero
_DIFFERED_P_VALUE = 0.0005  # over all comparisons; it is looked at again as users come


class Ratios(Estimate):
    """The paper's estimators. With `cuped`, they are adjusted wherever the sums have moments."""

    def _infer(self, rule: Rule, stream: int) -> Inference:
        definition, (sums, headcount, _, moments) = self.definition, self.sums
        self.arms = arms_of(definition, sums, headcount)
        self._adjusted = None
        plain = self.inference = contrast(definition, self.arms, headcount, rule)
        if moments is None or not definition.settings.cuped:
            return plain
        self.unadjusted = copy(self)
        self._adjusted = cuped.adjust(definition, self.arms, sums, moments, headcount)
        adjusted = contrast(definition, self._adjusted.arms, headcount, rule)
        # It is ready no sooner than the plain one, since a covariate adds no users.
        se = np.where(plain.has_variance, adjusted.se, np.nan)
        return replace(adjusted, se=se, effective_users=plain.effective_users)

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
        definition, (_, headcount, _, moments) = self.definition, self.sums
        if moments is None:
            return None
        moments = self._adjusted.moments if self._adjusted else _metric_moments(definition, moments)
        return _algorithm_3(definition, moments, self.arms, headcount, self.inference)

    def differed_before(self) -> Flags | None:
        if self._adjusted is None:
            return None
        control, treatments = paired(self.definition, self._adjusted.covariates)
        gaps = treatments.value - control.value
        p_values: Floats = 2 * ndtr(-np.abs(divide(gaps[..., 0], bootstrap_se(gaps))))
        is_clear = p_values * p_values.size < _DIFFERED_P_VALUE
        return is_clear & (self.inference.effective_users >= MIN_EFFECTIVE_USERS)

    def arms_at(self, sums: Floats, headcount: Headcount) -> Arm:
        """Its arms from the sums of an earlier moment, adjusted with today's coefficients."""
        arms, moments = arms_of(self.definition, sums, headcount), self.sums.moments
        if self._adjusted is None or moments is None:
            return arms
        return cuped.adjust(self.definition, arms, sums, moments, headcount).arms


def arms_of(definition: Definition, sums: Floats, headcount: Headcount) -> Arm:
    """Every arm's sums as [..., phase, variant, metric, 1 + M]. A closed or empty one's are 0."""
    metrics, columns = _metrics(definition), definition.columns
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
        rule=rule or rule_of(definition),
    )


def _metric_moments(definition: Definition, moments: Floats) -> Floats:
    """Those of z = (1, x, y) as [..., metric, 3, 3], from [..., measure, measure]."""
    columns = definition.columns
    # The users column is last, and 1 for everyone.
    z = np.array([[-1, columns[m.measure], columns[m.measures[-1]]] for m in _metrics(definition)])
    return moments[..., z[:, :, None], z[:, None, :]]


def _algorithm_3(
    definition: Definition, moments: Floats, arms: Arm, headcount: Headcount, inference: Inference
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
    errors = clt_standard_errors(control, treatments, users, is_ratio, weights, axis=-3)
    return {scale: np.where(inference.has_variance, se, np.nan) for scale, se in errors.items()}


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
