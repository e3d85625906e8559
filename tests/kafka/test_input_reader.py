import pytest
from confluent_kafka import Message

from monitor.kafka.input_reader import _chunk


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
