"""Tables as people really save them."""

import csv
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor import InputError
from monitor.files import streams
from tests.files.samples import (
    EVENTS,
    ROW_CONFIG,
    as_csv,
    results,
    results_and_summary,
    saved,
    totals,
)

CLEAN = as_csv()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": as_csv(delimiter="\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "a code page in an unused column": CLEAN.encode().replace("\u00eb".encode(), b"\xeb"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": as_csv(delimiter=";", amount=german),
    "quoted decimal commas": as_csv(amount=german),
    "grouped thousands": as_csv(amount="{:,.2f}".format),
    "pipes": as_csv(delimiter="|"),
    "sep line": "sep=~\n" + as_csv(delimiter="~"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "space before quotes": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "padded cells": as_csv(user_id=" {} ".format, variant="{}\u00a0".format, amount="{:9}".format),
    "TRUE and FALSE": as_csv(liked=lambda liked: str(liked).upper()),
    "ids as formulas": as_csv(user_id='="{}"'.format),
    "null markers": CLEAN.replace(",,", ",NULL,", 5).replace(",,", ",\\N,"),
    "epoch milliseconds": as_csv(timestamp=lambda time: int(time.timestamp() * 1000)),
    "times with no zone": as_csv(timestamp="{:%Y-%m-%d %H:%M}".format),
    "times with slashes": as_csv(timestamp="{:%Y/%m/%d %H:%M:%S}".format),
    "header case and spaces": " User ID ,EXPERIMENT,Variant,Event,Timestamp,Amount,Liked,\n" + BODY,
    "blank rows": "\n" + HEADER + "\n \n" + ",,,,,,,\n".join(ROWS) + "\n\n",
    "a title": "Export of variant data,,,,,,,\nMade on Monday; final\n\n" + CLEAN,
    "repeated headers": HEADER + "".join(ROWS[:9]) + "\ufeff" + HEADER + "".join(ROWS[9:]),
    "a delimiter after each row": HEADER + BODY.replace("\n", ",\n"),
    "a delimiter after the header": HEADER.replace("\n", ",\n") + BODY,
    "line breaks in cells": as_csv(note='one\n"{}"\n\nfour'.format),
}


@pytest.mark.parametrize("chunk_bytes", [1 << 20, 333])
@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(tmp_path, monkeypatch, form, chunk_bytes):
    monkeypatch.setattr(streams, "CHUNK_BYTES", chunk_bytes)
    assert results(saved(tmp_path, FORMS[form])) == results(EVENTS)


def test_a_code_page_is_asked_for_not_guessed(tmp_path):
    path = saved(tmp_path, CLEAN.encode("cp1252"))
    line = next(number for number, e in enumerate(EVENTS, 2) if e["variant"] != "A")
    with pytest.raises(InputError, match=f"line {line}: 'B.' is not UTF-8.*--encoding cp1252"):
        results(path)
    assert results(path, encoding="cp1252") == results(EVENTS)
    with pytest.raises(InputError, match="'hex' is not an encoding"):
        results(path, encoding="hex")


@pytest.mark.parametrize("chunk_bytes", [1 << 20, 40])
def test_broken_rows_cost_only_themselves(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(streams, "CHUNK_BYTES", chunk_bytes)
    text = (
        "user_id,variant,amount,note\n"
        '1,A,1,"two\nlines"\n'
        "2,A,1,5,\n"
        "3,A\n"
        '4,A,100,"never closed\n'
        "5,A,2,\n"
        '6,A,4,12"\n'
        "7,C,100,\n"
        '8,A,100,"cut sho'
    )
    document, summary = results_and_summary(saved(tmp_path, text), ROW_CONFIG)
    assert totals(document) == {"A": 7, "B": 0}
    assert document["records"]["read"] == 8
    assert "4 rejected as malformed_row (lines 4, 5, 6, ...)" in summary
    assert "1 rejected as unknown_variant (line 9), such as 'C'" in summary


def test_data_above_the_header_is_not_taken_for_a_title(tmp_path):
    _, summary = results_and_summary(saved(tmp_path, ROWS[0] + CLEAN))
    assert "1 rejected as malformed_row (line 1)" in summary


def test_a_second_header_in_another_order_is_refused(tmp_path):
    text = "user_id,variant,amount\n1,A,5\namount,variant,user_id\n5,A,1\n"
    with pytest.raises(InputError, match="line 3 is a second header"):
        results(saved(tmp_path, text), ROW_CONFIG)


def test_a_wanted_name_must_stand_once(tmp_path):
    with pytest.raises(InputError, match="columns 3 and 4 are both called 'amount'"):
        results(saved(tmp_path, "user_id,variant,amount,amount\n1,A,1,2\n"), ROW_CONFIG)
    exact = saved(tmp_path, "user_id,variant,Amount,amount,x,x\n1,A,1,2,,\n")
    assert totals(results(exact, ROW_CONFIG))["A"] == 2


def with_columns(*names):
    return ROW_CONFIG | {"events": ROW_CONFIG["events"] | {"columns": names}}


@pytest.mark.parametrize("header", ["", "amount;x;user_id;variant;y\n"])
def test_columns_can_be_named_in_the_config(tmp_path, header):
    path = saved(tmp_path, header + "1,5;x;7;A;y\n2,5;x;8;B;y\n")
    document = results(path, with_columns("amount", None, "user_id", "variant"))
    assert (totals(document), document["records"]["read"]) == ({"A": 1.5, "B": 2.5}, 2)


def test_more_names_than_columns(tmp_path):
    with pytest.raises(InputError, match="names 3 columns, but its rows have 2"):
        results(saved(tmp_path, "1,A\n2,B\n"), with_columns("user_id", "variant", "amount"))


@given(
    notes=st.lists(st.text(',;"\n x', max_size=6), min_size=1, max_size=12),
    chunk_bytes=st.integers(30, 200),
)
def test_whatever_the_csv_module_writes_is_read_back(tmp_path_factory, notes, chunk_bytes):
    events = [
        {"user_id": user, "variant": "A", "note": note, "amount": 2**user}
        for user, note in enumerate(notes)
    ]
    path = saved(tmp_path_factory.mktemp("written"), as_csv(events))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "CHUNK_BYTES", chunk_bytes)
        assert totals(results(path, ROW_CONFIG))["A"] == 2 ** len(notes) - 1


def test_odd_rows_in_a_large_file_keep_their_line_numbers(tmp_path):
    rows = [f"{user},A,1,note\n" for user in range(100_000)]
    rows[10], rows[50_000] = '10,A,1,"two\nlines"\n', "\nUSER_ID,Variant,Amount,Note\n"
    rows[70_000], rows[-1] = "70000,A\n", "99999,C,1,\n"
    path = saved(tmp_path, "user_id,variant,amount,note\n" + "".join(rows))
    document, summary = results_and_summary(path, ROW_CONFIG)
    assert totals(document)["A"] == 99_997
    assert "1 rejected as malformed_row (line 70004)" in summary
    assert "1 rejected as unknown_variant (line 100003)" in summary
