"""What every kind of metric is given, what it must give back, and the pairs it compares.

Arrays end in the axes [treatment, metric]. Any axes before those are free, so the same code serves
the whole experiment, each value of a segment, and many blank tests at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.report import Reason
from monitor.stats.comparison import Inference, Rule
from monitor.stats.quantiles import Histogram

PairCells = tuple[Ints, Ints]
"""An index into [phase, variant] that gives [shared phase, arm], with the control first."""

At = tuple[int, ...]
"""The place of one comparison: on any leading axes, and then its treatment's and its metric's."""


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


class ArmSums(NamedTuple):
    """All that has been summed for each phase and variant."""

    sums: Floats
    """[..., phase, variant, measure, 1 + M]"""
    headcount: Headcount
    histograms: Mapping[int, Histogram]
    """By their place in `Definition.histogram_places`, with the axes [..., variant, phase]."""
    moments: Floats | None = None
    """[..., phase, variant, measure, measure]: the sums over users of products of their totals."""


class Estimate(ABC):
    """Every treatment against the control, on an experiment's metrics of one kind.

    A kind turns sums into each arm's value with its bootstrap replicates. Intervals, verdicts,
    segments and blank tests are worked out from those, alike for every kind.
    """

    unadjusted: "Estimate | None" = None
    """The same without CUPED, if that was applied."""

    def __init__(
        self,
        definition: Definition,
        metrics: tuple[str, ...],
        sums: ArmSums,
        rule: Rule,
        stream: int = 0,
    ) -> None:
        """Estimates that will be compared with each other need different `stream`s of noise."""
        self.definition, self.metrics, self.sums = definition, metrics, sums
        self.inference = self._infer(rule, stream)

    def reasons(self, at: At) -> tuple[Reason, ...]:
        """Why the data of one comparison supports no verdict, if it does not."""
        reason = self._own_reason(at) if self._smaller_arms[at[:-1]] else Reason.EMPTY_ARM
        return (reason,) if reason else ()

    @abstractmethod
    def arm_values(self) -> Floats:
        """[variant, metric], over all phases together. The sums must have no leading axes."""

    def clt_errors(self) -> Mapping[str, Floats] | None:
        """Standard errors by scale from a formula, if the kind has one and the sums allow it."""
        return None

    def differed_before(self) -> Flags | None:
        """With CUPED, where the arms differed before the start by more than chance."""
        return None

    @abstractmethod
    def _infer(self, rule: Rule, stream: int) -> Inference:
        """The arms' values and replicates, over the phases that each pair shares."""

    @abstractmethod
    def _own_reason(self, at: At) -> Reason | None:
        """As `reasons`, for a comparison in which both arms have users."""

    @cached_property
    def _smaller_arms(self) -> Floats:
        users: Floats = np.minimum(*pair_users(self.definition, self.sums.headcount))
        return users
