"""Reading a topic record by record, outside any group: all of it, or a sample from either end."""

import logging
import time
from collections.abc import Iterator, Mapping

from confluent_kafka import KafkaError, Message, TopicPartition

from monitor.kafka.clients import Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import Cluster, Topic
from monitor.kafka.throttle import ThrottledLog

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 64  # these records are large

_PATIENCE_SECONDS = 15
_SAMPLE_BYTES = 32 << 20  # of a topic


class LogReader:
    """A consumer of one topic that knows its position in each partition."""

    def __init__(self, clients: Clients, topic: str) -> None:
        self.topic = topic
        self.consumer = clients.reader(if_out_of_range="earliest")
        self.positions: dict[int, int] = {}
        """The next offset of each partition that is being read."""
        self._log = ThrottledLog(log)

    def start(self, partition: int, offset: int) -> None:
        self.stop(partition)
        self.consumer.incremental_assign([TopicPartition(self.topic, partition, offset)])
        self.positions[partition] = offset

    def stop(self, partition: int) -> None:
        if self.positions.pop(partition, None) is not None:
            self.consumer.incremental_unassign([TopicPartition(self.topic, partition)])

    def read(self, timeout: float = 0) -> list[Message]:
        """The records that have arrived. The caller must use all of them."""
        records = []
        for message in self.consumer.consume(_RECORDS_AT_ONCE, timeout):
            error, partition, offset = message.error(), message.partition(), message.offset()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                self._log.warning(error.code(), "Cannot read topic %s: %s", self.topic, error.str())
            elif partition in self.positions and offset is not None:
                # Only the end-of-partition event tells of a transaction's closing marker.
                self.positions[partition] = offset if error else offset + 1
                if error is None:
                    records.append(message)
        return records

    def has_reached(self, ends: Mapping[int, int]) -> bool:
        return all(self.positions.get(partition, 0) >= end for partition, end in ends.items())


def log_ends(cluster: Cluster, topic: Topic) -> dict[int, int]:
    """Every partition's end, open transactions included, so that a reader waits them out."""
    ends = cluster.end_offsets(topic.sources, committed=False)
    if len(ends) < topic.partitions:
        raise KafkaUnavailableError(f"cannot read topic {topic.name}: a partition does not answer")
    return {source.partition: end for source, end in ends.items()}


def read_whole(reader: LogReader, cluster: Cluster, topic: Topic) -> Iterator[Message]:
    """Every record that a topic holds now."""
    ends = log_ends(cluster, topic)
    for partition in ends:
        reader.start(partition, 0)
    while not reader.has_reached(ends):
        records = reader.read(0.5)
        if not records:
            log_ends(cluster, topic)  # raises if the cluster has gone away
        yield from records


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
