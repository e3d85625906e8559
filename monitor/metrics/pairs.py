"""The pairs that are compared: each treatment with the control, in the phases that they share."""

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.stats.comparison import Rule

PairCells = tuple[Ints, Ints]
"""An index into [phase, variant] that gives [shared phase, arm], with the control first."""


def rule_of(definition: Definition) -> Rule:
    """How an experiment spends its allowed false verdicts over its comparisons and looks."""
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


def pair_users(definition: Definition, headcount: Headcount) -> tuple[Floats, Floats]:
    """The control's and each treatment's users [..., treatment], in the phases that they share."""
    control, treatments = pair_places(definition)
    users = headcount.users
    a, b = users.take(control, axis=-1), users.take(treatments, axis=-1)
    shared = [[plan[control[0]] * plan[t] > 0 for t in treatments] for plan in definition.shares]
    return (a * shared).sum(axis=-2), (b * shared).sum(axis=-2)
