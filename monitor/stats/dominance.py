"""Finding the users who dominate a sum, from its bootstrap replicates.

A replicate is the sum of each user's total times their Poisson weight. Where one total dwarfs the
others, the replicates stand on steps of that size, and the step of each is that user's weight.
"""

from dataclasses import dataclass, field
from math import sqrt
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Hashes
from monitor.stats.weights import poisson_weights

# Replicates that follow nobody fit steps of their own deviation with a clearness of about 3.5.
_CLEAR = 4
_CLEAR_BY_CHANCE = 100  # over the number of replicates, on top of that
_FLOOR = 2.1  # deviations. No weight is below 0, whereas a normal tail reaches further
_ROUNDING = 1e-13
_CONFIRMED = 6  # standard errors, since hundreds of users may be tried
_MOST_CONFIRMED = 5


class LargestUser(NamedTuple):
    total: float
    weights: Floats
    rest: float
    """The other users' sum."""
    rest_variance: float
    """The sum of their squares."""

    @property
    def share(self) -> float:
        return abs(self.total) / (abs(self.total) + abs(self.rest))

    @property
    def rest_worth(self) -> float:
        """The number of equal users that the others are worth."""
        return self.rest**2 / self.rest_variance


@dataclass(frozen=True, slots=True)
class DominatedSum:
    """The subject of a notice on a dominant user. Its totals can confirm who that is."""

    measure: str
    variant: str
    salt: int
    totals: Floats = field(compare=False, repr=False)
    """[1 + M]"""


def may_follow_one_user(totals: Floats) -> Flags:
    """A quick test of sums [..., 1 + M], which rules out nearly all that nobody dominates."""
    gaps = totals[..., 1:] - totals[..., :1]
    reach = np.minimum(-gaps.min(axis=-1), gaps.max(axis=-1))
    is_floored: Flags = reach < _FLOOR * np.sqrt(np.vecdot(gaps, gaps) / gaps.shape[-1])
    return is_floored


def largest_user(totals: Floats) -> LargestUser | None:
    """The user whose weights the replicates of one sum [1 + M] clearly follow, if there is one."""
    plain, gaps = totals.item(0), totals[1:] - totals[0]
    # Over a third of the weights are 0, and as many are 1.
    total = -float(np.quantile(gaps, 0.18 if gaps.max() > -gaps.min() else 0.82))
    for _ in range(3):
        if not total or not (steps := np.maximum(np.round(gaps / total), -1)).any():
            return None
        total = float(gaps @ steps / (steps @ steps))
    least = (_ROUNDING * total) ** 2
    variance = max(float(np.mean((gaps - total * steps) ** 2)), least)
    if not variance or abs(total) < (_CLEAR + _CLEAR_BY_CHANCE / len(gaps)) * sqrt(variance):
        return None
    return LargestUser(total, steps + 1, plain - total, variance)


def confirmed_users(totals: Floats, seeds: Hashes) -> dict[int, float]:
    """Which of these users one sum's replicates [1 + M] follow, by place, and each one's total.

    They are added to a regression one at a time, for as long as the next explains clearly more.
    """
    gaps, chosen = totals[1:] - totals[0], list[int]()
    steps = poisson_weights(seeds, len(gaps)) - 1.0
    left, slopes = gaps, np.empty(0)
    while len(chosen) < min(_MOST_CONFIRMED, len(seeds)):
        explained = (steps @ left) ** 2 / np.maximum((steps**2).sum(axis=1), 1)
        best, spare = int(explained.argmax()), len(gaps) - len(chosen) - 1
        if explained[best] * spare <= _CONFIRMED**2 * (left @ left - explained[best]):
            break
        chosen.append(best)
        slopes = np.linalg.lstsq(steps[chosen].T, gaps)[0]
        left = gaps - slopes @ steps[chosen]
    return dict(zip(chosen, slopes.tolist(), strict=True))
