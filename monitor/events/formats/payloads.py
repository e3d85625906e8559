"""Record payloads to a batch: JSON, or one line of tab-separated cells as Snowplow writes them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any, cast

import numpy as np

from monitor.config.paths import HEADERS, KEY, ROW, steps_of, top_level_keys
from monitor.events.batch import Batch, Column
from monitor.events.each import ORIGIN, events_in
from monitor.events.formats.json_text import MAX_RECORD_BYTES, parse_json
from monitor.events.formats.native.scanned import HAS_SCANNER, Scanned
from monitor.events.formats.native.scanning import (
    UNWANTED,
    Declined,
    Planner,
    Program,
    Scanner,
    Table,
)
from monitor.events.outcomes import Outcome, UnusableRecordError
from monitor.events.paths import Root

WHOLE_EVENT = "@event"
"""Asking for this path adds a column that holds each event with all of its fields."""
_REGISTRY_PREFIX_BYTES = 5  # a zero, then the schema's id
_UTF8_BOM = b"\xef\xbb\xbf"

Parser = Callable[[bytes], Any]
"""Gives a payload as plain data, or raises `UnusableRecordError`."""
Records = Callable[[int], Any]
"""The same for the record at an index."""


def parse_json_payload(payload: bytes) -> Any:
    """JSON, bare or in Schema Registry framing. Reading it takes no schema."""
    text = payload[_REGISTRY_PREFIX_BYTES:] if payload[:1] == b"\0" else payload
    return parse_json(text.removeprefix(_UTF8_BOM))


class PayloadDecoder:
    """Decodes payloads to a batch: in C where it can, and the others in Python."""

    def __init__(
        self,
        paths: Iterable[str],
        each: str | None,
        format: str = "json",
        parse: Parser = parse_json_payload,
        planner: Planner | None = None,
    ) -> None:
        paths = list(dict.fromkeys(paths))
        self.declined = Counter[Declined]()
        """How many records so far, by reason."""
        self._each, self._parse = each, parse
        self._keys = tuple(dict.fromkeys(chain.from_iterable(map(top_level_keys, paths))))
        self._scanner = None
        if HAS_SCANNER and WHOLE_EVENT not in paths:
            inside = [path for path in paths if root_of(path) not in (KEY, HEADERS, ROW)]
            self._scanner = Scanner(inside, each, self._keys, format, planner)

    def decode(self, payloads: Sequence[bytes | None], given: Records | None = None) -> Batch:
        """With `given`, the caller has read the payloads by other means."""
        parse = given or (lambda at: self._parse(payloads[at] or b""))
        if given or self._scanner is None:
            return self._parsed(payloads, range(len(payloads)), parse)
        scanned, reasons = self._scanner.scan(payloads)
        if not reasons.any():
            return scanned
        others = np.flatnonzero(reasons)
        self.declined.update(map(Declined, reasons[others].tolist()))
        parsed = self._parsed(payloads, others.tolist(), parse)
        return _together(scanned, parsed) if len(scanned) else parsed

    def _parsed(
        self, payloads: Sequence[bytes | None], indices: Iterable[int], parse: Records
    ) -> Batch:
        events: list[dict[Any, Any]] = []
        records, failures, causes = [], [], {}
        for index in indices:
            try:
                items = self._items_of(payloads[index], index, parse)
            except UnusableRecordError as error:
                failures.append((index, error.outcome))
                if error.cause:
                    causes[index] = error.cause
                continue
            objects = [item for item in items if isinstance(item, dict)]
            events += objects
            records += [index] * len(objects)
            failures += [(index, Outcome.NOT_AN_OBJECT)] * (len(items) - len(objects))
        columns: dict[str, Column] = {k: list(map(dict.get, events, repeat(k))) for k in self._keys}
        if self._each:
            columns[ORIGIN] = [event.pop(ORIGIN, None) for event in events]
        if WHOLE_EVENT in columns:
            columns[WHOLE_EVENT] = events
        return Batch(columns, np.array(records, np.int64), len(payloads), failures, causes=causes)

    def _items_of(self, payload: bytes | None, index: int, parse: Records) -> list[Any]:
        if payload is None:
            raise UnusableRecordError(Outcome.TOMBSTONE)
        if len(payload) > MAX_RECORD_BYTES:
            raise UnusableRecordError(Outcome.TOO_LARGE)
        if not (items := events_in(parse(index), self._each, self._keys)):
            raise UnusableRecordError(Outcome.NO_EVENTS)
        return items


def root_of(path: str) -> str:
    return steps_of(path)[0].key


def _together(scanned: Batch, parsed: Batch) -> Batch:
    if not len(parsed):
        return replace(parsed, columns=scanned.columns, records=scanned.records)
    records = np.append(scanned.records, parsed.records)
    order, root = records.argsort(kind="stable"), Root(parsed.columns, len(parsed))
    columns = {
        path: cast(Scanned, column).joined(root.first_of([path]), order)
        for path, column in scanned.columns.items()
    }
    return replace(parsed, columns=columns, records=records[order])


def parse_tsv(payload: bytes, columns: Sequence[str | None]) -> dict[str, str]:
    r"""A line's cells by column name, leaving out empty ones. Nothing is quoted.

    >>> parse_tsv(b"u1\t\tx\n", ["user", "amount", None])
    {'user': 'u1'}
    """
    try:
        cells = payload.decode().rstrip("\r\n").split("\t", len(columns))
    except UnicodeError:
        cells = []
    if len(cells) != len(columns):
        raise UnusableRecordError(Outcome.MALFORMED_ROW)
    return {name: cell for name, cell in zip(columns, cells, strict=True) if name and cell}


def tsv_plan(columns: Sequence[str | None], program: Program, _frame: bytes) -> bytes:
    """The table that tsv.h follows."""
    table = Table()
    keys = [{"key": program.key_id(name) if name else UNWANTED} for name in columns]
    table.rows([{"count": len(columns)}, *keys])
    return bytes(table)
