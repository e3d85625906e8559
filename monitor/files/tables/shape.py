"""Finding a delimited file's delimiter and header in its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from monitor.config.events import SNOWPLOW_COLUMNS
from monitor.errors import InputError
from monitor.files.needs import folded

SEARCHED_LINES = 100
_DELIMITERS = "\t;|,"  # the comma last, since it may be a decimal mark
_DECLARATION = re.compile(r'"?sep=([ !#-~\t])"?[,;\t ]*', re.IGNORECASE)
_MAX_NAME_LENGTH = 1000

Row = list[str]


@dataclass(frozen=True, slots=True)
class TableShape:
    """How a table is laid out: its delimiter, its columns, and where its data begins."""

    delimiter: str
    names: Row
    """One for each column; empty where a column has none."""
    widths: Collection[int]
    """How many cells a row may have. Those past the names must be empty."""
    skipped: int
    """The lines before the data, the header among them."""
    strays: Sequence[int] = ()
    """Lines above the header that look like data, not like a title."""
    has_quotes: bool = True


@dataclass(frozen=True, slots=True)
class Layout:
    """What the config says of a table."""

    names: Row | None = None
    """The names of the columns, for a table with no header."""
    is_plain_tsv: bool = False
    """Between tabs, a quote is a character like any other."""

    @classmethod
    def of(cls, columns: Sequence[str | None] | None, *, is_tsv: bool) -> "Layout":
        names = None if columns is None else [name or "" for name in columns]
        return cls(names, is_tsv or columns == SNOWPLOW_COLUMNS)


def split(line: str, delimiter: str) -> Row:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def is_blank_row(row: Iterable[str]) -> bool:
    return not "".join(row).strip()


def find_shape(lines: Sequence[str], keys: Iterable[str], layout: Layout) -> TableShape:
    """Finds the delimiter and the header, which is the line that names most of `keys`."""
    if layout.is_plain_tsv and any("\t" in line for line in lines):
        shape = _likeliest({"\t": [line.split("\t") for line in lines]}, keys, layout.names, 0)
        return replace(shape, has_quotes=False)
    first = next((at for at, line in enumerate(lines) if line.strip()), 0)
    declared = _DECLARATION.fullmatch(lines[first])
    start = first + 1 if declared else 0
    tables = {
        delimiter: [split(line, delimiter) if at >= start else [] for at, line in enumerate(lines)]
        for delimiter in (declared[1] if declared else _DELIMITERS)
    }
    return _likeliest(tables, keys, layout.names, start)


def sheet_shape(rows: list[Row], keys: Iterable[str], layout: Layout) -> TableShape:
    """Finds the header among rows that are already split into cells."""
    return _likeliest({"\t": rows}, keys, layout.names, 0)


def _likeliest(
    tables: dict[str, list[Row]], keys: Iterable[str], given: Row | None, start: int
) -> TableShape:
    """Chooses among `tables`, which holds the first lines as each delimiter splits them."""
    wanted = set(map(folded, keys if given is None else filter(None, given)))
    scores = {
        (delimiter, at): len(wanted.intersection(_folded_cells(row)))
        for at in range(max(map(len, tables.values())))
        for delimiter, row in ((delimiter, rows[at]) for delimiter, rows in tables.items())
    }
    delimiter, at = max(scores, key=scores.__getitem__)
    if scores[delimiter, at] >= (2 if given is None else max(2, len(wanted))):
        return _with_header(delimiter, tables[delimiter], at)

    delimiter = max(tables, key=lambda delimiter: _regularity(tables[delimiter], len(given or ())))
    rows = tables[delimiter]
    width = _usual_width(rows)
    if not width:
        raise InputError("it is empty")
    if given is None:
        at = next(at for at, row in enumerate(rows) if len(row) == width and not is_blank_row(row))
        return _with_header(delimiter, rows, at)
    if len(given) > width:
        raise InputError(f"events.columns names {len(given)} columns, but its rows have {width}")
    return TableShape(delimiter, given + [""] * (width - len(given)), {width}, start)


def _folded_cells(row: Row) -> Iterable[str]:
    return (folded(cell) for cell in row if len(cell) < _MAX_NAME_LENGTH)


def _with_header(delimiter: str, rows: list[Row], at: int) -> TableShape:
    names, below = rows[at], rows[at + 1 :]
    named = max(place for place, name in enumerate(names, 1) if name.strip())
    widths, usual = {len(names)}, _usual_width(below)
    # Some tools end the header with a delimiter, or only the rows.
    if usual >= named and all(is_blank_row(row[len(names) :]) for row in below):
        widths.add(usual)
        names = names[:usual]
    strays = [
        number
        for number, row in enumerate(rows[:at], 1)
        if len(row) in widths and sum(bool(cell.strip()) for cell in row) > max(2, named / 2)
    ]
    return TableShape(delimiter, names, widths, at + 1, strays)


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row) for row in rows if not is_blank_row(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _regularity(rows: list[Row], least_width: int) -> tuple[bool, bool, int]:
    """A sort key for delimiters: the right one gives most rows the same width."""
    width = _usual_width(rows)
    return width >= least_width, width > 1, sum(len(row) == width for row in rows)
