"""The sequential sample-ratio test of Lindon and Malek: Dirichlet-multinomial against the plan."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from monitor.arrays import Floats, Ints
from monitor.stats.user_sketch import CheckedCounts, count_variance

PRIOR_STRENGTH = 100
_ALPHA = 0.001
# A full hash sample keeps replacing its members, which gives chance more tries than the test
# allows for.
_ALPHA_ONCE_SAMPLING = 0.0001
_UNSEEN_EXCESS = 2  # added to the root of a count of sampled users, which may be low by chance
_CLOSED_ARMS_SHARE = 0.05  # assignments are cached, so a closed arm keeps a few users for a while
_LEAST_CLOSED_USERS = 25
_CLEAR_CHANGE = 50  # as a chi-square, which users' repeated events inflate


def sample_ratio_p_value(counts: ArrayLike, shares: ArrayLike) -> float:
    """An always-valid p-value for users per arm against planned shares that sum to 1.

    Closed arms are left out, unless they have more than a few of the users.
    """
    users, plan = np.asarray(counts), np.asarray(shares)
    if not plan.all():
        if users[plan == 0].sum() > max(_LEAST_CLOSED_USERS, _CLOSED_ARMS_SHARE * users.sum()):
            return 0.0
        users, plan = users[plan > 0], plan[plan > 0]
    priors = PRIOR_STRENGTH * plan
    by_arm = gammaln(priors + users) - gammaln(priors) - users * np.log(plan)
    log_bayes_factor = (
        gammaln(PRIOR_STRENGTH) - gammaln(PRIOR_STRENGTH + users.sum()) + by_arm.sum()
    )
    return float(np.exp(-max(log_bayes_factor, 0.0))) if len(plan) > 1 else 1.0


def is_mismatch(p_value: float, *, sampled: bool) -> bool:
    """
    >>> is_mismatch(sample_ratio_p_value([1200, 800], [0.5, 0.5]), sampled=False)
    True
    """
    return p_value <= (_ALPHA_ONCE_SAMPLING if sampled else _ALPHA)


class SketchedRatio(NamedTuple):
    p_value: float
    """Already raised for the turnover of the sketch's error, so it is judged like an exact one."""
    design_effect: float
    """The variance of the split, over what it would be with exact counts."""


def sketched_ratio(
    counts: CheckedCounts, mixed: Ints, users_per_entry: float, shares: Floats
) -> SketchedRatio:
    """The test on the open arms' sketches.

    `mixed` are each arm's sampled users who were also seen in another. Each count is divided by its
    design effect, so that it varies as that many exactly counted users would.
    """
    seen, _, differing, scale = counts
    users = _apportioned(seen, np.multiply(mixed, users_per_entry), shares)
    planned = np.maximum(shares * users.sum(), 1.0)
    # A small arm may show none of a gap that all arms have.
    doubtful = np.maximum(differing, shares * differing.sum())
    if len(shares) == 2 and mixed[0] == mixed[1]:
        # They are the same users, whose error moves the split only as far as that is uneven.
        doubtful += mixed * (1 - shares / shares.max()) ** 2
    else:
        doubtful += mixed
    # An arm's excess may be users who are mixed or were taken back, and of whom none is sampled.
    doubtful = (np.sqrt(doubtful) + _UNSEEN_EXCESS * (users > planned)) ** 2
    errors = count_variance(np.maximum(seen, planned)) + doubtful * scale * (scale - 1.0)
    effects = 1 + errors / planned
    p_value = sample_ratio_p_value(users / effects, shares / effects / (shares / effects).sum())
    effect = float(effects @ (1 - shares)) / (len(shares) - 1)
    return SketchedRatio(min(1.0, p_value * min(effect**3, _ALPHA / _ALPHA_ONCE_SAMPLING)), effect)


def _apportioned(seen: Floats, mixed: Floats, shares: Floats) -> Floats:
    """Each arm's users, with between none and half of its mixed ones, as fits the plan best.

    None is right if users of any arm stray alike. Half is, if some are assigned twice at random.
    """
    unmixed = np.maximum(seen - mixed, 0)
    gap, step = unmixed - shares * unmixed.sum(), mixed - shares * mixed.sum()
    size = step @ (step / shares)
    part = np.clip(-gap @ (step / shares) / size, 0, 0.5) if size else 0.0
    users: Floats = unmixed + part * mixed
    return users


class ChangeOfSplit(NamedTuple):
    first_changed: int
    """The first slice that is more like the new split. The change is in it or the one before."""
    position: float
    """The best guess, in slices from the beginning."""
    shares: Floats


def change_of_split(counts: Floats, planned: Floats) -> ChangeOfSplit | None:
    """Where `counts` [slice, arm] left the plan. None unless they clearly followed it before.

    >>> counts = np.array([[900, 100], [900, 100], [800, 200], [500, 500], [500, 500]])
    >>> round(change_of_split(counts, np.array([0.9, 0.1])).position, 2)
    2.75
    """
    if len(counts) < 2:
        return None
    tails = counts[::-1].cumsum(axis=0)[::-1]
    seen = tails / tails.sum(axis=1, keepdims=True)
    if not (first := int(xlogy(tails, seen / np.maximum(planned, 1e-3)).sum(axis=1).argmax())):
        return None
    head, shares = tails[0] - tails[first], seen[min(first + 1, len(counts) - 1)]
    before, step = head / head.sum(), shares - planned
    squares = (seen[first] - before) ** 2 / np.maximum(seen[0], 1e-3)
    is_clear = squares.sum() / (1 / head.sum() + 1 / tails[first].sum()) > _CLEAR_CHANGE
    if not is_clear or np.abs(before - planned).sum() >= np.abs(step).sum() / 2:
        return None
    around = counts[first - 1 : first + 1]
    changed = (around / around.sum(axis=1, keepdims=True) - planned) @ step / (step @ step)
    position = first + 1 - float(np.clip(changed.clip(0, 1).sum(), 1e-9, 2))
    return ChangeOfSplit(first, position, shares)
