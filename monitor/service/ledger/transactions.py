"""Storing ledgers: changelog chunks and snapshots in one short transaction.

A part must have one writer. The group refuses a transaction from a replica that has lost the part,
and is asked only once all the records are in their logs. So whatever a part's last owner can still
commit lies before the ends that its next owner finds, and reading up to those waits it out.

The next owner therefore needs nothing from the group's offsets, where a broker that crashes can
leave a transaction open for good.
"""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition

from monitor.errors import MonitorError
from monitor.kafka.clients import Clients, KafkaUnavailableError, describe, error_code
from monitor.kafka.cluster import NO_TOPIC_ID, Cluster, Source, Topic
from monitor.kafka.membership import Slot
from monitor.service.ledger.part import Part
from monitor.state.encoding import FRAGMENT, StateKey
from monitor.state.snapshot import Snapshot, encode_snapshot
from monitor.state.topic import PARTITION, split

_MARKER_SECONDS = 0.2  # a commit returns before its markers are written
_UNKNOWN = 2**63

log = logging.getLogger(__name__)

_CALL_SECONDS = 8
_CONNECT_SECONDS = 3
_REFUSE_AFTER_SECONDS = 30
_UNUSED_KEY = StateKey("", "-", Source(FRAGMENT, "-", 0)).encode()

_Note = Callable[[KafkaError | None, Message], None]


class AbortedError(KafkaUnavailableError):
    """Nothing was stored, so the same changes can be offered again."""


class InDoubtError(KafkaUnavailableError):
    """The checkpoint may or may not be stored. Only a restore can tell."""


@dataclass(slots=True)
class Footprint:
    """Where a transaction wrote, and how it ended, to see whether it has ended in each log.

    A transaction ends in each log with a marker. A broker that is stopping or recovering can report
    it complete and write none. It then hangs: it hides the rest of those logs from every reader,
    until the next marker from the same producer id ends it, with whatever outcome that marker has.
    """

    firsts: dict[Slot, int] = field(default_factory=dict)
    """In each partition, the offset of its first record, or a later one if that is not known."""
    is_committed: bool | None = False
    """None if a commit got no answer."""

    def note_sent(self, slot: Slot) -> None:
        self.firsts.setdefault(slot, _UNKNOWN)

    def note_delivery(self, error: KafkaError | None, message: Message) -> None:
        offset, slot = message.offset(), (message.topic() or "", message.partition() or 0)
        if error is None and offset is not None and offset >= 0:
            self.firsts[slot] = min(offset, self.firsts[slot])

    def unended(self, cluster: Cluster) -> dict[Slot, int]:
        """The partitions where it may still be open, and where readers stop in each."""
        deadline = time.monotonic() + _MARKER_SECONDS
        while held := self._held(_ends(cluster, self.firsts, committed=True)):
            # A log that is shorter was cut or replaced, or tells what no delivery report did.
            ends = _ends(cluster, held, committed=False)
            self.firsts |= {slot: min(self.firsts[slot], end - 1) for slot, end in ends.items()}
            if not self.hangs_in(held := self._held(held)) or time.monotonic() > deadline:
                break
            time.sleep(_MARKER_SECONDS / 10)
        return held

    def hangs_in(self, held: Mapping[Slot, int]) -> dict[Slot, int]:
        """The `held` partitions where readers stop at this transaction, not an earlier one."""
        return {slot: offset for slot, offset in held.items() if offset == self.firsts[slot]}

    def _held(self, stable: Mapping[Slot, int]) -> dict[Slot, int]:
        return {slot: offset for slot, offset in stable.items() if offset <= self.firsts[slot]}


