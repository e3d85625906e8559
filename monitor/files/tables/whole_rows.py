"""A table's rows with all of their columns, for a sample."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa

from monitor.arrays import Ints
from monitor.config.events import SNOWPLOW_COLUMNS
from monitor.files.streams import Content
from monitor.files.tables.arrow import opened_parquet
from monitor.files.tables.cells import bare_text
from monitor.files.tables.columns import python_values
from monitor.files.tables.delimited import shape_and_body
from monitor.files.tables.shape import Layout, TableShape
from monitor.files.tables.splitting import Cells, Splitter
from monitor.files.tables.workbook import opened_sheet

_NUMBER_OR_DATE = re.compile(r"[-+]?\d[\d.,]*|\d{4}-\d\d-\d\d[T ].*")
_PARQUET_ROWS = 8192

Parts = Iterator[tuple[int, Callable[[Ints], list[dict[str, Any]]]]]


def of_parquet(content: Content) -> Parts:
    with opened_parquet(content) as file:
        for part in file.iter_batches(_PARQUET_ROWS):
            yield part.num_rows, partial(_typed_rows, part)


def of_workbook(content: Content, words: Collection[str]) -> Parts:
    with opened_sheet(content.stream, content.sheet, words, Layout()) as sheet:
        yield from _parts(sheet.cells(Splitter(sheet.shape, _named(sheet.shape))), sheet.shape)


def of_delimited(
    chunks: Iterator[bytes], words: Collection[str]
) -> tuple[tuple[str, ...] | None, Parts]:
    """Also gives the names that it made up, if the table has no header."""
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
    """The columns that a config could name: those whose name stands once."""
    names = [name.strip() for name in shape.names]
    return [at for at, name in enumerate(names) if name and names.count(name) == 1] or [0]


def _parts(blocks: Iterable[Cells], shape: TableShape) -> Parts:
    for cells in blocks:
        columns = {shape.names[at].strip(): text for at, text in cells.columns.items()}
        yield len(cells.lines), partial(_text_rows, columns)


def _text_rows(columns: dict[str, pa.Array], indices: Ints) -> list[dict[str, Any]]:
    texts = [bare_text(text.take(indices)).to_pylist() for text in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*texts, strict=True)]


def _typed_rows(part: pa.RecordBatch, indices: Ints) -> list[dict[str, Any]]:
    columns = [python_values(column.take(indices)) for column in part.columns]
    return [dict(zip(part.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]
