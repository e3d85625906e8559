"""Rows and users that an earlier definition counted, put on the axes of an edited one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Hashes, Ints
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.config.definition import described
from monitor.config.identity import measure_places
from monitor.counting.ledger.table import Columns, is_among
from monitor.counting.ledger.users import BEYOND, MIXED, Users
from monitor.counting.sums import NEVER
from monitor.counting.sums.axes import Places, places_among, rearranged
from monitor.events.rows import NO_VARIANT, AnyRows, Rows, no_rows_of
from monitor.events.selection import ignored_users
from monitor.events.values import NO_TIME
from monitor.stats.weights import user_seeds

HISTORY = -2
"""In place of a retraction's variant: it is from the period before the earlier start."""


def as_retractions(rows: AnyRows, earlier: Definition, definition: Definition) -> AnyRows:
    """Put rows that `earlier` selected on the new axes, so that a recount can take them back.

    Only `ids` keeps its earlier width.
    """
    is_history = is_before_start(rows, earlier)
    rows = projected_rows(rows, earlier, definition)._replace(ids=rows.ids)
    rows = rows._replace(variants=np.where(is_history, HISTORY, rows.variants))
    return rows if definition.settings.cuped else rows.take(~is_history)


def is_before_start(rows: Rows, definition: Definition) -> Flags:
    settings = definition.settings
    if not (settings.cuped and settings.start):
        return np.zeros(rows.size, np.bool_)
    return rows.times < microseconds(settings.start)


def removed_variants(earlier: Definition, definition: Definition) -> list[str]:
    """The variants that an edit dropped. They are numbered after the end of the new axis."""
    return [variant for variant in earlier.variants if variant not in definition.variants]


def are_ignored(seeds: Hashes, definition: Definition) -> Flags:
    readings = definition.config.events.readings
    hashes = np.concatenate([ignored_users(definition, reading) for reading in readings])
    return is_among(seeds, user_seeds(hashes, definition.salt))


def projected_rows(rows: AnyRows, earlier: Definition, definition: Definition) -> AnyRows:
    return rows._replace(
        variants=_variants(earlier, definition)[rows.variants],
        values=on_measures(rows.values, earlier, definition),
        marks=on_measures(rows.marks, earlier, definition),
        segments=_segments(rows.segments, earlier, definition),
        ids=np.zeros((rows.size, no_rows_of(definition).ids.shape[1]), np.uint64),
    )


def copy_users(
    source: Users,
    earlier: Definition,
    definition: Definition,
    target: Users,
    *,
    all_of: bool = False,
) -> None:
    """Copy users' rows into an empty `target`, on the new axes.

    Ignored users and those of removed variants are left out, unless `all_of` is set.
    """
    columns = _projected_users(source, earlier, definition)
    if not all_of:
        is_removed = columns["variants"] >= len(definition.variants)
        # Their earlier period still holds, should they come back in another variant.
        history = {name: columns[name][is_removed] for name in ("keys", "history")}
        stays = ~are_ignored(columns["keys"], definition)
        if definition.settings.cuped:
            target.table.append({name: c[stays[is_removed]] for name, c in history.items()})
        columns = {name: column[stays & ~is_removed] for name, column in columns.items()}
    target.table.append(columns)
    places = measure_places(earlier, definition)
    for new in definition.histograms:
        if (old := places[new]) is not None:
            entries = source.buckets.of(columns["keys"], old)
            target.buckets.add(entries | {"measures": np.full_like(entries["measures"], new)})


def copy_assignments(
    source: Users,
    earlier: Definition,
    definition: Definition,
    target: Users,
    before: int,
    *,
    count: bool,
) -> None:
    """Copy the variant, first exposure and segments of the users who joined before a time.

    Their totals are not copied. With `count`, each counts as having had one exposure, and a mixed
    user keeps the count of all theirs.
    """
    columns = _projected_users(source, earlier, definition)
    stays = is_settled(columns["first_times"], before) & ~are_ignored(columns["keys"], definition)
    stays &= columns["variants"] < len(definition.variants)
    stays &= ~joined_too_early(columns["first_times"], definition, before)
    names = ["keys", "variants", "first_times", "segments", "early"]
    if count:
        own = target.signatures.take(columns["variants"], mode="wrap")
        is_mixed = source.are_mixed(source.table)
        columns["assignments"][~is_mixed], columns["signatures"][~is_mixed] = 1, own[~is_mixed]
        names += ["assignments", "signatures", *["other_times"] * definition.keeps_moved_users]
    target.table.append({name: columns[name][stays] for name in names})


