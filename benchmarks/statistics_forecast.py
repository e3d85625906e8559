"""Replays that set the forecast of a verdict against the time that the verdict really took."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.statistics_populations import config_for
from monitor.analysis import report_experiment
from monitor.arrays import Floats
from monitor.calibration.history import read_rows
from monitor.config import Definition, define
from monitor.counting.sums import empty_tally, seeded, with_rows
from monitor.events.rows import Rows
from monitor.files.sources import data_sources

SEED = 0
_LOOKS = 60
_DAY = 86_400
_DAYS, _EVENTS = 60, 120_000
# A lift for each that the data is about long enough to show.
_REAL = {"ctr": 0.05, "play_time": 0.07, "like_rate": 0.3, "clicks_per_user": 0.07}
_SIMULATED = {  # how many users there are, the days that each stays on average, and the lift
    "New users, who come once": (_EVENTS, 0, 0.07),
    "Users who stay for 3 days": (_EVENTS // 10, 3, 0.12),
    "Users who stay for 10 days": (_EVENTS // 30, 10, 0.12),
    "The same 8,000 users": (8000, np.inf, 0.12),
    "The same 1,000 users": (1000, np.inf, 0.08),
}
COLUMNS = (
    *("Data", "Lift", "Ranges", "Open-ended"),
    *("Came by the first end", "By the middle", "By the last end", "Came after never"),
)


class Foreseen(NamedTuple):
    """A row for each look at which a replay had no verdict yet. Waits are seconds from the look."""

    forecasts: Floats
    """[look, 3]: the soonest, middle and latest; NaN where there is none."""
    is_never: Floats
    waits: Floats
    """Until the first verdict of better; infinite if the data ended first."""
    left: Floats
    """Until the end of the data."""


def replay(definition: Definition, rows: Rows, random: np.random.Generator) -> Foreseen:
    """Splits `rows`, which are in time order, at random, and gives B the expected lift."""
    settings = definition.settings
    hashes, users = np.unique(rows.users, return_inverse=True)
    variants = (random.random(len(hashes)) < settings.shares["B"]).astype(np.int64)[users]
    values, numerator = rows.values.copy(), definition.config.metrics[settings.metrics[0]].measure
    values[:, definition.columns[numerator]] *= 1 + (settings.expected_lift or 0) * variants
    split = seeded(rows._replace(variants=variants, values=values), int(random.integers(2**63)))
    ends = np.geomspace(rows.size / 50, rows.size, _LOOKS).round().astype(np.int64).tolist()
    tally, looks, came = empty_tally(definition), [], np.inf
    for start, end in zip([0, *ends], ends, strict=False):
        tally = with_rows(definition, tally, split.take(slice(start, end)), rows.times[-1] / 1e6)
        (comparison,) = report_experiment(definition, tally).comparisons
        if comparison.verdict > 0:
            came = rows.times[end - 1] / 1e6
            break
        *figures, never = comparison.forecast
        looks.append((*figures, bool(never), rows.times[end - 1] / 1e6))
    found = np.array(looks, np.float64).reshape(-1, 5)
    times = found[:, 4]
    return Foreseen(found[:, :3], found[:, 3], came - times, rows.times[-1] / 1e6 - times)


def scores(replays: Sequence[Foreseen]) -> list[str]:
    """A figure beyond the end of the data cannot be judged, and is left out."""
    forecasts, is_never, waits, left = map(np.concatenate, zip(*replays, strict=True))
    ranges = forecasts[~np.isnan(forecasts[:, 0])]
    came = [(waits <= each)[each <= left] for each in forecasts.T]
    came.append(np.isfinite(waits[is_never > 0]))
    shares = (f"{each.mean():.0%} of {len(each):,}" if len(each) else "" for each in came)
    return [f"{len(ranges):,}", f"{np.isnan(ranges[:, 2]).mean():.0%}", *shares]


def simulated(definition: Definition, users: int, stay: float, random: np.random.Generator) -> Rows:
    """Steady traffic. Each user has a click rate of their own, 20% on average."""
    who = random.integers(users, size=_EVENTS) if stay else np.arange(_EVENTS)
    days = random.uniform(0, _DAYS, users if np.isfinite(stay) else _EVENTS)
    if np.isfinite(stay):
        days = (days[who] + random.exponential(stay, _EVENTS)) % _DAYS
    values, order = np.zeros((_EVENTS, len(definition.measures))), days.argsort()
    values[:, definition.columns["displays"]] = 1
    values[:, definition.columns["clicks"]] = random.binomial(1, random.beta(1, 4, users)[who])
    times = ((19_000 + days[order]) * _DAY * 1e6).astype(np.int64)
    places = np.arange(_EVENTS)
    return Rows(places, who[order].astype(np.uint64), 0 * places, times, values[order])


def forecast(data: Path, count: int = 60) -> Iterator[Sequence[str]]:
    yield COLUMNS
    random = np.random.default_rng(SEED)
    for metric, lift in _REAL.items():
        definition = define(config_for(metric, expected_lift=lift), "blank")
        rows = read_rows(definition, data_sources(definition.config, data / "kuairand.csv.gz"))[0]
        # From four hours of the day, since traffic follows the clock.
        later = [rows.take(rows.times >= rows.times[0] + h * 3.6e9) for h in (0, 6, 12, 18)]
        replays = [replay(definition, later[number % 4], random) for number in range(count)]
        yield [f"KuaiRand, {metric}", f"{lift:.0%}", *scores(replays)]
    for name, (users, stay, lift) in _SIMULATED.items():
        definition = define(config_for("ctr", expected_lift=lift), "blank")
        populations = (simulated(definition, users, stay, random) for _ in range(count))
        yield [name, f"{lift:.0%}", *scores([replay(definition, p, random) for p in populations])]
