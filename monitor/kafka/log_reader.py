"""Reading one of the service's own topics, knowing how far one has got."""

import logging
from collections.abc import Iterator, Mapping

from confluent_kafka import KafkaError, Message, TopicPartition

from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Topic
from monitor.kafka.throttle import ThrottledLog

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 64  # these records are large


class LogReader:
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
    ends = log_ends(cluster, topic)
    for partition in ends:
        reader.start(partition, 0)
    while not reader.has_reached(ends):
        records = reader.read(0.5)
        if not records:
            log_ends(cluster, topic)  # raises if the cluster has gone away
        yield from records
