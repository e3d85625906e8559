"""A ledger through an edit, against a fold of the earlier config before T and the new one after."""

import random
from dataclasses import replace

import numpy as np
import pytest

from monitor.counting.ledger import Ledger, as_retractions
from monitor.counting.ledger.table import Table
from monitor.counting.ledger.users import MIXED, format_1_users
from monitor.counting.sums import NEVER
from monitor.report import Attribution
from tests.counting.ledger.reference import (
    HOUR,
    NOW,
    START,
    Changelog,
    Event,
    as_rows,
    assert_counts,
    assert_values_are_counted,
    batches,
    definition,
    fed,
    moment,
    random_events,
    read_by,
    some_features,
)

T = 15
SINCE = START + T * HOUR


def recounted(
    earlier, spec, in_log, generator=None, reads=lambda event: True, since=T, in_order=False
):
    """Replays `in_log` to both readings in any interleaving, with restarts on the way."""
    was, generator = earlier.definition, generator or random.Random(0)
    ledger = Ledger.inherit(earlier, spec, recount_from=START + since * HOUR, parts=1)
    changelog = Changelog()
    later, inherited = [event for event in in_log if event.hour >= since], ledger.tally.sums
    work = [(True, event) for event in read_by(was, later)]
    work += [(False, event) for event in read_by(spec, later) if reads(event)]
    work = sorted(work, key=lambda w: w[1].hour) if in_order else generator.sample(work, len(work))
    for batch in batches(generator, work, 120):
        taken_back = as_rows(was, [event for is_earlier, event in batch if is_earlier])
        ledger.retract(as_retractions(taken_back, was, spec), NOW)
        ledger.add(as_rows(spec, [event for is_earlier, event in batch if not is_earlier]), NOW)
        ledger = changelog.now_and_then(generator, ledger)
        assert ledger.is_recounting
        np.testing.assert_array_equal(ledger.tally.sums, inherited)
    ledger.finish_recount()
    return changelog.restarted(ledger)


def as_released(ledger):
    """The ledger as format 1 would have stored it."""
    spec, table = ledger.definition, ledger.table
    is_mixed = ledger._users.are_mixed(table)
    times = table["first_times"] if spec.settings.exposure else np.full(table.size, NEVER)
    variants = np.where(is_mixed, MIXED, table["variants"])
    columns = format_1_users(spec, table["keys"], variants, times, table["totals"])
    (users := Table.like(columns)).append(columns)
    contents, released = ledger.contents(), Ledger(spec)
    arrivals = {name: room.rows for name, room in contents.rooms.items()}
    released.load(ledger.tally, {"users": users}, arrivals, contents.notes)
    return released


@pytest.mark.parametrize("seed", range(24))
def test_a_recount_equals_the_earlier_reading_before_t_and_the_new_one_after(seed):
    generator = random.Random(seed)
    features = some_features(generator)
    events, before = random_events(generator, features), {}
    edit = generator.choice(["end", "ignore", "add", "where", "cap", "first"])
    after = {"end": {"end": 25}, "ignore": {"ignore": ["3"]}, "cap": {"cap": 5}}.get(edit, {})
    before, after = {"add": ({"variants": "AC"}, {}), "first": ({}, {"mixed_users": "first"})}.get(
        edit, ({}, after)
    )
    was, spec = definition(features, **before), definition(features, **after)

    def reads(event):
        return edit != "where" or event.hour < T or event.os != 1

    (earlier := fed(was, read_by(was, events)))._clock.advance(START + 30 * HOUR)
    ledger = recounted(earlier, spec, events, generator, reads)
    assert all(own.sums.any() for own in ledger.tally.closed.values())
    stood = [event for event in read_by(was, events) if event.hour < T]
    expected = read_by(spec, stood + [e for e in events if e.hour >= T and reads(e)])
    counts, tally = assert_counts(ledger, expected), ledger.tally
    assert_values_are_counted(ledger, counts)
    if edit != "ignore":
        assert (tally.events, tally.duplicates) == (counts["events"], counts["duplicates"])
        assert tally.attribution == Attribution(waiting=counts["unclaimed"])


@pytest.mark.parametrize("seed", range(14))
def test_no_event_that_left_the_log_is_lost_even_if_its_time_is_after_t(seed):
    generator = random.Random(seed)
    features = [feature for feature in some_features(generator) if feature != "ids"]
    spec, events = definition(features), random_events(generator, features)
    in_log = [event for event in events if generator.random() < 0.7]
    ledger = recounted(fed(spec, events), spec, in_log, generator)
    counts = assert_counts(ledger, events)
    assert counts["events"] == ledger.tally.events
    assert_values_are_counted(ledger, counts)


