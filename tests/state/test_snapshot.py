"""The stored format: round trips, released fixtures, and damage."""

import base64
import json
import random
import struct
from pathlib import Path

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest

from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.counting.sums.samples import EVERYONE
from monitor.kafka.cluster import Source
from monitor.state import format_1
from monitor.state.changelog import restore
from monitor.state.encoding import NewerFormatError, StateKey, UnreadableError, decode_key
from monitor.state.position import Progress
from monitor.state.snapshot import (
    Snapshot,
    decode_header,
    decode_snapshot,
    encode_snapshot,
)
from tests.support.traffic import (
    assert_same_tally,
    events,
    experiment,
    fold_offline,
    service_config,
)

FORMAT_1 = json.loads((Path(__file__).parent / "fixtures" / "format-1.json").read_text())


class StoredRecord:
    def __init__(self, record):
        self.key = record["key"].encode
        self.value = lambda: base64.b64decode(record["value"])


def snapshots_in(fixture):
    return [StoredRecord(record) for record in fixture["state"]]


@pytest.mark.parametrize("record", snapshots_in(FORMAT_1), ids=["plain", "ledger"])
def test_format_1_opens_whole_and_matches_a_fold_of_its_events(record):
    key = decode_key(record.key())
    expected = fold_offline(FORMAT_1["config"], FORMAT_1["events"])
    definition = expected.definitions[key.experiment]
    released = (
        format_1.fingerprint(definition, "fixture-events"),
        format_1.ledger_fingerprint(definition),
    )
    assert key.edition == released[definition.settings.per_user]

    snapshot = decode_snapshot(key, record.value(), definition)
    assert_same_tally(snapshot.tally, expected.tally(key.experiment), definition)
    assert snapshot.tally.attribution == expected.tally(key.experiment).attribution
    if definition.settings.per_user:
        ledger = Ledger(definition)
        restore(ledger, key, snapshot, map(StoredRecord, FORMAT_1["changelog"]))
        assert ledger.table.size == 20
        assert snapshot.checkpoint.inputs[0].progress.next_offset == len(FORMAT_1["events"])
    else:
        assert snapshot.progress.next_offset == len(FORMAT_1["events"])


def test_a_full_snapshot_round_trips():
    config = service_config({"topics": ["t"]}, **{"a/b": experiment()})
    run = fold_offline(config, events(30_000, experiments=["a/b"], users=20_000))
    key = StateKey("a/b", "edition", Source("t", "f" * 32, 7))
    snapshot = Snapshot(run.tally("a/b"), Progress(5, 2**40, missed=3, truncated=True))
    value = encode_snapshot(key, snapshot)

    read = decode_snapshot(decode_key(key.encode()), value, run.definitions["a/b"])
    assert read.position == snapshot.position
    assert read.tally.samples[EVERYONE].ceiling == snapshot.tally.samples[EVERYONE].ceiling
    assert_same_tally(read.tally, snapshot.tally, run.definitions["a/b"])
    with pytest.raises(UnreadableError, match="checksum"):
        decode_snapshot(key._replace(experiment="other"), value, run.definitions["a/b"])


def mutated(generator, value):
    value, at = bytearray(value), int(len(value) * generator.random() ** 3)
    match generator.randrange(4):
        case 0:
            value[at] ^= 1 << generator.randrange(8)
        case 1:
            del value[at:]
        case 2:
            value[at:at] = generator.randbytes(generator.randrange(1, 9))
        case 3:
            value[at : at + 2] = generator.choice([b"-1", b"99", b"[]", b"\xff\x7f", b"0 "])
    return bytes(value)


@pytest.mark.parametrize("record", snapshots_in(FORMAT_1), ids=["plain", "ledger"])
def test_fuzzed_snapshots_are_refused_and_never_crash_the_reader(record):
    generator, key = random.Random(1), decode_key(record.key())
    definition = define(parse_config(FORMAT_1["config"]), key.experiment)
    opened = 0
    for _ in range(3000):
        if (value := mutated(generator, record.value())) == record.value():
            continue
        with pytest.raises(UnreadableError):
            decode_snapshot(key, value, definition)
        # With a matching checksum, the damage reaches the checks behind it.
        body = value[:-8]
        sealed = body + struct.pack("<Q", xxh3_64_intdigest(body, xxh3_64_intdigest(record.key())))
        try:
            tally = decode_snapshot(key, sealed, definition).tally
        except UnreadableError:
            continue
        assert np.isfinite(tally.sums).all()
        assert tally.sums.shape[-3:] == (2, definition.width, 1 + definition.settings.replicates)
        opened += 1
    assert opened > 100


def test_a_newer_format_is_told_from_corruption():
    record = snapshots_in(FORMAT_1)[0]
    newer = record.value()[:4] + struct.pack("<H", 4) + b"anything at all, in a new layout"
    with pytest.raises(NewerFormatError, match="has format 4"):
        decode_header(decode_key(record.key()), newer)
