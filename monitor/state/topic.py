"""Reading and writing the state topic as a stream of whole values.

A value that is too large for one record is stored as fragments under keys of their own. A head that
names them goes under the value's key once all are stored, so a key's last head is always whole,
whenever its writer stops. Fragments are deleted when a later record replaces their head.
"""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec import Struct

from monitor.kafka.clients import BATCH_BYTES, Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import NO_TOPIC_ID, REQUEST_SECONDS, Cluster, Source, Topic
from monitor.kafka.log_reader import LogReader, log_ends, read_whole
from monitor.kafka.throttle import ThrottledLog
from monitor.state.encoding import (
    FRAGMENT,
    Count,
    StateKey,
    UnreadableError,
    decode_key,
    format_of,
    header_of,
    pack,
)

log = logging.getLogger(__name__)


FRAGMENT_BYTES = BATCH_BYTES
_LONGEST_HEAD_BYTES = 256
_MOST_FRAGMENTS = 1 << 16
_ORPHANED_SECONDS = 3600


PARTITION = 0
"""All is written to one partition, so that every reader meets it in one order."""
_MAX_BYTES_IN_FLIGHT = 4 << 20


class MissingFragmentError(UnreadableError):
    """A head names a fragment that has not been read."""


class StateRecord(NamedTuple):
    """A record of the state topic, with its key decoded and its fragments joined."""

    message: Message
    key: StateKey | None
    value: bytes | None
    """None for a tombstone, and with a `problem`."""
    problem: UnreadableError | None = None


class StateReader:
    """Follows the state topic from its beginning."""

    def __init__(self, clients: Clients, cluster: Cluster) -> None:
        self.log = LogReader(clients, clients.kafka.state_topic_name)
        self.fragments = Assembler()
        self._cluster = cluster
        self._topic: Topic | None = None

    def attach(self, topic: Topic) -> bool:
        """Follow the topic. True if it has replaced the one followed so far."""
        ids = {self._topic.id if self._topic else topic.id, topic.id} - {NO_TOPIC_ID}
        if is_replaced := len(ids) > 1:
            for partition in list(self.log.positions):
                self.log.stop(partition)
            self.fragments = Assembler()
        for partition in set(range(topic.partitions)) - set(self.log.positions):
            self.log.start(partition, 0)
        self._topic = topic
        return is_replaced

    def ends(self) -> dict[int, int]:
        assert self._topic is not None
        return log_ends(self._cluster, self._topic)

    def why_behind(self) -> str:
        """Say why the reader has not reached the topic's end."""
        assert self._topic is not None
        name, ends = self._topic.name, self.ends()
        for source, stable in self._cluster.end_offsets(
            self._topic.sources, committed=True
        ).items():
            if self.log.positions.get(source.partition, 0) >= stable < ends[source.partition]:
                return (
                    f"waiting for a transaction that is open at offset {stable} of {source}. That "
                    "of a crashed replica times out; if it stays, abort it with Kafka's "
                    "kafka-transactions.sh"
                )
        return f"waiting to reach the end of topic {name}"

    def read(self, timeout: float, seconds: float) -> Iterator[StateRecord]:
        """Yield the records that have arrived, for at most `seconds`."""
        deadline = time.monotonic() + seconds
        while messages := self.log.read(timeout):
            yield from filter(None, map(self._assembled, messages))
            if time.monotonic() > deadline:
                break

    def read_whole(self, topic: Topic) -> Iterator[StateRecord]:
        return filter(None, map(self._assembled, read_whole(self.log, self._cluster, topic)))

    def close(self) -> None:
        close_all([self.log.consumer])

    def _assembled(self, message: Message) -> StateRecord | None:
        key, value = None, message.value()
        try:
            key = decode_key(message.key())
            if key.source.topic != FRAGMENT:
                return StateRecord(message, key, self.fragments.whole(key, value))
            self.fragments.add_fragment(key, value, message.timestamp()[1] / 1000)
            return None
        except UnreadableError as error:
            return StateRecord(message, key, None, None if value is None else error)


@dataclass(slots=True)
class _Write:
    key: StateKey
    size: int
    last: bytes | None
    """What goes under the key itself, after the fragments."""
    fragments_due: int
    on_done: Callable[[bool], None]
    error: KafkaError | None = None


