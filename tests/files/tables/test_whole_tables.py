"""Whole tables as analysts bring them, with the right values."""

import json
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from monitor import InputError
from monitor.config.events import SNOWPLOW_COLUMNS
from tests.files.samples import ROW_CONFIG, as_csv, results, results_and_summary, saved, totals

MEANS = {
    "events": {"fields": {"experiment": None}},
    "measures": {"rows": {}, "orders": {"value": "converted"}, "revenue": {"value": "revenue"}},
    "metrics": {
        "conversion": {"numerator": "orders", "denominator": "rows"},
        "revenue": {"numerator": "revenue", "denominator": "rows"},
    },
    "experiments": {
        "test": {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["conversion", "revenue"]}
    },
}
ROWS = [
    {"user_id": n, "variant": "AB"[n % 2], "converted": n % 5 < 2, "revenue": 20 * (n % 5 < 2)}
    for n in range(200)
]


def with_fields(config, **fields):
    return config | {"events": {"fields": {"experiment": None} | fields}}


def values(document, metric="conversion"):
    return document["experiments"][0]["metric_values"][metric]


def parquet(folder, table):
    pq.write_table(table, folder / "data.parquet")
    return folder / "data.parquet"


def test_every_row_may_be_its_own_user_in_any_format_and_over_several_files(tmp_path):
    config = with_fields(MEANS, user=None)
    rows = [{key: row[key] for key in list(row)[1:]} for row in ROWS]
    whole = results(rows, config)
    assert whole["experiments"][0]["users"] == {"A": 100, "B": 100}
    assert values(whole) == {"A": 0.4, "B": 0.4}
    parts = [saved(tmp_path, as_csv(rows[:70])), parquet(tmp_path, pa.Table.from_pylist(rows[70:]))]
    assert results(parts, config)["results"] == whole["results"]
    with pytest.raises(InputError, match=r"set events\.fields\.user: null"):
        results(parts, MEANS)


@pytest.mark.parametrize("words", ["No Yes", "f t", "N Y", "FALSCH WAHR", "FALSE TRUE", "0 1"])
def test_booleans_in_cells(tmp_path, words):
    path = saved(tmp_path, as_csv(ROWS, converted=words.split().__getitem__))
    assert values(results(path, MEANS)) == {"A": 0.4, "B": 0.4}


@pytest.mark.parametrize(
    "cell",
    [
        "20260301090000",
        "20260301090000000",
        "20260301T090000Z",
        "2026-03-01 10:00:00+01",
        "2026-03-01 01:00:00.000 -0800",
        "2026-03-01 09:00:00 UTC",
        "2026-03-01T09:00:00.000000000Z",
        "2026-W09-7T09:00",
        "1772355600000000000",
    ],
)
def test_times_in_cells(tmp_path, cell):
    path = saved(tmp_path, f"user_id,variant,amount,timestamp\n1,A,1,{cell}\n2,B,1,0\n")
    assert results(path, ROW_CONFIG)["experiments"][0]["newest_event_time"] == 1772355600


@pytest.mark.parametrize("day", [20260301, "20260301", "2026-03-01", date(2026, 3, 1)])
def test_dates_with_a_start(tmp_path, day):
    rows = [{"user_id": 1, "variant": "A", "amount": 1, "timestamp": day}]
    test = ROW_CONFIG["experiments"]["test"] | {"start": "2026-03-01", "end": "2026-03-02"}
    for data in (saved(tmp_path, as_csv(rows)), pa.Table.from_pylist(rows)):
        assert totals(results(data, ROW_CONFIG | {"experiments": {"test": test}}))["A"] == 1


