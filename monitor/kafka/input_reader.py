"""Reading the input topics in batches."""

import logging
import re
import struct
from collections.abc import Callable, Iterator, Mapping
from itertools import compress, filterfalse
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaError, Message, TopicPartition

from monitor.arrays import Ints
from monitor.kafka.clients import Clients
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog

log = logging.getLogger(__name__)

BATCH_RECORDS = 10_000
# The client gives this offset only in its message.
_TRUNCATION = re.compile(r"log truncation detected .*broker end offset is (\d+)")
# After these the client goes silent on the partition, or may skip what it could not read.
_POSITION_LOST = (
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._LOG_TRUNCATION,
    KafkaError._BAD_MSG,
    KafkaError._BAD_COMPRESSION,
    KafkaError._NOT_IMPLEMENTED,
)


class Chunk(NamedTuple):
    """One topic's records of a batch."""

    topic: str
    messages: list[Message]
    payloads: list[bytes | None]
    partitions: Ints
    offsets: Ints

    def next_offsets(self) -> Iterator[tuple[int, int]]:
        """(partition, next offset) after each run of records, in order."""
        lasts = np.append(np.flatnonzero(self.partitions[1:] != self.partitions[:-1]), -1)
        return zip(self.partitions[lasts].tolist(), (self.offsets[lasts] + 1).tolist(), strict=True)


class Reading(NamedTuple):
    chunks: list[Chunk]
    ends: dict[Slot, int]
    """Where partitions were seen to end. Transaction markers can put that past the last record."""
    failed: dict[Slot, int | None]
    """Partitions that must be opened again, and where the log was cut back to, if it was."""


class InputReader:
    def __init__(self, clients: Clients) -> None:
        self.consumer = clients.reader(if_out_of_range="error")
        self.fetching: set[Slot] = set()
        self._topics = clients.kafka.topics
        self._log = ThrottledLog(log)

    def start(self, offsets: Mapping[Slot, int]) -> None:
        if offsets:
            self.consumer.incremental_assign([TopicPartition(*s, at) for s, at in offsets.items()])
            self.fetching.update(offsets)

    def stop(self, slot: Slot) -> None:
        if slot in self.fetching:
            self.fetching.remove(slot)
            self.consumer.incremental_unassign([TopicPartition(*slot)])

    def read(self, timeout: float) -> Reading:
        messages = self.consumer.consume(BATCH_RECORDS, timeout)
        reading = Reading([], {}, {})
        if problems := list(filter(Message.error, messages)):
            for problem in problems:
                self._note(problem, reading)
            messages = list(filterfalse(Message.error, messages))
        if len(self._topics) == 1:
            by_topic = {self._topics[0]: messages}
        else:
            topics = list(map(Message.topic, messages))
            by_topic = {
                topic: list(compress(messages, map(topic.__eq__, topics)))
                for topic in set(topics)
                if topic
            }
        reading.chunks.extend(_chunk(topic, own) for topic, own in by_topic.items() if own)
        return reading

    def _note(self, message: Message, reading: Reading) -> None:
        error = message.error()
        assert error is not None
        slot = (message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            reading.ends[slot] = message.offset() or 0
            return
        self._log.warning(
            error.code(), "Cannot read topic %s, partition %d: %s", *slot, error.str()
        )
        if error.code() in _POSITION_LOST:
            cut = _TRUNCATION.search(error.str())
            reading.failed[slot] = int(cut[1]) if cut else None


def _chunk(topic: str, messages: list[Message]) -> Chunk:
    def integers(field: Callable[[Message], int | None]) -> Ints:
        return np.frombuffer(struct.pack(f"{len(messages)}q", *map(field, messages)), np.int64)

    payloads = list(map(Message.value, messages))
    return Chunk(topic, messages, payloads, integers(Message.partition), integers(Message.offset))
