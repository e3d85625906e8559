"""Replays that set the forecast of when a lift would show against the time that it really took."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor.analysis import report_experiment
from monitor.analysis.trend import DEFAULT_LIFT
from monitor.arrays import Floats
from monitor.config import Definition
from monitor.counting.sums import empty_tally, seeded, with_rows
from monitor.events.rows import Rows

_LOOKS = 40


class Replay(NamedTuple):
    """Arrays are [look, metric]. Waits are seconds from each look; infinite if it never came."""

    elapsed: Floats
    """[look]"""
    forecasts: Floats
    """NaN where there was none."""
    until_detectable: Floats
    """Until `detectable_lift` fell to the expected lift, in a blank test."""
    until_verdict: Floats
    """Until the first verdict, with the expected lift added to the treatment."""


def replays(definition: Definition, rows: Rows, count: int, seed: int) -> Iterator[Replay]:
    """`rows` are in time order. Each replay has a split and bootstrap weights of its own."""
    random, settings = np.random.default_rng(seed), definition.settings
    hashes, users = np.unique(rows.users, return_inverse=True)
    ends = np.unique(np.geomspace(rows.size / 50, rows.size, _LOOKS).round().astype(np.int64))
    elapsed = (rows.times[ends - 1] - rows.times[0]) / 1e6
    lift = settings.expected_lift or DEFAULT_LIFT
    numerators = [
        definition.columns[definition.config.metrics[m].measure] for m in settings.metrics
    ]
    for _ in range(count):
        variants = (random.random(len(hashes)) < settings.shares["B"]).astype(np.int64)[users]
        blank = seeded(rows._replace(variants=variants), int(random.integers(2**63)))
        values = blank.values.copy()
        values[:, numerators] *= 1 + lift * variants[:, None]
        etas, detectable, _ = _looks(definition, blank, ends.tolist())
        verdicts = _looks(definition, blank._replace(values=values), ends.tolist())[2]
        waits = (_until(happened, elapsed) for happened in (detectable <= lift, verdicts > 0))
        yield Replay(elapsed, etas, *waits)


def _looks(definition: Definition, rows: Rows, ends: list[int]) -> Floats:
    """The forecast, the detectable lift once ready, and the verdict, each [look, metric]."""
    tally, looks = empty_tally(definition), []
    for start, end in zip([0, *ends], ends, strict=False):
        tally = with_rows(definition, tally, rows.take(slice(start, end)), rows.times[-1] / 1e6)
        comparisons = report_experiment(definition, tally).comparisons
        looks.append(
            [
                (c.detection_eta, c.detectable_lift if c.ready else None, c.verdict)
                for c in comparisons
            ]
        )
    return np.array(looks, np.float64).transpose(2, 0, 1)


def _until(happened: Floats, elapsed: Floats) -> Floats:
    first = np.where(happened.any(axis=0), elapsed[happened.argmax(axis=0)], np.inf)
    waits: Floats = first - elapsed[:, None]
    return waits


def ratios(runs: list[Replay], metric: int, real: str) -> Floats:
    """Forecast over real wait for each replay, at its look nearest a third of the way there.

    NaN where it gave no figure. A replay that the data ends too soon for is left out.
    """
    found = []
    for run in runs:
        waits = getattr(run, real)[:, metric]
        if np.isfinite(waits[0]) and waits[0] > 0:
            look = np.abs(run.elapsed / (run.elapsed[0] + waits[0]) - 1 / 3).argmin()
            found.append(run.forecasts[look, metric] / waits[look])
    return np.array(found)
