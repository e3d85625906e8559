"""Who is in an experiment: users per variant, and whether their split matches the plan."""

from dataclasses import dataclass

import numpy as np

from monitor.arrays import Floats
from monitor.config import Definition
from monitor.experiment.tally import Tally
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value


@dataclass(frozen=True, slots=True)
class Headcount:
    """`shares` and `users` end in the definition's variant axis."""

    shares: Floats
    users: Floats
    total: Floats
    """n, then n_m for each replicate. Without a ledger, the estimate of n throughout."""
    is_exact: bool


@dataclass(frozen=True, slots=True)
class Population(Headcount):
    mixed: float
    mixed_share: float | None
    ratio_p_value: float
    ratio_mismatch: bool


def planned_shares(definition: Definition) -> Floats:
    planned = definition.settings.shares
    return np.array([planned[variant] for variant in definition.variants])


def population_of(definition: Definition, tally: Tally) -> Population:
    shares = planned_shares(definition)
    if definition.settings.per_user:
        users = tally.sums[:, -1, 0]
        unmixed, mixed = users.astype(np.int64), float(tally.mixed_users)
        total = tally.sums[:, -1].sum(axis=0)
        everyone, is_exact = total[0] + mixed, True
    else:
        sample = tally.sample
        unmixed = sample.seen_only_in(len(shares))
        users = sample.seen_in(len(shares)).astype(np.float64) * sample.users_per_entry
        mixed = (len(sample.seeds) - unmixed.sum()) * sample.users_per_entry
        everyone, is_exact = len(sample.seeds) * sample.users_per_entry, sample.is_complete
        total = np.full(tally.sums.shape[-1], everyone)
        # An arm too small to reach the sample still has a user if it has any sum.
        users = np.maximum(users, tally.sums[:, :, 0].any(axis=1))
    p_value = sample_ratio_p_value(unmixed.tolist(), shares.tolist())
    return Population(
        shares=shares,
        users=users,
        total=total,
        is_exact=is_exact,
        mixed=mixed,
        mixed_share=float(mixed / everyone) if everyone else None,
        ratio_p_value=p_value,
        ratio_mismatch=is_mismatch(p_value, sampled=not is_exact),
    )
