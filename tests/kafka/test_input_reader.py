from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, Message

from monitor.kafka.input_reader import InputReader, _chunk


def run(partition, offsets):
    return [(partition, offset) for offset in offsets]


@pytest.mark.parametrize(
    "places",
    [
        run(0, [7]),
        run(0, range(500)),
        run(2, range(2**40, 2**40 + 300)) + run(0, [5]) + run(2, range(2**41, 2**41 + 300)),
        run(0, [*range(300), *range(301, 600)]),
        run(0, range(300)) + run(1, [900]) + run(0, range(301, 600)),
        [(offset % 2, offset // 2) for offset in range(600)],
    ],
    ids=["one", "a run", "runs", "a gap", "another partition in a gap", "interleaved"],
)
def test_every_record_keeps_its_own_offset(places):
    messages = [Message(partition=p, offset=offset, value=b"") for p, offset in places]
    chunk = _chunk("events", messages)
    assert list(zip(chunk.partitions.tolist(), chunk.offsets.tolist(), strict=True)) == places


def test_records_are_told_from_the_ends_of_partitions_in_one_batch():
    """The client's errors cannot be compared with None."""
    end = Message("events", 1, 9, error=KafkaError(KafkaError._PARTITION_EOF))
    batch = [Message("events", 0, 4, value=b"a"), end, Message("events", 0, 5, value=b"b")]
    consumer = SimpleNamespace(consume=lambda *_: batch, incremental_assign=lambda _: None)
    reader = InputReader(SimpleNamespace(reader=lambda **_: consumer), 1)
    reader.start({("events", 0): 4, ("events", 1): 9})
    reading = reader.read(0)
    assert [chunk.payloads for chunk in reading.chunks] == [(b"a", b"b")]
    assert reading.ends == {("events", 1): 9}
