"""When a partition must be opened again because of its leader, with stand-ins for Kafka."""

from types import SimpleNamespace

import pytest
from confluent_kafka import Message

from monitor.config import define, parse_config
from monitor.config.identity import own_config
from monitor.counting.sums import empty_tally
from monitor.editions.isolation import Isolation
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.service.reading import resuming
from monitor.service.reading.inputs import Inputs, Lane, ReadPosition
from monitor.service.sketches import Sketches
from monitor.service.sums import SumsEngine
from monitor.state.catalog import Catalog
from monitor.state.plan import Edition, LiveEdition
from monitor.state.position import Progress
from monitor.state.snapshot import Snapshot
from tests.support.traffic import service_config

SOURCE = Source("t", "id", 0)
CONFIG = parse_config(service_config({"topics": ["t"]}))
DEFINITION = define(CONFIG, "ranker")
LIVE = LiveEdition(Edition("ranker", "e", own_config(DEFINITION), DEFINITION.metrics), DEFINITION)


def inputs_that_fetch(offset, epoch):
    record = Message("t", 0, offset, value=b"{}", leader_epoch=epoch)
    consumer = SimpleNamespace(
        consume=lambda *_: [record],
        incremental_assign=lambda _: None,
        incremental_unassign=lambda _: None,
    )
    outcomes = SimpleNamespace(add=lambda *_, **__: None)
    inputs = Inputs(SimpleNamespace(reader=lambda **_: consumer), outcomes, 1, Isolation())
    inputs.configure(CONFIG, [LIVE])
    return inputs


def fails_when_opened(inputs, seen):
    inputs.close(SOURCE)
    inputs.assign(SOURCE, {LIVE.id: ReadPosition(5000, 0)}, OffsetAndEpoch(*seen))
    return inputs.read(0) == {SOURCE}


@pytest.mark.parametrize("end", [5000, 10_000], ids=["at the end", "behind"])
def test_a_record_from_a_later_leader_has_the_partition_opened_again(end):
    inputs = inputs_that_fetch(5000, epoch=4)
    assert not fails_when_opened(inputs, (end, 4))
    assert fails_when_opened(inputs, (end, 3))
    assert not fails_when_opened(inputs, (7000, 4))
    assert inputs.lanes[0].cursors[SOURCE].seen_so_far == (5001, 4)


def test_a_deposed_leaders_answer_neither_hides_a_cut_nor_stops_the_reading(monkeypatch):
    inputs, stale = inputs_that_fetch(5000, epoch=4), OffsetAndEpoch(5000, 0)
    assert fails_when_opened(inputs, stale)

    cluster = SimpleNamespace(
        first_offsets=lambda _: {SOURCE: 0}, ends_and_epochs=lambda _: {SOURCE: stale}
    )
    monkeypatch.setattr(resuming, "find_cuts", lambda _, asked: dict.fromkeys(asked, 4200))
    topics = SimpleNamespace(by_name={}, kafka=CONFIG.kafka)
    extents = resuming.LogExtents(None, cluster, topics, [SOURCE])
    progress = Progress(0, 5000, seen=stale)
    extents.look_for_cuts([(SOURCE, progress)], inputs.later_epochs)
    assert extents.resumed("ranker", SOURCE, [progress]).next_offset == 4200
    assert not fails_when_opened(inputs, extents.seen(SOURCE))
    assert inputs.lanes[0].cursors[SOURCE].seen_so_far == (5001, 4)


@pytest.mark.parametrize(("epoch", "misplaced"), [(0, {SOURCE}), (1, set())])
def test_a_late_snapshot_from_under_another_leader_is_checked_first(epoch, misplaced):
    def store(offset, epoch):
        progress = Progress(0, offset, seen=OffsetAndEpoch(offset, epoch))
        catalog.keep(LIVE.edition.key(SOURCE), Snapshot(empty_tally(DEFINITION), progress))

    catalog, lane = Catalog(), Lane(None)
    sums = SumsEngine(
        own := SimpleNamespace(catalog=catalog), Isolation(), {}, Sketches(own, "own")
    )
    sums.assign([LIVE], None)
    store(600, 0)
    sums.open(SimpleNamespace(sources=[SOURCE], resumed=lambda _, __, parts: parts[0]))
    lane.aim(SOURCE, {LIVE.id: 600}, OffsetAndEpoch(800, 1))
    assert list(sums.settle([lane])) == [set()]
    store(1000, epoch)
    assert list(sums.settle([lane])) == [misplaced]
