"""Values at field paths, written as a Kafka record: the reverse of decoding."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from monitor.config.paths import HEADERS, KEY


class Record(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None
    headers: list[tuple[str, str | bytes | None]]


def write_record(topic: str, values: Mapping[str, Any], each: str | None = None) -> Record:
    """Leaves out values that are None.

    >>> write_record("events", {"user.id": 7, "@key": "k", "none": None}, each="batch")[1:3]
    (b'{"batch":[{"user":{"id":7}}]}', b'k')
    """
    event: dict[str, Any] = {}
    headers: list[tuple[str, str | bytes | None]] = []
    for path, value in values.items():
        if value is None:
            continue
        if "." not in path:
            event[path] = value
        elif path.startswith(f"{HEADERS}."):
            headers.append((path.removeprefix(f"{HEADERS}."), _as_bytes(value)))
        else:
            _put(event, path, value)
    key = event.pop(KEY, None)
    for name in reversed(each.split(".") if each else ()):
        event = {name: [event]}
    return Record(
        topic, msgspec.json.encode(event), None if key is None else _as_bytes(key), headers
    )


def _put(event: dict[str, Any], path: str, value: Any) -> None:
    first, dot, rest = path.partition(".")
    if dot and isinstance(event.setdefault(first, {}), dict):
        _put(event[first], rest, value)
    else:
        event[path] = value


def _as_bytes(value: Any) -> bytes:
    return value.encode() if isinstance(value, str) else msgspec.json.encode(value)
