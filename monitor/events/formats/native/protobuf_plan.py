"""A Protobuf message type, compiled into the table that protobuf.h follows."""

import struct
from collections.abc import Callable
from enum import IntEnum, auto
from operator import attrgetter
from typing import Any

from google.protobuf.descriptor import FieldDescriptor as Field

from monitor.events.formats.native.scanned import Kind
from monitor.events.formats.native.scanning import UNWANTED, Fields, Program, Table

_REPEATED, _MAP, _HAS_DEFAULT, _NO_UNKNOWN_FIELDS = 1, 2, 4, 8
# Each of their messages stands for the one field that is set in it.
_WRAPPING_FILES = ("google/protobuf/wrappers.proto", "google/protobuf/struct.proto")


class Meaning(IntEnum):
    """What a message reads as."""

    OBJECT = 0
    ONLY_FIELD = auto()
    TIMESTAMP = auto()
    DURATION = auto()
    ENTRY = auto()
    DECIMAL = auto()


_NAMED = (Meaning.OBJECT, Meaning.ENTRY)


def meaning_of(message: Any) -> Meaning:
    types = {field.name: field.type for field in message.fields if not field.is_repeated}
    is_scaled = (types.get("value"), types.get("scale")) == (Field.TYPE_BYTES, Field.TYPE_INT32)
    if is_scaled and (
        message.full_name == "confluent.type.Decimal" or message.name == "VariableScaleDecimal"
    ):
        return Meaning.DECIMAL
    if types == {"seconds": Field.TYPE_INT64, "nanos": Field.TYPE_INT32}:
        if message.full_name == "google.protobuf.Timestamp":
            return Meaning.TIMESTAMP
        if message.full_name == "google.protobuf.Duration":
            return Meaning.DURATION
    if message.GetOptions().map_entry:
        return Meaning.ENTRY
    return Meaning.ONLY_FIELD if message.file.name in _WRAPPING_FILES else Meaning.OBJECT


def protobuf_plan(message: Any, program: Program, read: Callable[[Any, bytes], Any]) -> bytes:
    """From a descriptor. `read` gives the value of a message of some type.

    Each message is a row, this one's first, with `count` fields from row `target` on, of which
    `slot` are wanted. A field has its type as `code`, and its default as `value` or as its text;
    or else `target` is its message's row, or the first of its enum's `count` names.
    """
    if meaning_of(message) is Meaning.ENTRY:
        raise LookupError("a map's entry is no record")
    planner = _Planner(program, read)
    planner.row_of(message)
    return bytes(planner.table)


class _Planner:
    def __init__(self, program: Program, read: Callable[[Any, bytes], Any]) -> None:
        self.table = Table()
        self._program, self._read = program, read
        self._rows: dict[str, int] = {}

    def row_of(self, message: Any) -> int:
        if message.full_name not in self._rows:
            row = self._rows[message.full_name] = self.table.reserve(1)
            self.table.set(row, self._message(message))
        return self._rows[message.full_name]

    def _message(self, message: Any) -> Fields:
        meaning, fields, slots = meaning_of(message), [], 0
        for field in sorted(message.fields, key=attrgetter("number")):
            key = self._program.key_id(field.name) if meaning in _NAMED else 0
            key = UNWANTED if meaning is Meaning.DECIMAL else key
            fields.append(self._field(field, meaning) | {"key": key, "slot": slots})
            slots += key != UNWANTED
        row = {"code": meaning, "slot": slots} | self.table.rows(fields)
        if meaning is Meaning.ENTRY or message.extension_ranges:
            row["flags"] = _NO_UNKNOWN_FIELDS
        if meaning is Meaning.DECIMAL:
            layout = tuple((field.name, field.number, field.type) for field in message.fields)
            row["number"] = self._program.deferred_kind(layout, lambda b: self._read(message, b))
        return row

    def _field(self, field: Any, within: Meaning) -> Fields:
        oneof = field.containing_oneof
        row = {"code": field.type, "number": field.number, "oneof": oneof.index + 1 if oneof else 0}
        if field.message_type:
            is_map = meaning_of(field.message_type) is Meaning.ENTRY
            row |= {"target": self.row_of(field.message_type), "flags": _MAP * is_map}
        elif field.enum_type:
            is_null = field.enum_type.full_name == "google.protobuf.NullValue"
            named = {"code": Kind.NOTHING if is_null else Kind.TEXT}
            names = field.enum_type.values
            row |= self.table.rows(
                [named | {"number": name.number} | self.table.text(name.name) for name in names]
            )
        if field.is_repeated:
            return row | {"flags": row.get("flags", 0) | _REPEATED}
        may_be_absent = field.has_presence and not field.has_default_value
        if field.message_type or (may_be_absent and within in (Meaning.OBJECT, Meaning.ONLY_FIELD)):
            return row
        return row | {"flags": _HAS_DEFAULT} | self._default(field)

    def _default(self, field: Any) -> Fields:
        """As it would stand in a message."""
        value = field.default_value
        if isinstance(value, str | bytes):
            return self.table.text(value)
        if field.type in (Field.TYPE_DOUBLE, Field.TYPE_FLOAT):
            packed = struct.pack("<d" if field.type == Field.TYPE_DOUBLE else "<f", value)
            value = int.from_bytes(packed, "little")
        elif field.type in (Field.TYPE_SINT32, Field.TYPE_SINT64):
            value = 2 * value if value >= 0 else -2 * value - 1
        return {"value": value - (1 << 64) if value >= 1 << 63 else value}
