import numpy as np
import pytest

from monitor.analysis import report_experiment
from monitor.counting.sums import (
    empty_tally,
    format_1_tally,
    merged,
    projected,
    subtracted,
    tally_arrays,
    tally_from_arrays,
)
from monitor.counting.sums.samples import EVERYONE
from monitor.counting.sums.timeline import MAX_SLICES
from monitor.events.rows import VALUE_MISSING
from tests.support.tallies import DAY, NOW, START, definition_with, phase, rows_of, tally_of

RAMP = definition_with(phases=[phase(4, A=1, B=1), phase(8, A=1, B=1, C=1)])


def traffic(count=3000, days=12):
    random = np.random.default_rng(0)
    users = random.integers(600, size=count)
    rows = rows_of(users, users % 2, np.sort(random.random(count)) * days, random.poisson(2, count))
    rows.marks[::50, 0] = VALUE_MISSING
    return rows


def assert_same(actual, expected):
    actual, expected = tally_arrays(actual), tally_arrays(expected)
    assert actual.keys() == expected.keys()
    for name in actual:
        # A sample may leave off variants that it has not seen, as C is here.
        part = np.s_[:, :2] if name.startswith("counts") else ...
        np.testing.assert_array_equal(actual[name][part], expected[name][part], name)


def test_an_event_counts_in_the_phase_of_its_time():
    tally = tally_of(RAMP, rows_of(1, 0, [3.999, 4, 7.999, 8, 9], [1, 2, 4, 8, 16]))
    assert tally.sums[:, 0, 0, 0].tolist() == [1, 6, 24]


def test_order_batching_and_partitioning_change_nothing():
    rows = traffic()
    whole, order = tally_of(RAMP, rows), np.random.default_rng(1).permutation(rows.size)
    assert whole.missing.tolist() == [[3000, 60], [3000, 0]]
    assert_same(tally_of(RAMP, *(rows.take(slice(n, n + 10)) for n in range(0, 3000, 10))), whole)
    assert_same(tally_of(RAMP, *map(rows.take, np.array_split(order, 7))), whole)
    assert_same(merged([tally_of(RAMP, rows.take(p)) for p in np.array_split(order, 7)]), whole)


def test_subtraction_leaves_the_other_events():
    rows = traffic()
    early, late = rows.take(slice(1500)), rows.take(slice(1500, None))
    left, expected = subtracted(tally_of(RAMP, rows), tally_of(RAMP, late)), tally_of(RAMP, early)
    np.testing.assert_array_equal(left.sums, expected.sums)
    np.testing.assert_array_equal(left.missing, expected.missing)
    np.testing.assert_array_equal(left.timeline.sums.sum(axis=0), expected.sums[..., :9])
    assert report_experiment(RAMP, left).phases == report_experiment(RAMP, expected).phases


@pytest.mark.parametrize("stays", [0, 2e15])
def test_an_outsize_value_that_is_taken_back_leaves_no_trace(stays):
    rows, robot = traffic(), rows_of([7000], 0, 6, 1e18)
    rows.values[:] *= 0.37
    other = rows_of([7001], 1, 6, stays)
    stored = merged([tally_of(RAMP, rows.take(slice(1000)), robot, other), tally_of(RAMP, rows)])
    stored = projected(tally_from_arrays(RAMP, tally_arrays(stored)), RAMP, RAMP)
    left = subtracted(stored, tally_of(RAMP, robot))
    expected = tally_of(RAMP, rows.take(slice(1000)), other, rows)
    np.testing.assert_allclose(left.sums, expected.sums, rtol=1e-12)
    np.testing.assert_allclose(left.timeline.sums, expected.timeline.sums, rtol=1e-12)
    assert (left.outsize is None) == (not stays)


def test_a_phase_declared_late_is_exact_after_a_recount_from_before_it():
    rows, plain = traffic(), definition_with()
    recent = rows.take(slice(500, None))
    kept = projected(subtracted(tally_of(plain, rows), tally_of(plain, recent)), plain, RAMP)
    assert_same(merged([kept, tally_of(RAMP, recent)]), tally_of(RAMP, rows))


