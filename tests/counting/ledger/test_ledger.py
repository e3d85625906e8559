"""The ledger against a plain group-by-user reference."""

import random

import numpy as np
import pytest

from monitor.counting.ledger import Ledger
from monitor.counting.ledger.table import NO_ROW
from monitor.counting.sums.breakdowns import Axis
from monitor.report import Attribution
from tests.counting.ledger.reference import (
    HOUR,
    NOW,
    START,
    Changelog,
    Event,
    as_rows,
    assert_counts,
    batches,
    definition,
    fed,
    group_by_user,
    random_events,
    some_features,
)


def add(ledger, *events):
    ledger.add(as_rows(ledger.definition, events), NOW)


def total(ledger, measure):
    return ledger.tally.sums[..., ledger.definition.columns[measure], 0].sum()


@pytest.mark.parametrize("seed", range(16))
def test_any_order_of_arrival_matches_the_reference(seed):
    generator = random.Random(seed)
    spec = definition(features := some_features(generator))
    events, ledger = random_events(generator, features, 150, 40), Ledger(spec, is_finite=True)
    for batch in batches(generator, generator.sample(events, len(events))):
        add(ledger, *batch)
        ledger.advance(0)
        assert ledger.tally.events <= len(events)
    counts, tally = assert_counts(ledger, events), ledger.tally
    assert (tally.events, tally.duplicates) == (counts["events"], counts["duplicates"])
    assert tally.attribution == Attribution(waiting=counts["unclaimed"])
    if "windows" in features:
        still_open = tally.open_windows[:, spec.columns["x"]].sum()
        assert still_open == (tally.sums - tally.closed[9 * HOUR].sums)[..., -1, 0].sum()
    np.testing.assert_array_equal(tally.timeline.sums.sum(axis=0), tally.sums)


@pytest.mark.parametrize("seed", range(16))
def test_disorder_within_the_lateness_and_restarts_change_nothing(seed):
    generator = random.Random(seed)
    spec = definition(features := some_features(generator), lateness_seconds=6 * 3600)
    events, ledger, changelog = random_events(generator, features), Ledger(spec), Changelog()
    for batch in batches(generator, sorted(events, key=lambda e: e.hour + generator.uniform(0, 6))):
        add(ledger, *batch)
        ledger.advance(START + int(batch[-1].hour * HOUR))
        ledger = changelog.now_and_then(generator, ledger)
    ledger.advance(START + 100 * HOUR)
    counts = assert_counts(ledger, events)
    assert ledger.tally.duplicates == counts["duplicates"]
    assert ledger.tally.attribution == Attribution(expired=counts["unclaimed"])
    assert not any(room.size for room in ledger.contents().rooms.values())


def test_once_every_exposure_is_known_no_event_is_kept():
    spec = definition(features := ["exposure", "windows"])
    events = random_events(random.Random(0), features)
    ledger = fed(spec, [event for event in events if event.variant], is_finite=True)
    ledger.close_exposures()
    add(ledger, *(event for event in events if not event.variant))
    ledger.advance(0)
    assert ledger.tally.attribution == Attribution(
        expired=assert_counts(ledger, events)["unclaimed"]
    )
    assert not any(room.size for room in ledger.contents().rooms.values())


def test_segments_hold_users_by_their_first_event_and_histograms_their_events():
    features = ["exposure", "windows", "breakdowns"]
    spec, events = definition(features), random_events(random.Random(0), features)
    breakdowns, expected = fed(spec, events).tally.breakdowns, group_by_user(spec, events)
    keys, rows = breakdowns.totals.keys, breakdowns.totals.rows
    of_users = Axis.MEASURE.places(keys) == spec.columns["users"]
    users = np.bincount(Axis.GROUP.places(keys[of_users]), rows[of_users, 0])
    assert users[1:].tolist() == [expected.segments[value] for value in range(3)]
    everyone = Axis.GROUP.places(breakdowns.histograms.keys) == 0
    assert breakdowns.histograms.rows[everyone, 0].sum() == expected.counts["events of y"]


def test_a_tie_for_the_first_variant_favours_neither_and_ignores_the_order():
    spec = definition(["first"], variants="AB")
    events = [Event(user, variant, 1) for variant in "AB" for user in range(4000)]
    one, other = fed(spec, events), fed(spec, events[4000:])
    add(other, *events[:4000])
    np.testing.assert_array_equal(one.tally.sums, other.tally.sums)
    assert abs(one.tally.sums[0, 0, -1, 0] - 2000) < 4 * 1000**0.5


