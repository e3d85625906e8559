"""Excel workbooks."""

import gzip
import io
from datetime import datetime

import pytest
import xlsxwriter

from monitor import InputError
from monitor.files.tables import workbook
from tests.files.samples import EVENTS, ROW_CONFIG, results, results_and_summary, saved, totals

HEADER = ["user_id", "variant", "amount"]


def book(corner=(0, 0), hidden=(), **sheets):
    file = io.BytesIO()
    options = {"remove_timezone": True, "default_date_format": "dd/mm/yy hh:mm"}
    with xlsxwriter.Workbook(file, options) as written:
        for name, rows in sheets.items():
            sheet = written.add_worksheet(name)
            for at, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(corner[0] + at, corner[1], row)
            if name in hidden:
                sheet.hide()
    return file.getvalue()


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_a_sheet_gives_the_numbers_of_its_events(tmp_path, wrap):
    rows = [list((event | {"user_id": str(event["user_id"])}).values()) for event in EVENTS]
    table = [["March's export"], [], [key.title() for key in EVENTS[0]], *rows[:9], [], *rows[9:]]
    content, counts = wrap(book((2, 1), Notes=[["Made on Monday"]], Empty=[], Data=table)), []
    assert results(saved(tmp_path, content), on_progress=counts.append) == results(EVENTS)
    assert sum(counts) == len(content)


def test_skipped_rows_have_the_sheets_own_numbers(tmp_path):
    path = saved(tmp_path, book((3, 2), Data=[HEADER, [1, "A", 1], [], [2, "two\nlines", 1]]))
    assert "1 rejected as unknown_variant (row 7)" in results_and_summary(path, ROW_CONFIG)[1]


def test_numbers_are_exact_whatever_mark_the_typed_ones_have(tmp_path):
    path = saved(tmp_path, book(Data=[HEADER, [1, "A", 1.125], [2, "B", "2,5"], [3, "B", True]]))
    for decimal in (None, ","):
        assert totals(results(path, ROW_CONFIG, decimal=decimal)) == {"A": 1.125, "B": 3.5}


def test_numeric_ids_are_whole_and_rounded_ones_are_refused(tmp_path):
    events = [{"user_id": 42, "variant": "A", "amount": 1, "timestamp": datetime(2026, 3, 1)}]
    path = saved(tmp_path, book(Data=[list(events[0]), list(events[0].values())]))
    assert results(path, ROW_CONFIG) == results(events, ROW_CONFIG)
    with pytest.raises(InputError, match=r"row 2: the user id .* has lost digits"):
        results(saved(tmp_path, book(Data=[HEADER, [2**62, "A", 1]])), ROW_CONFIG)


def test_one_of_several_tables_has_to_be_named(tmp_path):
    sheets = {"March": [HEADER, [1, "A", 1]], "April": [HEADER, [2, "A", 2]]}
    path = saved(tmp_path, book(**sheets))
    with pytest.raises(InputError, match=r"'March', 'April' could each .*#March"):
        results(path, ROW_CONFIG)
    assert totals(results([f"{path}#March", f"{path}#April"], ROW_CONFIG))["A"] == 3
    with pytest.raises(InputError, match="no sheet 'May'; choose from March, April"):
        results(f"{path}#May", ROW_CONFIG)
    assert totals(results(saved(tmp_path, book(hidden=["April"], **sheets)), ROW_CONFIG))["A"] == 1


@pytest.mark.parametrize("width", [90, 16_000])
def test_a_far_off_cell_is_refused_within_the_cap(tmp_path, width):
    content = book(Data={0: HEADER, 1_048_575: [None] * width + ["x"]})
    with pytest.raises(InputError, match="needs more than 2 GiB of memory"):
        results(saved(tmp_path, content), ROW_CONFIG)


def test_the_size_limit_and_the_missing_extra_are_named(tmp_path, monkeypatch):
    path = saved(tmp_path, book(Data=[HEADER] + [[1, "A", 1]] * 15_000))
    monkeypatch.setattr(workbook, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '\.\[xlsx\]'"):
        results(path, ROW_CONFIG)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1 << 20)
    with pytest.raises(InputError, match="at most 1 MiB unpacked"):
        results(path, ROW_CONFIG)