@pytest.mark.parametrize("seed", range(8))
def test_with_no_replay_a_ledger_goes_on_as_if_unbroken(seed):
    generator = random.Random(seed)
    features = some_features(generator)
    was, spec = definition(features), definition(features, cap=5, variants="0ABC")
    events = random_events(generator, features)
    generator.shuffle(events)
    earlier = fed(was, events[:150])
    ledger = Changelog().restarted(Ledger.inherit(earlier, spec, recount_from=None, parts=1))
    ledger.add(as_rows(spec, events[150:]), NOW)
    counts = assert_counts(ledger, events)
    assert ledger.tally.attribution == Attribution(waiting=counts["unclaimed"])
    assert ledger.tally.duplicates == counts["duplicates"]
    assert_counts(earlier, events[:150])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("earlier_ramp", [None, 11, 20, "format 2"])
def test_a_ramp_that_is_still_in_the_log_can_be_declared_or_moved(seed, earlier_ramp):
    generator = random.Random(seed)
    features = [*(f for f in some_features(generator) if f not in ("first", "ids")), "phases"]
    was = spec = definition(features)
    if earlier_ramp == "format 2":
        was = replace(spec, has_format_2_rules=True)
    else:
        ramp = earlier_ramp and {"from": moment(earlier_ramp), "variants": spec.settings.variants}
        was = definition(features, phases=[ramp] if ramp else [])
    events = random_events(generator, features, 600)
    ledger = recounted(fed(was, events), spec, events, generator, since=10)
    assert assert_counts(ledger, events)["moved"]


def test_a_ramp_that_has_left_the_log_cuts_every_arm_where_the_recount_begins():
    was, spec = definition(variants="AB"), definition(["phases"], variants="AB")
    stays = [Event(1, "A", 1, y=1), Event(2, "B", 1, y=2), Event(2, "B", 13, y=4)]
    moved_unseen = [Event(3, "A", 1, y=8), Event(3, "B", 13)]
    later = [Event(1, "B", 20, y=16), Event(2, "B", 20, y=32), Event(3, "B", 20)]
    tally = recounted(fed(was, stays + moved_unseen + later), spec, later).tally
    assert (tally.moved_users.sum(), tally.mixed_users) == (1, 1)
    assert tally.until_phase_end.sums[0, :, spec.columns["y"], 0].tolist() == [1, 6]


@pytest.mark.parametrize("seed", range(4))
def test_late_totals_follow_a_recount_and_a_restore(seed):
    generator = random.Random(seed)
    features = [f for f in some_features(generator) if f != "windows"]
    events = [
        e._replace(hour=e.hour * 4 if e.hour > 0 else e.hour)
        for e in random_events(generator, features)
    ]
    was, spec = definition(features), definition(features, end=130, ignore=["3"])
    ledger = recounted(fed(was, events), spec, events, generator, in_order=True)
    expected = fed(spec, read_by(spec, events)).tally
    assert expected.late_moments[..., 1, 1].any()
    np.testing.assert_array_equal(ledger.tally.late_moments, expected.late_moments)
    if spec.keeps_moved_users:
        assert not ledger.tally.until_phase_end.late_moments[..., 1, :].any()


def test_closed_windows_are_worked_out_for_state_that_was_stored_without_them():
    spec, changelog = definition(features := ["windows", "breakdowns"]), Changelog()
    (ledger := fed(spec, events := random_events(random.Random(0), features))).advance(SINCE)
    restored = changelog.restarted(ledger, without="closed/")
    assert restored.has_unstored
    assert restored.tally.closed[9 * HOUR].sums.any()
    assert_counts(restored, events)


def test_a_removed_variant_takes_its_users_and_unmixes_those_who_met_it_after_t():
    was, spec = definition(), definition(variants="AB")
    stays = [Event(1, "A", 1, y=1), Event(2, "B", 20, y=2), Event(3, "A", 21, y=4)]
    goes = [Event(1, "C", 20, y=8), Event(2, "C", 1, y=16), Event(4, "C", 2, y=32)]
    assert_counts(recounted(fed(was, stays + goes), spec, stays + goes), stays)


def test_an_ignored_user_s_past_goes_however_the_config_spells_a_lower_cased_id():
    was, spec = definition(lower=True), definition(lower=True, ignore=["RoBot"])
    human, robot = Event("human", "A", 1, y=1), Event("robot", "A", 2, y=1e18)
    assert_counts(recounted(fed(was, [human, robot]), spec, []), [human])