def test_a_window_holds_its_start_and_not_its_end_and_open_ones_are_counted():
    ledger = fed(definition(["exposure", "windows"]), [Event(1, "A", 1), Event(2, "B", 15)])
    add(ledger, *(Event(1, None, hour, y=y) for hour, y in [(2.9, 1), (3, 2), (20.9, 4), (21, 8)]))
    assert total(ledger, "y") == 2 + 4
    ledger.advance(START + 21 * HOUR)
    assert ledger.tally.open_windows.tolist() == [[0, 0], [1, 1], [0, 0]]
    ledger.advance(START + 24 * HOUR)
    assert ledger.tally.open_windows[1, [ledger.definition.columns[m] for m in "xy"]].tolist() == [
        0,
        1,
    ]


def test_an_outcome_waits_for_exactly_the_lateness():
    ledger = fed(definition(["exposure"]), [Event(1, None, 10, y=5), Event(2, None, 10, y=7)])
    ledger.advance(START + 11 * HOUR)
    add(ledger, Event(1, "A", 10))
    ledger.advance(START + 11 * HOUR + 1)
    add(ledger, Event(2, "A", 10))
    assert (total(ledger, "y"), total(ledger, "users")) == (5, 2)
    assert ledger.tally.attribution == Attribution(waiting=0, expired=1, overflowed=0)


def test_what_waits_is_bounded_and_the_oldest_goes_first():
    spec = definition(["exposure"], max_waiting=100)
    ledger = fed(spec, [Event(user, None, user, y=user) for user in range(250)])
    ledger.advance(0)
    assert ledger.tally.attribution == Attribution(waiting=100, expired=0, overflowed=150)
    add(ledger, *(Event(user, "A", 0) for user in range(250)))
    assert total(ledger, "y") == sum(range(150, 250))


def test_an_id_is_remembered_for_the_stated_time_and_then_let_go():
    ledger = Ledger(definition(["ids"], duplicate_window="5h", max_ids=40))
    for hour in range(60):
        add(ledger, *(Event(1, "A", at, y=1, id=at + 1) for at in (hour, max(0, hour - 5))))
        ledger.advance(START + hour * HOUR)
        assert sum(table.size for table in ledger.contents().tables.values()) <= 1 + 2 * 6
    assert (total(ledger, "y"), ledger.tally.duplicates, ledger.tally.ids_forgotten) == (60, 60, 0)


def test_ids_are_bounded_and_those_forgotten_early_are_counted():
    ledger = Ledger(definition(["ids"], max_ids=100))
    for first in range(1, 1000, 10):
        add(ledger, *(Event(1, "A", 1, id=number) for number in range(first, first + 10)))
        ledger.advance(0)
        held = sum(table.size for table in ledger.contents().tables.values()) - 1
        assert min(first, 50) <= held <= 100
    assert ledger.tally.ids_forgotten == 1000 - held


def test_events_with_no_id_or_of_other_users_are_no_duplicates():
    events = [Event(1, "A", 1, y=1)] * 2 + [Event(user, "A", 1, y=1, id=7) for user in (1, 2, 2)]
    ledger = fed(definition(["ids"]), events)
    assert (total(ledger, "y"), ledger.tally.duplicates) == (4, 1)


def test_a_user_with_an_outsize_total_leaves_no_trace_on_becoming_mixed():
    spec = definition(["breakdowns"])
    events = random_events(random.Random(0), [])
    events += [Event(99, "A", 1, y=1e18), Event(99, "B", 2)]
    ledger = Ledger(spec)
    for batch in (events[-2:-1], events[:-2], events[-1:]):
        add(ledger, *batch)
    assert_counts(ledger, events)
    assert np.abs(ledger.tally.timeline.sums).max() < 1e6


@pytest.mark.parametrize(("features", "limit"), [([], 112), (["cuped", "windows"], 132)])
def test_the_table_finds_every_user_in_few_bytes(features, limit):
    generator, table = np.random.default_rng(0), Ledger(definition(features)).table
    seeds = generator.integers(0, 2**64, 100_000, dtype=np.uint64)
    for start in range(0, 90_000, 1000):
        rows = table.find_or_add(seeds[max(0, start - 500) : start + 1000])
        assert rows.tolist() == list(range(max(0, start - 500), start + 1000))
        assert table.nbytes <= limit * table.size
    assert (table.find(seeds[90_000:]) == NO_ROW).all()
    assert table.find(seeds[:90_000]).tolist() == list(range(90_000))
