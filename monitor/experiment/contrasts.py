"""Every treatment against the control on every summed metric, as arrays [..., treatment, metric].

Leading axes are free, so the service and blank tests take their numbers from the same code.
"""

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition, Metric
from monitor.experiment.population import Headcount
from monitor.stats.clt import ArmStatistics, arm_statistics, clt_standard_errors
from monitor.stats.comparison import Inference, Rule, compare
from monitor.stats.estimators import Arm, divide
from monitor.stats.strata import stratified, stratum_weights

_CANCELLED = 1e-12  # a total this small beside its replicates is what rounding left of a zero

PairCells = tuple[Ints, Ints]
"""An index into [phase, variant] that gives [shared phase, arm], with the control first."""


def rule_of(definition: Definition) -> Rule:
    settings = definition.settings
    comparisons = len(definition.treatments) * len(settings.all_metrics)
    return Rule(
        confidence=settings.confidence,
        expected_lift=settings.expected_lift,
        comparisons=comparisons if settings.correction == "bonferroni" else 1,
        has_final_look=settings.final_look,
    )


def pair_places(definition: Definition) -> tuple[list[int], list[int]]:
    """Where the control and the treatments stand on the variant axis."""
    place, settings = definition.variants.index, definition.settings
    return [place(settings.control)], [place(variant) for variant in definition.treatments]


def pair_cells(definition: Definition) -> list[PairCells]:
    """For each treatment, its cells and the control's in the phases in which both are open."""
    (control,), treatments = pair_places(definition)
    return [
        (
            np.array(
                [[at] for at, plan in enumerate(definition.shares) if plan[control] * plan[t]]
            ),
            np.array([control, t]),
        )
        for t in treatments
    ]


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


def pair_users(definition: Definition, headcount: Headcount) -> tuple[Floats, Floats]:
    """The control's and each treatment's users [..., treatment], in the phases that they share."""
    control, treatments = pair_places(definition)
    users = headcount.users
    a, b = users.take(control, axis=-1), users.take(treatments, axis=-1)
    shared = [[plan[control[0]] * plan[t] > 0 for t in treatments] for plan in definition.shares]
    return (a * shared).sum(axis=-2), (b * shared).sum(axis=-2)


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


def metric_moments(definition: Definition, moments: Floats) -> Floats:
    """Those of z = (1, x, y) as [..., metric, 3, 3], from [..., measure, measure]."""
    columns = definition.columns
    # The users column is last, and 1 for everyone.
    z = np.array([[-1, columns[m.measure], columns[m.measures[-1]]] for m in _metrics(definition)])
    return moments[..., z[:, :, None], z[:, None, :]]


def algorithm_3(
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
