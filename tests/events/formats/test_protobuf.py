from decimal import Decimal

import pytest
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

from monitor.events.formats.registry.items import MAX_ITEMS
from monitor.events.outcomes import UnusableRecordError
from tests.events.shapes import BY_TOPIC, serialized
from tests.support.registry import message_classes, registry_parser

Event = message_classes("""
name: "event.proto" syntax: "proto3"
dependency: ["google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto",
             "google/protobuf/struct.proto", "google/protobuf/duration.proto",
             "confluent/type/decimal.proto"]
enum_type {name: "Arm" value {name: "CONTROL" number: 0} value {name: "TEST" number: 1}}
message_type {
  name: "Event"
  field {name: "id" number: 1 type: TYPE_UINT64}
  field {name: "arm" number: 2 type_name: ".Arm"}
  field {name: "tip" number: 3 type: TYPE_DOUBLE oneof_index: 0 proto3_optional: true}
  field {name: "time" number: 4 type_name: ".google.protobuf.Timestamp"}
  field {name: "boxed" number: 5 type_name: ".google.protobuf.Int64Value"}
  field {name: "extra" number: 6 type_name: ".google.protobuf.Struct"}
  field {name: "watched" number: 7 type_name: ".google.protobuf.Duration"}
  field {name: "price" number: 8 type_name: ".confluent.type.Decimal"}
  field {name: "arms" number: 9 type_name: ".Event.ArmsEntry" label: LABEL_REPEATED}
  field {name: "inner" number: 10 type_name: ".Event" label: LABEL_REPEATED}
  oneof_decl {name: "_tip"}
  nested_type {
    name: "ArmsEntry" options {map_entry: true}
    field {name: "key" number: 1 type: TYPE_STRING}
    field {name: "value" number: 2 type_name: ".Arm"}
  }
}""")("Event")
DEFAULTS = {"id": 0, "arm": "CONTROL", "arms": {}, "inner": []}


def encoded(registry, message):
    serializer = ProtobufSerializer(type(message), registry.client(), BY_TOPIC)
    return serialized(serializer, message).payload


def parsed(registry, payload):
    return registry_parser("protobuf", {"url": registry.url})(payload)


def test_a_default_is_a_value_unless_the_field_can_be_absent(registry):
    assert parsed(registry, encoded(registry, Event())) == DEFAULTS
    zeros = Event(tip=0, boxed={})
    assert parsed(registry, encoded(registry, zeros)) == DEFAULTS | {"tip": 0, "boxed": 0}


def test_types(registry):
    extra = {"a": [1.5, "x", None], "b": {"c": True}}
    event = Event(
        id=2**64 - 1,
        arm=7,
        time={"seconds": 1_772_355_600, "nanos": 250_000_000},
        watched={"seconds": 1, "nanos": 500_000_000},
        price={"value": (-1999).to_bytes(2, signed=True), "scale": 2},
        arms={"ranker": "TEST"},
        inner=[Event(id=1)],
    )
    event.extra.update(extra)
    assert parsed(registry, encoded(registry, event)) == {
        "id": 2**64 - 1,
        "arm": 7,
        "time": 1_772_355_600.25,
        "extra": extra,
        "watched": 1.5,
        "price": Decimal("-19.99"),
        "arms": {"ranker": "TEST"},
        "inner": [DEFAULTS | {"id": 1}],
    }


def test_proto2_has_only_the_defaults_that_it_declares(registry):
    old = message_classes("""
        name: "old.proto" message_type {name: "Old"
          field {name: "id" number: 1 type: TYPE_INT64}
          field {name: "count" number: 2 type: TYPE_INT32 default_value: "1"}}""")("Old")
    assert parsed(registry, encoded(registry, old())) == {"count": 1}


def nested(depth):
    body = b""
    for _ in range(depth):
        body = b"\x52" + bytes([len(body) & 0x7F | 0x80, len(body) >> 7]) + body
    return body


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"", "invalid_payload"),
        (b"\2\x08", "invalid_payload"),
        (b"\2\1", "invalid_payload"),
        (b"\xfe\xff\xff\xff\7", "invalid_payload"),
        (b"\xff" * 100_000, "invalid_payload"),
        (b"\0\x52\x7f", "invalid_payload"),
        (b"\0" + nested(3000), "too_deep"),
        (b"\0" + b"\x52\0" * (MAX_ITEMS + 1), "too_large"),
    ],
    ids=range(8),
)
def test_bad_indexes_and_bodies(registry, body, reason):
    with pytest.raises(UnusableRecordError, match=reason):
        parsed(registry, encoded(registry, Event())[:5] + body)


def test_a_flood_of_empty_messages_is_refused_before_any_is_made(registry):
    inner = Event.DESCRIPTOR.fields_by_name["inner"].number << 3 | 2
    cut_short = bytes([inner, 0]) * 4_000_000 + b"\xff"  # the library would call this invalid
    with pytest.raises(UnusableRecordError, match="too_large"):
        parsed(registry, encoded(registry, Event()) + cut_short)


def test_a_large_record_within_the_limits(registry):
    event = Event(tip=1, inner=[Event(id=2**60, arms={"x" * 2000: "TEST"})] * 300)
    assert len(parsed(registry, encoded(registry, event))["inner"]) == 300


def test_deep_nesting_within_the_limit(registry):
    value = parsed(registry, encoded(registry, Event()) + nested(99))
    assert str(value).count("inner") == 100
