"""Checks that withhold verdicts, because the arms cannot be compared fairly.

They look at what was counted, and run before any comparison is made.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.config import Definition
from monitor.counting.population import Population
from monitor.counting.sums import Tally
from monitor.metrics.estimate import PairCells, pair_cells, pair_places, pair_users
from monitor.report import Code, Coverage, Notice, PhaseReport, Reason, Severity
from monitor.stats.estimators import divide
from monitor.stats.strata import gap_in_shares

_EARLY_P_VALUE = 0.0005  # over all measures and leads; it is looked at again as users come
_EARLY_GAP = 0.03  # the standard error of a rate of 0.1%; a smaller gap moves no verdict
_MOST_MISSING = 0.01  # of a measure's events
_NOTABLE_GAP = 0.02  # of the users; it doubles the variance of the split
_MOST_MIXED = 0.01  # of the smaller arm's users


class Counted(NamedTuple):
    """What one edition of an experiment has counted."""

    definition: Definition
    tally: Tally
    coverage: Coverage
    population: Population
    phases: Sequence[PhaseReport]
    is_partly_pruned: bool = False


def unread_partitions(counted: Counted) -> Iterator[Notice]:
    if counted.coverage.partitions_missing:
        yield Reason.PARTITION_MISSING.notice()
    if counted.coverage.partitions_behind:
        yield Reason.PARTITION_BEHIND.notice()


def partly_pruned(counted: Counted) -> Iterator[Notice]:
    """A numerator and its denominator may then cover different periods."""
    if counted.is_partly_pruned:
        yield Reason.PARTLY_PRUNED.notice()


def sample_ratio(counted: Counted) -> Iterator[Notice]:
    """One notice for each phase whose split of users contradicts its planned shares."""
    for number, phase in enumerate(counted.phases, 1):
        if phase.sample_ratio_mismatch:
            place = f" in phase {number}" if counted.phases[1:] else ""
            plan = ", ".join(f"{variant} {share:.1%}" for variant, share in phase.shares.items())
            text = f"sample-ratio mismatch{place}; the planned split is {plan}"
            yield replace(Reason.SAMPLE_RATIO_MISMATCH.notice(), text=text, subject=number)


def incomplete_sketch(counted: Counted) -> Iterator[Notice]:
    """It withholds nothing. The sample-ratio test stays valid, but needs a larger mismatch."""
    coverage, gap = counted.coverage, counted.population.sketch_gaps.max()
    if gap > _NOTABLE_GAP and not (coverage.partitions_missing or coverage.partitions_behind):
        text = (
            f"the sketch of users is wrong about {gap:.0%} of them, as after an upgrade or an "
            "edit, so a small sample-ratio mismatch may not show"
        )
        remedy = "it fades as users come; abmonitor analyze on the events tests every user"
        yield Notice(Code.SKETCH_INCOMPLETE, Severity.INFO, text, remedy)


def mixed_users(counted: Counted) -> Iterator[Notice]:
    """Leaving out users who were seen in two variants biases an uneven split.

    Heavy users are the likeliest to be seen in two, and more so if they began in the small arm.
    """
    definition, population = counted.definition, counted.population
    settings = definition.settings
    if not (settings.per_user and settings.mixed_users == "exclude" and population.mixed):
        return
    control, treatments = pair_places(definition)
    shares = population.shares[population.users.any(axis=1)]
    is_uneven = ~np.isclose(shares[:, control], shares[:, treatments]).all(axis=0)
    are_many = population.mixed > _MOST_MIXED * np.minimum(*pair_users(definition, population))
    for variant, is_biased in zip(definition.treatments, is_uneven & are_many, strict=True):
        if is_biased:
            yield Reason.MIXED_USERS.notice(variant)


def outcomes_before_exposure(counted: Counted) -> Iterator[Notice]:
    """One arm's exposures are dated or delivered too late, so that it loses outcomes."""
    definition = counted.definition
    for variant, cells in zip(definition.treatments, pair_cells(definition), strict=True):
        if _lose_outcomes_unequally(definition, counted.tally, cells):
            yield Reason.OUTCOMES_BEFORE_EXPOSURE.notice(variant)


def missing_values(counted: Counted) -> Iterator[Notice]:
    definition = counted.definition
    for variant, cells in zip(definition.treatments, pair_cells(definition), strict=True):
        lacking = _lacking_values(counted.tally, cells)
        for metric in definition.metrics if lacking else ():
            columns = map(definition.columns.get, definition.config.metrics[metric].measures)
            if not lacking.isdisjoint(columns):
                yield Reason.VALUES_MISSING.notice(variant, metric)


def _lacking_values(tally: Tally, cells: PairCells) -> set[int]:
    """The places of the measures that lack too many values in either arm of a pair."""
    if not tally.missing[:, 1].any():
        return set()
    events, missing = tally.missing_by_arm[cells].sum(axis=0).T
    lacks = (missing > _MOST_MISSING * events).any(axis=1)
    lacks |= tally.missing_in_no_arm[:, 1] > _MOST_MISSING * tally.missing[:, 0]
    return set(np.flatnonzero(lacks).tolist())


def _lose_outcomes_unequally(definition: Definition, tally: Tally, cells: PairCells) -> bool:
    """Whether one arm of a pair has more users with an outcome just before their exposure.

    What users did before cannot depend on their arm. But where times are rounded, a part of all
    outcomes looks early, and the arm with more outcomes has more of those. So the excess must show
    both among the arm's users and among its outcomes.
    """
    if tally.early_outcomes is None or tally.moments is None or not tally.early_outcomes.any():
        return False
    early = tally.early_outcomes[cells].astype(np.float64)  # [phase, arm, measure, lead]
    # An outcome from just after the exposure would not have counted for these either.
    early[:, :, [bool(measure.after) for measure in definition.measures]] = 0
    early[:, :, _only_secondary(definition)] = 0
    measures, valued = np.arange(early.shape[2]), definition.valued_measures
    totals = np.abs(tally.sums[..., 0][cells])
    # Each arm's counted outcomes, scaled to add up to the users that the measure is worth.
    outcomes = totals[..., measures].copy()
    squares = tally.moments[cells][..., measures, measures].sum(axis=(0, 1))
    worth = divide(outcomes.sum(axis=(0, 1)) ** 2, squares)
    outcomes[..., valued] = tally.missing_by_arm[cells][..., valued, 0]
    counted = outcomes * np.nan_to_num(divide(worth, outcomes.sum(axis=(0, 1))))

    gaps, among_users = gap_in_shares(early, totals[..., -1, None, None])
    also, among_outcomes = gap_in_shares(early, early + counted[..., None])
    is_clear = (among_users * among_users.size < _EARLY_P_VALUE) & (among_outcomes < _EARLY_P_VALUE)
    return bool((is_clear & (gaps * also > 0) & (np.abs(gaps) > _EARLY_GAP)).any())


def _only_secondary(definition: Definition) -> list[int]:
    """The places of the measures that no goal or guardrail uses."""
    metrics = (definition.config.metrics[name] for name in definition.settings.deciding_metrics)
    used = {definition.columns.get(measure) for metric in metrics for measure in metric.measures}
    return [at for at in range(len(definition.measures)) if at not in used]
