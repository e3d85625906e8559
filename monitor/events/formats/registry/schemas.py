"""From a record's frame to a reader for its schema."""

import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from monitor.events.formats.native.scanning import Program
from monitor.events.formats.registry.lookups import Lookups, schema_name, unknown_schema
from monitor.events.outcomes import Outcome, RegistryUnavailableError, UnusableRecordError
from monitor.text import excerpt, printable

MAX_REMEMBERED_SCHEMAS = 1024
_UNKNOWN_FOR_SECONDS = 5  # short, since a registry's node may not have a new schema yet
_FRAME_BYTES = {b"\0": 5, b"\1": 17}  # a magic byte, then an id or a GUID
_FORMAT_NAMES = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json_schema"}


class Reader(NamedTuple):
    """Reads the records of one schema. Both parts take the bytes after the schema's id."""

    read: Callable[[bytes], Any]
    plan: Callable[[Program, bytes], bytes]
    """For the C module; it is given no more than a Protobuf message's indexes."""


class Format(Protocol):
    """Avro or Protobuf: makes a reader from a schema."""

    schema_type: str
    text_form: str | None
    """The form in which to ask the registry for a schema."""

    def reader(self, schema: str, references: Mapping[str, str]) -> Reader:
        """`references` holds schemas by name, each after those that it depends on."""


class Schemas:
    """One topic's readers, each made when a record first names its schema."""

    def __init__(self, settings: Mapping[str, str], format: Format, subject: str | None) -> None:
        self.lookups = Lookups(settings, subject, format.text_form)
        self._format = format
        self._reader = lru_cache(MAX_REMEMBERED_SCHEMAS)(self._new_reader)
        self._plan = lru_cache(MAX_REMEMBERED_SCHEMAS)(self._new_plan)
        self._unknown: dict[bytes, tuple[float, str]] = {}
        """Until when, and why."""

    def parse(self, payload: bytes) -> Any:
        size = _FRAME_BYTES.get(payload[:1])
        if size is None or len(payload) < size:
            raise UnusableRecordError(Outcome.INVALID_PAYLOAD, "it has no Schema Registry framing")
        read = self._reader(payload[:size]).read
        try:
            return read(payload[size:])
        except UnusableRecordError:
            raise
        except RecursionError:
            raise UnusableRecordError(Outcome.TOO_DEEP) from None
        except Exception:  # on bad bytes the decoders raise errors of many kinds
            cause = f"it does not fit {schema_name(payload[:size])}"
            raise UnusableRecordError(Outcome.INVALID_PAYLOAD, cause) from None

    def plan(self, program: Program, frame: bytes) -> bytes | None:
        """None leaves the frame's records to `parse`, which says what is wrong, if anything."""
        try:
            return self._plan(program, frame)
        except UnusableRecordError:
            return None

    def _new_plan(self, program: Program, frame: bytes) -> bytes | None:
        size = _FRAME_BYTES[frame[:1]]
        reader = self._reader(frame[:size])
        try:
            return reader.plan(program, frame[size:])
        except Exception:  # a schema can be odd in many ways
            return None

    def _new_reader(self, frame: bytes) -> Reader:
        until, cause = self._unknown.get(frame, (0, ""))
        if until <= time.monotonic():
            try:
                return self._compiled(frame)
            except UnusableRecordError as error:
                cause = error.cause or ""
            if len(self._unknown) >= MAX_REMEMBERED_SCHEMAS:
                self._unknown.clear()
            self._unknown[frame] = time.monotonic() + _UNKNOWN_FOR_SECONDS, cause
        raise unknown_schema(cause)

    def _compiled(self, frame: bytes) -> Reader:
        schema, name = self.lookups.schema(frame), schema_name(frame)
        if (kind := schema.schema_type or "AVRO") != self._format.schema_type:
            other = _FORMAT_NAMES.get(kind)
            remedy = f"; set events.format: {other}" if other else ""
            raise unknown_schema(f"{name} is of type {excerpt(kind)}{remedy}")
        references = self.lookups.references(frame, schema)
        try:
            return self._format.reader(schema.schema_str or "", references)
        except RegistryUnavailableError:
            raise
        except Exception as error:  # the decoders raise errors of many kinds
            why = printable(f"{type(error).__name__}: {error}"[:300])
            raise unknown_schema(f"{name} cannot be loaded ({why})") from None
