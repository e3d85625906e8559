"""Estimates within each value of a segment, and whether each differs from the other values."""

from dataclasses import replace

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.config import Definition
from monitor.metrics import ArmSums, Estimate, estimates_of
from monitor.metrics.estimate import corrected_for
from monitor.stats.comparison import Rule, differs


def segment_estimates(
    definition: Definition, sums: ArmSums, is_sound: Flags
) -> list[tuple[Estimate, Ints]]:
    """Each estimate, with 1 or -1 where a value's lift is above or below that of the rest.

    `sums` have the leading axes [..., value]. `is_sound` has just those, and is false where the
    split of users contradicts the plan. Such a value is no part of any other's rest.
    """
    rule = _segment_rule(definition)
    within = estimates_of(definition, sums, rule)
    outside = estimates_of(definition, _of_the_rest(sums, is_sound), rule, stream=1)
    return [
        (own, differs(own.inference, rest.inference))
        for own, rest in zip(within, outside, strict=True)
    ]


def _segment_rule(definition: Definition) -> Rule:
    """Every value of every segment is one more comparison, whatever `correction` says."""
    settings, segments = definition.settings, definition.config.segments
    values = sum(len(segments[name].labels) for name in settings.segments)
    comparisons = corrected_for(definition, len(settings.deciding_metrics)) * values
    return Rule(settings.confidence, settings.expected_lift, comparisons)


def _of_the_rest(sums: ArmSums, is_sound: Flags) -> ArmSums:
    """For each value, the sum of those of the others that are sound."""
    others = is_sound[..., None, :] * (1 - np.eye(is_sound.shape[-1]))

    def rest(array: Floats) -> Floats:
        summed: Floats = others @ array.reshape(*is_sound.shape, -1)
        return summed.reshape(array.shape)

    headcount = sums.headcount
    return ArmSums(
        rest(sums.sums),
        replace(headcount, users=rest(headcount.users), total=rest(headcount.total)),
        {
            place: replace(each, counts=rest(each.counts), step_counts=rest(each.step_counts))
            for place, each in sums.histograms.items()
        },
    )
