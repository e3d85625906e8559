"""The additive state of an experiment over some of its events."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.config import Definition
from monitor.events.rows import Rows
from monitor.events.values import NO_TIME
from monitor.experiment.report import Attribution
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.user_sample import UserSample, merge_samples
from monitor.stats.weights import user_seeds

_CLOCK_SLACK_MICROSECONDS = 300_000_000


@dataclass(frozen=True, slots=True)
class Tally:
    """Never changed in place, so a stored tally always matches its offset."""

    sums: Floats
    """[variant, measure, 1 + M]"""
    sample: UserSample
    """Empty with a ledger, which knows every user."""
    moments: Floats | None = None
    """With a ledger: [variant, measure, measure], the sums over users of products of totals."""
    mixed_users: int = 0
    """With a ledger: users taken out for being seen in two variants."""
    attribution: Attribution = field(default_factory=Attribution)
    events: int = 0
    newest_time: int = NO_TIME


def empty_tally(definition: Definition) -> Tally:
    variants, width = len(definition.variants), definition.width
    return Tally(
        sums=empty_sums(variants, width, definition.settings.replicates),
        sample=UserSample(),
        moments=np.zeros((variants, width, width)) if definition.settings.per_user else None,
    )


def seeded(rows: Rows, salt: int) -> Rows:
    """The rows with their users' seeds in one experiment in place of their hashes."""
    return rows._replace(users=user_seeds(rows.users, salt))


def with_rows(tally: Tally, rows: Rows, now: float) -> Tally:
    """The constant-memory path: fold `seeded` rows straight into the sums."""
    sums, seeds = tally.sums.copy(), rows.users
    fold(sums, seeds, rows.variants, rows.values)
    return Tally(
        sums=sums,
        sample=tally.sample.including(seeds, rows.variants),
        events=tally.events + rows.size,
        newest_time=max(tally.newest_time, newest_credible_time(rows.times, now)),
    )


def newest_credible_time(times: Ints, now: float) -> int:
    """The latest time that is not in the future, allowing for a clock that is a little fast."""
    present = int(now * 1e6)
    newest = int(times.max(initial=NO_TIME))
    if newest > present + _CLOCK_SLACK_MICROSECONDS:
        newest = int(times[times <= present + _CLOCK_SLACK_MICROSECONDS].max(initial=NO_TIME))
    return min(newest, present)


def merged(tallies: Sequence[Tally]) -> Tally:
    """The tally of all these tallies' events together."""
    first, *others = tallies
    if not others:
        return first
    sums = first.sums.copy()
    for tally in others:
        sums += tally.sums
    moments = [tally.moments for tally in tallies if tally.moments is not None]
    attributions = [tally.attribution for tally in tallies]
    return replace(
        first,
        sums=sums,
        sample=merge_samples([tally.sample for tally in tallies]),
        moments=np.sum(moments, axis=0) if moments else None,
        mixed_users=sum(tally.mixed_users for tally in tallies),
        attribution=Attribution(
            waiting=sum(part.waiting for part in attributions),
            expired=sum(part.expired for part in attributions),
            overflowed=sum(part.overflowed for part in attributions),
        ),
        events=sum(tally.events for tally in tallies),
        newest_time=max(tally.newest_time for tally in tallies),
    )
