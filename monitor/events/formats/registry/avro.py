"""Avro records as plain data, and their schemas as the table that avro.h follows."""

import json
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from decimal import Decimal
from enum import IntEnum, auto
from io import BytesIO
from typing import Any
from uuid import UUID

from fastavro import parse_schema, schemaless_reader
from fastavro._read_py import read_data
from fastavro.io.binary_decoder import BinaryDecoder
from fastavro.read import LOGICAL_READERS

from monitor.events.formats.json_text import MAX_DEPTH
from monitor.events.formats.native.scanned import Kind
from monitor.events.formats.native.scanning import Fields, Program, Table
from monitor.events.formats.registry.items import MAX_ITEMS, ItemBudget, scaled_decimal
from monitor.events.formats.registry.schemas import Reader
from monitor.events.outcomes import Outcome, UnusableRecordError

_OWN = ("name", "size", "fields", "type", "logicalType", "scale")

Named = dict[str, Any]


class _Code(IntEnum):
    NULL = 0
    BOOLEAN = auto()
    LONG = auto()
    FLOAT = auto()
    DOUBLE = auto()
    STRING = auto()
    BYTES = auto()
    FIXED = auto()
    DATE = auto()
    ENUM = auto()
    UNION = auto()
    RECORD = auto()
    ARRAY = auto()
    MAP = auto()
    DEFERRED = auto()


def avro_plan(schema: Any, named: Mapping[str, Any], program: Program) -> bytes:
    """From a schema that fastavro has parsed. Raises `LookupError` for a type that C lacks.

    Each type is a row, the whole schema's first. `target` is the row of what it holds, or the
    first of `count` fields, branches or symbols. `number` is a deferred value's kind.
    """
    planner = _Planner(named, program)
    planner.row_of(schema)
    return bytes(planner.table)


class _Planner:
    def __init__(self, named: Mapping[str, Any], program: Program) -> None:
        self.table = Table()
        self._named, self._program = named, program
        self._rows: dict[str, int] = {}

    def row_of(self, schema: Any) -> int:
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        name = schema.get("name") if isinstance(schema, dict) else None
        is_named = name in self._named and schema["type"] in ("record", "enum", "fixed")
        if is_named and name in self._rows:
            return self._rows[name]
        row = self.table.reserve(1)
        if is_named:
            self._rows[str(name)] = row
        self.table.set(row, self._value(schema))
        return row

    def _value(self, schema: Any) -> Fields:
        if isinstance(schema, list):
            branches = [{"target": self.row_of(branch)} for branch in schema]
            return {"code": _Code.UNION} | self.table.rows(branches)
        layout = self._layout(schema)
        if f"{schema['type']}-{schema.get('logicalType')}" in LOGICAL_READERS:
            own = {key: schema[key] for key in _OWN if key in schema}
            kind = self._program.deferred_kind(
                json.dumps(own), lambda data: schemaless_reader(BytesIO(data), own)
            )
            return self._deferred({"code": _Code.DATE} if own["type"] == "int" else layout, kind)
        if layout["code"] == _Code.BYTES:
            kind = self._program.deferred_kind(
                "bytes", lambda data: schemaless_reader(BytesIO(data), "bytes")
            )
            return self._deferred(layout, kind)
        is_fixed = layout["code"] == _Code.FIXED
        return self._deferred(layout, Kind.DEFERRED_BYTES) if is_fixed else layout

    def _deferred(self, layout: Fields, kind: int) -> Fields:
        return {"code": _Code.DEFERRED, "number": kind} | self.table.rows([layout])

    def _layout(self, schema: dict[str, Any]) -> Fields:
        match schema["type"]:
            case "record":
                fields = [
                    {"key": self._program.key_id(f["name"]), "target": self.row_of(f["type"])}
                    for f in schema["fields"]
                ]
                return {"code": _Code.RECORD} | self.table.rows(fields)
            case "enum":
                symbols = list(map(self.table.text, schema["symbols"]))
                return {"code": _Code.ENUM} | self.table.rows(symbols)
            case "array":
                return {"code": _Code.ARRAY, "target": self.row_of(schema["items"])}
            case "map":
                return {"code": _Code.MAP, "target": self.row_of(schema["values"])}
            case "fixed":
                return {"code": _Code.FIXED, "count": schema["size"]}
            case "int":
                return {"code": _Code.LONG}
            case "null" | "boolean" | "long" | "float" | "double" | "string" | "bytes" as simple:
                return {"code": _Code[simple.upper()]}
        raise LookupError(schema["type"])


