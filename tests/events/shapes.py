"""One logical stream, written in every shape and encoding that the config can read."""

import json
import random
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from itertools import groupby
from operator import itemgetter

from confluent_kafka.schema_registry import header_schema_id_serializer, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.events.reading import Message, config_with, message
from tests.support.registry import message_classes

START = 1_700_000_000  # in the past, since a broker refuses records stamped in the future
WINDOW = {"start": START + 10, "end": START + 590}
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}


def stream(size=600):
    """Ids are beyond a float's precision, and amounts are quarters, so that sums are exact."""
    rng, events = random.Random(6), []
    for second in range(size):
        user = 2**62 + rng.randrange(80)
        name = rng.choices(["display", "click", "purchase"], [6, 2, 2])[0]
        event = {"user_id": user, "experiment": "ranker", "variant": "AB"[user % 2], "event": name}
        event["timestamp"] = START + second
        events.append(event | ({"amount": rng.randrange(-2, 9) / 4} if name == "purchase" else {}))
    return events


def without(event, *keys):
    return {key: value for key, value in event.items() if key not in keys}


def shaped(records, amount="amount", **events):
    measures = {"revenue": {"event": "purchase", "value": amount}}
    return records, config_with(ranker=WINDOW, measures=measures, events=events)


def below(prefix):
    names = {"user": "user_id", "time": "timestamp"}
    roles = ("user", "experiment", "variant", "event", "time")
    fields = {role: prefix + names.get(role, role) for role in roles}
    return {"fields": fields, "amount": prefix + "amount"}


def flat(events, _):
    return shaped(events)


def all_strings(events, _):
    return shaped([{key: str(value) for key, value in event.items()} for event in events])


def mixed_times(events, _):
    def spellings(seconds):
        moment = datetime.fromtimestamp(seconds, UTC)
        zoned = moment.astimezone(timezone(timedelta(hours=-7))).isoformat()
        epochs = [seconds * 10**power for power in (3, 6, 9)]
        return [zoned, f"{moment:%Y-%m-%dT%H:%M:%SZ}", f"{moment:%Y-%m-%d %H:%M:%S.%f}", *epochs]

    return shaped(
        [e | {"timestamp": spellings(e["timestamp"])[e["timestamp"] % 6]} for e in events]
    )


def nested(events, _):
    return shaped([{"a": {"b": event}} for event in events], **below("a.b."))


def odd_keys(events, _):
    records = [{"a.b": {f"$c/d.{key}": value for key, value in e.items()}} for e in events]
    return shaped(records, **below("a.b.$c/d."))


def json_in_a_string(events, _):
    return shaped([{"body": json.dumps(event)} for event in events], **below("body."))


def otlp_attributes(events, _):
    def attribute(key, value):
        kind = {str: "stringValue", int: "intValue", float: "doubleValue"}[type(value)]
        return {"key": key, "value": {kind: str(value) if kind == "intValue" else value}}

    logs = [{"attributes": [attribute(*item) for item in event.items()]} for event in events]
    records = [{"resourceLogs": [{"scopeLogs": [{"logRecords": logs}]}]}]
    return shaped(records, each="resourceLogs.scopeLogs.logRecords", **below("attributes."))


def fallbacks(events, _):
    def moved(at, event):
        user = event["user_id"]
        ids = [{"userId": user, "anonymousId": "x"}, {"anonymousId": user}]
        ids += [{"userId": blank, "anonymousId": user} for blank in (None, "")]
        return without(event, "user_id") | ids[at % 4]

    records = [moved(*pair) for pair in enumerate(events)]
    return shaped(records, fields={"user": ["userId", "anonymousId"]})


def around_the_payload(events, _):
    records = [
        message(
            without(event, "user_id", "variant", "timestamp"),
            record_key=str(event["user_id"]).encode(),
            record_headers=[("ab.variant", event["variant"].encode())],
            milliseconds=event["timestamp"] * 1000,
        )
        for event in events
    ]
    return shaped(records, fields={"user": "@key", "variant": "@headers.ab.variant"})


def topic_overrides(events, _):
    records = [
        message(without(e, "event", "user_id") | {"uid": e["user_id"]}, topic="clicks")
        if e["event"] == "click"
        else e
        for e in events
    ]
    return shaped(records, topics={"clicks": {"event": "click", "fields": {"user": "uid"}}})


def arrays(events, _):
    return shaped([events[start : start + 7] for start in range(0, len(events), 7)])


def envelopes(events, _):
    user_of = itemgetter("user_id")
    records = [
        {"user_id": user, "batch": [without(event, "user_id") for event in own]}
        for user, own in groupby(sorted(events, key=user_of), user_of)
    ]
    return shaped(records, each="batch")


def variant_field(events, _):
    records = [
        without(e, "experiment", "variant") | {"flags": {"ranker": e["variant"]}} for e in events
    ]
    return records, config_with(ranker=WINDOW | {"variant_field": "flags.ranker"})


def serialized(serializer, value):
    context = SerializationContext("events", MessageField.VALUE, [])
    return Message(serializer(value, context), record_headers=context.headers or None)


def json_schema(events, registry):
    serializer = JSONSerializer(
        '{"title": "E", "type": "object"}', registry.client(), conf=BY_TOPIC
    )
    return shaped([serialized(serializer, event) for event in events], format="json_schema")


