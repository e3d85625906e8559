"""Blocks of delimited lines to the cells of the wanted columns.

Arrow splits a block on all cores if every line in it is an ordinary row. It cannot say on what
line a row began, so the few lines around any other kind of row go through `csv`.
"""

import csv
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from monitor.errors import InputError
from monitor.events.formats.json_text import MAX_RECORD_BYTES
from monitor.events.outcomes import Outcome
from monitor.files.needs import folded
from monitor.files.streams import ENCODING_REMEDY
from monitor.files.tables.arrow_columns import last_bytes, trimmed
from monitor.files.tables.shape import Row, TableShape, is_blank_row, split
from monitor.text import excerpt

_THREAD_BYTES = 1 << 20
_PIECE_BYTES = 32 << 10


@dataclass(slots=True)
class Cells:
    """A block of rows as columns of text, with the rows that could not be split."""

    columns: dict[int, pa.Array] = field(default_factory=dict)
    """Text, by place in the row."""
    lines: Sequence[int] = ()
    """Where each row began."""
    failures: list[tuple[int, Outcome]] = field(default_factory=list)
    """By line."""


class Splitter:
    """Splits the lines below a header into cells, and keeps count of the line numbers."""

    def __init__(
        self, shape: TableShape, places: Collection[int], spare: Iterable[int] = ()
    ) -> None:
        """`places` are the wanted columns. `spare` ones are read too, and need not be UTF-8."""
        self._shape = shape
        self._places = sorted(set(places))
        self._spare = sorted(set(spare) - set(places))
        self._header = [folded(name) for name in shape.names]
        self._header_words = set(filter(None, self._header))
        self._spellings = self._header_words | {name.strip().lower() for name in shape.names}
        self._spellings.discard("")
        self._suspect_cells = pa.array(["", *filter(str.isprintable, self._spellings)])
        endings = "".join(word[-1] + word[-1].upper() for word in self._spellings)
        self._is_suspect_ending = np.array(
            [chr(b) in endings or not 0 < b < 128 for b in range(256)]
        )
        self._line = shape.skipped + 1
        self._held: list[str] = []  # the lines of a row whose quote is still open
        if csv.field_size_limit() < 2 * MAX_RECORD_BYTES:
            csv.field_size_limit(2 * MAX_RECORD_BYTES)

    def split(self, blocks: Iterable[bytes]) -> Iterator[Cells]:
        for block in blocks:
            yield self._with_arrow(block) or _joined(
                [self._with_arrow(piece) or self._with_csv(piece) for piece in _pieces(block)]
            )
        if self._held:
            yield self._with_csv(b"", is_last=True)

    def of_rows(self, rows: Iterable[Row]) -> Cells:
        """The cells of rows that are already split, as a workbook's are."""
        return self._cells((row, 1) for row in rows)

    def _with_arrow(self, block: bytes) -> Cells | None:
        """The fast way. None if the block holds anything but plain rows of one line each."""
        delimiter, width = self._shape.delimiter, len(self._shape.names)
        has_quotes = self._shape.has_quotes and b'"' in block
        is_padded = has_quotes and f'{delimiter} "'.encode() in block
        if self._held or is_padded or len(block) > MAX_RECORD_BYTES:
            return None
        wanted = list(map(str, self._places + self._spare))
        # A quote that is left open swallows this extra row, and so shows in the count.
        text = block + f"{delimiter.join('0' * width)}\n".encode() if has_quotes else block
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(width))),
                    use_threads=len(text) > _THREAD_BYTES,
                    block_size=_THREAD_BYTES,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter,
                    quote_char=has_quotes and '"',
                    newlines_in_values=has_quotes,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        if table.num_rows != count + has_quotes:
            return None
        columns = [trimmed(column.combine_chunks()[:count]) for column in table.columns]
        if self._may_hide_other_rows(columns[: len(self._places)]):
            return None
        lines = range(self._line, self._line + count)
        self._line += count
        return Cells(dict(zip(self._places + self._spare, columns, strict=True)), lines)

    def _may_hide_other_rows(self, columns: list[pa.Array]) -> bool:
        """Whether any row may be all empty cells, or a repeated header."""
        rows = np.flatnonzero(self._is_suspect_ending.take(last_bytes(columns[0])))
        columns = [column.take(rows) for column in columns]
        suspects = pc.is_in(pc.utf8_lower(columns[0]), self._suspect_cells)
        if not suspects.true_count:
            return False
        first, *others = (pc.equal(column.filter(suspects), "") for column in columns)
        return bool(first.false_count or reduce(pc.and_, others, first).true_count)

    def _with_csv(self, block: bytes, *, is_last: bool = False) -> Cells:
        first, lines = self._line, self._held + decoded_lines(block)
        cells = self._cells(_rows_of(lines, self._shape, is_last=is_last))
        self._held = lines[self._line - first :]
        return cells

    def _cells(self, rows: Iterable[tuple[Row | Outcome, int]]) -> Cells:
        kept, lines, failures = [], [], []
        for row, length in rows:
            if isinstance(row, Outcome):
                failures.append((self._line, row))
            elif is_blank_row(row) or self._is_header(row, self._line):
                pass
            elif _fits(row, self._shape):
                kept.append(row)
                lines.append(self._line)
            else:
                failures.append((self._line, Outcome.MALFORMED_ROW))
            self._line += length
        columns = {at: _text([row[at] for row in kept], lines) for at in self._places}
        for at in self._spare:
            columns[at] = _text([row[at].encode(errors="replace").decode() for row in kept], lines)
        return Cells(columns, lines, failures)

    def _is_header(self, row: Row, line: int) -> bool:
        """Whether a row repeats the header, as happens where files were joined."""
        first = self._places[0]
        if len(row) <= first or row[first].strip().lower() not in self._spellings:
            return False
        words = list(map(folded, row))
        if len(row) > self._places[-1] and all(words[p] == self._header[p] for p in self._places):
            return True
        if self._header_words.issubset(words):
            raise InputError(
                f"line {line} is a second header, with the columns in another order; "
                "give the parts as separate files"
            )
        return False


