"""Who is in an experiment: users per phase and variant, and whether that matches the plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.counting.sketch import Sketch
from monitor.counting.sums.axes import planned_shares
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value, sketched_ratio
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
    sketch_gaps: Floats
    """By phase: the share of sampled users on whom the sketch is wrong; 0 where none is used."""

    @property
    def ratio_p_value(self) -> float:
        return float(self.ratio_p_values.min())

    @property
    def ratio_mismatch(self) -> bool:
        return bool(self.ratio_mismatches.any())


def population_of(
    definition: Definition,
    sums: Floats,
    samples: Sequence[UserSample],
    mixed_users: int = 0,
    sketch: Sketch | None = None,
) -> Population:
    """Count the users: with a ledger from its sums, and otherwise from each phase's sample.

    A `sketch` sharpens the sample-ratio test, and gives the users of a phase in which it finds a
    mismatch. No metric rests on it, since it reaches the replicas later than the sums do.
    """
    shares, settings = planned_shares(definition), definition.settings
    sketched: dict[int, SketchedPhase] = {}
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
        for phase, sample in enumerate(samples):
            if sketch and not sample.is_complete and np.count_nonzero(shares[phase]) > 1:
                mixed_by_arm = seen[phase] - unmixed[phase]
                sketched[phase] = sketched_phase(sketch, phase, sample, mixed_by_arm, shares[phase])
        if len(samples) == 1:
            distinct, everyone = users[0], int(samples[0].sizes.sum()) * per_entry.item()
            mixed = everyone - unmixed.sum() * per_entry.item()
        else:
            distinct, mixed, everyone = distinct_users(samples, len(definition.variants))
            distinct = np.maximum(distinct, users.max(axis=0))
    p_values, mismatches = ratio_tests(unmixed, shares, exact, sketched)
    gaps = np.zeros(len(shares))
    for phase, own in sketched.items():
        gaps[phase] = own.gap
        if mismatches[phase] and own.p_value is not None:
            users[phase] = np.maximum(own.users, has_sums[phase])
            distinct = users[0] if len(shares) == 1 else np.maximum(distinct, users[phase])
    return Population(
        shares=shares,
        users=users,
        total=total,
        is_exact=all(exact),
        distinct=distinct,
        mixed=mixed,
        mixed_share=float(mixed / everyone) if everyone else None,
        ratio_p_values=p_values,
        ratio_mismatches=mismatches,
        sketch_gaps=gaps,
    )


class SketchedPhase(NamedTuple):
    """What a sketch says of one phase."""

    users: Floats
    """By variant."""
    gap: float
    """The share of the sampled users on whom it is wrong."""
    p_value: float | None
    """None unless it shows the split clearly better than the sample does."""
    is_enough: bool
    """No sampled user is mixed or in a closed arm, so the sample's own test could add nothing."""


def sketched_phase(
    sketch: Sketch, phase: int, sample: UserSample, mixed: Ints, shares: Floats
) -> SketchedPhase:
    """`mixed` are each variant's sampled users who were also seen in another."""
    is_open, per_entry = shares > 0, sample.users_per_entry
    counts = (whole := sketch.checked(phase, sample)).of(is_open)
    p_value, effect = sketched_ratio(counts, mixed[is_open], per_entry, shares[is_open])
    has_strays = mixed.any() or sample.counts[:, ~is_open[: sample.counts.shape[1]]].any()
    return SketchedPhase(
        users=whole.users,
        gap=float(counts.differing.sum() / max(1, counts.compared.sum())),
        p_value=p_value if 2 * effect < per_entry else None,
        is_enough=not has_strays,
    )


def ratio_tests(
    counts: Ints, shares: Floats, exact: Sequence[bool], sketched: Mapping[int, SketchedPhase]
) -> tuple[Floats, Flags]:
    """Each phase's p-value and whether it is a mismatch, from its unmixed users [phase, variant].

    Where those are not `exact` they are of the sample.
    """
    tests = max(1, int(np.count_nonzero(counts.any(axis=1))))
    results = []
    for phase, is_exact in enumerate(exact):
        p_value = min(1.0, tests * sample_ratio_p_value(counts[phase], shares[phase]))
        is_off = is_mismatch(p_value, sampled=not is_exact)
        if (own := sketched.get(phase)) and own.p_value is not None:
            sharper = min(1.0, tests * own.p_value)
            if own.is_enough or not is_off:
                p_value, is_off = sharper, is_mismatch(sharper, sampled=False)
            else:
                p_value = min(p_value, sharper)
        results.append((p_value, is_off))
    p_values, mismatches = map(np.array, zip(*results, strict=True))
    return p_values, mismatches
