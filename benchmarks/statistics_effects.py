"""Tests with a known effect: do the intervals hold it?"""

from collections import Counter
from collections.abc import Iterator

from benchmarks.statistics_populations import Users, config_for, one_row_each
from monitor.arrays import Floats
from monitor.calibration.scoring import final_intervals
from monitor.calibration.splits import Splits, random_splits
from monitor.config import Definition, define

ESTIMATED_METRICS = ("ctr", "clicks_per_user")
_TREATMENT = 1
Truths = dict[tuple[str, str], float]


def coverage(users: Users, tests: int, seed: int) -> dict[tuple[str, str, str, str], float]:
    """The share of 95% intervals that hold the truth, by (blank or lift, metric, scale, method)."""
    definition = define(config_for(*ESTIMATED_METRICS, "treated_clicks"), "blank")
    history = one_row_each(definition, users)
    (step,) = history.steps(1)
    clicks, treated = definition.columns["clicks"], definition.columns["treated_clicks"]
    truths = true_effects(users)
    held: Counter[tuple[str, str, str, str]] = Counter()
    for splits in random_splits(definition, history.hashes, tests=tests, seed=seed):
        splits.add(step)
        moments = splits.moments(step)
        for key, count in _holding(definition, splits, moments, dict.fromkeys(truths, 0.0)):
            held["blank", *key] += count
        # The same splits again, with the treatment's users clicking as they do when treated.
        sums, arm = splits.sums[:, 0, _TREATMENT], moments[:, 0, _TREATMENT]
        sums[:, clicks] = sums[:, treated]
        arm[:, clicks] = arm[:, treated]
        arm[:, :, clicks] = arm[:, :, treated]
        for key, count in _holding(definition, splits, moments, truths):
            held["lift", *key] += count
    return {key: count / tests for key, count in held.items()}


def true_effects(users: Users) -> Truths:
    """By (metric, scale), had everyone been treated."""
    won = float(users.treated_clicks.sum() - users.clicks.sum())
    return {
        ("ctr", "absolute"): won / int(users.displays.sum()),
        ("clicks_per_user", "absolute"): won / len(users.displays),
    } | {(metric, "relative"): won / int(users.clicks.sum()) for metric in ESTIMATED_METRICS}


def _holding(
    definition: Definition, splits: Splits, moments: Floats, truths: Truths
) -> Iterator[tuple[tuple[str, str, str], int]]:
    counts = [definition.settings.replicates]
    for kind, (lower, upper) in final_intervals(
        definition, splits, moments, levels=[0.95], replicate_counts=counts
    ):
        for index, metric in enumerate(ESTIMATED_METRICS):
            if kind.method != "binomial" or metric == "ctr":
                truth = truths[metric, kind.scale]
                holds = (lower[:, 0, index] <= truth) & (truth <= upper[:, 0, index])
                yield (metric, kind.scale, kind.method), int(holds.sum())
