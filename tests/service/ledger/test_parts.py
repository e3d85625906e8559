"""A ledger's way through records and the changelog, with lists standing in for the topics."""

import random
from types import SimpleNamespace

import numpy as np
import pytest

from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.events.rows import NO_VARIANT, no_rows_of
from monitor.kafka.cluster import Source
from monitor.service.ledger.engine import Feed
from monitor.service.ledger.part import Part
from monitor.service.reading.pending import PartitionRows
from monitor.state.changelog import restore
from monitor.state.encoding import UnreadableError
from monitor.state.position import ORDINAL_BITS, Checkpoint, Progress
from monitor.state.repartition import PAYLOAD_BYTES, Span, decode_record, encode_records
from monitor.state.snapshot import StateKey, decode_snapshot, encode_snapshot
from tests.support.traffic import assert_same_tally, experiment, service_config

SOURCE = Source("t", "id", 0)
SETTINGS = experiment(per_user=True, exposure="exposure", replicates=4, lateness_seconds=0.01)
DEFINITION = define(parse_config(service_config({"topics": ["t"]}, e=SETTINGS)), "e")
KEY = StateKey("e", "edition", Source("@ledger", "-", 0))


def make_rows(start, count, users, events_per_record=1):
    generator, index = np.random.default_rng(start), np.arange(start, start + count)
    who = generator.integers(0, users, count)
    variants = np.where(generator.random(count) < 0.5, NO_VARIANT, who % 2)
    values = generator.integers(0, 3, (count, 3)).astype(float)
    return PartitionRows(index // events_per_record, who.astype(np.uint64), variants, index, values)


def new_part():
    return Part(KEY, Ledger(DEFINITION), Checkpoint(0, "id", 0))


def feed_from(offset, *, opens):
    return Feed(SOURCE, Progress(0, offset), [], no_rows_of(DEFINITION), opens=opens)


def records(feed, rows):
    feed.take([rows], int(rows.offsets[-1]) + 1)
    return [value for value, _ in encode_records(b"k", [feed.release(feed.held.size)])]


def deliver(part, values, sources=(SOURCE,)):
    for value in values:
        for span, rows in decode_record(b"k", value):
            part.receive(span, rows)
    part.count(sources)


class Changelog:
    def __init__(self):
        self.records, self.live = [], set()

    def checkpoint(self, part):
        """Returns the bytes written."""
        entry = part.entry()
        snapshot = part.snapshot(entry.sweep_at(len(self.records)))
        self.records += entry.chunks
        self.live = (self.live | dict(entry.chunks).keys()) - set(entry.dead)
        self.snapshot = decode_snapshot(KEY, encode_snapshot(KEY, snapshot), DEFINITION)
        part.mark_stored(snapshot.checkpoint)
        return sum(len(value) for _, value in entry.chunks)

    def to_read(self):
        return self.records[self.snapshot.checkpoint.sweep.previous.offset :]

    def restored(self):
        ledger = Ledger(DEFINITION)
        kept = (
            SimpleNamespace(key=lambda key=key: key, value=lambda value=value: value)
            for key, value in self.to_read()
            if key in self.live
        )
        restore(ledger, KEY, self.snapshot, kept)
        return Part(KEY, ledger, self.snapshot.checkpoint)


def test_repeats_count_once_and_nothing_counts_past_a_gap():
    rows = make_rows(0, 60_000, users=50, events_per_record=15_000)
    sent, part = records(feed_from(0, opens=True), rows), new_part()
    assert max(map(len, sent)) < PAYLOAD_BYTES + 1000
    deliver(part, [sent[0], sent[0], *sent[2:]])
    assert 0 < part.ledger.tally.events < 15_000  # it ends inside the first input record

    deliver(part, records(feed_from(0, opens=False), rows) + sent)
    assert part.ledger.tally.events == 60_000


def test_the_spans_of_many_partitions_keep_to_the_promised_size():
    rows, opening = make_rows(0, 20, users=50), Progress(2**40, 2**40)
    sources = [Source("t" * 249, "0" * 32, partition) for partition in range(2000)]
    loads = [(Span(source, 0, 20, opening, 0, -1, False), rows) for source in sources]
    values = [value for value, _ in encode_records(b"k", loads)]
    assert max(map(len, values)) <= 256 << 10
    assert [span.source for value in values for span, _ in decode_record(b"k", value)] == sources


def test_a_part_restored_at_any_checkpoint_carries_on_the_same():
    generator, feed = random.Random(0), feed_from(0, opens=True)
    steady, restarting, changelog, start = new_part(), new_part(), Changelog(), 0
    for _ in range(150):
        count = generator.choice([1, 30, 800])
        sent = records(feed, make_rows(start, count, users=5000))
        start += count
        deliver(steady, sent)
        deliver(restarting, sent)
        changelog.checkpoint(restarting)
        if generator.random() < 0.3:
            restarting = changelog.restored()
    assert_same_tally(restarting.ledger.tally, steady.ledger.tally, DEFINITION)
    assert restarting.ledger.tally.attribution == steady.ledger.tally.attribution
    assert steady.ledger.tally.attribution.expired > 0

    changelog.live.remove(changelog.to_read()[1][0])
    with pytest.raises(UnreadableError, match="lacks chunk"):
        changelog.restored()


def test_a_checkpoint_costs_what_changed_and_a_restore_costs_the_table():
    part, feed, changelog = new_part(), feed_from(0, opens=True), Changelog()
    deliver(part, records(feed, make_rows(0, 400_000, users=30_000)))
    table_bytes = changelog.checkpoint(part)
    for start in range(400_000, 700_000, 1000):
        deliver(part, records(feed, make_rows(start, 1000, users=30_000)))
        assert changelog.checkpoint(part) < table_bytes / 10
        assert sum(len(value) for _, value in changelog.to_read()) < 4.2 * table_bytes
    assert sum(len(value) for _, value in changelog.records) > 15 * table_bytes
    assert changelog.live == dict(changelog.to_read()).keys()
    assert changelog.checkpoint(part) == 0


def test_a_partition_that_filled_since_it_was_idle_holds_back_expiry():
    part, quiet = new_part(), Source("exposures", "id", 0)
    sources, nothing = [SOURCE, quiet], make_rows(0, 0, users=1)
    part.receive(Span(quiet, 0, 0, Progress(0, 0), 0, watermark=-1, is_idle=True), nothing)
    outcomes = make_rows(0, 50_000, users=100)._replace(variants=np.full(50_000, NO_VARIANT))
    deliver(part, records(feed_from(0, opens=True), outcomes), sources)

    part.advance_past_idle(sources, {SOURCE: 50_000, quiet: 7})
    assert part.ledger.tally.attribution.expired == 0
    # Its seven records were not for this experiment, and by now it has more of those.
    part.receive(Span(quiet, 0, 7 << ORDINAL_BITS, None, 0, watermark=-1, is_idle=True), nothing)
    part.advance_past_idle(sources, {SOURCE: 50_000, quiet: 9})
    assert (
        part.ledger.tally.attribution.expired == 49_995 - 10_000
    )  # the watermark, less the lateness
