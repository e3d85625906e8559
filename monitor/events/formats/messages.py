"""Kafka records to a batch with their keys, headers and times, by the fast path or the slow."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from monitor.config import Events
from monitor.config.paths import HEADERS, KEY
from monitor.events.batch import Batch
from monitor.events.formats.native import scanned
from monitor.events.formats.native.scanning import Declined, Planner
from monitor.events.formats.payloads import (
    Parser,
    PayloadDecoder,
    parse_json_payload,
    parse_tsv,
    root_of,
    tsv_plan,
)
from monitor.events.formats.registry import registry_schemas
from monitor.events.outcomes import UnusableRecordError
from monitor.events.paths import unwrapped
from monitor.events.values import scalar_text
from monitor.methods import integers_of, results_of

log = logging.getLogger(__name__)

_ENOUGH_RECORDS = 1000
_REASONS = {
    Declined.MALFORMED: "are tombstones or not strictly valid, such as JSON with NaN",
    Declined.TOO_BIG: "are over 1 MiB, deeply nested or very long lists",
    Declined.NO_PLAN: "have a schema that is unknown, or of a kind that C does not read",
    Declined.UNUSUAL: "have an unusual form, such as no event, or a path that ends at a list or "
    "a record of Avro or Protobuf",
}


class ReadingSpeed:
    """Whether a topic's records take the fast path in C or the slow one in Python, and why."""

    def __init__(self, topic: str, roots: Collection[str], declined: Counter[Declined]) -> None:
        self._topic = topic
        self._outside = [root for root in (KEY, HEADERS) if root in roots]
        self._declined = declined
        self._records = 0
        self._has_warned = False

    def note(self, records: int) -> None:
        """Counts a batch, and warns once if most records have taken the slow path."""
        self._records += records
        is_slow = self._declined.total() > max(self._records / 2, _ENOUGH_RECORDS)
        if is_slow and not self._has_warned:
            self._has_warned = True
            log.warning("%s", str(self))

    def __str__(self) -> str:
        """By the config, and by the records that have been decoded, if any."""
        if not scanned.HAS_SCANNER:
            path = "the slow path (Python), since the C modules are missing; install abmonitor "
            path += "again with a C compiler and Python's headers"
        elif self._declined:
            counts = self._declined.most_common()
            reasons = "; ".join(f"{count:,} {_REASONS[reason]}" for reason, count in counts)
            path = f"the slow path (Python) for {self._declined.total():,} of {self._records:,} "
            path += f"records, and the fast path (C) for any others: {reasons}"
        else:
            path = "the fast path (C), which reads its format and every path into the payload"
        if self._outside and scanned.HAS_SCANNER:
            path += f"; {' and '.join(self._outside)} must be read in Python, which is slower"
        return f"Topic {self._topic} takes {path}."


if TYPE_CHECKING:
    from monitor.events.formats.registry.schemas import Schemas


class Record(Protocol):
    """The part of confluent-kafka's `Message` that decoding uses."""

    def key(self) -> Any: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...


class MessageDecoder:
    """Decodes one topic's Kafka records, in whichever format the config gives it."""

    def __init__(self, events: Events, topic: str, paths: Iterable[str]) -> None:
        reading, paths = events.for_topic(topic), list(paths)
        self._format = format = reading.format
        self._roots = set(map(root_of, paths))
        self._schemas: list[Schemas] = []
        parse: Parser = parse_json_payload
        self._parse_key: Parser = parse_json_payload
        planner: Planner | None = None
        if format == "tsv":
            parse = partial(parse_tsv, columns=events.columns or ())
            planner = partial(tsv_plan, events.columns or ())
        elif format in ("avro", "protobuf"):
            of_subject = partial(registry_schemas, format, events.schema_registry or {})
            self._schemas = [of_subject(f"{topic}-value")]
            parse, planner = self._schemas[0].parse, self._schemas[0].plan
            if KEY in self._roots:
                self._schemas.append(of_subject(f"{topic}-key"))
                self._parse_key = self._schemas[1].parse
        self._payloads = PayloadDecoder(paths, reading.each, format, parse, planner)
        self.speed = ReadingSpeed(topic, self._roots, self._payloads.declined)

    def decode(self, records: Sequence[Record], payloads: Sequence[bytes | None]) -> Batch:
        """The records as a batch. A bad one is listed there, and raises nothing.

        Raises `RegistryUnavailableError` if a schema cannot be fetched.
        """
        for schemas in self._schemas:
            schemas.lookups.expect_new_schemas()
        if self._schemas and _any_has_headers(records):
            payloads = [
                payload if payload is None else _frame(record, "__value_schema_id") + payload
                for record, payload in zip(records, payloads, strict=True)
            ]
        batch = self._payloads.decode(payloads)
        self.speed.note(len(payloads))
        columns = dict(batch.columns)
        for root, read in ((KEY, self._key), (HEADERS, _headers)):
            if root in self._roots:
                values = list(map(read, records))
                columns[root] = [values[record] for record in batch.records.tolist()]
        return replace(
            batch, columns=columns, record_times=partial(integers_of, "timestamp", records)
        )

    def _key(self, record: Record) -> Any:
        key = record.key()
        frame = _frame(record, "__key_schema_id") if key and self._schemas else b""
        # Kafka's own 8-byte numbers also start with a zero, but plain JSON has no framed keys.
        if frame or (
            key and key[0] == 0 and (self._format not in ("json", "tsv") or len(key) != 8)
        ):
            with suppress(UnusableRecordError):
                return self._parse_key(frame + key)
        text = scalar_text(key)
        return unwrapped(text) or text


def _any_has_headers(records: Sequence[Record]) -> bool:
    try:
        return any(results_of("headers", records))
    except (UnicodeError, SystemError):
        return True


def _header_list(record: Record) -> list[tuple[str, bytes | None]]:
    try:
        return record.headers() or []
    except (UnicodeError, SystemError):  # a header's name is not UTF-8
        return []


def _headers(record: Record) -> dict[str, str | None]:
    return {name: scalar_text(value) for name, value in _header_list(record)}


def _frame(record: Record, header: str) -> bytes:
    """Newer serializers can put the schema's id in a header instead of before the payload."""
    return dict(_header_list(record)).get(header) or b""