def decoded_lines(block: bytes, limit: int = -1) -> list[str]:
    return block.decode(errors="surrogateescape").split("\n", limit)[:-1]


def _pieces(block: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(block):
        end = block.find(b"\n", start + _PIECE_BYTES) + 1 or len(block)
        yield block[start:end]
        start = end


def _joined(parts: list[Cells]) -> Cells:
    return Cells(
        {at: pa.concat_arrays([part.columns[at] for part in parts]) for at in parts[0].columns},
        list(chain.from_iterable(part.lines for part in parts)),
        [failure for part in parts for failure in part.failures],
    )


def _text(cells: list[str], lines: Sequence[int]) -> pa.Array:
    try:
        return trimmed(pa.array(cells, pa.string()))
    except UnicodeError as error:
        cell = getattr(error, "object", cells[0])
    shown = excerpt(cell.encode(errors="surrogateescape").decode(errors="replace"))
    raise InputError(f"line {lines[cells.index(cell)]}: {shown} is not UTF-8; {ENCODING_REMEDY}")


def _rows_of(
    lines: list[str], shape: TableShape, *, is_last: bool
) -> Iterator[tuple[Row | Outcome, int]]:
    """Each row, or why it is rejected, with its count of lines. Stops at an unclosed quote."""
    delimiter, at = shape.delimiter, 0
    while at < len(lines):
        line, length = lines[at], 1
        has_quotes = shape.has_quotes and '"' in line
        row: Row | None = split(line + "\n", delimiter) if has_quotes else line.split(delimiter)
        is_open = bool(row and row[-1].endswith("\n"))
        if is_open and line.count('"') % 2 == 0:
            row = None
        elif is_open:
            end = _closing_line(lines, at)
            if end is None and not is_last and sum(map(len, lines[at:])) <= MAX_RECORD_BYTES:
                return
            row = _spanning_row(lines[at : end + 1], shape) if end else None
            length = end + 1 - at if row and end else 1
        if len(line) > MAX_RECORD_BYTES:
            yield Outcome.TOO_LARGE, length
        else:
            yield Outcome.MALFORMED_ROW if row is None else row, length
        at += length


def _fits(row: Row, shape: TableShape) -> bool:
    named = len(shape.names)
    return len(row) in shape.widths and (len(row) <= named or is_blank_row(row[named:]))


def _closing_line(lines: list[str], start: int) -> int | None:
    """The line that closes a quoted cell: the next with an odd number of quotes."""
    return next((at for at in range(start + 1, len(lines)) if lines[at].count('"') % 2), None)


def _spanning_row(lines: list[str], shape: TableShape) -> Row | None:
    """One row from several lines. None if a stray quote seems to have swallowed whole rows."""
    if all(line.count(shape.delimiter) + 1 in shape.widths for line in lines if line):
        return None
    text = "\n".join(lines)
    try:
        row = next(
            csv.reader([text], delimiter=shape.delimiter, skipinitialspace=True, strict=True)
        )
    except csv.Error:
        return None
    return row if _fits(row, shape) else None
