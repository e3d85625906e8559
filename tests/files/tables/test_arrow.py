"""Parquet's types."""

from datetime import date
from decimal import Decimal
from math import nan

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.files.samples import CONFIG, EVENTS, ROW_CONFIG, results, totals

TABLE = pa.Table.from_pylist(EVENTS)


def written(folder, table):
    pq.write_table(table, folder / "data")
    return folder / "data"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("user_id", pa.uint64()),
        ("user_id", pa.decimal128(38, 2)),
        ("user_id", pa.large_string()),
        ("variant", pa.dictionary(pa.int8(), pa.string())),
        ("variant", pa.binary()),
        ("timestamp", pa.timestamp("ns", "Asia/Tokyo")),
        ("timestamp", pa.timestamp("s")),
        ("amount", pa.decimal128(10, 2)),
        ("amount", pa.float32()),
        ("liked", pa.int8()),
    ],
    ids=str,
)
def test_a_column_type_changes_nothing(tmp_path, name, kind):
    table = TABLE.drop_columns(name).append_column(name, TABLE[name].cast(kind))
    assert results(written(tmp_path, table)) == results(EVENTS)


def test_categories_as_polars_gives_them():
    labels = pa.array(["A", "B"], pa.string_view())
    variants = pa.DictionaryArray.from_arrays(pa.array([1, None, 0], pa.uint32()), labels)
    table = pa.table({"user_id": [1, 2, 3], "variant": variants, "amount": [1, 2, 4]})
    assert totals(results(table, ROW_CONFIG)) == {"A": 4, "B": 1}


def test_structs_maps_and_nested_nanoseconds(tmp_path):
    table = TABLE.combine_chunks()
    times = table["timestamp"].cast(pa.timestamp("ns", "UTC")).chunk(0)
    inner = pa.StructArray.from_arrays([table["user_id"].chunk(0), times], ["id", "at"])
    flags = pa.array([{"ranker": e["variant"]} for e in EVENTS], pa.map_(pa.string(), pa.string()))
    table = table.drop_columns(["user_id", "timestamp", "variant"]).append_column(
        "context", pa.StructArray.from_arrays([inner, flags], ["user", "flags"])
    )
    fields = {
        "user": "context.user.id",
        "time": "context.user.at",
        "variant": "context.flags.ranker",
    }
    config = CONFIG | {"events": {"fields": fields}}
    assert results(written(tmp_path, table), config) == results(EVENTS)


def test_a_row_may_hold_a_list_of_events(tmp_path):
    table = pa.Table.from_pylist([{"batch": EVENTS[:50]}, {"batch": EVENTS[50:]}])
    document = results(written(tmp_path, table), CONFIG | {"events": {"each": "batch"}})
    assert document["results"] == results(EVENTS)["results"]


def test_nulls_neither_round_large_ids_nor_count(tmp_path):
    table = pa.table(
        {
            "user_id": [2**62, 2**62 + 1, None, 5],
            "variant": ["A"] * 4,
            "amount": [1.0, 2.0, 4.0, nan],
            "timestamp": [date(2026, 3, 1), None, None, None],
            "unused": [Decimal(1)] * 4,
        }
    )
    document = results(written(tmp_path, table), ROW_CONFIG)
    assert (totals(document)["A"], document["experiments"][0]["users"]["A"]) == (3, 3)
    assert document["experiments"][0]["newest_event_time"] == 1772323200
    assert document["records"]["rejected"] == {"missing_user": 1, "missing_value": 1}
