"""An experiment's events with their variants left out, ready to be replayed."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Hashes, Ints
from monitor.config import Definition
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.values import NO_TIME
from monitor.experiment.user_table import NEVER


class Step(NamedTuple):
    """What changes between two looks."""

    users: Ints
    """Distinct indices into the history's `hashes`."""
    values: Floats
    """[user, measure], and a last column that is 1 for a user seen for the first time."""


@dataclass(frozen=True, slots=True)
class History:
    """The events that count, in the order in which they happened."""

    hashes: Hashes
    """One for each user."""
    users: Ints
    """For each event, an index into `hashes`."""
    values: Floats
    """[event, measure]"""
    caps: Floats

    def steps(self, looks: int) -> Iterator[Step]:
        """The events in `looks` equal parts. The steps add up to each user's capped totals."""
        totals = np.zeros((len(self.hashes), len(self.caps)))
        is_new = np.ones(len(self.hashes), np.bool_)
        for start, end in pairwise(np.arange(looks + 1) * len(self.users) // looks):
            users, places = np.unique(self.users[start:end], return_inverse=True)
            before = np.minimum(totals[users], self.caps)
            for total, column in zip(totals.T, self.values[start:end].T, strict=True):
                total[users] += np.bincount(places, column)
            change = np.minimum(totals[users], self.caps) - before
            yield Step(users, np.column_stack([change, is_new[users]]))
            is_new[users] = False

    def totals(self) -> Floats:
        """Each user's capped totals as [user, measure], and a last column of ones."""
        return next(self.steps(1)).values


def history_of(definition: Definition, rows: Rows) -> History:
    """Ordered by event time if every event has one, and otherwise as read."""
    if definition.settings.exposure is not None:
        rows = _from_first_exposure(rows)
    if (rows.times != NO_TIME).all():
        rows = rows.take(rows.times.argsort(kind="stable"))
    hashes, users = np.unique(rows.users, return_inverse=True)
    caps = np.array([measure.cap or np.inf for measure in definition.measures])
    return History(hashes, users, rows.values, caps)


def _from_first_exposure(rows: Rows) -> Rows:
    hashes, users = np.unique(rows.users, return_inverse=True)
    first_exposures = np.full(len(hashes), NEVER)
    exposes = rows.variants != NO_VARIANT
    np.minimum.at(first_exposures, users[exposes], rows.times[exposes])
    return rows.take(rows.times >= first_exposures[users])
