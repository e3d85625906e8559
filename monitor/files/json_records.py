"""Reading JSON Lines, one JSON document, or dicts, with the decoder that Kafka's records use."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, compress, islice
from math import isnan
from typing import Any

import msgspec
import numpy as np

from monitor.errors import InputError
from monitor.events.extraction import Extractor
from monitor.events.formats.json_text import JSON_ERRORS
from monitor.events.formats.payloads import PayloadDecoder
from monitor.files.batches import LocatedBatch
from monitor.files.streams import line_blocks

MAX_DOCUMENT_BYTES = 64 << 20
BATCH_RECORDS = 16_384

_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_BELOW_A_TITLE = re.compile(rb"(.*\n){1,3}[\[{]\n")
_OBJECT_LINE = re.compile(rb"^(\{.*\}|\[\{.*\}\])[ \t]*$", re.MULTILINE)
_SNIFFED_LINES = 20
_AS_LINES = "write one record a line, as jq -c does"


def looks_like_json(head: bytes) -> bool:
    """Whether a text that starts with `head` is JSON, and not a delimited table."""
    return bool(_START.match(head) or _BELOW_A_TITLE.match(head)) or _has_record_lines(head)


def json_batches(
    head: bytes, chunks: Iterable[bytes], decoder: PayloadDecoder
) -> Iterator[LocatedBatch]:
    """The batches of JSON Lines or of one JSON document, whichever `head` shows it to be."""
    first_line, _, rest = head.strip().partition(b"\n")
    is_array = first_line.startswith(b"[") and not (rest and first_line.rstrip().endswith(b"]"))
    is_spread_out = first_line.rstrip() == b"{" or not _has_record_lines(head)
    read = _document if is_array or (is_spread_out and not _is_json(first_line)) else _lines
    return read(chain([head], chunks), decoder)


def dict_batches(records: Iterable[Any], extractor: Extractor) -> Iterator[LocatedBatch]:
    decoder = PayloadDecoder(extractor.paths(), extractor.reading.each)
    remaining, first = map(_plain, records), 1
    while part := list(islice(remaining, BATCH_RECORDS)):
        batch = decoder.decode([b""] * len(part), part.__getitem__)
        yield LocatedBatch.of(batch, "row", range(first, first + len(part)))
        first += len(part)


def _plain(record: Any) -> Any:
    if not isinstance(record, Mapping):
        return record
    return {key: _plain_value(value) for key, value in record.items()}


def _plain_value(value: Any) -> Any:
    """As a Python value. A data frame's rows hold numpy's types, and NaN, NA or NaT for None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    is_nan = isinstance(value, float) and isnan(value)
    return None if is_nan or type(value).__name__ in ("NAType", "NaTType") else value


def _has_record_lines(head: bytes) -> bool:
    """Whether at least half of the first lines are whole JSON records."""
    lines = list(filter(bytes.strip, head.split(b"\n", _SNIFFED_LINES)[:_SNIFFED_LINES]))
    return 2 * sum(bool(_OBJECT_LINE.match(line)) for line in lines) >= len(lines)


def _is_json(text: bytes) -> bool:
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except JSON_ERRORS:
        return False
    return True


def _lines(chunks: Iterable[bytes], decoder: PayloadDecoder) -> Iterator[LocatedBatch]:
    first = 1
    for block in line_blocks(chunks):
        lines = block.split(b"\n")[:-1]
        filled = list(map(bytes.strip, lines))
        positions = list(compress(range(first, first + len(lines)), filled))
        yield LocatedBatch.of(decoder.decode(list(filter(None, filled))), "line", positions)
        first += len(lines)


def _document(chunks: Iterable[bytes], decoder: PayloadDecoder) -> Iterator[LocatedBatch]:
    text = bytearray()
    for chunk in chunks:
        text += chunk
        if len(text) > MAX_DOCUMENT_BYTES:
            limit = MAX_DOCUMENT_BYTES >> 20
            raise InputError(f"one JSON document may be at most {limit} MiB; {_AS_LINES}")
    try:
        if re.match(rb"\s*\[", text):
            items = msgspec.json.decode(text, type=list[msgspec.Raw])
        else:
            items = [msgspec.json.decode(text, type=msgspec.Raw)]
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None
    except JSON_ERRORS as error:
        raise InputError(f"it is not one JSON document ({error}); {_AS_LINES}") from None
    for start in range(0, len(items), BATCH_RECORDS):
        part = list(map(bytes, items[start : start + BATCH_RECORDS]))
        yield LocatedBatch.of(decoder.decode(part), "item", range(start + 1, start + 1 + len(part)))
