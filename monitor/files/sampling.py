"""Drawing a sample of a file's records with all of their fields, for `init`, without a config."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from monitor.arrays import Ints
from monitor.config.events import SNOWPLOW_COLUMNS
from monitor.errors import InputError
from monitor.events.batch import Batch
from monitor.events.formats.payloads import WHOLE_EVENT, PayloadDecoder
from monitor.events.outcomes import Outcome
from monitor.files.json_records import json_batches, looks_like_json
from monitor.files.streams import Content, Source, opened, source_name, text_chunks
from monitor.files.tables.arrow import opened_parquet
from monitor.files.tables.arrow_columns import python_values
from monitor.files.tables.cells import bare_text
from monitor.files.tables.delimited import shape_and_body
from monitor.files.tables.shape import Layout, TableShape
from monitor.files.tables.splitting import Cells, Splitter
from monitor.files.tables.workbook import opened_sheet

JSON_OBJECT = "a JSON object in UTF-8 or the given --encoding"
MAX_SCANNED = 2_000_000
_FIRST, _SPREAD = 3000, 6000

Record = dict[str, Any]
Part = tuple[int, Callable[[Ints], list[Record]]]
"""A count of records, and how to get those at some indices."""

_NUMBER_OR_DATE = re.compile(r"[-+]?\d[\d.,]*|\d{4}-\d\d-\d\d[T ].*")
_PARQUET_ROWS = 8192


@dataclass(frozen=True, slots=True)
class FileSample:
    records: list[Record]
    """The first ones, and others from all over the file."""
    at_random: list[bool]
    """Which were drawn at random. Only they show proportions, since a file may be sorted."""
    columns: tuple[str, ...] | None = None
    """The names that were given to the columns of a table with no header."""
    unread: int = 0
    """Records that are not JSON objects in UTF-8."""


def sample_file(source: Source, words: Collection[str], encoding: str | None) -> FileSample:
    """A file's first records, and a random sample of all. Raises `InputError`.

    `words` are likely names of columns, by which a header is told from a title.
    """
    try:
        with opened(source, None) as content:
            sample = _sample(content, words, encoding)
        if not sample.records:
            raise InputError(f"no record is {JSON_OBJECT}" if sample.unread else "it has no rows")
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None
    return sample


def _sample(content: Content, words: Collection[str], encoding: str | None) -> FileSample:
    if content.kind == "parquet":
        return _drawn(_of_parquet(content))
    if content.kind == "workbook":
        return _drawn(_of_workbook(content, words))
    head, chunks = text_chunks(content.stream, encoding)
    if looks_like_json(head):
        batches = json_batches(head, chunks, PayloadDecoder([WHOLE_EVENT], None))
        return _of_json(batches)
    columns, parts = _of_delimited(chain([head], chunks), words)
    return replace(_drawn(parts), columns=columns)


def _of_json(batches: Iterable[Batch]) -> FileSample:
    unread = 0

    def parts() -> Iterator[Part]:
        nonlocal unread
        for batch in batches:
            unread += sum(outcome > Outcome.USED for _, outcome in batch.failures)
            yield len(batch), partial(_taken, batch.columns[WHOLE_EVENT])

    return replace(_drawn(parts()), unread=unread)


def _taken(records: Any, indices: Ints) -> list[Record]:
    return [records[at] for at in indices.tolist()]


def _drawn(parts: Iterable[Part]) -> FileSample:
    """The first records, and a reservoir sample: those with the lowest random keys."""
    kept: list[tuple[int, float, Record]] = []
    highest = 1.0
    for first, keys, take in _with_random_keys(parts):
        if len(keys) > _SPREAD:
            highest = min(highest, np.partition(keys, _SPREAD)[_SPREAD])
        chosen = np.flatnonzero((keys < highest) | (np.arange(len(keys)) < _FIRST - first))
        kept += zip((chosen + first).tolist(), keys[chosen].tolist(), take(chosen), strict=True)
        if len(kept) > _SPREAD:
            highest = min(highest, sorted(key for _, key, _ in kept)[_SPREAD])
            kept = [entry for entry in kept if entry[0] < _FIRST or entry[1] < highest]
    return FileSample([record for *_, record in kept], [bool(key < highest) for _, key, _ in kept])


def _with_random_keys(
    parts: Iterable[Part],
) -> Iterator[tuple[int, Any, Callable[[Ints], list[Record]]]]:
    generator, first = np.random.default_rng(0), 0
    for size, take in parts:
        yield first, generator.random(size), take
        first += size
        if first >= MAX_SCANNED:
            return


def _of_parquet(content: Content) -> Iterator[Part]:
    with opened_parquet(content) as file:
        for part in file.iter_batches(_PARQUET_ROWS):
            yield part.num_rows, partial(_typed_rows, part)


def _of_workbook(content: Content, words: Collection[str]) -> Iterator[Part]:
    with opened_sheet(content.stream, content.sheet, words, Layout()) as sheet:
        yield from _parts(sheet.cells(Splitter(sheet.shape, _named(sheet.shape))), sheet.shape)


def _of_delimited(
    chunks: Iterator[bytes], words: Collection[str]
) -> tuple[tuple[str, ...] | None, Iterator[Part]]:
    """The column names that were made up if the table has no header, and its rows."""
    head = next(chunks)
    names: tuple[str, ...] | None = None
    first_line = head.lstrip(b"\n").partition(b"\n")[0]
    if first_line.count(b"\t") + 1 == len(SNOWPLOW_COLUMNS) and b"app_id" not in first_line:
        names = SNOWPLOW_COLUMNS
    else:
        found = shape_and_body([head], words, Layout())[0].names
        is_data = [bool(_NUMBER_OR_DATE.fullmatch(name.strip())) for name in found]
        if any(is_data) and sum(name.strip().lower() in words for name in found) < 2:
            names = tuple(f"column_{place}" for place in range(1, len(found) + 1))
    layout = Layout.of(names, is_tsv=False)
    shape, body = shape_and_body(chain([head], chunks), words, layout)
    return names, _parts(Splitter(shape, _named(shape)).split(body), shape)


def _named(shape: TableShape) -> list[int]:
    """The columns that a config could name: those whose name is unique."""
    names = [name.strip() for name in shape.names]
    return [at for at, name in enumerate(names) if name and names.count(name) == 1] or [0]


def _parts(blocks: Iterable[Cells], shape: TableShape) -> Iterator[Part]:
    for cells in blocks:
        columns = {shape.names[at].strip(): text for at, text in cells.columns.items()}
        yield len(cells.lines), partial(_text_rows, columns)


def _text_rows(columns: dict[str, pa.Array], indices: Ints) -> list[dict[str, Any]]:
    texts = [bare_text(text.take(indices)).to_pylist() for text in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*texts, strict=True)]


def _typed_rows(part: pa.RecordBatch, indices: Ints) -> list[dict[str, Any]]:
    columns = [python_values(column.take(indices)) for column in part.columns]
    return [dict(zip(part.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]
