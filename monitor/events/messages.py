"""Kafka records to a batch: the payload, and the key, headers and timestamp around it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any, Protocol

import numpy as np

from monitor.arrays import Ints
from monitor.config import Events
from monitor.config.paths import HEADERS, KEY
from monitor.events.batch import Batch
from monitor.events.outcomes import RegistryUnavailableError, UnusableRecordError
from monitor.events.paths import unwrapped
from monitor.events.payloads import Parser, PayloadDecoder, parse_json_payload
from monitor.events.values import scalar_text

__all__ = ["MessageDecoder", "Record", "RegistryUnavailableError"]


class Record(Protocol):
    """The part of confluent-kafka's `Message` that decoding uses."""

    def key(self) -> Any: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...


class MessageDecoder:
    def __init__(self, events: Events, topic: str, paths: Iterable[str]) -> None:
        reading = events.for_topic(topic)
        paths = list(paths)
        self._payloads = PayloadDecoder(paths, reading.each)
        self._roots = {path.split(".")[0] for path in paths}
        self._parse_framed: Callable[[bytes], Any] | None = None
        if reading.format in ("avro", "protobuf"):
            from monitor.events.registry import registry_parser

            self._parse_framed = registry_parser(reading.format, events.schema_registry or {})

    def decode(self, records: Sequence[Record], payloads: Sequence[bytes | None]) -> Batch:
        """Raises `RegistryUnavailableError`, and nothing for a bad record."""
        batch = self._payloads.decode(payloads, self._parser(payloads))
        columns = dict(batch.columns)
        for root, read in ((KEY, self._key), (HEADERS, _headers)):
            if root in self._roots:
                values = list(map(read, records))
                columns[root] = [values[record] for record in batch.records.tolist()]
        return replace(batch, columns=columns, record_times=lambda: _timestamps(records))

    def _parser(self, payloads: Sequence[bytes | None]) -> Parser | None:
        parse = self._parse_framed
        return (lambda index: parse(payloads[index] or b"")) if parse else None

    def _key(self, record: Record) -> Any:
        key = record.key()
        if key and key[0] == 0 and len(key) > 5:
            try:
                return (self._parse_framed or parse_json_payload)(key)
            except UnusableRecordError:
                pass  # a binary key, such as a big-endian number
        text = scalar_text(key)
        return unwrapped(text) or text


def _headers(record: Record) -> dict[str, str | None]:
    try:
        return {name: scalar_text(value) for name, value in record.headers() or ()}
    except (UnicodeError, SystemError):  # a header's name is not UTF-8
        return {}


def _timestamps(records: Sequence[Record]) -> Ints:
    stamps = (stamp for _, stamp in map(methodcaller("timestamp"), records))
    return np.fromiter(stamps, np.int64, len(records))