def test_a_ramp_from_zero_that_is_declared_late_lets_earlier_users_join_anew():
    ramp = [{"from": moment(T + 1), "variants": {"A": 1, "B": 1}}]
    was, spec = definition(variants="AB"), definition(variants="AB", phases=ramp)
    settings = spec.settings.model_copy(update={"variants": {"A": 1, "B": 0}})
    spec = replace(spec, settings=settings)
    before, after = Event(1, "A", 1, y=1), Event(1, "B", 20, y=2)
    ledger = recounted(fed(was, [before, after]), spec, [after])
    assert (ledger.tally.mixed_users, ledger.tally.sums[1, 1, :, 0].tolist()) == (0, [0, 2, 1])


def test_an_outcome_that_had_expired_is_not_taken_out():
    was, spec = definition(["exposure"]), definition(["exposure"], end=18)
    outcome, exposure = Event(1, None, 20, 1, 1), Event(1, "A", 1)
    earlier = fed(was, [outcome])
    earlier.advance(START + 30 * HOUR)
    earlier.add(as_rows(was, [exposure]), NOW)
    assert_counts(recounted(earlier, spec, [outcome]), [exposure])
    assert_counts(recounted(earlier, was, [outcome]), [exposure, outcome])


def test_outcomes_that_expired_are_not_counted_as_expired_twice():
    spec, events = definition(["exposure"]), [Event(1, None, hour) for hour in range(30)]
    (earlier := fed(spec, events)).advance(START + 26 * HOUR)
    (ledger := recounted(earlier, spec, events)).advance(START + 26 * HOUR)
    assert ledger.tally.attribution == earlier.tally.attribution == Attribution(5, 25)


def test_a_late_metric_keeps_the_earlier_exposures_and_counts_from_t():
    features = ["exposure", "windows", "phases", "first"]
    spec, events = definition(features), random_events(random.Random(0), features)
    earlier = fed(spec, events)
    ledger = Ledger.inherit(earlier, spec, recount_from=SINCE, keep_totals=False, parts=1)
    ledger, later = Changelog().restarted(ledger), [event for event in events if event.hour >= T]
    ledger.add(as_rows(spec, later), NOW)
    exposures = [event._replace(x=0, y=0) for event in events if event.hour < T and event.variant]
    assert_counts(ledger, exposures + later)


@pytest.mark.parametrize("seed", range(3))
def test_released_rows_with_an_exposure_recount_exactly_unless_mixed_since(seed):
    was, spec = definition(["exposure"]), definition(["exposure"], end=25)
    events = random_events(random.Random(seed), ["exposure"], users=80)
    old = {event.user for event in events if event.variant and event.hour < T}
    usual = [e for e in events if e.user not in old or e.variant in (None, "ABC"[e.user % 3])]
    assert_counts(recounted(as_released(fed(was, usual)), spec, usual), read_by(spec, usual))


def test_released_rows_with_no_time_stand_as_users_from_before_t():
    was, spec = definition(), definition(end=25)
    kept = [Event(1, "A", 1, y=1), Event(1, "A", 20, y=2), Event(2, "A", 1), Event(2, "B", 2)]
    cut = [Event(1, "A", 30, y=4), Event(3, "B", 30, y=8)]
    earlier = as_released(fed(was, kept + cut))
    earlier.add(as_rows(was, newer := [Event(1, "B", 31, y=16), Event(4, "B", 31, y=32)]), NOW)
    assert_counts(recounted(earlier, spec, kept + cut + newer), [*kept, Event(3, "B", 0)])


def test_a_late_metric_takes_back_the_exposure_that_made_an_earlier_user_mixed():
    spec = definition(["exposure"])
    stray = Event(1, "B", 20, os=1)
    exposures = [Event(1, "A", 1), Event(2, "A", 1), Event(2, "B", 2)]
    later = [stray, Event(1, "A", 21), Event(1, None, 22, y=4), Event(2, "A", 23, y=8)]
    ledger = Ledger.inherit(
        fed(spec, exposures + later), spec, recount_from=SINCE, keep_totals=False, parts=1
    )
    ledger = Changelog().restarted(ledger)
    ledger.add(as_rows(spec, later), NOW)
    assert_counts(ledger, exposures + later)
    ledger = recounted(ledger, spec, later, reads=lambda event: event != stray)
    assert_counts(ledger, exposures + later[1:])
