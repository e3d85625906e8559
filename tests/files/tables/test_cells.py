"""What the text in a cell means."""

import pytest

from monitor import InputError
from tests.files.samples import (
    ROW_CONFIG,
    as_csv,
    results,
    results_and_summary,
    saved,
    totals,
)


def table(folder, delimiter=",", **column):
    ((key, cells),) = column.items()
    events = [
        {"user_id": user, "variant": "A", "amount": 1, key: cell} for user, cell in enumerate(cells)
    ]
    return saved(folder, as_csv(events, delimiter=delimiter))


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["42", "042"], [42, "042"]),
        (["42.0", "42", "42,0", "42.5"], [42, 42, 42, 42.5]),
        (["1.000", "1"], ["1.000", 1]),
        (["18446744073709551615", "18446744073709551614"], [2**64 - 1, 2**64 - 2]),
        (["1e+05", "1.23456E+5", "12e45"], [100_000, 123_456, "12e45"]),
        (["7", "NULL", "NaN", "\\N", " "], [7, None, None, None, None]),
    ],
)
def test_ids_are_the_users_that_json_would_give(tmp_path, cells, ids):
    events = [{"user_id": user, "variant": "A", "amount": 1} for user in ids]
    assert results(table(tmp_path, user_id=cells), ROW_CONFIG) == results(events, ROW_CONFIG)


@pytest.mark.parametrize("cell", ["1.23457E+18", "1,23457E+11", "1E+18", "12345678901234568.0"])
def test_an_id_that_has_lost_digits_is_refused(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 3: the user id .* has lost digits"):
        results(table(tmp_path, user_id=["1", cell]), ROW_CONFIG)


@pytest.mark.parametrize(
    ("delimiter", "cells", "decimal", "total"),
    [
        (",", ["1.250"], None, 1.25),
        (",", ["1,250", "0.5"], None, 1250.5),
        (",", ["1,250,000"], None, 1_250_000),
        (";", ["1.250", "0,5"], None, 1250.5),
        (";", ["1,250", "0,5"], None, 1.75),
        (";", ["1.250", "0.125"], None, 1.375),
        (";", ["1\u202f250,5", "\u22121,5E+1"], None, 1235.5),
        (";", ["1.250"], ",", 1250),
        (";", ["1.250"], ".", 1.25),
        (";", ["1,5", "2.5"], ",", 1.5),
        ("\t", ["TRUE", "false", "2"], None, 3),
    ],
)
def test_numbers(tmp_path, delimiter, cells, decimal, total):
    document = results(table(tmp_path, delimiter, amount=cells), ROW_CONFIG, decimal=decimal)
    assert totals(document)["A"] == total


@pytest.mark.parametrize(
    ("delimiter", "cells", "problem"),
    [
        (",", ["1,250", "3"], "'1,250' may be a decimal or have grouped thousands"),
        (";", ["1.250", "3"], "'1.250' may be a decimal"),
        ("\t", ["1,250"], "'1,250' may be a decimal"),
        (";", ["1,5", "2.5"], "'1,5' and '2.5' have different decimal marks"),
    ],
)
def test_an_open_decimal_mark_is_not_guessed(tmp_path, delimiter, cells, problem):
    with pytest.raises(InputError, match=f"{problem}.*--decimal"):
        results(table(tmp_path, delimiter, amount=cells), ROW_CONFIG)


def test_missing_and_invalid_values_are_told_apart(tmp_path):
    path = table(tmp_path, amount=["1", "NA", "", "$5", "inf"])
    _, summary = results_and_summary(path, ROW_CONFIG)
    assert "2 rejected as missing_value (lines 3, 4)" in summary
    assert "2 rejected as invalid_value (lines 5, 6), such as '$5'" in summary


def test_a_null_marker_that_the_config_names_is_a_label(tmp_path):
    config = ROW_CONFIG | {"measures": {"total": {"where": {"region": "NA"}}}}
    assert totals(results(table(tmp_path, region=["NA", "EU", "NA", ""]), config))["A"] == 2


@pytest.mark.parametrize(
    ("spelling", "problem"),
    [
        ("{:%d/%m/%Y %H:%M}".format, "invalid_time .* such as '01/03/2026 00:00'; write times as"),
        (lambda time: f"{time.timestamp() * 1000:.5E}", "line 2: the time .* has lost digits"),
        (lambda time: time.timestamp() / 86400 + 25569, "too small for epoch seconds"),
    ],
)
def test_a_time_that_cannot_be_trusted_is_refused(tmp_path, spelling, problem):
    with pytest.raises(InputError, match=problem):
        results(saved(tmp_path, as_csv(timestamp=spelling)))


def test_times_do_not_matter_unless_the_config_uses_them(tmp_path):
    path = table(tmp_path, timestamp=["01/02/2024", "1.77236E+12"])
    assert totals(results(path, ROW_CONFIG))["A"] == 2
