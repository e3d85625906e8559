"""A look at a topic's first or latest records, which joins no group and writes nothing."""

import time
from collections.abc import Mapping

from confluent_kafka import Message

from monitor.kafka.clients import Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import Cluster, Topic
from monitor.kafka.log_reader import LogReader

_PATIENCE_SECONDS = 15
_SAMPLE_BYTES = 32 << 20  # of a topic


def latest_records(clients: Clients, cluster: Cluster, topic: Topic, count: int) -> list[Message]:
    """At most `count` records, an equal part from the end of each partition, newest first."""
    firsts = cluster.first_offsets(topic.sources)
    ends = cluster.end_offsets(topic.sources, committed=True)
    if len(firsts) < topic.partitions or len(ends) < topic.partitions:
        raise KafkaUnavailableError(f"cannot read topic {topic.name}: a partition does not answer")
    filled = [source for source in topic.sources if ends[source] > firsts[source]]
    if not filled:
        return []
    share = count // len(filled) + 2  # rounded up, and one for a transaction's marker
    goals = {source.partition: ends[source] for source in filled}
    reader = LogReader(clients, topic.name)
    records: list[Message] = []
    try:
        for source in filled:
            reader.start(source.partition, max(firsts[source], ends[source] - share))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not reader.has_reached(goals) and time.monotonic() < deadline:
            records += reader.read(0.1)
        if not (records or reader.has_reached(goals)):
            raise KafkaUnavailableError(f"cannot read topic {topic.name}: no record arrived")
    finally:
        close_all([reader.consumer])
    records.sort(key=lambda record: (record.timestamp()[1], record.offset()), reverse=True)
    return records[:count]


def earliest_records(
    clients: Clients, topic: str, extents: Mapping[int, tuple[int, int]], least: int, most: int
) -> dict[int, list[Message]]:
    """The first records of each partition between two offsets.

    They are at most `most`, and no more than `least` where they would take too much memory.
    """
    reader, found = LogReader(clients, topic), {p: list[Message]() for p in extents}
    room = {partition: _SAMPLE_BYTES // len(extents) for partition in extents}
    try:
        for partition, (first, _) in extents.items():
            reader.start(partition, first)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while reader.positions:
            if records := reader.read(0.02):
                deadline = time.monotonic() + _PATIENCE_SECONDS
            elif time.monotonic() > deadline:
                raise KafkaUnavailableError(f"cannot read topic {topic}: no record arrived")
            for record in records:
                found[record.partition() or 0].append(record)
                room[record.partition() or 0] -= len(record)
            for partition, position in list(reader.positions.items()):
                wanted = most if room[partition] > 0 else least
                if len(found[partition]) >= wanted or position >= extents[partition][1]:
                    reader.stop(partition)
    finally:
        close_all([reader.consumer])
    return {partition: records[:most] for partition, records in found.items()}
