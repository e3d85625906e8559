"""Storing ledgers: changelog chunks and snapshots in one short transaction.

A part must have one writer. The group refuses a transaction from a replica that has lost the part,
and is asked only once all the records are in their logs. So whatever a part's last owner can still
commit lies before the ends that its next owner finds, and reading up to those waits it out.

The next owner therefore needs nothing from the group's offsets, where a broker that crashes can
leave a transaction open for good.
"""

import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition

from monitor.errors import MonitorError
from monitor.kafka.clients import Clients, KafkaUnavailableError, describe, error_code
from monitor.kafka.cluster import Cluster, Topic
from monitor.kafka.log_reader import log_ends
from monitor.service.ledger.part import Part
from monitor.state.fragments import split
from monitor.state.keys import StateKey
from monitor.state.snapshot import Snapshot, encode_snapshot
from monitor.state.topic import PARTITION

_CALL_SECONDS = 8
_CONNECT_SECONDS = 3
_REFUSE_AFTER_SECONDS = 30
_MARKER_SECONDS = 0.2  # a commit returns before its markers are written


class AbortedError(KafkaUnavailableError):
    """Nothing was stored, so the same changes can be offered again."""


class InDoubtError(KafkaUnavailableError):
    """The checkpoint may or may not be stored. Only a restore can tell."""


class Checkpointer:
    def __init__(self, clients: Clients) -> None:
        self._clients, self._kafka = clients, clients.kafka
        # Used again after a failure, so that the new producer settles the old one's transaction.
        self._transactional_id = f"{self._kafka.group}-{uuid.uuid4().hex}"
        self._producer = self._new_producer()
        self._is_connected = self._has_ever_connected = False
        self._failing_since: float | None = None

    def connect(self) -> None:
        if self._is_connected:
            return
        try:
            with _fatal_errors_translated():
                _bounded(self._producer.init_transactions, _CONNECT_SECONDS)
        except KafkaException as error:
            self._failing_since = self._failing_since or time.monotonic()
            can_retry = error.args[0].retriable()
            is_final = not can_retry and error_code(error) not in (
                KafkaError._TIMED_OUT,
                KafkaError._FATAL,
            )
            is_overdue = time.monotonic() - self._failing_since > _REFUSE_AFTER_SECONDS
            if not can_retry:
                self._producer = self._new_producer()
            if not self._has_ever_connected and (is_final or is_overdue):
                self._failing_since = None
                raise MonitorError(
                    "per_user: true needs Kafka transactions, and this broker does not give them "
                    f"({describe(error)}).\nAllow Write on transactional ids that start with "
                    f"{self._kafka.group}-, and check that the brokers number at least "
                    "transaction.state.log.replication.factor; or remove per_user."
                ) from None
            raise KafkaUnavailableError(f"cannot begin transactions: {describe(error)}") from None
        self._is_connected = self._has_ever_connected = True

    def store(self, parts: Sequence[Part], membership: object) -> list[tuple[Part, Snapshot, int]]:
        """Returns each part's new snapshot and its size. `membership` is the group's metadata."""
        try:
            self.connect()
        except KafkaUnavailableError as error:
            raise AbortedError(str(error)) from None
        try:
            with _fatal_errors_translated():
                return self._transaction(parts, membership)
        except KafkaException as error:
            problem = f"cannot store a ledger: {describe(error)}"
            is_aborted = error.args[0].txn_requires_abort() and self._abort()
        # Even after an abort a producer may be of no more use, as when its id has expired.
        self._producer, self._is_connected = self._new_producer(), False
        raise (AbortedError if is_aborted else InDoubtError)(problem)

    def _transaction(
        self, parts: Sequence[Part], membership: object
    ) -> list[tuple[Part, Snapshot, int]]:
        kafka, producer = self._kafka, self._producer
        producer.begin_transaction()

        entries = [part.entry() for part in parts]
        first_offsets: dict[StateKey, int] = {}
        for part, entry in zip(parts, entries, strict=True):
            partition, note = (
                part.key.source.partition,
                partial(_note_offset, first_offsets, part.key),
            )
            for key, value in entry.chunks:
                producer.produce(kafka.changelog_topic, value, key, partition, on_delivery=note)
            for key in entry.dead:
                producer.produce(kafka.changelog_topic, None, key, partition)
        self._flush("the changelog")

        stored = []
        for part, entry in zip(parts, entries, strict=True):
            # With no offset a chunk has failed, and the commit will too.
            snapshot = part.snapshot(entry.sweep_at(first_offsets.get(part.key, 0)))
            value = encode_snapshot(part.key, snapshot)
            fragments, head = split(part.key, value)
            for key, piece in (*fragments, (part.key.encode(), head)):
                producer.produce(kafka.state_topic_name, piece, key, PARTITION)
            stored.append((part, snapshot, len(value)))
        self._flush("the state topic")

        # The group refuses these offsets from a replica that has lost its partitions.
        offsets = {part.key.source.partition: part.next_offset for part in parts}
        fence = [TopicPartition(kafka.repartition_topic, *offset) for offset in offsets.items()]
        _bounded(partial(producer.send_offsets_to_transaction, fence, membership), _CALL_SECONDS)
        _bounded(producer.commit_transaction, _CALL_SECONDS)
        return stored

    def _flush(self, where: str) -> None:
        if self._producer.flush(_CALL_SECONDS):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{where} does not answer"))

    def _abort(self) -> bool:
        try:
            with _fatal_errors_translated():
                _bounded(self._producer.abort_transaction, _CALL_SECONDS)
        except KafkaException:
            return False
        return True

    def _new_producer(self) -> Producer:
        return self._clients.producer(
            transactional_id=self._transactional_id,
            transaction_timeout_ms=20_000,  # a killed replica holds up the state topic this long
            queue_buffering_max_messages=0,
            retry_backoff_ms=20,
        )


