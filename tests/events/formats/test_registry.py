import base64
import json
import logging
import socket
import sys
import time

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference

from monitor.config import Events
from monitor.errors import ConfigError
from monitor.events.formats.messages import MessageDecoder
from monitor.events.formats.registry import lookups, schemas
from monitor.events.outcomes import RegistryUnavailableError, UnusableRecordError
from tests.events import shapes
from tests.events.formats.test_avro import record
from tests.events.reading import Message, read
from tests.support.registry import registry_parser


@pytest.fixture
def payload(registry):
    return shapes.avro(shapes.stream(1), registry)[0][0].payload


def parser(registry, **settings):
    return registry_parser("avro", {"url": registry.url} | settings)


def decoder(registry):
    events = Events(format="avro", schema_registry={"url": registry.url})
    return MessageDecoder(events, "events", ["user.id"])


def decode(decoder, payloads):
    return decoder.decode(list(map(Message, payloads)), payloads)


def frame(number):
    return b"\0" + number.to_bytes(4)


def test_a_schema_is_asked_for_once_and_outlasts_the_registry(registry, payload):
    parse = parser(registry)
    first = parse(payload)
    registry.stop()
    assert parse(payload) == first


def test_while_the_registry_is_down_nothing_is_rejected(registry, payload):
    parse = parser(registry)
    registry.stop()
    with pytest.raises(RegistryUnavailableError, match="no usable answer"):
        parse(payload)
    registry.start()
    assert parse(payload)["experiment"] == "ranker"


@pytest.mark.parametrize(
    ("failure", "words"),
    [
        ((500, {"error_code": 50001, "message": "store"}), "is failing"),
        ((503, b"<html>"), "is failing"),
        ((429, b""), "is failing"),
        ((403, {"error_code": 40301, "message": "no"}), "refused the credentials"),
        ((404, b"<html>not the registry</html>"), "schema_registry.url"),
        ((404, {"error_code": 404, "message": "wrong path"}), "schema_registry.url"),
        ((200, b"<html>sign in</html>"), "no usable answer"),
        ((200, {}), "no usable answer"),
    ],
)
@pytest.mark.parametrize("framed", [frame(1), b"\1" + bytes(16)], ids=["id", "guid"])
def test_only_the_registrys_own_word_makes_a_schema_unknown(registry, failure, words, framed):
    registry.failure = failure
    with pytest.raises(RegistryUnavailableError, match=words):
        parser(registry)(framed)


def test_a_silent_registry_times_out():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(RegistryUnavailableError, match="Timeout"):
            registry_parser("avro", {"url": url, "timeout": "0.1"})(frame(1))


def test_garbage_that_looks_like_a_guid_does_not_hold_up_an_older_registry(registry):
    registry.knows_guids = False
    with pytest.raises(UnusableRecordError, match="unknown_schema"):
        parser(registry)(b"\1" * 30)


def test_credentials_are_sent_and_never_shown(registry, payload, caplog):
    caplog.set_level(logging.INFO)
    registry.authorization = "Basic " + base64.b64encode(b"key:s3cret").decode()
    assert parser(registry, **{"basic.auth.user.info": "key:s3cret"})(payload)
    with pytest.raises(RegistryUnavailableError, match="refused the credentials") as raised:
        parser(registry, url=registry.url.replace("//", "//key:hunter2@"))(payload)
    assert "hunter2" not in f"{raised.value}{caplog.text}"
    assert "Basic" not in str(raised.value)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"url": "key:hunter2@127.0.0.1:8081"}, "schema_registry.url: expected an address"),
        ({"url": "http://key:hunter2/x@127.0.0.1"}, "schema_registry.url: expected an address"),
        ({"timeout": "hunter2"}, "schema_registry.timeout: expected a number"),
        ({"password": "hunter2"}, "Unrecognized properties: password"),
        ({"basic.auth.user.info": "hunter2"}, "basic.auth.user.info must be"),
        ({"ssl.ca.location": "/no/such/hunter2"}, "ssl setting"),
        ({"proxy": "hunter2"}, "proxy"),
        ({"proxy": "http://key:hunter2/x@127.0.0.1"}, "proxy"),
    ],
)
def test_a_wrong_setting_is_a_config_error(registry, settings, words):
    with pytest.raises(ConfigError, match=words) as raised:
        parser(registry, **settings)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("format", "package"), [("avro", "fastavro"), ("protobuf", "google.protobuf.message")]
)
def test_a_missing_extra_says_what_to_install(registry, monkeypatch, format, package):
    monkeypatch.delitem(sys.modules, f"monitor.events.formats.registry.{format}", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ConfigError, match=rf"pip install '\.\[{format}\]'"):
        registry_parser(format, {"url": registry.url})


