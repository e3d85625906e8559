"""`exposure_end`, closed windows and late totals, from events to the tally and the duration."""

import numpy as np
import pytest

from monitor.counting.sums import merged, tally_arrays, tally_from_arrays
from tests.analysis.test_participants import CONFIG, DAY, HOUR, START, event, result_of
from tests.support.traffic import fold_offline

WEEK = 7 * DAY * 10**6
WINDOWED = CONFIG | {
    "measures": CONFIG["measures"]
    | {
        "buyers": {"event": "order", "cap": 1, "within": "7d"},
        "back": {"event": "visit", "cap": 1, "after": "2d"},
    },
    "metrics": CONFIG["metrics"] | {"of_back": {"numerator": "buyers", "denominator": "back"}},
}


def config_of(*metrics, **settings):
    shop = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": metrics or ["buyers"]}
    return WINDOWED | {
        "experiments": {"shop": shop | {"per_user": True, "exposure": "seen"} | settings}
    }


def tally_of(events, *metrics, **settings):
    return fold_offline(config_of(*metrics, **settings), events).tally("shop")


def two_weeks(delays=(("A", 6 * DAY), ("B", HOUR))):
    """Ten users a day in each arm, of whom three order. B only makes them do so sooner."""
    for number in range(140):
        for variant, delay in delays:
            user, time = f"{variant}{number}", number * DAY / 10
            yield event("seen", user, time, variant=variant)
            if number % 10 in (0, 3, 6):
                yield event("order", user, time + delay, amount=5)


def buyers_and_users(tally):
    return tally.sums[0, :, :, 0].tolist()


def test_a_metric_s_window_is_the_longest_of_its_measures():
    definition = fold_offline(config_of("of_back", "revenue"), []).definitions["shop"]
    assert definition.windows == [2 * DAY * 10**6, WEEK]
    assert (definition.window_of("of_back"), definition.window_of("revenue")) == (WEEK, None)


def test_a_window_that_the_end_cuts_never_closes():
    tally = tally_of(two_weeks(), end=START + 14 * DAY)
    assert buyers_and_users(tally) == [[24, 140], [42, 140]]
    assert buyers_and_users(tally.closed[WEEK]) == [[22, 71], [22, 71]]


def test_from_exposure_end_nobody_joins_or_is_mixed_and_outcomes_go_on():
    later = [event("seen", user, 14 * DAY, variant="B") for user in ("A1", "new")]
    later += [event("order", "new", 15 * DAY), event("order", "B1", 19.8 * DAY)]
    tally = tally_of([*two_weeks(), *later], exposure_end=START + 14 * DAY, end=START + 20.4 * DAY)
    assert (buyers_and_users(tally), tally.mixed_users) == ([[42, 140], [42, 140]], 0)
    # The last order is within a tenth of the window of the end.
    assert buyers_and_users(tally.closed[WEEK]) == [[41, 135], [41, 135]]


@pytest.mark.parametrize(("strays", "closed"), [(0, 70), (10, 70), (11, 140)])
def test_in_files_a_few_stray_events_and_any_outsiders_close_no_window(strays, closed):
    events = [e for e in two_weeks() if e["timestamp"] < START + 14 * DAY]
    events += [event("order", f"A{number}", 40 * DAY + number) for number in range(strays)]
    events += [event("order", f"stranger{number}", 50 * DAY) for number in range(50)]
    assert tally_of(events).closed[WEEK].sums[0, :, -1, 0].tolist() == [closed, closed]


def test_once_all_are_closed_they_are_the_whole():
    events = [*two_weeks(), *(event("order", f"A{n}", 40 * DAY) for n in range(20))]
    tally = tally_of(events, "buyers", "revenue")
    np.testing.assert_array_equal(tally.closed[WEEK].sums, tally.sums)
    np.testing.assert_array_equal(tally.closed[WEEK].moments, tally.moments)


def test_a_tally_of_an_earlier_release_adds_nothing_to_closed_windows_or_late_moments():
    run = fold_offline(config_of("buyers", "revenue"), list(two_weeks()))
    tally, added = run.tally("shop"), ("closed/", "late_moments", "resends")
    arrays = {name: own for name, own in tally_arrays(tally).items() if not name.startswith(added)}
    both = merged([tally_from_arrays(run.definitions["shop"], arrays), tally])
    np.testing.assert_array_equal(both.sums, 2 * tally.sums)
    np.testing.assert_array_equal(both.closed[WEEK].sums, tally.closed[WEEK].sums)
    np.testing.assert_array_equal(both.late_moments, tally.late_moments)


def test_late_moments_split_each_total_at_the_third_day():
    events = [event("seen", user, DAY, variant="A") for user in ("one", "two", "mixed")]
    for user, days, amount in (("one", 3.99, 2), ("one", 4, 3), ("two", 9, 5), ("mixed", 9, 7)):
        events.append(event("order", user, days * DAY, amount=amount))
    events.append(event("seen", "mixed", 10 * DAY, variant="B"))
    one, two = np.array([2, 3, 1]), np.array([0, 5, 1])
    late = tally_of(events, "buyers", "revenue").late_moments
    np.testing.assert_array_equal(late[0, 0], np.outer(one, one) + np.outer(two, two))


@pytest.mark.parametrize(("end", "days"), [({"end": START + 21 * DAY}, 21), ({}, 17)])
def test_the_time_after_exposure_end_counts_however_few_events_it_has(end, days):
    events = [*two_weeks((("A", HOUR), ("B", HOUR))), event("order", "A1", 17 * DAY, amount=1)]
    settings = {"start": START, "exposure_end": START + 14 * DAY} | end
    result = result_of(events, "revenue", **settings)
    assert result.decision("B").duration == pytest.approx(days * DAY)


def test_exposure_end_does_not_lengthen_a_test_whose_traffic_stopped_long_before():
    settings = {"start": START, "exposure_end": START + 30 * DAY, "end": START + 37 * DAY}
    result = result_of(two_weeks((("A", HOUR), ("B", HOUR))), "revenue", **settings)
    assert result.decision("B").duration < 14 * DAY
