"""Reading CSV, TSV and the sheets of workbooks as batches."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np

from monitor.events.batch import Column
from monitor.events.formats.payloads import PayloadDecoder
from monitor.events.outcomes import Outcome, UnusableRecordError
from monitor.files.batches import LocatedBatch
from monitor.files.needs import Needs
from monitor.files.streams import Content, line_blocks
from monitor.files.tables.cells import CellReader, DecimalMark
from monitor.files.tables.shape import SEARCHED_LINES, Layout, TableShape, find_shape
from monitor.files.tables.splitting import Cells, Splitter, decoded_lines
from monitor.files.tables.workbook import opened_sheet


def shape_and_body(
    chunks: Iterable[bytes], keys: Collection[str], layout: Layout
) -> tuple[TableShape, Iterator[bytes]]:
    """A delimited text's shape, and the blocks of lines below its header."""
    blocks = line_blocks(chunks)
    head = next(blocks, b"\n")
    while head.count(b"\n") < 2 and (more := next(blocks, None)):
        head += more
    shape = find_shape(decoded_lines(head, SEARCHED_LINES), keys, layout)
    return shape, filter(None, chain([head.split(b"\n", shape.skipped)[-1]], blocks))


def delimited_batches(
    chunks: Iterable[bytes], layout: Layout, needs: Needs, decimal: str | None
) -> Iterator[LocatedBatch]:
    shape, body = shape_and_body(chunks, needs.keys, layout)
    table = _Table(shape, needs, decimal, "line")
    yield from table.batches(table.splitter.split(body))


def workbook_batches(
    content: Content, layout: Layout, needs: Needs, decimal: str | None
) -> Iterator[LocatedBatch]:
    with opened_sheet(content.stream, content.sheet, needs.keys, layout) as sheet:
        table = _Table(sheet.shape, needs, decimal, "row")
        amounts = [at for key, at in table.places.items() if key in needs.numbers - needs.labels]
        yield from table.batches(sheet.cells(table.splitter, amounts))
    content.advance(1.0)


class _Table:
    """Turns the split cells of one table into batches, and checks that no column is missing."""

    def __init__(self, shape: TableShape, needs: Needs, decimal: str | None, unit: str) -> None:
        self.places = needs.locate(shape.names)
        self._names = [name.strip() for name in shape.names if name.strip()]
        needed = [at for key, at in self.places.items() if key not in needs.spare]
        self.splitter = Splitter(shape, needed or [0], self.places.values())
        self._strays = shape.strays
        self._needs = needs
        self._reader = CellReader(needs, DecimalMark(decimal, shape.delimiter), unit)
        self._unit = unit
        self._has_lists = bool(self.places.keys() & set(needs.each_keys))
        if not self._has_lists:
            needs.check(self.places, self._names, None)

    def batches(self, blocks: Iterable[Cells]) -> Iterator[LocatedBatch]:
        if self._strays:
            failures = [(line, Outcome.MALFORMED_ROW) for line in self._strays]
            yield self._located({}, Cells(failures=failures))
        for cells in blocks:
            texts = {key: cells.columns[at] for key, at in self.places.items()}
            batch = self._located(self._reader.read(texts, cells.lines), cells)
            if self._has_lists:
                batch = self._listed(batch)
            else:
                self._needs.check(self.places, self._names, batch)
            yield batch

    def _listed(self, rows: LocatedBatch) -> LocatedBatch:
        """For `each`: the events in the cells that hold a list as JSON."""
        cells = zip(*rows.columns.values(), strict=True)
        records = dict(zip(rows.records.tolist(), cells, strict=True))
        failures = dict(rows.failures)

        def record(at: int) -> dict[str, object]:
            if at in failures:
                raise UnusableRecordError(failures[at])
            return dict(zip(rows.columns, records[at], strict=True))

        decoder = PayloadDecoder(self._needs.paths + self._needs.spare, self._needs.each)
        events = decoder.decode([b""] * rows.record_count, record)
        return LocatedBatch.of(events, self._unit, rows.positions)

    def _located(self, columns: Mapping[str, Column], cells: Cells) -> LocatedBatch:
        """A batch in which good and malformed rows are numbered together, in the file's order."""
        lines, records, failures = cells.lines, np.arange(len(cells.lines)), []
        if cells.failures:
            kept, failed = np.array(lines, np.int64), [line for line, _ in cells.failures]
            records += np.searchsorted(failed, kept)
            among_rows = kept.searchsorted(failed).tolist()
            failures = [(among_rows[at] + at, why) for at, (_, why) in enumerate(cells.failures)]
            lines = np.insert(kept, among_rows, failed).tolist()
        size = len(lines)
        return LocatedBatch(columns, records, size, failures, unit=self._unit, positions=lines)