class AvroFormat:
    """Makes a reader for each Avro schema."""

    schema_type = "AVRO"
    text_form: str | None = None

    def reader(self, schema: str, references: Mapping[str, str]) -> Reader:
        named: Named = {}
        for text in references.values():
            parse_schema(_loaded(text), named)
        parsed = parse_schema(_loaded(schema), named)
        is_risky = _is_recursive(parsed, named, (), set()) or any(
            _has_free_items(part, named) for part in (parsed, *named.values())
        )
        # fastavro finds referenced types only through a record's parsed schema.
        wrapper = {"type": "record", "name": "abmonitor.Payload"}
        whole = parse_schema(wrapper | {"fields": [{"name": "value", "type": "null"}]}, named)
        assert isinstance(whole, dict)
        whole["fields"][0]["type"] = parsed

        def read(body: bytes) -> Any:
            stream = BytesIO(body)
            record: Any
            if is_risky or len(body) > MAX_ITEMS:
                record = read_data(_CountingDecoder(stream), whole, {"writer": named, "reader": {}})
                _check_depth(record["value"])
            else:
                record = schemaless_reader(stream, whole)
            if stream.tell() != len(body):
                raise UnusableRecordError(Outcome.INVALID_PAYLOAD)
            return record["value"]

        return Reader(read, lambda program, _: avro_plan(parsed, named, program))


class _CountingDecoder(BinaryDecoder):
    def __init__(self, stream: BytesIO) -> None:
        super().__init__(stream)  # type: ignore[no-untyped-call]
        self._budget = ItemBudget()

    def iter_array(self) -> Iterator[None]:
        for _ in super().iter_array():  # type: ignore[no-untyped-call]
            self._budget.spend(1 if self._block_count <= MAX_ITEMS else self._block_count)
            yield

    def read_long(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte: int = self.fo.read(1)[0]
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (number >> 1) ^ -(number & 1)
        raise UnusableRecordError(Outcome.INVALID_PAYLOAD)

    iter_map = iter_array
    read_int = read_long


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        holders = [item for item in level if isinstance(item, dict | list)]
        if not holders:
            return
        level = [v for h in holders for v in (h.values() if isinstance(h, dict) else h)]
    raise UnusableRecordError(Outcome.TOO_DEEP)


def _parts(schema: Any) -> list[Any]:
    if not isinstance(schema, dict):
        return schema if isinstance(schema, list) else []
    fields = [field["type"] for field in schema.get("fields", ())]
    return fields + [schema[key] for key in ("items", "values") if key in schema]


def _is_recursive(schema: Any, named: Named, within: tuple[str, ...], cleared: set[str]) -> bool:
    if isinstance(schema, str) and schema in named and schema not in cleared:
        if schema in within or _is_recursive(named[schema], named, (*within, schema), cleared):
            return True
        cleared.add(schema)
    return any(_is_recursive(part, named, within, cleared) for part in _parts(schema))


def _has_free_items(schema: Any, named: Named) -> bool:
    """Whether it holds a list whose items take no bytes."""
    if isinstance(schema, dict) and "items" in schema and _is_free(schema["items"], named):
        return True
    return any(_has_free_items(part, named) for part in _parts(schema))


def _is_free(schema: Any, named: Named) -> bool:
    if isinstance(schema, str):
        return _is_free(named[schema], named) if schema in named else schema == "null"
    if isinstance(schema, list):
        return False
    if "fields" in schema:
        return all(_is_free(part, named) for part in _parts(schema))
    return bool(schema["type"] == "null" or schema.get("size") == 0)


def _loaded(text: str) -> Any:
    return json.loads(text, object_hook=_for_reading)


def _for_reading(schema: dict[str, Any]) -> dict[str, Any]:
    """Part of a schema without its default, and with our own logical type.

    A writer's defaults are never used, and fastavro refuses some that registries accept. Its
    conversions fail a record over any odd value, such as a time of 'never'. Types with no
    conversion here stay as written, so a timestamp is its epoch number.
    """
    schema.pop("default", None)
    if schema.get("type") == "record" and _is_variable_decimal(schema):
        schema["logicalType"] = "variable-decimal"
    if isinstance(schema.get("logicalType"), str):
        schema["logicalType"] = f"abmonitor-{schema['logicalType']}"
    return schema


def _is_variable_decimal(record: dict[str, Any]) -> bool:
    """Debezium's record for a NUMERIC column with no fixed scale."""
    if not str(record.get("name")).endswith("VariableScaleDecimal"):
        return False
    fields = [(field["name"], field["type"]) for field in record.get("fields", ())]
    plain = [(name, kind["type"] if isinstance(kind, dict) else kind) for name, kind in fields]
    return plain == [("scale", "int"), ("value", "bytes")]


def _decimal(data: bytes, schema: Any, _: Any) -> Decimal:
    return scaled_decimal(data, schema.get("scale", 0))


def _date(days: int, *_: Any) -> date | None:
    try:
        return date(1970, 1, 1) + timedelta(days)
    except OverflowError:
        return None


LOGICAL_READERS.update(
    {
        "bytes-abmonitor-decimal": _decimal,
        "fixed-abmonitor-decimal": _decimal,
        "record-abmonitor-variable-decimal": lambda r, *_: scaled_decimal(r["value"], r["scale"]),
        "int-abmonitor-date": _date,
        "fixed-abmonitor-uuid": lambda data, *_: UUID(bytes=data) if len(data) == 16 else data,
    }
)
