"""Values at field paths, written as a Kafka record: the reverse of decoding."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from monitor.config.paths import HEADERS, KEY, Step, steps_of


class Record(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None
    headers: list[tuple[str, str | bytes | None]]
    timestamp_ms: int = 0
    """0 leaves it to the producer."""


class RecordShape(NamedTuple):
    """Writes values at their field paths, as one topic's records have them."""

    topic: str
    each: str | None = None
    columns: Sequence[str | None] | None = None
    """For tab-separated records. Others are JSON."""

    def write(self, values: Mapping[str, Any], timestamp_ms: int = 0) -> Record:
        """Leaves out values that are None.

        >>> RecordShape("events", "batch").write({"user.id": 7, "@key": "k", "none": None})[1:3]
        (b'{"batch":[{"user":{"id":7}}]}', b'k')
        >>> RecordShape("events").write({"tags[kind=ab].name": "x", "tags[kind=ab].arm": 1}).value
        b'{"tags":[{"kind":"ab","name":"x","arm":1}]}'
        """
        event: dict[str, Any] = {}
        headers: list[tuple[str, str | bytes | None]] = []
        for path, value in values.items():
            if value is None:
                continue
            if "." not in path and "[" not in path:
                event[path] = value
            elif path.startswith(f"{HEADERS}."):
                headers.append((path.removeprefix(f"{HEADERS}."), _as_bytes(value)))
            else:
                _put(event, steps_of(path), value)
        key = _as_bytes(event.pop(KEY)) if KEY in event else None
        for step in reversed(steps_of(self.each) if self.each else ()):
            event = {step.key: [_passing_item(step) | event]}
        if self.columns:
            value = b"\t".join(_as_bytes(event.get(name or "", "")) for name in self.columns)
        else:
            value = msgspec.json.encode(event)
        return Record(self.topic, value, key, headers, timestamp_ms)


def _put(place: dict[str, Any], steps: Sequence[Step], value: Any) -> None:
    step, rest = steps[0], steps[1:]
    if step.tests:
        below = _item_for(place, step)
    else:
        below = place.setdefault(step.key, {}) if rest else None
    if isinstance(below, dict) and rest:
        _put(below, rest, value)
    else:
        # A whole path reads as one key too, where a part of it holds another value.
        place[".".join(each.written for each in steps)] = value


def _item_for(place: dict[str, Any], step: Step) -> dict[str, Any] | None:
    """The item of a list that a selector picks, which is added if need be."""
    items, wanted = place.setdefault(step.key, []), _passing_item(step)
    if not isinstance(items, list):
        return None
    found = next((item for item in items if _contains(item, wanted)), None)
    if found is None:
        items.append(found := wanted)
    return found


def _passing_item(step: Step) -> dict[str, Any]:
    item: dict[str, Any] = {}
    for test in step.tests:
        _put(item, steps_of(test.field), test.text)
    return item


def _contains(whole: Any, part: Any) -> bool:
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(_contains(whole.get(key), inner) for key, inner in part.items())
    return bool(whole == part)


def _as_bytes(value: Any) -> bytes:
    return value.encode() if isinstance(value, str) else msgspec.json.encode(value)
