"""Every format and wrapping gives the same numbers, or says what the file is."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from monitor import InputError
from monitor.events.formats.json_text import MAX_RECORD_BYTES
from monitor.files import json_records, streams
from tests.files.samples import EVENTS, as_csv, results, results_and_summary, saved

JSON_LINES = "".join(json.dumps(event, default=str) + "\n" for event in EVENTS)


def parquet():
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(EVENTS), file, row_group_size=30)
    return file.getvalue()


FORMATS = {
    "csv": as_csv().encode(),
    "tsv": as_csv(delimiter="\t").encode(),
    "json lines": JSON_LINES.encode(),
    "json lines from windows": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json array": json.dumps(EVENTS, default=str).encode(),
    "indented json array": json.dumps(EVENTS, default=str, indent=2).encode("utf-8-sig"),
    "json array, an item a line": f"[{JSON_LINES.replace('}', '},')[:-2]}]".encode(),
    "parquet": parquet(),
}


def test_the_reference_has_the_plain_sums():
    measures = results(EVENTS)["experiments"][0]["measures"]
    control = [event for event in EVENTS if event["variant"] == "A"]
    assert measures["revenue"]["A"] == sum(event["amount"] or 0 for event in control)
    assert measures["likes"]["A"] == sum(e["liked"] for e in control if e["event"] == "display")


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_numbers(tmp_path, name, wrap):
    content, counts = wrap(FORMATS[name]), []
    assert results(saved(tmp_path, content), on_progress=counts.append) == results(EVENTS)
    assert sum(counts) == pytest.approx(len(content), abs=2)


@pytest.mark.parametrize("name", FORMATS)
def test_small_chunks_change_nothing(tmp_path, monkeypatch, name):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 1001)
    monkeypatch.setattr(json_records, "BATCH_RECORDS", 7)
    assert results(saved(tmp_path, FORMATS[name])) == results(EVENTS)


def test_one_indented_object(tmp_path):
    text = json.dumps(EVENTS[0], default=str, indent=2)
    assert results(saved(tmp_path, text)) == results(EVENTS[:1])


def test_bad_json_lines_are_skipped_and_located(tmp_path):
    huge = json.dumps({"note": "x" * 2 * MAX_RECORD_BYTES})
    text = f'id": 1}}\n\n{JSON_LINES}7\n{huge}\n{{"user_id": '
    document, summary = results_and_summary(saved(tmp_path, text))
    assert document["results"] == results(EVENTS)["results"]
    assert "2 rejected as invalid_json (lines 1, 85)" in summary
    assert "1 rejected as not_an_object (line 83)" in summary
    assert "1 rejected as too_large (line 84)" in summary


def test_a_json_document_has_a_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(json_records, "MAX_DOCUMENT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="at most 1 MiB; write one record a line"):
        results(saved(tmp_path, json.dumps(EVENTS * 100, default=str)))


def workbook():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return file.getvalue()


REFUSALS = {
    "is empty": b" \n",
    "has no rows": as_csv().partition("\n")[0],
    "gzip data is cut short": gzip.compress(FORMATS["csv"])[:-20],
    "gzip data is damaged": gzip.compress(FORMATS["csv"])[:-8] + bytes(8),
    "Parquet data is cut short": FORMATS["parquet"][:-20],
    "not valid utf-16": as_csv().encode("utf-16")[:-1],
    "not one JSON document": FORMATS["indented json array"][:-20],
    "not one JSON document .*line": "// export\n" + json.dumps(EVENTS, default=str, indent=2),
    "nested too deeply": b"[" * 100_000,
    "workbook is damaged": workbook(),
    "zip archive that is cut short": workbook()[:-20],
    "bzip2": bz2.compress(FORMATS["csv"]),
    "xz": lzma.compress(FORMATS["csv"]),
    "tar archive": gzip.compress(tarfile.TarInfo("data.csv").tobuf()),
    "HTML": b"<!DOCTYPE html><title>Sign in</title>",
    "binary data": random.Random(1).randbytes(5000),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_an_unreadable_file_is_named_with_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=f"data: .*{cause}"):
        results(saved(tmp_path, REFUSALS[cause]))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="absent: cannot read it: No such file"):
        results(tmp_path / "absent")
    with pytest.raises(InputError, match="it is a folder"):
        results(tmp_path)


@pytest.mark.parametrize("name", FORMATS)
def test_damage_never_causes_a_crash(tmp_path, name):
    draw = random.Random(1)
    for _ in range(40):
        content = bytearray(FORMATS[name])
        for _ in range(draw.choice([1, 5, 50])):
            at = draw.randrange(draw.choice([80, len(content)]))
            content[at : at + 1] = draw.choice([b'"', b"\n", b",", b"", draw.randbytes(1)])
        try:
            document, _ = results_and_summary(saved(tmp_path, bytes(content)))
        except InputError:
            continue
        assert 0 < document["experiments"][0]["events"] <= len(EVENTS)