class StateWriter:
    """Writes values to the state topic, in fragments where they need it."""

    def __init__(self, producer: Producer, topic: str) -> None:
        self.bytes_written = 0
        self.room = _MAX_BYTES_IN_FLIGHT
        """How many more bytes should be sent now."""
        self._producer, self._topic = producer, topic
        self._in_flight: dict[StateKey, _Write] = {}
        self._log = ThrottledLog(log)

    @property
    def is_busy(self) -> bool:
        return bool(self._in_flight)

    def is_writing(self, key: StateKey) -> bool:
        """Whether a key has a write in flight. A second one might land before it."""
        return key in self._in_flight

    def send(
        self, key: StateKey, value: bytes | None, on_done: Callable[[bool], None] = lambda _: None
    ) -> None:
        """Begin to write a value, or a tombstone for None. `on_done` hears if it was stored."""
        fragments, last = ([], None) if value is None else split(key, value)
        write = self._in_flight[key] = _Write(key, len(value or b""), last, len(fragments), on_done)
        self.room -= write.size
        for fragment_key, fragment in fragments:
            self._produce(fragment_key, fragment, partial(self._on_fragment, write))
        if not fragments:
            self._produce(key.encode(), last, partial(self._on_last, write))

    def store(self, values: dict[StateKey, bytes]) -> None:
        """Write these values and wait until all are stored, or raise `KafkaUnavailableError`."""
        outcomes: list[bool] = []
        self._wait(lambda: not any(map(self.is_writing, values)))
        for key, value in values.items():
            self.send(key, value, outcomes.append)
        self._wait(lambda: len(outcomes) == len(values))
        if not all(outcomes):
            raise KafkaUnavailableError(f"cannot write to topic {self._topic}")

    def poll(self, timeout: float = 0) -> None:
        self._producer.poll(timeout)

    def _wait(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + REQUEST_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise KafkaUnavailableError(f"cannot write to topic {self._topic}: no answer")
            self._producer.poll(0.002)

    def _produce(self, key: bytes, value: bytes | None, on_delivery: Callable[..., None]) -> None:
        try:
            self._producer.produce(self._topic, value, key, PARTITION, on_delivery=on_delivery)
        except KafkaException as error:
            on_delivery(error.args[0])
        except BufferError:
            on_delivery(KafkaError(KafkaError._QUEUE_FULL))

    def _on_fragment(self, write: _Write, error: KafkaError | None, *_: Message) -> None:
        write.fragments_due -= 1
        write.error = write.error or error
        if not write.fragments_due and write.error:
            self._on_last(write, write.error)
        elif not write.fragments_due:
            self._produce(write.key.encode(), write.last, partial(self._on_last, write))

    def _on_last(self, write: _Write, error: KafkaError | None, *_: Message) -> None:
        del self._in_flight[write.key]
        self.room += write.size
        if error is None:
            self.bytes_written += write.size
        else:
            self._log.warning("write", "Cannot write state; will try again: %s", error.str())
        write.on_done(error is None)


def split(key: StateKey, value: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
    """Cut up a value into fragments, with their keys, and what goes under `key` after them."""
    if len(value) <= FRAGMENT_BYTES:
        return [], value
    pieces = [value[at : at + FRAGMENT_BYTES] for at in range(0, len(value), FRAGMENT_BYTES)]
    head = _Head(secrets.token_hex(8), len(pieces))
    keys = map(StateKey.encode, _fragment_keys(key, head))
    return list(zip(keys, pieces, strict=True)), pack(key.encode(), head, {})


class Assembler:
    """Joins fragments as a reader meets them, and knows which have become dead."""

    def __init__(self) -> None:
        self.in_use: dict[StateKey, list[StateKey]] = {}
        """The fragments behind each key's last head."""
        self._loose: dict[StateKey, tuple[bytes, float]] = {}
        self._dead: set[StateKey] = set()

    def add_fragment(self, key: StateKey, value: bytes | None, written_at: float) -> None:
        if value is None:
            self._loose.pop(key, None)
            self._dead.discard(key)
        else:
            self._loose[key] = value, written_at

    def whole(self, key: StateKey, value: bytes | None) -> bytes | None:
        """A record's whole value: its own, or its fragments joined if it is a head."""
        replaced = self.in_use.pop(key, ())
        self._dead.update(replaced)
        if value is None or format_of(value) == 1 or len(value) > _LONGEST_HEAD_BYTES:
            return value
        if not (keys := _fragment_keys(key, header_of(key.encode(), value, _Head))):
            return value
        self.in_use[key] = keys
        self._dead.difference_update(keys)  # a producer's retry may repeat a head
        pieces = [self._loose.pop(fragment)[0] for fragment in keys if fragment in self._loose]
        if len(pieces) < len(keys):
            raise MissingFragmentError("is corrupt: some of its fragments are missing")
        return b"".join(pieces)

    def take_dead(self) -> set[StateKey]:
        """The fragments to delete: those of replaced heads, and old ones that never got a head."""
        long_ago = time.time() - _ORPHANED_SECONDS
        dead, self._dead = self._dead, set()
        return dead | {key for key, (_, at) in self._loose.items() if at < long_ago}


class _Head(Struct):
    token: str = ""
    fragments: Count = 0


def _fragment_keys(key: StateKey, head: _Head) -> list[StateKey]:
    numbers = range(min(head.fragments, _MOST_FRAGMENTS))
    return [key._replace(source=Source(FRAGMENT, head.token, number)) for number in numbers]
