"""An Avro schema, compiled into the table that avro.h follows."""

import json
from collections.abc import Mapping
from enum import IntEnum, auto
from io import BytesIO
from typing import Any

from fastavro import schemaless_reader
from fastavro.read import LOGICAL_READERS

from monitor.events.formats.native.scanned import Kind
from monitor.events.formats.native.scanning import Fields, Program, Table

_OWN = ("name", "size", "fields", "type", "logicalType", "scale")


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
