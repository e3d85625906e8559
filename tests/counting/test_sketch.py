"""The sketch of users: its counts, its stored form, and the sample-ratio test on it."""

from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import Struct

from benchmarks.statistics_sample_ratio import (
    MISMATCHES,
    TRUE_SPLITS,
    first_alarms,
    sketched_false_alarms,
)
from monitor.analysis import report_experiment
from monitor.analysis.offline import OfflineRun
from monitor.config.identity import own_config
from monitor.counting.sketch import RecentCounts, UserSketch
from monitor.counting.sums import seeded
from monitor.kafka.cluster import Source
from monitor.service.sketches import Sketches
from monitor.state.catalog import Catalog
from monitor.state.encoding import UnreadableError, pack
from monitor.state.plan import Edition, LiveEdition
from monitor.state.position import Progress
from monitor.state.sketch import SLOTS, decode_piece, encode_piece, sketch_key
from monitor.state.snapshot import Subtotal
from monitor.state.topic import StateRecord
from monitor.stats.user_sketch import REGISTERS, add_users, count_variance, distinct_count
from tests.stats.runs import config_with
from tests.support.tallies import definition_with, phase, rows_of, tally_of, visitors

SOURCE = Source("events", "id", 0)


@pytest.mark.parametrize("users", [1, 3000, 100_000])
def test_counts_are_unbiased_with_the_stated_error(users):
    random, errors = np.random.default_rng(0), []
    for _ in range(100):
        registers = np.zeros((1, REGISTERS), np.uint8)
        seeds = random.integers(2**64, size=users, dtype=np.uint64)
        add_users(registers, seeds, np.zeros(users, np.int64))
        assert not len(add_users(registers, seeds[:1000], np.zeros(min(users, 1000), np.int64)))
        count = distinct_count(np.bincount(registers[0]))
        errors.append((count - users) / np.sqrt(count_variance(users)))
    assert abs(np.mean(errors)) < 0.35
    assert users == 1 or 0.75 < np.std(errors) < 1.25


def test_49_to_51_is_found_by_150_000_users():
    firsts = first_alarms(MISMATCHES["49/51"], range(30_000, 150_001, 30_000), 100, seed=0)
    assert np.isfinite(firsts.sketch).mean() >= 0.8 > 0.05 > np.isfinite(firsts.sample).mean()


@pytest.mark.parametrize("name", TRUE_SPLITS)
def test_a_wrong_sketch_and_mixed_users_give_no_false_alarm(name):
    firsts = first_alarms(TRUE_SPLITS[name], [10_000, 100_000, 600_000], 4, seed=0)
    assert np.isinf(firsts.sketch).all()


def test_a_sound_sketch_seldom_alarms_up_to_50_million_users():
    assert sketched_false_alarms(0.1, 50_000_000, 20, 1000, seed=0) <= 0.002


def test_a_mismatch_shows_the_sketch_s_users_in_its_phase_and_moves_no_value():
    variants = {"A": 1, "B": 1, "C": 1}
    run = OfflineRun(config_with(["sum"], variants, phases=[phase(4, A=1, B=1)]))
    run.add_rows(
        "test",
        rows_of(n := np.arange(30_000), n % 3, 1, n % 7)._replace(values=np.ones((len(n), 1))),
    )
    n = np.arange(60_000)
    run.add_rows("test", rows_of(10**6 + n, n % 100 < 52, 5, 1)._replace(values=n[:, None] % 7.0))
    report, plain = (
        run.report().experiment("test"),
        report_experiment(run.definitions["test"], run.tally("test")),
    )
    assert [each.sample_ratio_mismatch for each in report.phases] == [False, True]
    assert report.phases[1].users == pytest.approx({"A": 28_800, "B": 31_200, "C": 0}, rel=0.01)
    assert (report.phases[0].users, report.metric_values) == (
        plain.phases[0].users,
        plain.metric_values,
    )


def test_recent_counts_lag_by_at_most_a_twentieth_of_the_users():
    run, lags = OfflineRun(config_with()), []
    recent = RecentCounts(run.sketches["test"], since=0)
    for turn, users in enumerate([10_000] + [100] * 20):
        run.add_rows("test", visitors(turn * 10**6, (0, 1), (users, 1), (users, 1)))
        sample = run.tally("test").samples[""]
        counts = (each.checked(0, sample).users.sum() for each in (recent, recent.sketch))
        lags.append(1 - next(counts) / next(counts))
    assert 0.02 < max(lags) < 0.06
    assert recent.has_reused


class Topic:
    """Stands in for the store, and keeps only each key's last record, as compaction does."""

    def __init__(self):
        self.catalog, self.records, self.sizes, self.is_up = Catalog(), {}, [], True

    def put(self, key, encode, on_done=lambda _: None):
        if self.is_up:
            self.records[key] = value = encode()
            self.sizes.append(len(value or b""))
            self.catalog.read(record_of(key, value))
        on_done(self.is_up)

    def delete(self, keys):
        for key in keys:
            self.put(key, lambda: None)

    def restored(self, live):
        catalog = Catalog()
        for key, value in self.records.items():
            catalog.read(record_of(key, value))
        return catalog.sketch(live.edition)