def require_settled(cluster: Cluster, changelog: Topic, partitions: Collection[int]) -> None:
    """Raises `KafkaUnavailableError` while an open transaction hides the end of any of these."""
    ends, deadline = log_ends(cluster, changelog), time.monotonic() + _MARKER_SECONDS
    while True:
        stable = log_ends(cluster, changelog, committed=True)
        held = min((p for p in partitions if stable[p] < ends[p]), default=None)
        if held is None:
            return
        if time.monotonic() > deadline:
            place = f"--topic {changelog.name} --partition {held}"
            raise KafkaUnavailableError(
                f"waiting for a transaction that is open in topic {changelog.name}, which holds up "
                "the experiments with per_user. That of a crashed replica times out. If "
                f"`kafka-transactions.sh find-hanging {place}` lists it, end it with "
                f"`kafka-transactions.sh abort {place} --start-offset {stable[held]}`"
            )
        time.sleep(_MARKER_SECONDS / 10)


@contextmanager
def _fatal_errors_translated() -> Iterator[None]:
    """The client raises `SystemError` for a fatal error that comes while it is calling back."""
    try:
        yield
    except SystemError as error:
        raise KafkaException(KafkaError(KafkaError._FATAL, str(error.__cause__ or error))) from None


def _bounded(call: Callable[[float], None], timeout: float) -> None:
    """Make a transactional call, and give up on it if it outlasts its timeout.

    After a broker's restart, librdkafka can wait for ever. The call is then left behind, and the
    next producer fences it.
    """
    outcome: Future[None] = Future()

    def make() -> None:
        try:
            call(timeout)
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=make, daemon=True).start()
    try:
        outcome.result(timeout + 1)
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "no answer")) from None


def _note_offset(
    offsets: dict[StateKey, int], key: StateKey, error: KafkaError | None, message: Message
) -> None:
    if error is None:
        # After a change of leader, reports may come out of order, or with no offset.
        offset = max(message.offset() or 0, 0)
        offsets[key] = min(offset, offsets.get(key, offset))