@pytest.mark.parametrize(
    ("starts", "targets"),
    [([], [0, 0, 0]), ([8], [0, 0, 1]), ([5], [0, 1, 1]), ([7], [0, 0, 1]), ([3, 90], [0, 1, 1])],
)
def test_a_phase_whose_start_is_gone_goes_where_most_of_it_lies(starts, targets):
    edited, tally = (
        definition_with(phases=[phase(d, A=1, B=1) for d in starts]),
        tally_of(RAMP, traffic()),
    )
    expected = np.bincount(targets, tally.sums[:, 1, 1, 0], len(starts) + 1)
    moved = projected(tally, RAMP, edited)
    assert moved.sums[:, 1, 1, 0].tolist() == expected.tolist()
    assert moved.timeline.events[:, :, 1].sum(axis=0).tolist() == expected.tolist()
    users = np.bincount(np.unique(traffic().users).astype(int) % 2)
    assert list(report_experiment(edited, moved).users.values()) == users.tolist()


def test_a_change_of_shares_alone_moves_nothing():
    tally = tally_of(RAMP, traffic())
    edited = definition_with(phases=[phase(4, A=3, B=1), phase(8, A=1, B=0, C=1)])
    assert_same(projected(tally, RAMP, edited), tally)


@pytest.mark.parametrize("per_user", [False, True])
def test_an_empty_tally_goes_through_everything(per_user):
    definition = definition_with(phases=[phase(4, A=1, B=1)], per_user=per_user)
    empty, other = empty_tally(definition), definition_with(per_user=per_user)
    assert_same(projected(empty_tally(other), other, definition), empty)
    assert_same(tally_from_arrays(definition, tally_arrays(merged([empty, empty]))), empty)
    assert_same(subtracted(empty, empty), empty)


def test_arrays_give_the_tally_back_or_are_refused():
    tally = tally_of(RAMP, traffic())
    assert_same(tally_from_arrays(RAMP, tally_arrays(tally)), tally)
    with pytest.raises(ValueError, match="reshape"):
        tally_from_arrays(definition_with(), tally_arrays(tally))


def test_released_state_gives_the_same_intervals_and_can_be_recounted():
    definition, rows = definition_with(), traffic()._replace(marks=np.ones((3000, 2), np.int8))
    tally, recent = tally_of(definition, rows), tally_of(definition, rows.take(slice(2000, None)))
    released = format_1_tally(
        definition, sums=tally.sums[0], sample=tally.samples[EVERYONE], events=3000
    )
    expected = report_experiment(definition, tally).comparisons[0].intervals
    for state in (released, merged([subtracted(released, recent), recent])):
        assert report_experiment(definition, state).comparisons[0].intervals == expected


@pytest.mark.parametrize("days", [60 / DAY, 1, 45])
def test_the_timeline_resolves_any_life_in_a_few_slices(days):
    timeline = tally_of(RAMP, traffic(days=days)).timeline
    assert MAX_SLICES // 2 < len(timeline) <= MAX_SLICES
    assert timeline.sizes.sum() == 3000


@pytest.mark.parametrize("batch", [20, 6000])
def test_stray_times_cost_the_timeline_nothing(batch):
    rows, random = traffic(6000), np.random.default_rng(2)
    clean = tally_of(RAMP, rows).timeline
    rows.times[100::200] = random.uniform(1e8, START - 100 * DAY, 30) * 1e6
    rows.times[150::200] = random.uniform(NOW + DAY, 4e9, 30) * 1e6
    tally = tally_of(RAMP, *(rows.take(slice(n, n + batch)) for n in range(0, 6000, batch)))
    core = tally.timeline.core()
    assert (core.shift, len(core), core.sizes.sum()) == (clean.shift, len(clean), 5940)
    assert tally.sums[:, :, 1, 0].sum() == 6000
