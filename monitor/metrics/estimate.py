"""What every kind of metric is given, what it must give back, and the pairs it compares.

Arrays end in the axes [treatment, metric]. Any axes before those are free, so the same code serves
the whole experiment, each value of a segment, and many blank tests at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.report import ByAge, Parts, Reason, Shift
from monitor.stats.comparison import Inference, Rule
from monitor.stats.quantiles import Histogram
from monitor.stats.rare_events import RareEvents

PairCells = tuple[Ints, Ints]
"""An index into [phase, variant] that gives [shared phase, arm], with the control first."""

At = tuple[int, ...]
"""The place of one comparison: on any leading axes, and then its treatment's and its metric's."""


def rule_of(definition: Definition, metrics: Sequence[str]) -> Rule:
    """How an experiment spends its allowed false verdicts over these metrics and its looks.

    Goals share them with each other alone, since a guardrail can only stop a ship. A secondary
    metric shares them with nothing.
    """
    settings = definition.settings
    counts = dict.fromkeys(
        settings.guardrails, corrected_for(definition, len(settings.deciding_metrics))
    ) | dict.fromkeys(settings.metrics, corrected_for(definition, len(settings.metrics)))
    sides = {
        goal: 1 if definition.config.metrics[goal].better == "higher" else -1
        for goal in (settings.metrics if settings.power else ())
    }
    return Rule(
        confidence=settings.confidence,
        expected_lift=settings.expected_lift,
        comparisons=tuple(counts.get(metric, 1) for metric in metrics),
        has_final_look=settings.final_look,
        power=settings.power,
        planned_sides=tuple(sides.get(metric, 0) for metric in metrics),
    )


def corrected_for(definition: Definition, metrics: int) -> int:
    """The number of comparisons that `correction` makes of this many metrics."""
    is_corrected = definition.settings.correction == "bonferroni"
    return len(definition.treatments) * metrics if is_corrected else 1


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
    late_moments: Floats | None = None
    """As in `Tally`."""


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
        rule: Rule | None = None,
        stream: int = 0,
    ) -> None:
        """Estimates that will be compared with each other need different `stream`s of noise."""
        self.definition, self.metrics, self.sums = definition, metrics, sums
        self.inference = self._infer(rule or rule_of(definition, metrics), stream)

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

    def before_start(self, at: At) -> Shift | None:
        """With CUPED, how the arms differed before the start."""
        return None

    def parts(self, at: At) -> Parts | None:
        """For a ratio of two measures, how each of them has moved by itself."""
        return None

    def by_age(self, at: At) -> ByAge | None:
        """With a ledger, the lift in each user's first days and the lift after them."""
        return None

    def rare_events(self, at: At) -> RareEvents | None:
        """For a rate of bad events that are too few for the bootstrap, their counts."""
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
