"""Reading the input topics in batches, and finding where a log was truncated.

A log that was cut back may have grown again, so offsets alone cannot show the cut. Its leader can,
since it knows where each earlier leader's records end (KIP-320).
"""

import logging
import re
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from operator import not_
from typing import NamedTuple

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from monitor.arrays import Ints, run_starts
from monitor.kafka.clients import Clients, close_all
from monitor.kafka.cluster import OffsetAndEpoch, Source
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

_ANSWER_SECONDS = 10  # for a new client, which must first connect and log in

Question = tuple[Source, OffsetAndEpoch]


class Chunk(NamedTuple):
    """One topic's records of a batch."""

    topic: str
    messages: list[Message]
    payloads: Sequence[bytes | None]
    partitions: Ints
    offsets: Ints
    reached: dict[int, OffsetAndEpoch]
    """By partition: the offset after its last record, and that record's epoch or -1."""


class Fetch(NamedTuple):
    """What one call of `InputReader.read` brought."""

    chunks: list[Chunk]
    ends: dict[Slot, int]
    """Where partitions were seen to end. Transaction markers can put that past the last record."""
    failed: dict[Slot, int | None]
    """Partitions that must be opened again, and where the log was cut back to, if it was.

    That offset is negative if the leader's epochs do not go as far as the one it was asked about.
    """


class InputReader:
    """A consumer of input partitions, each started and stopped at will."""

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

    def read(self, timeout: float) -> Fetch:
        messages = self.consumer.consume(self._batch_records, timeout)
        fetch = Fetch([], {}, {})
        errors = results_of("error", messages)
        if any(errors):
            for problem in compress(messages, errors):
                self._note(problem, fetch)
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
        fetch.chunks.extend(_chunk(topic, own) for topic, own in by_topic.items() if own)
        return fetch

    def _note(self, message: Message, fetch: Fetch) -> None:
        error = message.error()
        assert error is not None
        slot = (message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            fetch.ends[slot] = message.offset() or 0
            return
        self._log.warning(
            error.code(), "Cannot read topic %s, partition %d: %s", *slot, error.str()
        )
        if error.code() in _POSITION_LOST:
            cut = _TRUNCATION.search(error.str())
            fetch.failed[slot] = int(cut[1]) if cut else None


def find_cuts(clients: Clients, questions: Collection[Question]) -> dict[Question, int | None]:
    """For each partition, offset and epoch: where the log was cut below that offset, or None.

    Partitions that give no answer are left out.
    """
    if not questions:
        return {}
    # One question for each epoch will do, since all of its offsets share one answer.
    furthest = {(source, seen.epoch): seen for source, seen in sorted(questions)}
    reader, ends = InputReader(clients, 0), dict[tuple[Slot, int], int | None]()
    try:
        while furthest:
            turn = {source: seen for (source, _), seen in furthest.items()}
            asked = {(source.topic, source.partition): seen for source, seen in turn.items()}
            ends |= {(slot, asked[slot].epoch): end for slot, end in _ask(reader, asked).items()}
            furthest = {key: seen for key, seen in furthest.items() if turn[key[0]] != seen}
    finally:
        close_all([reader.consumer], timeout=0)
    cuts = {}
    for source, seen in questions:
        if (key := ((source.topic, source.partition), seen.epoch)) in ends:
            end = ends[key]
            cuts[source, seen] = end if end is not None and end < seen.offset else None
    return cuts


def _ask(reader: InputReader, asked: dict[Slot, OffsetAndEpoch]) -> dict[Slot, int | None]:
    """Have the leaders check these epochs. Only a seek is sure to make the client ask them."""
    reader.start(dict.fromkeys(asked, OFFSET_BEGINNING))
    answers, sought = dict[Slot, int | None](), set[Slot]()
    deadline = time.monotonic() + _ANSWER_SECONDS
    while reader.fetching and time.monotonic() < deadline:
        for slot in reader.fetching - sought:
            # The client assigns in the background, and refuses to seek until that is done.
            with suppress(KafkaException):
                offset, epoch = asked[slot]
                reader.consumer.seek(TopicPartition(*slot, offset, leader_epoch=epoch))
                sought.add(slot)
        fetch = reader.read(0.01)
        fetched = {(chunk.topic, p) for chunk in fetch.chunks for p in chunk.reached}
        # What comes before the seek is from the log's beginning, and says nothing.
        for slot in reader.fetching & sought & {*fetched, *fetch.ends, *fetch.failed}:
            if slot not in fetch.failed:
                answers[slot] = None
            elif (end := fetch.failed[slot]) is not None:
                # Where epochs have begun again, as in a restored cluster, only offsets can tell.
                answers[slot] = end if end >= 0 else None
            reader.stop(slot)
    for slot in list(reader.fetching):
        reader.stop(slot)
    return answers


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
    """The records' offsets. If no run of one partition has a gap, only the runs' ends are read."""
    if len(starts) * _SHORT_RUN < len(messages):
        sizes = np.diff(starts, append=len(messages))
        firsts = integers_of("offset", [messages[at] for at in starts.tolist()])
        lasts = integers_of("offset", [messages[at] for at in (starts + sizes - 1).tolist()])
        if np.array_equal(lasts - firsts + 1, sizes):
            return np.repeat(firsts - starts, sizes) + np.arange(len(messages))
    return integers_of("offset", messages)