class Checkpointer:
    """Owns the transactional producer, and replaces it after any failure."""

    def __init__(self, clients: Clients) -> None:
        self._clients, self._kafka = clients, clients.kafka
        # Used again after a failure, so that the new producer settles the old one's transaction.
        self._transactional_id = f"{self._kafka.group}-{uuid.uuid4().hex}"
        self._producer = self._new_producer()
        self._is_connected = self._has_ever_connected = False
        self._failing_since: float | None = None
        self._last: Footprint | None = None
        """The last transaction, until it is seen to have ended."""

    def connect(self) -> None:
        """Initialise transactions. Raises `MonitorError` if the broker will not give them."""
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

    def settle(self, cluster: Cluster) -> None:
        """See the last transaction end in its logs, and end it there if the broker has not.

        Call this before each `store`, whose outcome a hanging transaction would otherwise share.
        """
        if (last := self._last) is None:
            return
        self.connect()  # which ends one that an earlier producer left open
        if held := last.unended(cluster):
            if last.is_committed is None:
                raise held_up(held)
            self._end_again(last)
            if last.hangs_in(held):
                if hanging := last.hangs_in(last.unended(cluster)):
                    raise held_up(hanging)
                log.info("Ended a ledger's transaction that the broker had left open")
        self._last = None

    def store(self, parts: Sequence[Part], membership: object) -> list[tuple[Part, Snapshot, int]]:
        """Store these parts in one transaction. Returns each with its snapshot and its size.

        `membership` is the group's metadata. Raises `AbortedError` or `InDoubtError`.
        """
        self.connect()
        self._last = footprint = Footprint()
        try:
            with _fatal_errors_translated():
                return self._transaction(parts, membership, footprint)
        except KafkaException as error:
            problem = f"cannot store a ledger: {describe(error)}"
            is_aborted = error.args[0].txn_requires_abort() and self._abort()
        # Even after an abort a producer may be of no more use, as when its id has expired.
        self._replace_producer()
        if is_aborted:
            footprint.is_committed = False
            raise AbortedError(problem)
        raise InDoubtError(problem)

    def _transaction(
        self, parts: Sequence[Part], membership: object, footprint: Footprint
    ) -> list[tuple[Part, Snapshot, int]]:
        kafka, producer = self._kafka, self._producer
        producer.begin_transaction()

        def send(slot: Slot, key: bytes, value: bytes | None, *notes: _Note) -> None:
            def on_delivery(error: KafkaError | None, message: Message) -> None:
                for note in (footprint.note_delivery, *notes):
                    note(error, message)

            footprint.note_sent(slot)
            producer.produce(slot[0], value, key, slot[1], on_delivery=on_delivery)

        entries = [part.entry() for part in parts]
        first_offsets: dict[StateKey, int] = {}
        for part, entry in zip(parts, entries, strict=True):
            slot = kafka.changelog_topic, part.key.source.partition
            for key, value in entry.chunks:
                send(slot, key, value, partial(_note_offset, first_offsets, part.key))
            for key in entry.dead:
                send(slot, key, None)
        self._flush("the changelog")

        stored = []
        for part, entry in zip(parts, entries, strict=True):
            # With no offset a chunk has failed, and the commit will too.
            snapshot = part.snapshot(entry.sweep_at(first_offsets.get(part.key, 0)))
            value = encode_snapshot(part.key, snapshot)
            fragments, head = split(part.key, value)
            for key, piece in (*fragments, (part.key.encode(), head)):
                send((kafka.state_topic_name, PARTITION), key, piece)
            stored.append((part, snapshot, len(value)))
        self._flush("the state topic")

        # The group refuses these offsets from a replica that has lost its partitions.
        offsets = {part.key.source.partition: part.next_offset for part in parts}
        fence = [TopicPartition(kafka.repartition_topic, *offset) for offset in offsets.items()]
        _bounded(partial(producer.send_offsets_to_transaction, fence, membership), _CALL_SECONDS)
        footprint.is_committed = None
        _bounded(producer.commit_transaction, _CALL_SECONDS)
        footprint.is_committed = True
        return stored

    def _end_again(self, last: Footprint) -> None:
        """Have the same marker written to the same partitions, by a transaction with no content."""
        producer = self._producer
        end = producer.commit_transaction if last.is_committed else producer.abort_transaction
        try:
            with _fatal_errors_translated():
                producer.begin_transaction()
                for topic, partition in last.firsts:
                    producer.produce(topic, None, _UNUSED_KEY, partition)
                self._flush("a partition")
                _bounded(end, _CALL_SECONDS)
        except KafkaException as error:
            self._replace_producer()
            # This one will be aborted, and may take a commit that hangs with it.
            kind = InDoubtError if last.is_committed else AbortedError
            raise kind(f"cannot end a ledger's last transaction: {describe(error)}") from None

    def _flush(self, where: str) -> None:
        if self._producer.flush(_CALL_SECONDS):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{where} does not answer"))

    def _replace_producer(self) -> None:
        self._producer, self._is_connected = self._new_producer(), False

    def _abort(self) -> bool:
        try:
            with _fatal_errors_translated():
                _bounded(self._producer.abort_transaction, _CALL_SECONDS)
        except KafkaException:
            return False
        return True

    def abandon(self) -> None:
        """End a transaction that an error of another kind than Kafka's has left open."""
        if not self._abort():
            self._replace_producer()

    def _new_producer(self) -> Producer:
        return self._clients.producer(
            transactional_id=self._transactional_id,
            transaction_timeout_ms=20_000,  # a killed replica holds up the state topic this long
            queue_buffering_max_messages=0,
            retry_backoff_ms=20,
        )


def require_settled(cluster: Cluster, topic: Topic, partitions: Collection[int]) -> None:
    """Raise `KafkaUnavailableError` while an open transaction hides a partition's end."""
    slots = [(topic.name, partition) for partition in partitions]
    ends, deadline = _ends(cluster, slots, committed=False), time.monotonic() + _MARKER_SECONDS
    while True:
        stable = _ends(cluster, slots, committed=True)
        if not (held := {slot: offset for slot, offset in stable.items() if offset < ends[slot]}):
            return
        if time.monotonic() > deadline:
            raise held_up(held)
        time.sleep(_MARKER_SECONDS / 10)


def held_up(held: Mapping[Slot, int]) -> KafkaUnavailableError:
    """The error for open transactions that begin at these offsets, with its remedy."""
    (topic, partition), offset = min(held.items())
    place = f"--topic {topic} --partition {partition}"
    return KafkaUnavailableError(
        f"waiting for a transaction that is open in topic {topic}, which holds up the experiments "
        "with per_user. That of a crashed replica times out. If `kafka-transactions.sh "
        f"find-hanging {place}` lists it, end it with `kafka-transactions.sh abort {place} "
        f"--start-offset {offset}`"
    )


def _ends(cluster: Cluster, slots: Collection[Slot], *, committed: bool) -> dict[Slot, int]:
    sources = [Source(topic, NO_TOPIC_ID, partition) for topic, partition in slots]
    ends = cluster.end_offsets(sources, committed=committed)
    if silent := set(sources) - ends.keys():
        raise KafkaUnavailableError(f"cannot read {min(silent)}: it does not answer")
    return {(source.topic, source.partition): end for source, end in ends.items()}


@contextmanager
def _fatal_errors_translated() -> Iterator[None]:
    """Turn the client's `SystemError` for a fatal error in a callback into its own kind."""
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
