"""The fast path against the slow one. `make fuzz` runs the same comparison for longer."""

import json
import logging

import numpy as np
import pytest
from confluent_kafka.schema_registry import Schema
from xxhash import xxh3_64_intdigest

from monitor.config import define_all, parse_config
from monitor.events.extraction import Extractor
from monitor.events.formats import payloads
from monitor.events.formats.messages import MessageDecoder
from monitor.events.formats.native import scanned
from monitor.events.formats.payloads import PayloadDecoder
from monitor.events.values import user_hashes
from tests.events import shapes
from tests.events.formats.fuzzing.__main__ import PARSERS
from tests.events.formats.fuzzing.comparing import Totals, compare
from tests.events.formats.test_avro import HUGE_COUNT, array, record
from tests.events.reading import CONFIG, EVENT, config_with, message, read

pytestmark = pytest.mark.skipif(
    not scanned.HAS_SCANNER, reason="install a C compiler and Python's headers to build it"
)


def decoder_after(records, config=CONFIG):
    parsed = parse_config(config)
    paths = Extractor(define_all(parsed), parsed.events.for_topic("events")).paths()
    decoder = MessageDecoder(parsed.events, "events", paths)
    messages = list(map(message, records))
    decoder.decode(messages, [own.payload for own in messages])
    return decoder


@pytest.mark.parametrize("format", PARSERS)
def test_c_changes_no_value_and_no_outcome(format):
    totals = Totals()
    for seed in range(120):
        compare(format, seed, totals)
    assert totals.records / 4 < totals.taken < totals.records * 3 / 4
    assert totals.values > totals.taken


@pytest.mark.parametrize("name", shapes.SHAPES)
def test_every_shape_takes_the_fast_path_to_the_same_sums(name, registry, monkeypatch):
    records, config = shapes.SHAPES[name](shapes.stream(60), registry)
    assert "takes the fast path" in str(decoder_after(records, config).speed)
    fast = read(records, config)
    monkeypatch.setattr(payloads, "HAS_SCANNER", False)
    slow = read(records, config)
    assert (fast.replicates(), fast.times) == (slow.replicates(), slow.times)


def test_an_empty_batch():
    batch = PayloadDecoder(["a"], "b").decode([])
    assert (len(batch), list(batch.columns["a"])) == (0, [])


def test_the_slow_path_is_named_with_its_cause_and_logged_once(caplog, monkeypatch):
    odd = [message(EVENT | {"other": float("nan")})] * 1200
    with caplog.at_level(logging.WARNING):
        decoder = decoder_after([EVENT, *odd])
        decoder.decode(odd, [own.payload for own in odd])
    [warning] = caplog.messages
    assert "slow path (Python) for 1,200 of 1,201 records" in warning
    assert "NaN" in warning
    by_key = config_with(events={"fields": {"user": "@key"}})
    assert "@key must be read in Python" in str(decoder_after([], by_key).speed)
    monkeypatch.setattr(scanned, "HAS_SCANNER", False)
    assert "C modules are missing" in str(decoder.speed)


@pytest.mark.parametrize("xxh3", [scanned._XXH3, xxh3_64_intdigest], ids=["fastest", "wrapper"])
def test_ids_of_every_length_hash_as_in_the_general_path(xxh3, monkeypatch):
    monkeypatch.setattr(scanned, "_XXH3", xxh3)
    ids = [("u0123456789" * 100)[:size] for size in range(1, 1100)]
    expected = user_hashes(ids)[0].tolist()
    batch = PayloadDecoder(["a"], None).decode([json.dumps({"a": id_}).encode() for id_ in ids])
    assert batch.columns["a"].user_hashes()[0].tolist() == expected
    laid_out = "".join(ids).encode(), np.cumsum([0, *map(len, ids)], dtype=np.int32)
    assert scanned.hash_texts(*laid_out).tolist() == expected
    monkeypatch.setattr(scanned, "HAS_SCANNER", False)
    assert scanned.hash_texts(*laid_out).tolist() == expected


def test_every_space_that_python_strips_is_blank():
    characters = [chr(code) for code in range(0x3100)]
    texts = [json.dumps({"a": text}, ensure_ascii=False).encode() for text in characters]
    blanks = PayloadDecoder(["a"], None).decode(texts).columns["a"].blanks()
    assert blanks.tolist() == list(map(str.isspace, characters))


@pytest.mark.parametrize(
    ("format", "schema", "body", "reason"),
    [
        ("avro", record(a=array("null")), HUGE_COUNT, "too_large"),
        ("avro", record(a="string"), HUGE_COUNT, "invalid_payload"),
        ("avro", record(a=["null", "R"]), b"\2" * 200_000 + b"\0", "too_deep"),
        ("avro", record(a="R"), b"", "too_deep"),
        ("json", "null", b"[" * 1_000_000, "too_deep"),
        ("json", "null", b"[%b{}]" % (b"{}," * 70_000), "too_large"),
    ],
    ids=range(6),
)
def test_huge_claims_are_declined_and_then_rejected(registry, format, schema, body, reason):
    registry.client().register_schema("events-value", Schema(json.dumps(schema), "AVRO"))
    reading = {"format": format, "schema_registry": {"url": registry.url}, "fields": {"user": "a"}}
    assert read([b"\0\0\0\0\1" + body], config_with(events=reading)).outcomes == [reason]


@pytest.mark.parametrize("pattern", ["e%02d", "exp%03d", "%03d-checkout-button", "checkout-%03d"])
def test_labels_that_differ_in_one_byte_become_one_object_each(pattern):
    labels = [pattern % (number % 100) for number in range(3000)]
    records = [json.dumps({"experiment": label}).encode() for label in labels]
    column = PayloadDecoder(["experiment"], None).decode(records).columns["experiment"]
    assert list(column) == labels
    assert len(column.values) < 200
