"""Reading a sheet of an Excel workbook as the text cells that a faithful CSV export would have."""

import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date, datetime, time
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

from monitor.errors import InputError
from monitor.files.needs import folded
from monitor.files.tables.shape import SEARCHED_LINES, Layout, Row, TableShape, sheet_shape
from monitor.files.tables.splitting import Cells, Splitter
from monitor.text import excerpt

MAX_UNPACKED_BYTES = 512 << 20
MAX_MEMORY_BYTES = 2 << 30
_AS_CSV = "save the sheet as CSV"
_TOO_LARGE = ("memory allocation", "MemoryError", "limit exceeded")
_DIGITS_KEPT = 15  # by Excel


class Sheet:
    """The one sheet whose header names most of `keys`."""

    def __init__(self, dump: Path, keys: Collection[str], layout: Layout) -> None:
        self._dump = dump
        heads: dict[str, list[Row]] = {}
        for name, rows in self._blocks():
            if name not in heads:
                heads[name] = [list(map(_spelled, row)) for row in rows[:SEARCHED_LINES]]
        self._name = _chosen(heads, keys)
        self.shape: TableShape = sheet_shape(heads[self._name], keys, layout)

    def cells(self, splitter: Splitter, numbers: Collection[int] = ()) -> Iterator[Cells]:
        """The rows below the header. `numbers` are the columns that hold amounts."""
        skipped = self.shape.skipped
        for name, rows in self._blocks():
            if name == self._name:
                columns = zip(*rows[skipped:], strict=True)
                texts = [_column(cells, at in numbers) for at, cells in enumerate(columns)]
                yield splitter.of_rows(map(list, zip(*texts, strict=True)))
                skipped = max(0, skipped - len(rows))

    def _blocks(self) -> Iterator[tuple[str, list[list[Any]]]]:
        with self._dump.open("rb") as file, suppress(EOFError):
            while True:
                yield pickle.load(file)


@contextmanager
def opened_sheet(
    stream: BinaryIO, name: str | None, keys: Collection[str], layout: Layout
) -> Iterator[Sheet]:
    _require_workbook(stream)
    if find_spec("python_calamine") is None:
        raise InputError(
            f"it is an Excel workbook; {_AS_CSV}, or install abmonitor with its xlsx extra, "
            "as in: pip install '.[xlsx]'"
        )
    with TemporaryDirectory() as folder:
        copy, dump = Path(folder, "copy.xlsx"), Path(folder, "dump")
        stream.seek(0)
        with copy.open("wb") as file:
            shutil.copyfileobj(stream, file)
        _dump(copy, name, dump)
        yield Sheet(dump, keys, layout)


def _require_workbook(stream: BinaryIO) -> None:
    try:
        members = zipfile.ZipFile(stream).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("it is a workbook or zip archive that is cut short or damaged") from None
    if not any(member.filename.lower() == "xl/workbook.xml" for member in members):
        raise InputError(f"it is a zip archive but no .xlsx workbook; unpack it, or {_AS_CSV}")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"an Excel workbook may be at most {MAX_UNPACKED_BYTES >> 20} MiB unpacked; {_AS_CSV}"
        )


def _dump(workbook: Path, sheet: str | None, dump: Path) -> None:
    script = Path(__file__).with_name("workbook_dump.py")
    command = [sys.executable, "-P", str(script), str(workbook), str(MAX_MEMORY_BYTES)]
    with dump.open("wb") as file:
        done = subprocess.run(
            command + ([] if sheet is None else [sheet]),
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"},
        )
    if not done.returncode:
        return
    complaint = done.stderr.decode(errors="replace").strip()
    if any(sign in complaint for sign in _TOO_LARGE):
        raise InputError(
            f"the Excel workbook needs more than {MAX_MEMORY_BYTES >> 30} GiB of memory; "
            f"clear any cells far from the table, or {_AS_CSV}"
        )
    is_explained = done.returncode == 1 and "Traceback" not in complaint
    raise InputError(complaint[:500] if is_explained else "the workbook is damaged")


def _chosen(heads: dict[str, list[Row]], keys: Collection[str]) -> str:
    if not heads:
        raise InputError("it is empty")
    wanted = set(map(folded, keys))
    scores = {
        name: max(len(wanted.intersection(map(folded, row))) for row in rows)
        for name, rows in heads.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    # A sheet that has two of the fields may well hold more of the data.
    candidates = [name for name, score in scores.items() if score >= 2] or best
    if len(candidates) > 1:
        raise InputError(
            f"the sheets {', '.join(map(excerpt, candidates[:10]))} could each hold the data; "
            f"name one after the file, as in {excerpt('FILE.xlsx#' + candidates[0])}"
        )
    return candidates[0]


def _column(cells: Sequence[Any], is_amount: bool) -> list[str]:
    kinds = set(map(type, cells))
    if {date, datetime} <= kinds:  # the reader drops a clock time of midnight
        cells = [datetime.combine(c, time()) if type(c) is date else c for c in cells]
    return [_amount(c) if is_amount and type(c) is float else _spelled(c) for c in cells]


def _amount(number: float) -> str:
    """A number as text with no decimal mark, which could contradict that of typed numbers.

    >>> _amount(1.234), _amount(-20.0)
    ('1234e-3', '-20')
    """
    if number.is_integer():
        return str(int(number))
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _spelled(cell: Any) -> str:
    """A cell as text. A number that Excel has rounded gets an exponent, so such an id is refused.

    >>> [_spelled(cell) for cell in (42.0, 2.0**62, True)]
    ['42', '4.61168601842739E+18', 'True']
    """
    if not isinstance(cell, float):
        return str(cell)
    if abs(cell) >= 10**_DIGITS_KEPT:
        return f"{cell:.{_DIGITS_KEPT - 1}E}"
    return str(int(cell)) if cell.is_integer() else str(cell)
