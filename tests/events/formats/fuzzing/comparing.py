"""One round: a random schema, config and batch, read with and without C."""

import random
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from confluent_kafka.schema_registry import Schema

from monitor.config import TopicEvents
from monitor.config.paths import top_level_keys
from monitor.events import times, values
from monitor.events.columns import Columns
from monitor.events.each import events_in
from monitor.events.formats.native.scanned import Scanned
from monitor.events.formats.payloads import PayloadDecoder, parse_json_payload, parse_tsv, tsv_plan
from monitor.events.formats.registry import registry_schemas
from monitor.events.outcomes import UnusableRecordError
from monitor.events.paths import as_object, unwrapped
from tests.events.formats.fuzzing import schemas
from tests.events.formats.fuzzing import values as random_values

RECORDS = 60
_NO_SCHEMA = "AAAA"  # unreadable in either format, and not text that would start protoc


@dataclass
class Totals:
    records: int = 0
    taken: int = 0
    values: int = 0

    def __str__(self):
        return f"{self.records:,} records; C took {self.taken:,}, with {self.values:,} values"


def compare(format, seed, totals):
    rng = random.Random(f"{format} {seed}")
    payloads, parse, planner = _SOURCES[format](rng)
    each, paths = _config(rng, payloads, parse)
    fast, slow = (PayloadDecoder(paths, each, format, parse, planner) for _ in range(2))
    slow._scanner = None
    found, expected = (
        Columns(decoder.decode(payloads), TopicEvents(), values.Vocabulary())
        for decoder in (fast, slow)
    )
    try:
        _assert_equal(found, expected, paths, payloads)
    except AssertionError as error:
        error.add_note(f"{format}, seed {seed}, each {each!r}")
        raise
    totals.records += len(payloads)
    totals.taken += len(payloads) - fast.declined.total()
    totals.values += sum(int((~expected.blank((path,))).sum()) for path in paths)


def _assert_equal(found, expected, paths, payloads):
    failures = [list(each.batch.failures) for each in (found, expected)]
    assert failures[0] == failures[1], failures
    assert found.batch.records.tolist() == expected.batch.records.tolist()
    sources = [payloads[record] for record in expected.batch.records]

    def same(what, own, twin):
        for payload, one, other in zip(sources, own, twin, strict=True):
            assert repr(one) == repr(other), (what, one, other, payload)

    for group in [*((path,) for path in paths), tuple(paths[:3])]:
        own, twin = found.raw(group), list(expected.raw(group))
        same(group, *([None if values.is_blank(v) else v for v in c] for c in (own, twin)))
        if isinstance(own, Scanned) and twin:
            same("blanks", own.blanks().tolist(), map(values.is_blank, twin))
            same("numbers", found.numbers(group).tolist(), values.numbers(twin).tolist())
            same("times", own.read_times().tolist(), times.read_times(twin).tolist())
            hashed = own.user_hashes(), values.user_hashes(twin)
            same("ids", *(np.where(is_id, hashes, 0).tolist() for hashes, is_id in hashed))
    if expected.origins:
        same("places", found.origins.places, expected.origins.places)
        same("listed", found.origins.is_listed, expected.origins.is_listed)
        for path in paths:
            same(path, found.origins.supplies([path]), expected.origins.supplies([path]))


def _config(rng, payloads, parse):
    records = [{}]
    for payload in filter(None, payloads[:10]):
        with suppress(UnusableRecordError):
            records.append(parse(payload))
    each = _path(rng, rng.choice(records), 0.6, is_each=True) if rng.random() < 0.4 else None
    events = [event for record in records for event in events_in(record, each)] or [{}]
    paths = [_path(rng, rng.choice(events), 0.9) for _ in range(rng.randrange(1, 7))]
    assert all(map(top_level_keys, paths))
    return each, paths


def _path(rng, value, going_on, is_each=False):
    """Mostly one that leads somewhere in the value."""
    members = {key: held for key, held in as_object(value).items() if _is_spellable(key)}
    if not members or rng.random() < 0.05:
        return rng.choice(random_values.KEYS)
    step = rng.choice(list(members))
    held = unwrapped(members[step])
    if isinstance(held, list) and held and (is_each or rng.random() < 0.5):
        held = rng.choice(held)
        step += "" if is_each and rng.random() < 0.7 else _selector(rng, held)
    elif isinstance(held, dict) and rng.random() < 0.1:
        step += _selector(rng, held)
    if as_object(held) and rng.random() < going_on:
        return f"{step}.{_path(rng, held, going_on * 0.9, is_each)}"
    return step


def _selector(rng, item):
    members = [(k, values.scalar_text(v) or "x") for k, v in as_object(item).items()]
    usable = [pair for pair in members if all(map(_is_spellable, pair))]
    field, text = rng.choice(usable or [("a", "x")])
    test = f"[{field}={text}]" if rng.random() < 0.6 else f"[{field}^={text[:2]}]"
    return test + (_selector(rng, item) if rng.random() < 0.1 else "")


def _is_spellable(key):
    return key.strip() and key.isprintable() and not set(key) & set("[]=^@")


def _damaged(rng, bodies):
    return [random_values.damaged(rng, body, bodies) for body in bodies]


def _json(rng):
    first = max((random_values.container(rng) for _ in range(3)), key=lambda one: len(str(one)))
    records = (random_values.varied(rng, first) for _ in range(RECORDS))
    texts = [random_values.json_text(rng, record).encode() for record in records]
    depth = rng.choice([46, 47, 48, 127, 128])
    edges = [None, b"", b"\0\0\0\0\1" + texts[0], b'{"a":%b1%b}' % (b"[" * depth, b"]" * depth)]
    return _damaged(rng, texts) + edges, parse_json_payload, None


def _tsv(rng):
    columns = rng.choices([None, *random_values.KEYS], k=rng.randrange(1, 6))
    first = [random_values.json_text(rng, random_values.container(rng, 1)) for _ in columns]
    lines = [
        "\t".join(rng.choice([cell, random_values.text(rng)]).replace("\t", "") for cell in first)
        + rng.choice(["", "", "\r\n"])
        for _ in range(RECORDS)
    ]
    payloads = _damaged(rng, [line.encode() for line in lines])
    return payloads, partial(parse_tsv, columns=columns), partial(tsv_plan, columns)


@cache
def _schemas(format):
    """With no registry behind them: the nth id is the nth schema in `known`."""
    own, known = registry_schemas(format, {"url": "http://127.0.0.1"}, None), {}
    own.lookups = SimpleNamespace(
        schema=lambda frame: Schema(known.get(frame, _NO_SCHEMA), format.upper()),
        references=lambda *_: {},
    )
    return own, known


def _framed(format, rng):
    own, known = _schemas(format)
    known.clear()
    for cached in (own._reader, own._plan):
        cached.cache_clear()
    own._unknown.clear()
    payloads = []
    for frame in (b"\0\0\0\0\1", b"\1" + bytes(16))[: rng.choice([1, 1, 2])]:
        known[frame], bodies = getattr(schemas, format)(rng, RECORDS)
        payloads += [frame + body for body in _damaged(rng, bodies)]
    rng.shuffle(payloads)
    return payloads + _damaged(rng, payloads[:4]), own.parse, own.plan


_SOURCES = {
    "json": _json,
    "tsv": _tsv,
    "avro": partial(_framed, "avro"),
    "protobuf": partial(_framed, "protobuf"),
}
