"""Following field paths into a batch, a column at a time."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from monitor.config.paths import ItemTest, Step, steps_of
from monitor.events.batch import Column, Repeating
from monitor.events.formats.json_text import parse_json
from monitor.events.outcomes import UnusableRecordError
from monitor.events.values import is_blank, scalar_text

__all__ = ["Node", "Root", "as_object", "is_blank", "passing", "untyped", "unwrapped"]

TYPED_KEYS = tuple(
    f"{kind}{suffix}"
    for kind in ("string", "int", "long", "double", "float", "bool", "boolean")
    for suffix in ("Value", "_value")
)
"""GA4 and OpenTelemetry wrap a value in an object whose key names its type."""
TYPED_LISTS = ("kvlistValue", "kvlist_value", "arrayValue", "array_value")


class Node:
    """The objects found at one place in every event, and what lies below them."""

    def __init__(self, objects: Sequence[dict[Any, Any]] = ()) -> None:
        self._objects = objects
        self._below: dict[tuple[str, tuple[ItemTest, ...]], Node | None] = {}

    def child(self, key: str) -> Column | None:
        return list(map(dict.get, self._objects, repeat(key)))

    def leaf(self, key: str) -> Column | None:
        return _untyped_column(self.child(key))

    def find(self, path: str) -> Column | None:
        """The values at a dotted path, in which a dot may also be part of a key."""
        return self._follow(steps_of(path))

    def _follow(self, steps: Sequence[Step]) -> Column | None:
        return _first_present(self._candidates(steps))

    def _candidates(self, steps: Sequence[Step]) -> Iterable[Column | None]:
        for count, step in enumerate(steps, 1):
            key = ".".join(before.key for before in steps[:count])
            if count < len(steps):
                if below := self._node(key, step.tests):
                    yield below._follow(steps[count:])
            elif step.tests:
                yield _untyped_column(self._selected(key, step.tests))
            if step.tests:
                break
        yield self.leaf(".".join(step.written for step in steps))

    def _node(self, key: str, tests: tuple[ItemTest, ...]) -> "Node | None":
        if (key, tests) not in self._below:
            values = self._selected(key, tests) if tests else self.child(key)
            has_any = values is not None and any(values)
            self._below[key, tests] = Node(_as_objects(values or ())) if has_any else None
        return self._below[key, tests]

    def _selected(self, key: str, tests: tuple[ItemTest, ...]) -> Column | None:
        """For each event, its list's first item that passes. A lone object is a list of one."""
        if (values := self.child(key)) is None:
            return None
        lists = [held if isinstance(held, list) else [held] for held in map(unwrapped, values)]
        passed = iter(passing(list(chain.from_iterable(lists)), tests))
        firsts = []
        for items in lists:
            own = list(islice(passed, len(items)))
            firsts.append(items[own.index(True)] if True in own else None)
        return firsts


class Root(Node):
    """The top of a batch's events, from which field paths are followed."""

    def __init__(self, columns: Mapping[str, Column], size: int) -> None:
        super().__init__()
        self._columns = columns
        self._size = size

    def child(self, key: str) -> Column | None:
        return self._columns.get(key)

    def leaf(self, key: str) -> Column | None:
        return self.child(key)

    def first_of(self, paths: Iterable[str]) -> Column:
        """For each event, the value at the first of the paths that has one."""
        found = _first_present(map(self.find, paths))
        return Repeating([None], np.zeros(self._size, np.int64)) if found is None else found


def passing(items: Column, tests: Iterable[ItemTest]) -> list[bool]:
    """Which items of a list pass all of a selector's tests."""
    node, passed = Node(_as_objects(items)), [True] * len(items)
    for field, is_prefix, wanted in tests:
        holds = str.startswith if is_prefix else str.__eq__
        texts = map(scalar_text, node.find(field) or repeat(None, len(items)))
        passed = [
            so_far and text is not None and holds(text, wanted)
            for so_far, text in zip(passed, texts, strict=True)
        ]
    return passed


def _first_present(candidates: Iterable[Column | None]) -> Column | None:
    found = None
    for column in candidates:
        if found is None or not (column is None or any(v is not None for v in found)):
            found = column
        elif column is not None and column.count(None) < len(column):
            found = [new if is_blank(old) else old for old, new in zip(found, column, strict=True)]
    return found


def unwrapped(value: Any) -> Any:
    """The object or list held as JSON in a string; any other value as it is."""
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "["):
        try:
            return parse_json(value.encode(errors="surrogatepass"))
        except UnusableRecordError:
            return None
    return value


def untyped(value: Any) -> Any:
    """What a typed wrapper holds; any other value as it is.

    The keys that are not in use are null or, in Protobuf without `oneof`, empty or zero.

    >>> untyped({"string_value": None, "int_value": "20"})
    '20'
    >>> untyped({"string_value": "", "int_value": 0, "double_value": 1.5})
    1.5
    """
    if not isinstance(value, dict) or not (held := [value[k] for k in TYPED_KEYS if k in value]):
        return value
    filled = [one for one in held if not is_blank(one)]
    return next(filter(None, filled), filled[0]) if filled else None


def _untyped_column(values: Column | None) -> Column | None:
    if values is None or {dict, _Wrapper}.isdisjoint(map(type, values)):
        return values
    return list(map(untyped, values))


class _Wrapper(dict[Any, Any]):
    """The value of a key-value pair. A path may name its typed key, or step past it."""


def _as_objects(values: Column) -> Sequence[dict[Any, Any]]:
    return values if set(map(type, values)) == {dict} else list(map(as_object, values))


def as_object(value: Any) -> dict[Any, Any]:
    """Anything that a path can step into, as a dict.

    >>> as_object([{"key": "country", "value": "FR"}]), as_object(["hero:B"])
    ({'country': 'FR'}, {'0': 'hero:B', 'hero': 'B'})
    """
    value = unwrapped(value)
    if isinstance(value, _Wrapper):
        return _inside(value) | value
    if isinstance(value, dict):
        return value
    if not isinstance(value, list):
        return {}
    named, pairs = {}, 0
    for item in value:
        if isinstance(item, dict) and isinstance(item.get("key"), str):
            named[item["key"]] = _wrapped(item.get("value"))
            pairs += 1
        elif isinstance(item, str) and ":" in item:
            for name, _, variant in (item.partition(":"), item.rpartition(":")):
                named[name.strip()] = variant.strip()
    # Among experiments that go by number, a place in the list would pass for one of them.
    if pairs == len(value) or any(map(str.isdigit, named)):
        return named
    return {str(index): item for index, item in enumerate(value)} | named


def _wrapped(value: Any) -> Any:
    return _Wrapper(value) if isinstance(value, dict) else value


def _inside(wrapper: _Wrapper) -> dict[Any, Any]:
    for key in TYPED_LISTS:
        if isinstance(held := wrapper.get(key), dict):
            return {name: _wrapped(item) for name, item in as_object(held.get("values")).items()}
    text = untyped(wrapper)
    return as_object(text) if isinstance(text, str) else {}
