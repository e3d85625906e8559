"""Protobuf messages as plain data, by the descriptors that the registry holds."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from monitor.events.formats.json_text import MAX_DEPTH
from monitor.events.formats.native.protobuf_plan import Meaning, meaning_of, protobuf_plan
from monitor.events.formats.native.scanning import Program
from monitor.events.formats.registry import descriptors
from monitor.events.formats.registry.items import MAX_ITEMS, ItemBudget, scaled_decimal
from monitor.events.formats.registry.schemas import Reader
from monitor.events.outcomes import Outcome, UnusableRecordError
from monitor.events.values import LAST_SECOND

Convert = Callable[[Any, ItemBudget], Any]

_MAX_FIELDS = 4 * MAX_ITEMS
_VARINT, _SIZED, _FIXED_BYTES = 0, 2, {1: 8, 5: 4}  # wire types


class ProtobufFormat:
    """Makes a reader for each Protobuf schema."""

    schema_type = "PROTOBUF"
    text_form: str | None = "serialized"

    def reader(self, schema: str, references: Mapping[str, str]) -> Reader:
        file, root = descriptors.load(schema, references)
        converters = _Converters()

        @lru_cache(256)
        def message_class(indexes: tuple[int, ...]) -> Any:
            declared = root.message_type[indexes[0]]
            descriptor = file.message_types_by_name[declared.name]
            for index in indexes[1:]:
                declared = declared.nested_type[index]
                descriptor = descriptor.nested_types_by_name[declared.name]
            return GetMessageClass(descriptor)

        def read(body: bytes) -> Any:
            indexes, start = _message_indexes(body)
            if len(body) > 2 * MAX_ITEMS:
                _check_size(body[start:], message_class(indexes).DESCRIPTOR)
            try:
                message = message_class(indexes).FromString(body[start:])
            except DecodeError as error:
                if "MaxDepth" in str(error):
                    raise UnusableRecordError(Outcome.TOO_DEEP) from None
                raise
            return converters.message(message, ItemBudget())

        def read_part(descriptor: Any, data: bytes) -> Any:
            return converters.message(GetMessageClass(descriptor).FromString(data), ItemBudget())

        def plan(program: Program, indexes: bytes) -> bytes:
            descriptor = message_class(_message_indexes(indexes)[0]).DESCRIPTOR
            return protobuf_plan(descriptor, program, read_part)

        return Reader(read, plan)


def _message_indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, outermost first, and where its own bytes start."""
    count, position = _varint(body, 0)
    if count > MAX_DEPTH:
        raise UnusableRecordError(Outcome.INVALID_PAYLOAD)
    indexes = []
    for _ in range(count):
        index, position = _varint(body, position)
        indexes.append(index)
    return tuple(indexes) or (0,), position


def _varint(body: bytes, start: int) -> tuple[int, int]:
    """A zigzag number that is not negative, and the position after it."""
    number, end = _unsigned(body, start)
    if number % 2:
        raise UnusableRecordError(Outcome.INVALID_PAYLOAD)
    return number // 2, end


def _unsigned(body: bytes, start: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(body[start : start + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, start + place + 1
    raise UnusableRecordError(Outcome.INVALID_PAYLOAD)


def _check_size(body: bytes, descriptor: Any) -> None:
    """Counts messages before the library makes them: two bytes can cost it hundreds."""
    messages, fields = ItemBudget(), 0
    waiting = [(descriptor, 0, len(body))]
    while waiting:
        descriptor, at, end = waiting.pop()
        while at < end:
            if (fields := fields + 1) > _MAX_FIELDS:
                raise UnusableRecordError(Outcome.TOO_LARGE)
            tag, at = _unsigned(body, at)
            if tag & 7 not in (_VARINT, _SIZED):
                at += _FIXED_BYTES.get(tag & 7, 0)
                continue
            number, at = _unsigned(body, at)
            if tag & 7 == _SIZED:
                field = descriptor.fields_by_number.get(tag >> 3)
                if field and field.message_type:
                    messages.spend(1)
                    waiting.append((field.message_type, at, min(at + number, end)))
                at += number


class _TextDecimal(dict[str, str]):
    """Google's decimal is a number, with or without `.value` at the end of its path."""

    def __float__(self) -> float:
        return float(self["value"])


class _Converters:
    """Unlike the library's JSON mapping, never fails over one odd field, and is much faster."""

    def __init__(self) -> None:
        self._by_type: dict[type, Convert] = {}

    def message(self, message: Any, budget: ItemBudget) -> Any:
        if type(message) not in self._by_type:
            self._by_type[type(message)] = self._of_type(message.DESCRIPTOR)
        return self._by_type[type(message)](message, budget)

    def _of_type(self, descriptor: Any) -> Convert:
        meaning = meaning_of(descriptor)
        if meaning is Meaning.TIMESTAMP:
            return lambda time, _: min(time.seconds + time.nanos / 1e9, LAST_SECOND)
        if meaning is Meaning.DURATION:
            return lambda span, _: span.seconds + span.nanos / 1e9
        if meaning is Meaning.DECIMAL:
            return lambda number, _: scaled_decimal(number.value, number.scale)
        if descriptor.full_name == "google.type.Decimal":
            return lambda number, _: _TextDecimal(value=number.value)
        fields = [
            (field.name, field.has_presence and not field.has_default_value, self._of_field(field))
            for field in descriptor.fields
        ]

        def as_dict(message: Any, budget: ItemBudget) -> dict[str, Any]:
            # A field that cannot be absent, as most in proto3, reads as its default.
            plain = {}
            for name, may_be_absent, convert in fields:
                if not may_be_absent or message.HasField(name):
                    value = getattr(message, name)
                    plain[name] = convert(value, budget) if convert else value
            return plain

        if meaning is Meaning.ONLY_FIELD:
            return lambda message, budget: next(iter(as_dict(message, budget).values()), None)
        return as_dict

    def _of_field(self, field: Any) -> Convert | None:
        if field.message_type and field.message_type.GetOptions().map_entry:
            value_of = self._of_value(field.message_type.fields_by_name["value"]) or _unchanged

            def as_dict(entries: Any, budget: ItemBudget) -> dict[str, Any]:
                budget.spend(len(entries))
                return {str(key): value_of(entries[key], budget) for key in entries}

            return as_dict
        if not field.is_repeated:
            return self._of_value(field)
        item_of = self._of_value(field) or _unchanged

        def as_list(items: Any, budget: ItemBudget) -> list[Any]:
            budget.spend(len(items))
            return [item_of(item, budget) for item in items]

        return as_list

    def _of_value(self, field: Any) -> Convert | None:
        if field.message_type:
            return self.message
        if field.enum_type is None:
            return None
        if field.enum_type.full_name == "google.protobuf.NullValue":
            return lambda *_: None
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return lambda number, _: names.get(number, number)


def _unchanged(value: Any, _: ItemBudget) -> Any:
    return value