def joined_too_early(first_times: Ints, definition: Definition, since: int) -> Flags:
    """Flags the users who joined before two arms were open, and can join anew in a recount.

    They were counted by format 2, or before the ramp from zero was declared.
    """
    single = definition.single_arm_phases
    first_open = min(set(range(definition.phases)).difference(single))
    opened = definition.phase_starts[first_open - 1] if first_open else NO_TIME
    return is_settled(first_times, opened) & (since <= opened)


def is_settled(first_times: Ints, since: int) -> Flags:
    """Flags the first exposures that a recount from `since` will not read again."""
    return (first_times > NO_TIME) & (first_times < since)


def on_measures(array: NDArray[Any], earlier: Definition, definition: Definition) -> NDArray[Any]:
    """Rearrange an array's last axis from the earlier measures to the new. New ones are zero."""
    return np.ascontiguousarray(rearranged(array.T, measure_places(earlier, definition)).T)


def _projected_users(source: Users, earlier: Definition, definition: Definition) -> Columns:
    columns = source.table.read(np.arange(source.table.size))
    columns["variants"] = _variants(earlier, definition)[columns["variants"]]
    columns["segments"] = _segments(columns["segments"], earlier, definition)
    totals = columns["totals"] = on_measures(columns["totals"], earlier, definition)
    places = measure_places(earlier, definition)
    valued = places_among(places, earlier.valued_measures, definition.valued_measures)
    uncapped = places_among(places, earlier.uncapped_measures, definition.uncapped_measures)
    columns["value_counts"] = _by_user(columns["value_counts"], valued)
    columns["late_totals"] = _by_user(columns["late_totals"], uncapped)
    if not definition.keeps_moved_users:
        for name in ("other_times", *BEYOND.values()):
            columns.pop(name, None)
    elif earlier.keeps_moved_users:
        for name, own in zip(BEYOND.values(), (places, valued), strict=True):
            columns[name] = _by_user(columns[name], own)
    else:
        # When a user became mixed was not kept, so they stay so unless that is read again.
        is_mixed = source.are_mixed(source.table)
        columns["other_times"] = np.where(is_mixed, columns["first_times"], NEVER)
    if definition.settings.exposure:
        columns["early"] = on_measures(columns["early"], earlier, definition)
    if earlier.settings.cuped and definition.settings.cuped:
        columns["history"] = on_measures(columns["history"], earlier, definition)
    else:
        columns["history"] = np.zeros_like(totals if definition.settings.cuped else totals[:, :0])
    return columns


def _by_user(column: NDArray[Any], places: Places) -> NDArray[Any]:
    """Rearrange the second axis of a column of users."""
    return rearranged(column.swapaxes(0, 1), places).swapaxes(0, 1)


def _variants(earlier: Definition, definition: Definition) -> Ints:
    axis = [*definition.variants, *removed_variants(earlier, definition)]
    return np.array([*map(axis.index, earlier.variants), MIXED, NO_VARIANT])


def _segments(values: NDArray[Any], earlier: Definition, definition: Definition) -> NDArray[Any]:
    """A segment that is new, or whose meaning changed, is `other` for everyone."""
    known = [described(earlier.config.segments[name]) for name in earlier.segments]
    segments = np.empty((len(values), len(definition.segments)), np.uint8)
    for column, name in enumerate(definition.segments):
        segment = definition.config.segments[name]
        is_known = (meaning := described(segment)) in known
        segments[:, column] = values[:, known.index(meaning)] if is_known else len(segment.values)
    return segments
