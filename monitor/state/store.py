"""Keeping the catalog and the state topic in step."""

import logging
import time
from collections.abc import Callable, Iterable
from functools import partial

from confluent_kafka import Producer

from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Topic
from monitor.state.catalog import Catalog, Rank, StateListener
from monitor.state.encoding import StateKey
from monitor.state.snapshot import Snapshot, encode_snapshot
from monitor.state.topic import StateReader, StateWriter

log = logging.getLogger(__name__)

_UNSEEN: Rank = (-1, -1)
_FOLLOW_SECONDS = 0.2
_CATCH_UP_SECONDS = 2


class StateStore:
    """Reads the state topic into the catalog, and writes queued records a few at a time."""

    def __init__(
        self, clients: Clients, cluster: Cluster, producer: Producer, listener: StateListener
    ) -> None:
        self.topic = clients.kafka.state_topic_name
        self.catalog = Catalog(listener)
        self.reader = StateReader(clients, cluster)
        self.writer = StateWriter(producer, self.topic)
        self.is_loaded = False
        self.written = self.failed = 0
        """Counts of snapshots."""
        self._listener = listener
        self._sent: dict[StateKey, Rank] = {}
        self._outbox: dict[StateKey, Callable[[], None]] = {}
        self._target: dict[int, int] | None = None
        self._moved_at = 0.0

    def attach(self, topic: Topic) -> None:
        """Follow the state topic, from its beginning if it is not the one followed so far."""
        if self.reader.attach(topic):
            log.error("Topic %s was deleted; writing the state back from memory", topic.name)
            self.catalog.note_topic_replaced()
            self._sent, self._target = {}, None

    def load(self) -> bool:
        """Read some more of what the topic held at the start. True once all of it is read."""
        if not self.is_loaded:
            if not self._target:
                self._target, self._moved_at = self.reader.ends(), time.monotonic()
            before = dict(self.reader.log.positions)
            self.follow(0.02)
            if self.reader.log.positions != before:
                self._moved_at = time.monotonic()
            if self.reader.log.has_reached(self._target):
                # Compaction may have taken the fragments of a head that has since been replaced.
                if self.catalog.lacks_fragments:
                    self.catch_up()
                self.is_loaded = True
            elif time.monotonic() > self._moved_at + _CATCH_UP_SECONDS:
                raise KafkaUnavailableError(self.reader.why_behind())
        return self.is_loaded

    def follow(self, timeout: float = 0) -> None:
        """Read the records that have arrived into the catalog."""
        catalog = self.catalog
        for record in self.reader.read(timeout, _FOLLOW_SECONDS):
            before = catalog.in_log.get(record.key, _UNSEEN) if record.key else _UNSEEN
            catalog.read(record)
            # Compaction keeps the last record, so a late write of older state is covered again.
            if record.key and catalog.in_log.get(record.key, _UNSEEN) < before:
                self._sent.pop(record.key, None)

    def catch_up(self) -> None:
        """Read all that the state topic holds now."""
        ends, deadline = self.reader.ends(), time.monotonic() + _CATCH_UP_SECONDS
        while not self.reader.log.has_reached(ends):
            if time.monotonic() > deadline:
                raise KafkaUnavailableError(self.reader.why_behind())
            self.follow(0.005)

    def is_stale_in_log(self, key: StateKey) -> bool:
        """Whether the catalog's snapshot is newer than any that was stored or sent."""
        snapshot = self.catalog.get(key)
        stored = max(self.catalog.in_log.get(key, _UNSEEN), self._sent.get(key, _UNSEEN))
        return snapshot is not None and snapshot.position.rank > stored

    def publish(self, keys: Iterable[StateKey]) -> None:
        """Have `send_some` write these snapshots, if the log lacks them."""
        self._outbox.update({key: partial(self._send_snapshot, key) for key in keys})

    def put(
        self,
        key: StateKey,
        encode: Callable[[], bytes | None],
        on_done: Callable[[bool], None] = lambda _: None,
    ) -> None:
        """Have `send_some` write a value that is made only then, or a tombstone for None.

        `on_done` hears if it was stored.
        """
        self._outbox[key] = lambda: self.writer.send(key, encode(), on_done)

    def delete(self, keys: Iterable[StateKey]) -> None:
        for key in keys:
            self.put(key, lambda: None)

    def send_some(self) -> None:
        """Write a few queued megabytes, so that not all snapshots are copied at once."""
        for key in list(self._outbox):
            if self.writer.room <= 0:
                break
            if not self.writer.is_writing(key):
                with self._listener.storing(key.experiment):
                    self._outbox.pop(key)()

    def flush(self, seconds: float) -> bool:
        """Write all that is queued. False if that takes longer than `seconds`."""
        deadline = time.monotonic() + seconds
        while self._outbox or self.writer.is_busy:
            if time.monotonic() > deadline:
                return False
            self.send_some()
            self.writer.poll(0.01)
        return True

    def note_written(self, key: StateKey, snapshot: Snapshot, size: int) -> None:
        """Keep and count a snapshot that a ledger's transaction has stored."""
        self.catalog.keep(key, snapshot)
        self._sent[key] = snapshot.position.rank
        self.written += 1
        self.writer.bytes_written += size

    def _send_snapshot(self, key: StateKey) -> None:
        catalog = self.catalog
        if self._listener.is_set_aside(key.experiment) or key.encode() in catalog.unreadable:
            return
        if (snapshot := catalog.get(key)) and self.is_stale_in_log(key):
            value = encode_snapshot(key, snapshot)
            self._sent[key] = snapshot.position.rank
            self.writer.send(key, value, partial(self._on_sent, key))

    def _on_sent(self, key: StateKey, is_stored: bool) -> None:
        if is_stored:
            self.written += 1
        else:
            self.failed += 1
            self._sent.pop(key, None)
            self.publish([key])
