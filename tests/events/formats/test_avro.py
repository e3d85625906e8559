import json
from datetime import date
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer

from monitor.events.formats.registry.items import MAX_ITEMS
from monitor.events.outcomes import UnusableRecordError
from tests.events.reading import EVENT, config_with, read
from tests.events.shapes import BY_TOPIC, serialized
from tests.support.registry import registry_parser

HUGE_COUNT = b"\xfe" + b"\xff" * 7 + b"\x7f"
DECIMAL = {"logicalType": "decimal", "precision": 9, "scale": 2}


def record(name="R", /, **types):
    fields = [{"name": field, "type": kind} for field, kind in types.items()]
    return {"type": "record", "name": name, "fields": fields}


def array(items):
    return {"type": "array", "items": items}


def round_trip(registry, schema, value, references=()):
    schema = Schema(json.dumps(schema), "AVRO", list(references))
    payload = serialized(AvroSerializer(registry.client(), schema, conf=BY_TOPIC), value).payload
    return registry_parser("avro", {"url": registry.url})(payload)


def parsed(registry, schema, body):
    number = registry.client().register_schema("raw", Schema(json.dumps(schema), "AVRO"))
    return registry_parser("avro", {"url": registry.url})(b"\0" + number.to_bytes(4) + body)


@pytest.mark.parametrize("padding", ["", "x" * MAX_ITEMS], ids=["compiled", "counted"])
def test_types(registry, padding):
    typed = {
        "id": ("long", -(2**63)),
        "price": ({"type": "bytes"} | DECIMAL, Decimal("-19.99")),
        "tax": ({"type": "fixed", "name": "Tax", "size": 4} | DECIMAL, Decimal("0.05")),
        "day": ({"type": "int", "logicalType": "date"}, date(2026, 3, 1)),
        "never": ({"type": "long", "logicalType": "timestamp-millis"}, 2**63 - 1),
        "text_id": ({"type": "string", "logicalType": "uuid"}, "not a uuid"),
        "flags": ({"type": "map", "values": ["null", "string"]}, {"ranker": "B"}),
        "items": (array(array("int")), [[1, 2], [], [3]]),
        "after": (["null", record("Row", paid="boolean")], {"paid": True}),
        "padding": ("string", padding),
    }
    value = {name: value for name, (_, value) in typed.items()}
    schema = record(**{name: kind for name, (kind, _) in typed.items()})
    assert round_trip(registry, schema, value) == value


def test_odd_logical_values_spoil_only_themselves(registry):
    schema = record(
        id={"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"},
        day={"type": "int", "logicalType": "date"},
        price={"type": "bytes"} | DECIMAL,
    )
    value = parsed(registry, schema, bytes(16) + b"\xfe\xff\xff\xff\x0f\x80\x10" + b"7" * 1024)
    assert (value["id"], value["day"], value["price"].is_nan()) == (UUID(int=0), None, True)


def test_references_of_references_and_an_array_at_the_top(registry):
    def registered(schema, *references):
        name = schema["name"]
        registry.client().register_schema(name, Schema(json.dumps(schema), "AVRO", [*references]))
        return SchemaReference(name, name, 1)

    user = registered(record("shop.User", id="long"))
    click = registered(record("shop.Click", user="shop.User"), user)
    value = [{"user": {"id": 7}}, {"user": {"id": 8}}]
    assert round_trip(registry, array("shop.Click"), value, [click]) == value


@pytest.mark.parametrize(
    ("schema", "body", "reason"),
    [
        (record(a=array("null")), HUGE_COUNT, "too_large"),
        (record(e=record("Empty"), a=array("Empty")), HUGE_COUNT, "too_large"),
        (record(a=array("int")), HUGE_COUNT, "invalid_payload"),
        (record(a=array("int")), HUGE_COUNT + bytes(MAX_ITEMS + 1), "too_large"),
        (record(a="string"), HUGE_COUNT, "invalid_payload"),
        (record(a="long"), b"\xff" * 4_000_000, "invalid_payload"),
        (record(a="long"), b"\2\2", "invalid_payload"),
        (record(a=["null", "R"]), b"\2" * 128 + b"\0", "too_deep"),
        (record(a=["null", "R"]), b"\2" * 200_000 + b"\0", "too_deep"),
        (record(a="R"), b"", "too_deep"),
    ],
    ids=range(10),
)
def test_bytes_that_would_exhaust_memory_or_the_stack(registry, schema, body, reason):
    with pytest.raises(UnusableRecordError, match=reason):
        parsed(registry, schema, body)


def test_a_recursive_schema_is_read_within_the_limit(registry):
    value = parsed(registry, record(a=["null", "R"]), b"\2" * 127 + b"\0")
    assert str(value).count("{") == 128


@pytest.mark.parametrize("kind", ["string", ["string", "null"], array("int"), record("Inner")])
def test_a_default_of_the_wrong_type_is_no_obstacle(registry, kind):
    schema = record(a=["long", record("Unused", b=kind)], c="string")
    schema["fields"][0]["type"][1]["fields"][0]["default"] = 5
    schema["fields"][1]["default"] = None
    assert parsed(registry, schema, b"\0\2\2x") == {"a": 1, "c": "x"}


def purchases(registry, schema, amounts, path):
    """Variant A's revenue, from one purchase with each amount."""
    whole = record(**dict.fromkeys(EVENT, "string"), amount=schema)
    serializer = AvroSerializer(registry.client(), json.dumps(whole), conf=BY_TOPIC)
    events = [EVENT | {"event": "purchase", "amount": amount} for amount in amounts]
    records = [serialized(serializer, event) for event in events]
    reading = {"format": "avro", "schema_registry": {"url": registry.url}}
    return read(records, config_with(measures={"revenue": {"value": path}}, events=reading))


def test_debeziums_decimal_of_variable_scale(registry):
    schema = ["null", record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes")]
    amounts = [{"scale": 2, "value": (1950).to_bytes(2)}, {"scale": -1, "value": b"\xff"}]
    assert purchases(registry, schema, amounts, "amount").totals("revenue")["A"] == 9.5


@pytest.mark.parametrize(
    ("path", "total"), [("amount.value", 21.5), ("amount.value.int_value", 20)]
)
def test_typed_pairs_with_null_siblings(registry, path, total):
    kinds = {"string_value": "string", "int_value": "long", "double_value": "double"}
    typed = record("Typed", **{name: ["null", kind] for name, kind in kinds.items()})
    amounts = [
        [{"key": "value", "value": dict.fromkeys(kinds) | filled}]
        for filled in ({"int_value": 20}, {"double_value": 1.5})
    ]
    schema = array(record("Pair", key="string", value=["null", typed]))
    assert purchases(registry, schema, amounts, path).totals("revenue")["A"] == total
