"""Replays with a known lift: how soon each rule finds it, and whether a guardrail lets it by."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import log

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.calibration.history import History
from monitor.calibration.splits import random_splits
from monitor.config import Definition
from monitor.metrics.ratios import arms_of, contrast
from monitor.stats.comparison import Inference, side_of_zero
from monitor.stats.estimators import Arm
from monitor.stats.intervals import Bounds, bootstrap_se

_GROWTHBOOK_TUNING = 5000


def _four_scales(inference: Inference, _: float) -> Bounds:
    return inference.sequential_bounds("absolute")


def _one_scale(inference: Inference, _: float) -> Bounds:
    multiplier = replace(inference.rule, expected_lift=0.05).multiplier(inference.noise)
    return replace(inference, multiplier=multiplier).sequential_bounds("absolute")


def _growthbook(inference: Inference, users: float) -> Bounds:
    """The confidence sequence of its docs around the lift, on the bootstrap's standard error."""
    alpha = 1 - inference.rule.confidence
    information = users * (-2 * log(alpha) + log(1 - 2 * log(alpha))) / _GROWTHBOOK_TUNING
    multiplier = ((1 + 1 / information) * log((1 + information) / alpha**2)) ** 0.5
    lifts = inference.effects("relative")
    reach = multiplier * bootstrap_se(lifts)
    return Bounds(lifts[..., 0] - reach, lifts[..., 0] + reach)


RULES: dict[str, Callable[[Inference, float], Bounds]] = {
    "default": _four_scales,
    "`expected_lift: 0.05`": _one_scale,
    "GrowthBook's formula": _growthbook,
}


def events_to_detect(
    definition: Definition,
    history: History,
    lifts: Sequence[float],
    *,
    tests: int,
    looks: int,
    seed: int,
) -> Floats:
    """The events read when each rule first gives the right verdict, as [rule, lift, test, metric].

    Infinite where it never does. For a lift of 0, any verdict counts.
    """
    found = np.full((len(RULES), len(lifts), tests, len(definition.metrics)), np.inf)
    for group, events, users, inferences in _looks(definition, history, lifts, tests, looks, seed):
        for place, (lift, inference) in enumerate(zip(lifts, inferences, strict=True)):
            for rule, first in zip(RULES.values(), found[:, place, group], strict=True):
                sides: Ints = side_of_zero(rule(inference, users)) * inference.ready
                is_found = sides * lift > 0 if lift else sides != 0
                np.minimum(first, events, out=first, where=is_found[:, 0])
    return found


def called_safe(
    definition: Definition,
    history: History,
    margins: Sequence[float],
    *,
    tests: int,
    looks: int,
    seed: int,
) -> Floats:
    """The share of tests in which a harm equal to the margin is ever ruled out.

    As [without and with a final look, margin, metric].
    """
    safe = np.zeros((2, len(margins), tests, len(definition.metrics)), np.bool_)
    harms = [-margin for margin in margins]
    for group, events, _, inferences in _looks(definition, history, harms, tests, looks, seed):
        for place, (harm, plain) in enumerate(zip(harms, inferences, strict=True)):
            rule = replace(plain.rule, has_final_look=True)
            sparing = replace(plain, rule=rule, multiplier=rule.multiplier(plain.noise))
            sparing = sparing.at_final_look() if events == len(history.users) else sparing
            for ever, each in zip(safe[:, place, group], (plain, sparing), strict=True):
                ever |= (each.ready & (each.sequential_bounds("relative").lower > harm))[:, 0]
    shares: Floats = safe.mean(axis=2)
    return shares


def _looks(
    definition: Definition,
    history: History,
    lifts: Sequence[float],
    tests: int,
    looks: int,
    seed: int,
) -> Iterator[tuple[slice, int, float, list[Inference]]]:
    """Some of the tests, the events and users so far, and an inference for each lift.

    A lift multiplies each treated user's numerator.
    """
    steps, done = list(history.steps(looks)), 0
    for splits in random_splits(definition, history.hashes, tests=tests, seed=seed):
        group = slice(done, done := done + len(splits.sums))
        for number, step in enumerate(steps, 1):
            splits.add(step)
            headcount = splits.headcount()
            arms = arms_of(definition, splits.sums, headcount)
            lifted = (Arm(arms.x * np.array([1, 1 + by])[:, None, None], arms.y) for by in lifts)
            inferences = [contrast(definition, each, headcount) for each in lifted]
            yield group, number * len(history.users) // looks, headcount.users[0].sum(), inferences
