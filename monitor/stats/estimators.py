"""The estimators of the paper's Table 1, on arrays whose last axis is [plain, *replicates]."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from monitor.arrays import Floats


@np.errstate(all="ignore")
def divide(numerator: Floats | float, denominator: Floats | float) -> Floats:
    """The quotient, or NaN where it is not a finite number."""
    quotient: Floats = np.asarray(np.divide(numerator, denominator))
    quotient[np.isinf(quotient)] = np.nan
    return quotient


def defined(number: float) -> float | None:
    """None in place of NaN or infinity."""
    return number if isfinite(number) else None


@dataclass(frozen=True, slots=True)
class Arm:
    """One population's sums for a metric, each [..., 1 + M].

    A metric with no denominator has `share * n` as its `y`, which is the paper's normalisation.
    """

    x: Floats
    y: Floats

    @property
    def value(self) -> Floats:
        return divide(self.x, self.y)


def absolute_effect(control: Floats, treatment: Floats) -> Floats:
    """x' - x and x'/y' - x/y, from the arms' values."""
    return treatment - control


def relative_effect(control: Floats, treatment: Floats) -> Floats:
    """x'/x - 1 and (x'/y') / (x/y) - 1. Dividing by |control| keeps the sign of the change.

    >>> relative_effect(np.array([2.0, -2.0, 0.0]), np.array([3.0, -1.0, 1.0])).tolist()
    [0.5, 0.5, nan]
    """
    return divide(treatment - control, np.abs(control))


EFFECTS = {"absolute": absolute_effect, "relative": relative_effect}
"""By scale."""
