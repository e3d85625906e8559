"""Parsing a table's text cells into the ids, times, numbers and labels that JSON would give."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from math import nan
from typing import Any
from unicodedata import normalize

import pyarrow as pa
import pyarrow.compute as pc

from monitor.errors import InputError
from monitor.events.batch import Column
from monitor.events.selection import needs_clock
from monitor.files.needs import Needs
from monitor.files.tables.arrow_columns import ArrowColumn, repeating, text_bytes
from monitor.text import excerpt

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '\u2019\u00a0\u202f"
_NUMBER_FORMS = {
    mark: re.compile(
        rf"[-+\u2212]?(?=.*\d)(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + _GROUPING))
    for mark, other in _OTHER_MARK.items()
}
_DECIMAL_REMEDY = "name the decimal mark with --decimal . or --decimal ,"

_NULL_MARKERS = {"", "NULL", "null", "Null", "(null)", "None", "\\N", "NaN", "nan", "NaT"}
_NULL_MARKERS |= {"NA", "N/A", "n/a", "#N/A", "<NA>"}
_WHOLE_FLOAT = r"^(-?\d{1,15})[.,](?:0{1,2}|0{4,})$"  # three zeros may be a thousand
_WHOLE_WITH_COMMA = re.compile(r"(-?\d+),0{1,2}")
_ROUNDED = r"^-?(\d([.,]\d+)?[eE]\+\d{1,2}|\d{16,}[.,]0+)$"
_FORMULA = r'^="(.*)"$'  # how exports keep a spreadsheet from retyping text
_TIMESTAMPS = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]
_DATE_AND_CLOCK = len("2026-03-01T09:00")
_LAST_DAY_NUMBER = 1e6  # a spreadsheet's dates lie below it, and dates such as 20260301 above

Place = Callable[[int], str]
"""Says where a row of a block stands in its file, as in `line 7`."""


class CellReader:
    """Parses each column of a block of rows by what the config reads it as."""

    def __init__(self, needs: Needs, mark: "DecimalMark", unit: str) -> None:
        self._unit = unit
        self._needs = needs
        self._mark = mark
        self._composed_names = {normalize("NFC", name): name for name in needs.names if name}
        self._has_real_dates = any(map(needs_clock, needs.definitions))

    def read(self, texts: Mapping[str, pa.Array], lines: Sequence[int]) -> dict[str, Column]:
        def place(row: int) -> str:
            return f"{self._unit} {lines[row]}"

        needs = self._needs
        texts = {key: _without_formulas(text) for key, text in texts.items()}
        columns = self._numbers({key: texts[key] for key in texts if key in needs.numbers})
        for key, text in texts.items():
            if key in needs.spare:
                columns[key] = ArrowColumn(_with_nulls(text))
            elif key in needs.ids:
                columns[key] = ArrowColumn(_ids(_with_nulls(text), place, needs.ids[key]))
            elif key in needs.times and key not in needs.labels:
                columns[key] = self._times(_with_nulls(text), place)
            elif key not in columns:
                columns[key] = _mapped(text, self._label)
        return columns

    def _numbers(self, texts: Mapping[str, pa.Array]) -> dict[str, Column]:
        columns: dict[str, Column] = {}
        for key, text in texts.items():
            is_plain = self._mark.mark == "." or not _has_any(text, b".")
            if is_plain and key not in self._needs.labels:
                numbers = _cast(text, pa.float64())
                if numbers is None or pc.is_nan(numbers).true_count:
                    numbers = _cast(_with_nulls(text), pa.float64())
                if numbers is not None:
                    columns[key] = ArrowColumn(numbers)
        others = {key: text for key, text in texts.items() if key not in columns}
        self._mark.learn(c for text in others.values() for c in text.unique().to_pylist())
        return columns | {key: _mapped(text, self._number) for key, text in others.items()}

    def _number(self, text: str) -> str | float | None:
        return self._label(text) if text in _NULL_MARKERS else self._mark.plain(text)

    def _label(self, text: str) -> str | None:
        """A cell as a label, spelled as in the config if it differs only by how it was saved."""
        if text in self._needs.names:
            return text
        if text in _NULL_MARKERS:
            return None
        if whole := _WHOLE_WITH_COMMA.fullmatch(text):
            return whole[1]
        return self._composed_names.get(normalize("NFC", text), text)

    def _times(self, text: pa.Array, place: Place) -> Column:
        if self._needs.uses_time:
            text = _unrounded(text, place, "time")
        if (epochs := _cast(text, pa.float64())) is not None:
            if self._has_real_dates:
                _refuse_day_numbers(epochs, text, place)
            return ArrowColumn(text, epochs)
        if (pc.min(pc.binary_length(text)).as_py() or 0) >= _DATE_AND_CLOCK:
            for kind in _TIMESTAMPS:
                if (times := _cast(text, kind)) is not None:
                    return ArrowColumn(text, times)
        text = pc.replace_substring_regex(text, r"^(\d{9,}),(\d+)$", r"\1.\2")
        text = pc.replace_substring_regex(text, r"^(\d{4})/(\d\d)/(\d\d)", r"\1-\2-\3")
        return repeating(text, pa.Array.to_pylist)


class DecimalMark:
    """A file's decimal mark: given, or proved by a number such as 0,5 that reads only one way."""

    def __init__(self, given: str | None, delimiter: str) -> None:
        self.mark = given
        self._is_given = given is not None
        self._has_commas_between_cells = delimiter == ","
        self._proof = ""

    def learn(self, texts: Iterable[str]) -> None:
        """Raises `InputError` if the texts so far leave the mark open or contradict each other."""
        if self._is_given:
            return
        unsettled = []
        for text in texts:
            if "." in text or "," in text:
                marks = [mark for mark, form in _NUMBER_FORMS.items() if form.fullmatch(text)]
                if len(marks) == 1:
                    self._prove(marks[0], text)
                elif marks:
                    unsettled.append(text)
        if unsettled and self.mark is None:
            if not self._has_commas_between_cells or any("," in text for text in unsettled):
                raise InputError(
                    f"{excerpt(unsettled[0])} may be a decimal or have grouped thousands; "
                    + _DECIMAL_REMEDY
                )
            self._prove(".", unsettled[0])

    def plain(self, text: str) -> str | float:
        """A number as Python writes it, NaN for one with the wrong mark, other text as it is."""
        mark = self.mark or "."
        if _NUMBER_FORMS[mark].fullmatch(text):
            return text.translate(_TO_PLAIN[mark])
        return nan if _NUMBER_FORMS[_OTHER_MARK[mark]].fullmatch(text) else text

    def _prove(self, mark: str, text: str) -> None:
        if self.mark is None:
            self.mark, self._proof = mark, text
        elif mark != self.mark:
            raise InputError(
                f"{excerpt(self._proof)} and {excerpt(text)} have different decimal marks; "
                f"{_DECIMAL_REMEDY} to skip the rows that have the other"
            )


