"""What every kind of metric is given, and what it must give back.

Arrays end in the axes [treatment, metric]. Any axes before those are free, so the same code serves
the whole experiment, each value of a segment, and many blank tests at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.config import Definition
from monitor.counting.population import Headcount
from monitor.metrics.pairs import pair_users
from monitor.report import Reason
from monitor.stats.comparison import Inference, Rule
from monitor.stats.quantiles import Histogram

At = tuple[int, ...]
"""The place of one comparison: on any leading axes, and then its treatment's and its metric's."""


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
