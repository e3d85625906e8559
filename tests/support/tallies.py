"""Tallies straight from arrays, for experiments that run over time."""

from datetime import UTC, datetime

import numpy as np

from monitor.analysis import report_experiment
from monitor.analysis.offline import OfflineRun
from monitor.config import define
from monitor.counting.sums import empty_tally, seeded, with_rows
from monitor.events.rows import Rows
from tests.stats.runs import config_with

START = datetime(2024, 3, 1, tzinfo=UTC).timestamp()
DAY = 86_400
NOW = START + 400 * DAY


def day(days):
    return datetime.fromtimestamp(START + days * DAY, UTC)


def phase(days, **shares):
    return {"from": day(days), "variants": shares}


def definition_with(**settings):
    return define(config_with(**settings), "test")


def rows_of(users, variants, days, x, y=1):
    users, variants, days, x, y = np.broadcast_arrays(users, variants, days, x, y)
    times = np.round((START + days * DAY) * 1e6).astype(np.int64)
    values = np.column_stack([x, y]).astype(np.float64)
    places = np.arange(len(users))
    return Rows(places, users.astype(np.uint64), variants.astype(np.int64), times, values)


def tally_of(definition, *batches, now=NOW):
    tally = empty_tally(definition)
    for rows in batches:
        tally = with_rows(definition, tally, seeded(rows, definition.salt), now)
    return tally


def report_of(*batches, coverage=None, **settings):
    """Through a ledger too, if the settings ask for one."""
    run = OfflineRun(config_with(**settings))
    for rows in batches:
        run.add_rows("test", rows)
    return report_experiment(run.definitions["test"], run.tally("test"), coverage)


def visitors(first, days, *arms):
    """New users with an event each, spread over `days`. An arm is (users, their exact mean)."""
    variants = np.repeat(np.arange(len(arms)), [count for count, _ in arms])
    x = np.concatenate([mean + np.resize([-1.0, 1.0], count) for count, mean in arms])
    times = np.concatenate([np.linspace(*days, count, endpoint=False) for count, _ in arms])
    return rows_of(first + np.arange(len(x)), variants, times, x)
