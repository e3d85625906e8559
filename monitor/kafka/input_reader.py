"""Reading the input topics in batches."""

import logging
import re
from collections.abc import Mapping, Sequence
from itertools import compress
from operator import not_
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaError, Message, TopicPartition

from monitor.arrays import Ints, run_starts
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import OffsetAndEpoch
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.methods import integers_of, results_of

log = logging.getLogger(__name__)

_SHORT_RUN = 50  # records
# The client gives this offset only in its message.
_TRUNCATION = re.compile(
    r"(?:log truncation detected|No epoch found) .*broker end offset is (-?\d+)"
)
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
    payloads: Sequence[bytes | None]
    partitions: Ints
    offsets: Ints
    reached: dict[int, OffsetAndEpoch]
    """By partition: the offset after its last record, and that record's epoch or -1."""


class Reading(NamedTuple):
    chunks: list[Chunk]
    ends: dict[Slot, int]
    """Where partitions were seen to end. Transaction markers can put that past the last record."""
    failed: dict[Slot, int | None]
    """Partitions that must be opened again, and where the log was cut back to, if it was.

    That offset is negative if the leader's epochs do not go as far as the one it was asked about.
    """


class InputReader:
    def __init__(self, clients: Clients, experiments: int) -> None:
        # A small batch stays in the processor's cache, but each experiment pays once a batch.
        self._batch_records = min(4000 + 500 * experiments, 10_000)
        self.consumer = clients.reader(if_out_of_range="error")
        self.fetching: set[Slot] = set()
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
        messages = self.consumer.consume(self._batch_records, timeout)
        reading = Reading([], {}, {})
        errors = results_of("error", messages)
        if any(errors):
            for problem in compress(messages, errors):
                self._note(problem, reading)
            messages = list(compress(messages, map(not_, errors)))
        if len(fetched := {topic for topic, _ in self.fetching}) == 1:
            by_topic = {fetched.pop(): messages}
        else:
            topics = results_of("topic", messages)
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
    payloads, partitions = results_of("value", messages), integers_of("partition", messages)
    starts = run_starts(partitions)
    offsets, lasts = _offsets(messages, starts), np.append(starts[1:], len(messages)) - 1
    reached = {
        partition: OffsetAndEpoch(offsets.item(last) + 1, _epoch_of(messages[last]))
        for partition, last in dict(
            zip(partitions[lasts].tolist(), lasts.tolist(), strict=True)
        ).items()
    }
    return Chunk(topic, messages, payloads, partitions, offsets, reached)


def _epoch_of(message: Message) -> int:
    return -1 if (epoch := message.leader_epoch()) is None else epoch


def _offsets(messages: list[Message], starts: Ints) -> Ints:
    """Offsets only rise within a partition, so a run's ends tell whether it has any gap."""
    if len(starts) * _SHORT_RUN < len(messages):
        sizes = np.diff(starts, append=len(messages))
        firsts = integers_of("offset", [messages[at] for at in starts.tolist()])
        lasts = integers_of("offset", [messages[at] for at in (starts + sizes - 1).tolist()])
        if np.array_equal(lasts - firsts + 1, sizes):
            return np.repeat(firsts - starts, sizes) + np.arange(len(messages))
    return integers_of("offset", messages)
