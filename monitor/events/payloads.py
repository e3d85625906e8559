"""Record payloads to a batch."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from monitor.config.paths import top_level_keys
from monitor.events.batch import Batch
from monitor.events.json_text import (
    JSON_ERRORS,
    MAX_DEPTH,
    MAX_RECORD_BYTES,
    is_too_deep,
    parse_json,
)
from monitor.events.outcomes import Outcome, UnusableRecordError
from monitor.events.paths import unwrapped

MAX_EVENTS_PER_RECORD = 65_536
MAX_INHERITED_BYTES = 64 << 20
"""The fields around a record's events, counted once for each event that inherits them."""
WHOLE_EVENT = "@event"
"""Asking for this path adds a column that holds each event with all of its fields."""
_REGISTRY_PREFIX_BYTES = 5  # a zero, then the schema's id
_UTF8_BOM = b"\xef\xbb\xbf"

Parser = Callable[[int], Any]
"""Gives the record at an index as plain data, or raises `UnusableRecordError`."""


def unframed(payload: bytes) -> bytes:
    return payload[_REGISTRY_PREFIX_BYTES:] if payload[:1] == b"\0" else payload


def parse_json_payload(payload: bytes) -> Any:
    """JSON, bare or in Schema Registry framing. Reading it takes no schema."""
    return parse_json(unframed(payload).removeprefix(_UTF8_BOM))


class PayloadDecoder:
    def __init__(self, paths: Iterable[str], each: str | None) -> None:
        self._each = each
        self._keys = list(dict.fromkeys(chain.from_iterable(map(top_level_keys, paths))))
        self._attributes = [f"f{index}" for index in range(len(self._keys))]
        self._event = msgspec.defstruct("Event", self._fields(), gc=False)
        self._decode_plain_json: Callable[[Any], Any] | None = None
        if (
            each is None
            and WHOLE_EVENT not in self._keys
            and all(map(_needs_no_escape, self._keys))
        ):
            names = dict(zip(self._attributes, self._keys, strict=True))
            named = msgspec.defstruct("Event", self._fields(), rename=names, gc=False)
            self._decode_plain_json = msgspec.json.Decoder(named).decode

    def decode(self, payloads: Sequence[bytes | None], parse: Parser | None = None) -> Batch:
        """`parse` reads formats other than JSON."""
        if parse is None and self._decode_plain_json is not None:
            events, irregular = _decode_ordinary(payloads, self._decode_plain_json)
        else:
            events, irregular = [None] * len(payloads), list(range(len(payloads)))
        records = np.arange(len(payloads))
        failures: list[tuple[int, Outcome]] = []
        if irregular:
            groups: list[Sequence[Any]] = [(event,) for event in events]
            for index in irregular:
                groups[index], problems = self._events_of(payloads[index], index, parse)
                failures += ((index, problem) for problem in problems)
            events = list(chain.from_iterable(groups))
            records = records.repeat(list(map(len, groups)))
        columns = {
            key: list(map(attrgetter(attribute), events))
            for key, attribute in zip(self._keys, self._attributes, strict=True)
        }
        return Batch(columns, records, len(payloads), failures)

    def _fields(self) -> list[tuple[str, Any, None]]:
        return [(attribute, Any, None) for attribute in self._attributes]

    def _events_of(
        self, payload: bytes | None, index: int, parse: Parser | None
    ) -> tuple[list[Any], list[Outcome]]:
        if payload is None:
            return [], [Outcome.TOMBSTONE]
        if len(payload) > MAX_RECORD_BYTES:
            return [], [Outcome.TOO_LARGE]
        try:
            items = events_in(parse(index) if parse else parse_json_payload(payload), self._each)
        except UnusableRecordError as error:
            return [], [error.outcome]
        if not items:
            return [], [Outcome.NO_EVENTS]
        objects = [item for item in items if isinstance(item, dict)]
        if WHOLE_EVENT in self._keys:
            objects = [item | {WHOLE_EVENT: item} for item in objects]
        events = [self._event(*map(item.get, self._keys)) for item in objects]
        return events, [Outcome.NOT_AN_OBJECT] * (len(items) - len(events))


def events_in(record: Any, each: str | None) -> list[Any]:
    """The events in a record: itself, its items, or the items of the lists along `each`.

    An item inherits the fields of the objects around it.

    >>> events_in({"user": 7, "batch": [{"event": "a"}, {"event": "b"}]}, "batch")
    [{'user': 7, 'event': 'a'}, {'user': 7, 'event': 'b'}]
    """
    items = record if isinstance(record, list) else [record]
    inherited = 0
    for key in each.split(".") if each else ():
        _check_count(len(items))
        inner: list[Any] = []
        for item in items:
            held = unwrapped(item.get(key)) if isinstance(item, dict) else None
            if held is None:
                inner.append(item)
                continue
            children = held if isinstance(held, list) else [held]
            _check_count(len(inner) + len(children))
            envelope = {name: value for name, value in item.items() if name != key}
            if len(children) > 1:
                inherited += len(repr(envelope)) * len(children)
                if inherited > MAX_INHERITED_BYTES:
                    raise UnusableRecordError(Outcome.TOO_LARGE)
            inner += (envelope | child if isinstance(child, dict) else child for child in children)
        items = inner
    _check_count(len(items))
    return items


def _check_count(events: int) -> None:
    if events > MAX_EVENTS_PER_RECORD:
        raise UnusableRecordError(Outcome.TOO_LARGE)


def _decode_ordinary(
    payloads: Sequence[Any], decode: Callable[[Any], Any]
) -> tuple[list[Any], list[int]]:
    """Decode the records that are one JSON object within the limits, and list the others."""
    filled = list(filter(None, payloads))
    if max(map(len, filled), default=0) > 2 * MAX_DEPTH:
        payloads = [
            None if not p or len(p) > MAX_RECORD_BYTES or is_too_deep(p) else p for p in payloads
        ]
    # The decoder skips the fields that it does not need, so it would not notice in those.
    if not _is_utf8(b"\n".join(filled)):
        payloads = [p if p and _is_utf8(p) else None for p in payloads]
    events: list[Any] = []
    irregular = []
    remaining = iter(payloads)
    while True:
        try:
            # `extend` keeps what it had appended when the decoder raises.
            events.extend(map(decode, remaining))
        except (*JSON_ERRORS, TypeError):
            irregular.append(len(events))
            events.append(None)
        else:
            return events, irregular


def _is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeError:
        return False


def _needs_no_escape(key: str) -> bool:
    return key.isprintable() and not set(key) & set('"\\')
