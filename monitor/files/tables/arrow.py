"""Reading Parquet files and data frames as batches."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from monitor.errors import InputError
from monitor.events.batch import Column
from monitor.events.extraction import Extractor
from monitor.events.paths import untyped
from monitor.files.batches import LocatedBatch
from monitor.files.json_records import BATCH_RECORDS, dict_batches
from monitor.files.needs import Needs, folded
from monitor.files.streams import Content
from monitor.files.tables.arrow_columns import ArrowColumn, python_values, repeating

BATCH_ROWS = 1 << 17
_BUFFER_BYTES = 1 << 20


@contextmanager
def opened_parquet(content: Content, **options: Any) -> Iterator[Any]:
    """Opens a Parquet file. Read failures, also in the block, become `InputError`."""
    import pyarrow.parquet

    try:
        yield pyarrow.parquet.ParquetFile(
            content.stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, **options
        )
    except (pa.ArrowException, OSError, OverflowError, UnicodeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the Parquet data is cut short or damaged ({cause})") from None


def parquet_batches(content: Content, extractor: Extractor) -> Iterator[LocatedBatch]:
    needs, has_each = Needs(extractor), bool(extractor.reading.each)
    keys, labels = set(map(folded, needs.keys)), set(map(folded, needs.labels))
    with opened_parquet(content) as file:
        schema, metadata = file.schema_arrow, file.metadata
    wanted = [field for field in schema if has_each or folded(field.name) in keys]
    coded = [f.name for f in wanted if folded(f.name) in labels and _is_text(f.type)]
    # Nested values and JSON in text become Python objects, of which fewer fit in memory.
    is_flat = not has_each and not any(_may_nest(field, needs) for field in wanted)

    spare = set(map(folded, needs.spare)) - keys
    wanted += (f for f in schema if not has_each and folded(f.name) in spare and _is_id(f.type))

    def parts(file: Any) -> Iterator[pa.RecordBatch]:
        size, columns = BATCH_ROWS if is_flat else BATCH_RECORDS, [field.name for field in wanted]
        # The later stages keep the other cores busy.
        for part in file.iter_batches(size, columns=columns, use_threads=False):
            yield part
            content.advance(part.num_rows / max(1, metadata.num_rows))

    with opened_parquet(content, metadata=metadata, read_dictionary=coded) as file:
        yield from _batches(parts(file), schema, extractor)


def frame_batches(frame: Any, extractor: Extractor) -> Iterator[LocatedBatch]:
    """Reads anything that has the Arrow stream protocol."""
    try:
        reader = pa.RecordBatchReader.from_stream(frame)
        parts = (
            part.slice(start, BATCH_ROWS)
            for part in reader
            for start in range(0, part.num_rows, BATCH_ROWS)
        )
        yield from _batches(parts, reader.schema, extractor)
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"the table cannot be read ({error})") from None


def _batches(
    parts: Iterable[pa.RecordBatch], schema: pa.Schema, extractor: Extractor
) -> Iterator[LocatedBatch]:
    if extractor.reading.each:
        rows = (row for part in parts for row in python_values(part.to_struct_array()))
        yield from dict_batches(rows, extractor)
        return
    needs = Needs(extractor)
    whole = _flattened(schema.empty_table(), needs)
    needs.check(needs.locate(list(whole)), list(whole), None)
    first = 1
    for part in parts:
        flat = _flattened(part, needs)
        arrays, size = list(flat.values()), part.num_rows
        places = needs.locate(list(flat))
        columns = {key: _column(key, arrays[at], needs) for key, at in places.items()}
        positions = range(first, first + size)
        batch = LocatedBatch(columns, np.arange(size), size, unit="row", positions=positions)
        needs.check(columns, list(whole), batch)
        yield batch
        first += size


def _column(key: str, array: pa.Array, needs: Needs) -> Column:
    kind, is_id = array.type, key in needs.ids or key in needs.spare
    if key in needs.spare and not _is_id(kind):
        return ArrowColumn(pa.nulls(len(array), pa.string()))
    if pa.types.is_nested(kind):
        values = python_values(array)
        return list(map(untyped, values)) if "." in key and key in needs.paths else values
    if pa.types.is_dictionary(kind) and _is_text(kind):
        coded = pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()))
        array = coded.dictionary_decode() if is_id else coded
    elif _is_text(kind):
        array = array.cast(pa.string())
    kind = array.type
    is_number = pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64(), pa.bool_())
    if pa.types.is_timestamp(kind) or (is_number and key not in needs.labels):
        return ArrowColumn(array)
    if kind == pa.string() and is_id:
        array.validate(full=True)
        return ArrowColumn(array)
    if is_number or _is_text(kind) or pa.types.is_date(kind) or pa.types.is_decimal128(kind):
        return repeating(array, python_values)
    return python_values(array)


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_text(kind.value_type)
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_id(kind: pa.DataType) -> bool:
    return _is_text(kind) or pa.types.is_integer(kind)


def _may_nest(field: pa.Field, needs: Needs) -> bool:
    return pa.types.is_nested(field.type) or folded(field.name) not in map(folded, needs.paths)


def _flattened(table: pa.Table | pa.RecordBatch, needs: Needs) -> dict[str, Any]:
    """The columns, with each field of a struct as a column of its own under a dotted name."""
    needs.locate(table.schema.names)  # refuses a name that stands twice
    flat = {}
    pending = list(zip(table.schema.names, table.columns, strict=True))
    for name, array in pending:
        is_whole = name in needs.paths or any(p.startswith(f"{name}[") for p in needs.paths)
        if pa.types.is_struct(array.type) and not is_whole:
            names = (f"{name}.{field.name}" for field in array.type)
            pending += zip(names, array.flatten(), strict=True)
        else:
            flat[name] = array
    return flat
