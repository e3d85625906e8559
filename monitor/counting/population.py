"""Who is in an experiment: users per phase and variant, and whether that matches the plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.counting.sums.axes import planned_shares
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value
from monitor.stats.user_sample import UserSample, distinct_users


@dataclass(frozen=True, slots=True)
class Headcount:
    """The planned shares and the numbers of users, which sums are divided by."""

    shares: Floats
    """[phase, variant]"""
    users: Floats
    """[..., phase, variant]"""
    total: Floats
    """[..., phase, 1 + M]: n in the open arms, then each n_m. Without a ledger, n throughout."""
    is_exact: bool


@dataclass(frozen=True, slots=True)
class Population(Headcount):
    """A headcount with the users in two variants, and the sample-ratio test."""

    distinct: Floats
    """Users by variant, each counted once however many phases they were seen in."""
    mixed: float
    mixed_share: float | None
    ratio_p_values: Floats
    """By phase, each corrected for the number of phases that have users."""
    ratio_mismatches: Flags

    @property
    def ratio_p_value(self) -> float:
        return float(self.ratio_p_values.min())

    @property
    def ratio_mismatch(self) -> bool:
        return bool(self.ratio_mismatches.any())


def population_of(
    definition: Definition, sums: Floats, samples: Sequence[UserSample], mixed_users: int = 0
) -> Population:
    """Count the users: with a ledger from its sums, and otherwise from each phase's sample."""
    shares, settings = planned_shares(definition), definition.settings
    if settings.per_user:
        users = sums[..., -1, 0]
        unmixed, exact = users.round().astype(np.int64), [True] * len(shares)
        total = (sums[..., -1, :] * (shares > 0)[..., None]).sum(axis=1)
        distinct, mixed = users.sum(axis=0), float(mixed_users)
        everyone = distinct.sum() + (mixed if settings.mixed_users == "exclude" else 0)
    else:
        counts = [
            sample.counted(is_open) for sample, is_open in zip(samples, shares > 0, strict=True)
        ]
        seen, unmixed, in_open_arms = map(np.array, zip(*counts, strict=True))
        exact = [sample.is_complete for sample in samples]
        per_entry = np.array([[sample.users_per_entry] for sample in samples])
        # An arm too small to reach the sample still has a user if it has any sum.
        has_sums = sums[..., 0].any(axis=-1) & ~np.array(exact)[:, None]
        users = np.maximum(seen * per_entry, has_sums)
        total = np.repeat(in_open_arms[:, None] * per_entry, sums.shape[-1], axis=1)
        if len(samples) == 1:
            distinct, everyone = users[0], int(samples[0].sizes.sum()) * per_entry.item()
            mixed = everyone - unmixed.sum() * per_entry.item()
        else:
            distinct, mixed, everyone = distinct_users(samples, len(definition.variants))
            distinct = np.maximum(distinct, users.max(axis=0))
    p_values = _ratio_p_values(unmixed, shares)
    return Population(
        shares=shares,
        users=users,
        total=total,
        is_exact=all(exact),
        distinct=distinct,
        mixed=mixed,
        mixed_share=float(mixed / everyone) if everyone else None,
        ratio_p_values=p_values,
        ratio_mismatches=np.array(
            [is_mismatch(p, sampled=not whole) for p, whole in zip(p_values, exact, strict=True)]
        ),
    )


def _ratio_p_values(counts: Ints, shares: Floats) -> Floats:
    p_values = [sample_ratio_p_value(*phase) for phase in zip(counts, shares, strict=True)]
    tests = max(1, int(np.count_nonzero(counts.any(axis=1))))
    corrected: Floats = np.minimum(np.array(p_values) * tests, 1.0)
    return corrected
