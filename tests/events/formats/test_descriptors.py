"""Protobuf schemas with built-in imports, as descriptors and as .proto text."""

from base64 import b64encode

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message_factory import GetMessageClass

from monitor.events.formats.registry import descriptors
from monitor.events.outcomes import RegistryUnavailableError, UnusableRecordError
from tests.events.reading import EVENT, config_with, read
from tests.support.registry import registry_parser

BUILT_IN = {
    "confluent": "meta type/decimal",
    "google/protobuf": "any api descriptor duration empty field_mask source_context struct "
    "timestamp type wrappers",
    "google/type": "calendar_period color date datetime dayofweek decimal expr fraction interval "
    "latlng localized_text money month phone_number postal_address quaternion timeofday",
}
PAIRS = """syntax = "proto3";
message Typed { string string_value = 1; int64 int_value = 2; double double_value = 3; }
message Any { oneof value { string string_value = 1; int64 int_value = 2; } }
message Pair { string key = 1; Typed value = 2; }
message Attribute { string key = 1; Any value = 2; }
"""
PURCHASE = """syntax = "proto3";
import "shop/pairs.proto";
import "google/type/decimal.proto";
message Purchase {
  string user_id = 1; string experiment = 2; string variant = 3; string event = 4;
  repeated Pair pairs = 5;
  repeated Attribute attributes = 6;
  google.type.Decimal price = 7;
  VariableScaleDecimal total = 8;
  message VariableScaleDecimal { int32 scale = 1; bytes value = 2; }
}
"""


def serialized_file(*imports):
    file = FileDescriptorProto(dependency=imports, message_type=[{"name": "Empty"}])
    return b64encode(file.SerializeToString()).decode()


def parsed(registry, text):
    number = registry.client().register_schema("events-value", Schema(text, "PROTOBUF"))
    return registry_parser("protobuf", {"url": registry.url})(b"\0%b\0" % number.to_bytes(4))


def test_every_file_that_confluents_registry_has_built_in(registry):
    names = [f"{folder}/{name}.proto" for folder in BUILT_IN for name in BUILT_IN[folder].split()]
    assert parsed(registry, serialized_file(*names)) == {}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (serialized_file("shop/gone.proto"), "imports shop/gone.proto"),
        (serialized_file("google/type/gone.proto"), "imports google/type/gone.proto"),
        ('syntax = "proto3"; message A { Gone a = 1; }', '"Gone" is not defined'),
    ],
)
def test_what_a_schema_lacks_is_named(registry, text, words):
    with pytest.raises(UnusableRecordError, match="unknown_schema") as raised:
        parsed(registry, text)
    assert words in raised.value.cause


def test_without_protoc_text_waits_and_names_the_requirement(registry, monkeypatch):
    monkeypatch.setattr(descriptors, "find_spec", lambda _: None)
    with pytest.raises(RegistryUnavailableError, match=r"Redpanda.*25\.2.*protoc"):
        parsed(registry, PAIRS)


def test_text_with_references_decimals_and_typed_pairs(registry):
    register, name = registry.client().register_schema, "shop/pairs.proto"
    register("pairs", Schema(PAIRS, "PROTOBUF"))
    register("events-value", Schema(PURCHASE, "PROTOBUF", [SchemaReference(name, "pairs", 1)]))
    file, _ = descriptors.load(PURCHASE, {name: PAIRS})
    purchase = GetMessageClass(file.message_types_by_name["Purchase"])(
        **EVENT | {"event": "purchase"},
        pairs=[{"key": "value", "value": {"double_value": 1.5}}],
        attributes=[{"key": "value", "value": {"int_value": 2}}],
        price={"value": "2.5"},
        total={"scale": 1, "value": b"\x23"},
    )
    totals = {"pairs.value": 1.5, "attributes.value": 2, "attributes.value.int_value": 2}
    totals |= {"price": 2.5, "price.value": 2.5, "total": 3.5}
    records = [b"\0\0\0\0\2\0" + purchase.SerializeToString()]
    config = config_with(events={"format": "protobuf", "schema_registry": {"url": registry.url}})
    config["measures"] = {path.replace(".", "_"): {"value": path} for path in totals}
    config["metrics"] = {measure: {"numerator": measure} for measure in config["measures"]}
    config["experiments"]["ranker"] |= {"metrics": list(config["metrics"])}
    reading = read(records, config)
    assert {path: reading.totals(path.replace(".", "_"))["A"] for path in totals} == totals