def bare_text(text: pa.Array) -> pa.Array:
    """The cells without the ="..." of spreadsheets, and with markers such as NA as null."""
    return _with_nulls(_without_formulas(text))


def _without_formulas(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _FORMULA, r"\1") if _has_any(text, b"=") else text


def _with_nulls(text: pa.Array) -> pa.Array:
    is_null = pc.is_in(text, pa.array(_NULL_MARKERS))
    return pc.if_else(is_null, None, text) if is_null.true_count else text


def _has_any(text: pa.Array, characters: bytes) -> bool:
    return any(map(text_bytes(text).tobytes().__contains__, characters))


def _cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        text[:16].cast(kind)  # failing is slow, so it is better done on a few cells
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


def _mapped(text: pa.Array, convert: Callable[[str], Any]) -> Column:
    return repeating(text, lambda distinct: list(map(convert, distinct.to_pylist())))


def _ids(text: pa.Array, place: Place, what: str) -> pa.Array:
    """The cells as ids. They stay text, but 42.0 becomes 42, as a column of floats writes it so."""
    if not _has_any(text, b".,+"):
        return text
    return pc.replace_substring_regex(_unrounded(text, place, what), _WHOLE_FLOAT, r"\1")


def _unrounded(text: pa.Array, place: Place, what: str) -> pa.Array:
    """Spells out numbers such as 1e+05, and refuses those that have lost digits."""
    if not _has_any(text, b".,+"):
        return text
    is_suspect = pc.match_substring_regex(text, _ROUNDED).fill_null(False)
    if not is_suspect.true_count:
        return text
    cells = text.to_pylist()
    for at in pc.indices_nonzero(is_suspect).to_pylist():
        number = Decimal(cells[at].replace(",", "."))
        digits, size = len(number.as_tuple().digits), number.adjusted() + 1
        is_round = "e" in cells[at] and digits <= 3 and size <= 15  # as R writes 100000
        # A time does not need its last digits.
        is_whole = digits >= min(size, 13) if what == "time" else size <= min(digits, 15)
        if not (is_round or is_whole):
            raise InputError(
                f"{place(at)}: the {what} {excerpt(cells[at])} has lost digits, as happens "
                "in a spreadsheet; export the data again with that column as text"
            )
        cells[at] = format(number, "f")
    return pa.array(cells, pa.string())


def _refuse_day_numbers(times: pa.Array, text: pa.Array, place: Place) -> None:
    latest = pc.max(times).as_py()
    if latest is not None and 0 < latest < _LAST_DAY_NUMBER:
        at = pc.index(times, latest).as_py()
        raise InputError(
            f"{place(at)}: the time {excerpt(text[at].as_py())} is too small for epoch "
            "seconds; write times as in 2026-03-01T09:00:00Z"
        )