@pytest.mark.parametrize(
    ("schema", "words"),
    [
        (None, "the registry has no schema 1"),
        (Schema("{}", "JSON"), "set events.format: json_schema"),
        (Schema('{"type": "nonsense"}', "AVRO"), "cannot be loaded (UnknownType"),
        (Schema('"A"', "AVRO", [SchemaReference("A", "gone", 3)]), "no version 3 of 'gone'"),
    ],
)
def test_an_unusable_schema_is_rejected_with_its_cause(registry, schema, words):
    if schema:
        registry.client().register_schema("other", schema)
    batch = decode(decoder(registry), [frame(1)] * 2)
    assert [outcome.label for _, outcome in batch.failures] == ["unknown_schema"] * 2
    assert words in batch.causes[0] == batch.causes[1]


def test_ids_and_references_are_those_of_the_topics_context(registry):
    register = registry.client().register_schema
    for context, subject, kind in (
        ("", "other-value", "long"),
        (":.shop:", "events-value", "string"),
    ):
        register(f"{context}user", Schema(json.dumps(record("User", id=kind)), "AVRO"))
        whole = json.dumps(record(user="User", **({} if context else {"more": "long"})))
        references = [SchemaReference("User", "user", 1)]
        assert register(context + subject, Schema(whole, "AVRO", references)) == 2
    assert list(decode(decoder(registry), [frame(2) + b"\4u1"]).columns["user.id"]) == ["u1"]


@pytest.mark.parametrize(
    ("subject", "first_id", "flood"),
    [("events-value", 100_000, range(1, 3000)), ("shop.Event", 1, range(10**6, 10**6 + 3000))],
    ids=["by topic", "by record"],
)
def test_a_flood_of_unknown_ids_costs_few_requests_and_no_good_record(
    registry, subject, first_id, flood
):
    registry.first_id, own, began = first_id, decoder(registry), time.monotonic()
    for name in ("User", "Later"):
        schema = Schema(json.dumps(record(user=record(name, id="string"))), "AVRO")
        good = frame(registry.client().register_schema(subject, schema)) + b"\4u1"
        batch = decode(own, [*map(frame, flood), good])
        assert (list(batch.columns["user.id"]), len(batch.failures)) == (["u1"], len(flood))
    misses = lookups.MISSES_AT_ONCE + time.monotonic() - began
    assert registry.requests < 2 * 2 * misses + 10  # two allowances; with and without the subject


def test_an_unknown_id_is_asked_for_once_and_again_later(registry, monkeypatch):
    parse, now = parser(registry), schemas.time.monotonic()
    with monkeypatch.context() as patch:
        patch.setattr(schemas.time, "monotonic", lambda: now - 60)
        for _ in range(5):
            with pytest.raises(UnusableRecordError, match="unknown_schema"):
                parse(frame(1) + b"\2")
    assert registry.requests == 1
    registry.client().register_schema("late", Schema('"long"', "AVRO"))
    assert parse(frame(1) + b"\2") == 1


def test_a_flood_of_unknown_ids_is_not_remembered(registry, monkeypatch):
    monkeypatch.setattr(schemas, "MAX_REMEMBERED_SCHEMAS", 10)
    parse = parser(registry)
    for number in range(1, 50):
        with pytest.raises(UnusableRecordError, match="unknown_schema"):
            parse(frame(number))
    assert len(parse.__self__._unknown) <= 10


def test_the_user_in_an_avro_key(registry):
    events = shapes.stream(40)
    records, config = shapes.avro(events, registry)
    number = registry.client().register_schema("key", Schema(json.dumps("string"), "AVRO"))
    keyed = [
        Message(own.payload, frame(number) + b"\x26%d" % event["user_id"])
        for own, event in zip(records, events, strict=True)
    ]
    by_key = config | {"events": config["events"] | {"fields": {"user": "@key"}}}
    assert read(keyed, by_key).replicates() == read(records, config).replicates()