def avro(events, registry, conf=BY_TOPIC):
    """Halfway through, the schema gains a field and changes two types."""

    def serializer(user, amount, **added):
        types = added | {
            "user_id": user,
            "experiment": "string",
            "variant": {"type": "enum", "name": "Variant", "symbols": ["A", "B"]},
            "event": "string",
            "timestamp": {"type": "long", "logicalType": "timestamp-millis"},
            "amount": ["null", amount],
        }
        fields = [{"name": name, "type": kind} for name, kind in types.items()]
        schema = json.dumps({"type": "record", "name": "Event", "fields": fields})
        return AvroSerializer(registry.client(), schema, conf=conf)

    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    old, new = serializer("long", "double"), serializer("string", decimal, page="string")
    records = []
    for at, event in enumerate(events):
        value = {"amount": None} | event | {"timestamp": event["timestamp"] * 1000}
        if is_new := at >= len(events) / 2:
            value |= {"user_id": str(event["user_id"]), "page": "home"}
            value["amount"] = Decimal(event["amount"]) if "amount" in event else None
        records.append(serialized(new if is_new else old, value))
    return shaped(records, format="avro", schema_registry={"url": registry.url})


_VARIANT_FILE = """
name: "variant.proto" syntax: "proto3"
enum_type {name: "Variant" value {name: "A" number: 0} value {name: "B" number: 1}}
"""
_EVENT_FILE = """
name: "event.proto" syntax: "proto3"
dependency: ["variant.proto", "google/protobuf/timestamp.proto"]
message_type {name: "Other"}
message_type {name: "Shop" nested_type {name: "Unused"} nested_type {
  name: "Event"
  field {name: "user_id" number: 1 type: TYPE_UINT64}
  field {name: "experiment" number: 2 type: TYPE_STRING}
  field {name: "variant" number: 3 type_name: ".Variant"}
  field {name: "event" number: 4 type: TYPE_STRING}
  field {name: "timestamp" number: 5 type_name: ".google.protobuf.Timestamp"}
  field {name: "amount" number: 6 type: TYPE_DOUBLE}
  %s
}}
"""


def protobuf(events, registry, conf=BY_TOPIC):
    """Variant A and an amount of 0 are defaults, so they take no bytes. Two schemas alternate."""
    added = ("", 'field {name: "page" number: 7 type: TYPE_STRING}')
    kinds = [message_classes(_VARIANT_FILE, _EVENT_FILE % field)("Shop.Event") for field in added]
    serializers = [ProtobufSerializer(kind, registry.client(), conf) for kind in kinds]
    records = [
        serialized(
            serializers[at % 2], kinds[at % 2](**e | {"timestamp": {"seconds": e["timestamp"]}})
        )
        for at, e in enumerate(events)
    ]
    return shaped(records, format="protobuf", schema_registry={"url": registry.url})


_IN_A_HEADER = BY_TOPIC | {"schema.id.serializer": header_schema_id_serializer}
SHAPES = {
    shape.__name__: shape
    for shape in (
        *(flat, all_strings, mixed_times, nested, odd_keys, json_in_a_string, otlp_attributes),
        *(fallbacks, around_the_payload, topic_overrides, arrays, envelopes, variant_field),
        *(json_schema, avro, protobuf),
    )
} | {
    "avro_with_guid_header": partial(avro, conf=_IN_A_HEADER),
    "protobuf_with_guid_header": partial(protobuf, conf=_IN_A_HEADER),
}


def broken_json():
    """(reason, record) for every way in which a JSON record is rejected."""
    good = stream(20)[15] | {"event": "purchase", "amount": 1}
    return [
        ("too_large", [0] * 70_000),
        ("too_deep", json.dumps(good)[:-1].encode() + b', "a": ' + b"[" * 200 + b"]" * 200 + b"}"),
        *(("invalid_json", text) for text in (b"", b"\xff\xfe", json.dumps(good).encode()[:-9])),
        *(("not_an_object", text) for text in (b"7", b"null", b'"text"')),
        ("missing_experiment", without(good, "experiment")),
        ("missing_event", without(good, "event")),
        ("missing_time", without(good, "timestamp")),
        *(("invalid_time", good | {"timestamp": time}) for time in ("soon", -5, 1e30, [1])),
        *(("missing_user", good | {"user_id": user}) for user in (None, "", " ")),
        *(("invalid_user", good | {"user_id": user}) for user in ({}, [1], 1e20, "\ud83d")),
        ("missing_variant", without(good, "variant")),
        *(("unknown_variant", good | {"variant": variant}) for variant in ("C", "a", ["A"])),
        ("missing_value", without(good, "amount")),
        *(
            ("invalid_value", good | {"amount": amount})
            for amount in ("ten", "NaN", float("nan"), float("inf"), 1e300, 10**400, [1])
        ),
    ]


def broken_framed(good):
    """The same for Avro or Protobuf, from a good payload."""
    return [
        ("invalid_payload", b""),
        ("invalid_payload", b'{"user_id": 1}'),
        ("invalid_payload", good[:3]),
        ("invalid_payload", good[:11]),
        ("invalid_payload", good + b"\xff"),
        ("unknown_schema", b"\0\0\0\3\xe7" + good[5:]),
        ("unknown_schema", b"\0\xff\xff\xff\xff" + good[5:]),
        ("unknown_schema", b"\1" + bytes(range(16)) + good[5:]),
    ]


def with_a_tenth_broken(records, broken):
    """The records with broken ones among them, and the reasons that those should get."""
    rng, mixed = random.Random(7), list(records)
    chosen = [broken[at % len(broken)] for at in range(len(records) // 9)]
    for _, record in chosen:
        mixed.insert(rng.randrange(len(mixed)), record)
    return mixed, [reason for reason, _ in chosen]
