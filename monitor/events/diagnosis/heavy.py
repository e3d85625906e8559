"""Remembering the ids of heavy users, to name one whom an experiment's sums show to dominate."""

from collections.abc import Hashable, Iterator

import numpy as np

from monitor.arrays import Floats, Hashes, Ints
from monitor.config import Definition
from monitor.events.diagnosis.sample import Finding, Sample, edition_of
from monitor.events.rows import Rows
from monitor.events.values import scalar_text

KEPT_EVENTS = 512
LONGEST_ID = 200
_HEAVY = 2.5 / KEPT_EVENTS  # of a measure: three of the kept events, where those are alike
_LIVE_EXPERIMENTS = 4  # of a batch, so that the other checks keep their part of the time


class _HeavyEvents:
    """A priority sample of one measure's events: each is as likely to be kept as it is large.

    So it holds a user's events in proportion to their share, in whatever order they came.
    """

    def __init__(self) -> None:
        self.ids: dict[int, str] = {}
        """By their hashes, those of the users who have a large part of it."""
        self.threshold = 0.0
        """The highest priority that was not kept."""
        self._users: Hashes = np.empty(0, np.uint64)
        self._sizes: Floats = np.empty(0)
        self._priorities: Floats = np.empty(0)

    def add(self, users: Hashes, sizes: Floats, priorities: Floats) -> list[int]:
        """Returns the hashes of the heavy users whose id is not known."""
        users, sizes = np.append(self._users, users), np.append(self._sizes, sizes)
        priorities = np.append(self._priorities, priorities)
        if len(users) > KEPT_EVENTS:
            order = priorities.argpartition(-KEPT_EVENTS - 1)
            self.threshold, kept = priorities.item(order[-KEPT_EVENTS - 1]), order[-KEPT_EVENTS:]
            users, sizes, priorities = users[kept], sizes[kept], priorities[kept]
        self._users, self._sizes, self._priorities = users, sizes, priorities
        distinct, places = np.unique(users, return_inverse=True)
        totals = np.bincount(places, np.maximum(sizes, self.threshold))
        heavy = distinct[totals > totals.sum() * max(_HEAVY, 2 / len(totals))].tolist()
        self.ids = {user: self.ids[user] for user in heavy if user in self.ids}
        return [user for user in heavy if user not in self.ids]


class HeavyUsers:
    """Finds nothing by itself, since only the sums of all events can show who dominates."""

    def __init__(self, *, is_live: bool) -> None:
        self._is_live = is_live
        self._kept: dict[tuple[str, Hashable, int], _HeavyEvents] = {}
        """By experiment, edition and the measure's place."""
        self._random = np.random.default_rng(0)

    def findings(self) -> Iterator[Finding]:
        return iter(())

    def add(self, sample: Sample) -> None:
        experiments = list(sample.rows())
        if self._is_live and len(experiments) > _LIVE_EXPERIMENTS:
            chosen = self._random.permutation(len(experiments))[:_LIVE_EXPERIMENTS]
            experiments = [experiments[at] for at in chosen]
        for definition, rows in experiments:
            self._add(sample, definition, rows)

    def _add(self, sample: Sample, definition: Definition, rows: Rows) -> None:
        scales = _scales(definition).take(rows.variants)
        boosts = scales / (1 - self._random.random(rows.size))
        for column in range(len(definition.measures)):
            if (key := (definition.name, edition_of(definition), column)) not in self._kept:
                self._kept[key] = _HeavyEvents()
            kept, sizes = self._kept[key], np.abs(rows.values[:, column])
            if len(new := (sizes * boosts > kept.threshold).nonzero()[0]):
                sizes = sizes[new]
                for user in kept.add(rows.users[new], sizes * scales[new], sizes * boosts[new]):
                    if text := _id_of(user, sample, rows, new):
                        kept.ids[user] = text[: LONGEST_ID + 1]

    def ids(self, experiment: str) -> dict[int, str]:
        """An experiment's heavy users, by their hashes. An id is cut just after `LONGEST_ID`."""
        own = (kept for key, kept in self._kept.items() if key[0] == experiment)
        return {user: text for kept in own for user, text in kept.ids.items()}


def _scales(definition: Definition) -> Floats:
    """By variant, a factor that gives a small arm as many kept events as a large one.

    The last is for outcomes, which have no variant.
    """
    shares = np.max(definition.shares, axis=0)
    return np.append(1 / np.where(shares > 0, shares, 1), len(shares))


def _id_of(user: int, sample: Sample, rows: Rows, among: Ints) -> str | None:
    """The id of a user, if one of these rows is theirs."""
    if not len(own := among[rows.users[among] == np.uint64(user)]):
        return None
    columns = sample.columns
    first, end = columns.batch.records.searchsorted(rows.places[own[0]] + np.arange(2))
    for event in first + np.flatnonzero(columns.users[0][first:end] == np.uint64(user)):
        # A slice converts only its own values, and an index the whole column.
        return scalar_text(columns.raw(sample.fields.user_paths)[event : event + 1][0])
    return None
