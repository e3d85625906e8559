"""Running a calibration: reading the data, replaying it in blank tests, and scoring them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from monitor.calibration.history import History, history_of, read_rows
from monitor.calibration.results import Calibration
from monitor.calibration.scoring import Scores, SegmentScores, alarms, final_intervals, look
from monitor.calibration.splits import BreakdownSplits, breakdown_of, random_splits
from monitor.config import Config, Definition, define
from monitor.errors import InputError
from monitor.files.sources import DataSource
from monitor.report import RecordCounts
from monitor.text import suggestion

DEFAULT_TESTS = 500
DEFAULT_LOOKS = 200
MAX_LOOKS = 10_000
LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
REPLICATE_COUNTS = (10, 20, 50, 100, 256)
_MIN_USERS_PER_ARM = 2


def calibrate(
    config: Config,
    sources: Iterable[DataSource],
    *,
    experiment: str | None = None,
    tests: int = DEFAULT_TESTS,
    looks: int = DEFAULT_LOOKS,
    seed: int = 0,
    segments: bool = False,
    on_skipped: Callable[[str], None] | None = None,
    on_tests: Callable[[int], None] | None = None,
) -> Calibration:
    """Split the data's users at random `tests` times, and score every interval."""
    if tests < 1 or not 1 <= looks <= MAX_LOOKS or seed < 0:
        raise InputError(f"tests must be 1 or more, looks 1 to {MAX_LOOKS:,} and seed 0 or more")
    definition = define(config, _chosen(config, experiment), segments=None if segments else ())
    if segments and not definition.segments:
        raise InputError(f"{definition.name} has no segments; list them under its key segments")
    rows, records = read_rows(definition, sources, on_skipped)
    history = history_of(definition, rows)
    _require_users(definition, history)
    blank = run_blank_tests(definition, history, tests, looks, seed, on_tests)
    return replace(blank, records=records)


# Overflow leaves an interval undefined, as in the service.
@np.errstate(over="ignore", invalid="ignore")
def run_blank_tests(
    definition: Definition,
    history: History,
    tests: int,
    looks: int,
    seed: int,
    on_tests: Callable[[int], None] | None = None,
) -> Calibration:
    """Replay a history in `tests` random splits, and look at each one's results `looks` times."""
    settings, looks = definition.settings, min(looks, len(history.users))
    levels = sorted({*LEVELS, settings.confidence})
    counts = sorted({*REPLICATE_COUNTS, settings.replicates})
    # A smaller M is a prefix of the largest one's weights.
    widest = replace(definition, settings=settings.model_copy(update={"replicates": counts[-1]}))
    totals, steps = history.totals(), list(history.steps(looks))
    scores = Scores(definition, totals.values, looks)
    undivided = breakdown_of(definition, history, looks)
    segments = SegmentScores(definition, history, looks)
    if on_tests:
        on_tests(0)
    for splits in random_splits(widest, history.hashes, tests=tests, seed=seed):
        alarms_by_look, whole = [], BreakdownSplits(widest, undivided, splits)
        for place, step in enumerate(steps):
            splits.add(step)
            whole.add(place)
            inference = look(widest, splits, settings.replicates, whole)
            alarms_by_look.append(alarms(inference, is_last=step is steps[-1]))
        scores.add_replay(np.array(alarms_by_look), inference)
        for kind, bounds in final_intervals(
            widest,
            splits,
            splits.moments(totals),
            levels=levels,
            replicate_counts=counts,
            whole=whole,
        ):
            scores.add_intervals(kind, bounds)
        segments.replay(splits)
        if on_tests:
            on_tests(len(splits.sums))
    return Calibration(
        experiment=definition.name,
        tests=tests,
        looks=looks,
        seed=seed,
        confidence=settings.confidence,
        replicates=settings.replicates,
        users=len(history.hashes),
        events=len(history.users),
        records=RecordCounts(),
        coverage=tuple(scores.coverage()),
        false_alarms=tuple(scores.false_alarms()),
        false_alarms_any_metric=scores.false_alarms_any_metric(),
        ready=scores.ready(),
        warnings=tuple(scores.warnings()),
        spreads=scores.spreads(),
        segments=segments.alarms(),
    )


def _chosen(config: Config, name: str | None) -> str:
    if name is None:
        if len(config.experiments) > 1:
            names = ", ".join(config.experiments)
            raise InputError(
                f"the config has several experiments; name one (--experiment): {names}"
            )
        (name,) = config.experiments
    if name not in config.experiments:
        raise InputError(f"{name!r} is not an experiment; {suggestion(name, config.experiments)}")
    return name


def _require_users(definition: Definition, history: History) -> None:
    users, needed = len(history.hashes), _MIN_USERS_PER_ARM * len(definition.variants)
    if not users and definition.settings.exposure:
        names = " or ".join(map(repr, definition.settings.exposures))
        raise InputError(f"no user has the exposure event {names}")
    if users < needed:
        raise InputError(f"the data is too small to split: {needed} users are needed, not {users}")
