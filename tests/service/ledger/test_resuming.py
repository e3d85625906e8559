"""Where a ledger's partitions resume when its parts disagree, with a stand-in for the cluster."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from monitor.config import define, parse_config
from monitor.config.identity import own_config
from monitor.counting.ledger import Ledger
from monitor.events.rows import NO_VARIANT, no_rows_of
from monitor.kafka.cluster import OffsetAndEpoch, Topic
from monitor.service.ledger.engine import Feed, _new_feed
from monitor.service.ledger.part import Part
from monitor.service.reading import resuming
from monitor.service.reading.pending import PartitionRows
from monitor.service.reading.resuming import LogExtents
from monitor.state.catalog import Catalog
from monitor.state.plan import Edition, LiveEdition
from monitor.state.position import Checkpoint, InputState, Progress, inputs_by_source
from tests.support.traffic import experiment, service_config

TOPIC = Topic("t", "id", 1)
(SOURCE,) = TOPIC.sources
CONFIG = parse_config(
    service_config(
        {"topics": ["t"], "ledger_partitions": 2}, e=experiment(per_user=True, exposure="seen")
    )
)
DEFINITION = define(CONFIG, "e")
EDITION = Edition("e", "edition", own_config(DEFINITION), DEFINITION.metrics)
TOPICS = SimpleNamespace(by_name={"t": TOPIC}, kafka=CONFIG.kafka)
DAY = 86_400 * 10**6


def outcomes(start, end, times=None):
    offsets, count = np.arange(start, end), end - start
    times = offsets if times is None else np.array(times)
    variants, values = np.full(count, NO_VARIANT), np.ones((count, 3))
    return PartitionRows(offsets, offsets.astype(np.uint64), variants, times, values)


def replay(inputs, end, cut=None):
    """Parts with these inputs, after a new owner has sent them the log up to `end`."""
    stored = [Checkpoint(1, "r", 0, (state,) if state else ()) for state in inputs]
    cluster = SimpleNamespace(
        first_offsets=lambda _: {SOURCE: 0},
        ends_and_epochs=lambda _: {SOURCE: OffsetAndEpoch(end, 1)},
    )
    extents = LogExtents(None, cluster, TOPICS, [SOURCE])
    with patch.object(resuming, "find_cuts", lambda _, asked: dict.fromkeys(asked, cut)):
        extents.look_for_cuts([(SOURCE, state.progress) for state in inputs if state], {})
    feed = _new_feed(
        Catalog(), LiveEdition(EDITION, DEFINITION), SOURCE, inputs_by_source(stored), extents
    )
    feed.take([outcomes(0, end)], end)
    load, parts = feed.release(feed.held.size), []
    for key, own in zip(EDITION.parts, stored, strict=True):
        parts.append(Part(key, Ledger(DEFINITION), own))
        parts[-1].receive(*load)
        parts[-1].count([SOURCE])
    return parts


def counted_and_missed(parts):
    snapshots = [part.snapshot(part.stored.sweep) for part in parts]
    return [(s.tally.events, s.checkpoint.inputs[0].progress.missed) for s in snapshots]


def test_a_part_that_never_stored_a_rewind_takes_it_from_the_one_that_did():
    knows = Progress(0, 950, missed=100, rewinds=1, rewound_to=900)
    parts = replay([InputState(SOURCE, knows), InputState(SOURCE, Progress(0, 1000))], end=2000)
    assert counted_and_missed(parts) == [(1050, 100), (1100, 100)]


def test_a_cut_that_the_leader_tells_of_counts_although_the_log_has_regrown():
    inputs = [InputState(SOURCE, Progress(0, at, seen=OffsetAndEpoch(at, 0))) for at in (1000, 800)]
    assert counted_and_missed(replay(inputs, 2000, cut=900)) == [(1100, 100), (1200, 0)]


def test_a_part_that_starts_late_does_not_inherit_the_others_clock():
    ahead = InputState(SOURCE, Progress(0, 50, rewinds=1, rewound_to=20), watermark=9 * DAY)
    old, new = replay([ahead, None], end=60)
    assert (old.ledger.tally.events, new.ledger.tally.attribution.waiting) == (10, 60)


def test_one_wrong_time_on_a_slow_partition_does_not_move_its_clock():
    feed = Feed(SOURCE, Progress(0, 0), [], no_rows_of(DEFINITION), opens=True)
    for offset, time in enumerate([DAY] * 10 + [9 * DAY] + [DAY] * 3):
        feed.take([outcomes(offset, offset + 1, [time])], offset + 1)
        feed.release(1)
    assert feed.watermark == DAY


@pytest.mark.parametrize(("last", "reached"), [(9 * DAY, 9 * DAY), (90 * DAY, DAY)])
def test_an_idle_partition_has_reached_its_last_row_unless_that_is_far_from_the_rest(last, reached):
    feed = Feed(SOURCE, Progress(0, 0), [], no_rows_of(DEFINITION), opens=True)
    feed.take([outcomes(0, 10, [DAY] * 9 + [last])], 10)
    feed.release(10)
    feed.note_caught_up(idle_seconds=0)
    assert (feed.is_idle, feed.watermark) == (True, reached)


def test_rows_ahead_of_slower_partitions_wait_and_a_record_that_has_begun_goes_whole():
    feed = Feed(SOURCE, Progress(0, 0), [], no_rows_of(DEFINITION), opens=True)
    rows = outcomes(0, 9, [DAY] * 9)._replace(places=np.arange(9) // 3, variants=np.zeros(9, int))
    feed.take([rows], 3)
    assert feed.sendable(0, budget=4) == 9
    assert feed.sendable(0, budget=4, every_row=True) == 6