@pytest.mark.parametrize(("cell", "reason"), [("", "missing_value"), ("$0.00", "invalid_value")])
def test_a_bad_value_costs_only_its_own_measure(tmp_path, cell, reason):
    path = saved(tmp_path, as_csv(ROWS, revenue=lambda amount: amount or cell))
    document, summary = results_and_summary(path, MEANS)
    assert values(document) == {"A": 0.4, "B": 0.4}
    assert "120 of 200 rows lack a value" in summary
    assert f"120 rejected as {reason} (lines 4, 5, 6, ...)" in summary
    assert ("default: 0" in summary) == (reason == "missing_value")
    assert "skipped" not in summary


def typed(**value):
    return {"string_value": None, "int_value": None, "double_value": None} | value


@pytest.mark.parametrize("key", ["", ".string_value"])
def test_typed_lists_and_selectors_in_parquet(tmp_path, key):
    rows = [
        {
            "user_id": row["user_id"],
            "params": [
                {"key": "variant", "value": typed(string_value=row["variant"])},
                {"key": "revenue", "value": typed(int_value=row["revenue"])},
                {"key": "other", "value": typed(double_value=0.5)},
            ],
            "contexts": {
                "data": [
                    {"schema": "iglu:page/1", "data": {"converted": None}},
                    {"schema": "iglu:order/1", "data": {"converted": row["converted"]}},
                ]
            },
            "lone": {"kind": "order", "amount": typed(int_value=1)},
        }
        for row in ROWS
    ]
    measures = {
        "rows": {"value": "lone[kind=order].amount"},
        "orders": {"value": "contexts.data[schema^=iglu:order].data.converted"},
        "revenue": {"value": "params.revenue"},
    }
    config = with_fields(MEANS, variant=f"params.variant{key}") | {"measures": measures}
    document = results(parquet(tmp_path, pa.Table.from_pylist(rows)), config)
    assert (values(document), values(document, "revenue")) == (
        {"A": 0.4, "B": 0.4},
        {"A": 8, "B": 8},
    )
    assert document["results"] == results(rows, config)["results"]


def test_snowplows_tsv_has_no_quoting(tmp_path):
    lines = []
    for row in ROWS:
        contexts = {"data": [{"schema": "iglu:ab/1", "data": {"variant": row["variant"]}}]}
        cells = {"domain_userid": row["user_id"], "tr_total": row["revenue"]}
        cells |= {"contexts": json.dumps(contexts), "page_title": '"Best of'}
        lines.append("\t".join(str(cells.get(name, "")) for name in SNOWPLOW_COLUMNS) + "\n")
    fields = {"experiment": None, "user": "domain_userid"}
    path, config = saved(tmp_path, "".join(lines)), ROW_CONFIG.copy()
    config["measures"] = {"total": {"value": "tr_total"}}
    for each, variant in [(None, "contexts.data[schema^=iglu:ab].data"), ("contexts.data", "data")]:
        events = {"columns": "snowplow", "each": each}
        config["events"] = events | {"fields": fields | {"variant": f"{variant}.variant"}}
        assert totals(results(path, config)) == {"A": 800, "B": 800}


def test_a_variant_column_called_experiment_gets_a_hint(tmp_path):
    path = saved(tmp_path, "user_id,experiment,amount\n1,A,1\n2,B,1\n")
    with pytest.raises(InputError, match=r"(?s)no usable row.*events\.fields\.experiment: null"):
        results(path, ROW_CONFIG | {"events": {"fields": {"variant": "experiment"}}})


def test_repeated_ids_are_pointed_out_and_their_column_does_no_harm(tmp_path):
    rows = [row | {"event_id": f"\u00e9{row['user_id']}"} for row in ROWS + ROWS[:50]]
    for data in (
        saved(tmp_path, as_csv(rows).encode("cp1252")),
        parquet(tmp_path, pa.Table.from_pylist(rows)),
    ):
        document, summary = results_and_summary(data, MEANS)
        assert (document["records"]["read"], "events.fields.id" in summary) == (250, True)
    twice = saved(tmp_path, "id,id,user_id,variant,amount\n1E+18,,1,A,2\n")
    assert totals(results(twice, ROW_CONFIG))["A"] == 2