def record_of(key, value):
    return StateRecord(SimpleNamespace(key=key.encode), key, value)


def live_of(definition, name="first", **more):
    return LiveEdition(
        Edition("test", name, own_config(definition), definition.metrics, **more), definition
    )


def counting(topic, live, replica="one"):
    sketches = Sketches(topic, replica)
    sketches.assign([live])
    return sketches


def assert_holds(sketch, definition, *batches):
    expected = UserSketch(definition)
    for rows in batches:
        expected.add(seeded(rows, definition.salt))
    assert sketch.phases.keys() == expected.phases.keys()
    assert all(np.array_equal(own, expected.phases[at]) for at, own in sketch.phases.items())


def test_the_compacted_topic_holds_all_in_few_bytes_through_failed_writes_and_new_replicas():
    topic, live, batches = Topic(), live_of(definition := definition_with()), []
    for turn in range(60):
        if turn % 25 == 0:
            sketches = counting(topic, live, f"replica{turn}")
        size = 100_000 if turn == 1 else 200
        batches.append(visitors(turn * 10**6, (0, 1), (size, 1), (size, 1)))
        sketches.add(live, seeded(batches[-1], definition.salt))
        topic.is_up = turn != 12
        sketches.queue(live)
        if turn in (0, 7, 8, 9, 13, 25, 59):
            assert_holds(topic.restored(live), definition, *batches)
    written = len(topic.sizes)
    sketches.add(live, seeded(batches[0], definition.salt))
    sketches.queue(live)
    assert len(topic.sizes) == written
    assert sum(map(bool, topic.records.values())) == SLOTS
    assert topic.sizes[0] < 1500 < max(topic.sizes) < 90_000
    assert np.median(topic.sizes) < 1000


def completed(earlier, later, old, reread, counted):
    """The sketch of an edition whose origin saw `old`, whose own sums are of `counted`."""
    topic, origin = Topic(), live_of(earlier)
    counting(topic, origin).add(origin, seeded(old, earlier.salt))
    sketches = counting(topic, live := live_of(later, "second", origin=origin.edition))
    sketches.add(live, seeded(reread, later.salt))
    tally = tally_of(later, counted)
    sketches.complete(live, Subtotal(tally, {SOURCE: Progress(0, 5, recount=(0, 9))}), [SOURCE])
    assert_holds(topic.catalog.sketch(live.edition), later, reread)
    sketches.complete(live, Subtotal(tally, {SOURCE: Progress(0, 9)}), [SOURCE])
    sketches.queue(live)
    return topic.restored(live)


def test_an_edit_inherits_the_sketch_unless_that_has_users_who_were_moved_or_taken_back():
    plain, rows = definition_with(), visitors(0, (0, 10), (15_000, 1), (15_000, 1))
    late = rows.take(rows.times > np.quantile(rows.times, 0.7))
    # A variant is added, and takes the first place on the axis.
    wider, shifted = (
        definition_with(variants={"0": 1, "A": 1, "B": 1}),
        rows._replace(variants=rows.variants + 1),
    )
    reread = late._replace(variants=late.variants + 1)
    assert_holds(completed(plain, wider, rows, reread, shifted), wider, shifted)
    # A phase is declared late, and the log holds all.
    ramp = definition_with(phases=[phase(4, A=1, B=1)])
    assert_holds(completed(plain, ramp, rows, rows, rows), ramp, rows)
    # A filter leaves so few users that the sample names them all.
    few = rows.take(rows.users % 10 == 0)
    assert_holds(completed(plain, plain, rows, late.take(late.users % 10 == 0), few), plain, few)


@pytest.mark.parametrize(
    "arrays",
    [
        {},
        {"deflated": np.ones(9, np.uint8)},
        {"steps": np.array([1, 0]), "ranks": np.ones(2, np.uint8)},
        {"steps": np.array([2 * REGISTERS + 1]), "ranks": np.ones(1, np.uint8)},
        {"steps": np.array([1]), "ranks": np.ones(2, np.uint8)},
        {"steps": np.array([1]), "ranks": np.array([200], np.uint8)},
    ],
)
def test_a_record_that_does_not_fit_is_passed_over(arrays):
    topic, live = Topic(), live_of(definition := definition_with())
    key, registers = sketch_key(live.edition, "one", 0, 0), np.ones((2, REGISTERS), np.uint8)
    with pytest.raises(UnreadableError):
        decode_piece(key, value := pack(key.encode(), Struct(), arrays), definition)
    topic.put(key, lambda: value)
    topic.put(
        other := sketch_key(live.edition, "two", 0, 0), lambda: encode_piece(other, registers)
    )
    assert np.array_equal(topic.restored(live).phases[0], registers)
    assert not topic.catalog.unreadable
