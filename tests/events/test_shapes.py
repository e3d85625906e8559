from collections import Counter

import pytest

from monitor.events.outcomes import Outcome
from tests.events import shapes
from tests.events.reading import read

EVENTS = shapes.stream()


@pytest.fixture(scope="module")
def clean():
    return read(*shapes.flat(EVENTS, None))


def test_the_plain_stream_gives_the_sums_of_a_loop(clean):
    inside = [e for e in EVENTS if shapes.WINDOW["start"] <= e["timestamp"] < shapes.WINDOW["end"]]
    for measure, name in (("displays", "display"), ("clicks", "click"), ("revenue", "purchase")):
        assert clean.totals(measure) == {
            v: sum(e.get("amount", 1) for e in inside if (e["event"], e["variant"]) == (name, v))
            for v in "AB"
        }
    assert clean.counts == {"used": 580, "outside_window": 20}


@pytest.mark.parametrize("name", shapes.SHAPES)
def test_every_shape_and_encoding_gives_identical_results(name, clean, registry):
    reading = read(*shapes.SHAPES[name](EVENTS, registry), batch_size=97)
    assert reading.counts == clean.counts
    assert reading.replicates() == clean.replicates()
    assert sorted(reading.times) == clean.times


@pytest.mark.parametrize("batch_size", [1, 50, None])
def test_broken_records_change_nothing_and_are_all_accounted_for(clean, batch_size):
    records, config = shapes.flat(EVENTS, None)
    mixed, reasons = shapes.with_a_tenth_broken(records, shapes.broken_json())
    reading = read(mixed, config, batch_size)
    assert reading.replicates() == clean.replicates()
    expected = Counter(reasons)
    assert reading.counts == clean.counts + expected
    assert +Counter(reading.run.counter.rejected) == expected
    assert reading.run.counter.read == len(mixed)
    elsewhere = {"invalid_payload", "unknown_schema", "malformed_row"}
    assert set(expected) | elsewhere == {o.label for o in Outcome if o > Outcome.USED}


@pytest.mark.parametrize("name", ["avro", "protobuf"])
def test_broken_binary_records_change_nothing(name, clean, registry):
    records, config = shapes.SHAPES[name](EVENTS, registry)
    mixed, reasons = shapes.with_a_tenth_broken(records, shapes.broken_framed(records[0].payload))
    reading = read(mixed, config)
    assert reading.replicates() == clean.replicates()
    assert reading.counts == clean.counts + Counter(reasons)
