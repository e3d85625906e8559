"""The parts of ledgers that this replica owns: one for each of its repartition partitions."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import chain

from confluent_kafka import Consumer, Message

from monitor.editions.isolation import Isolation, is_shared
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import NO_TOPIC_ID, Cluster, Source, Topic
from monitor.kafka.log_reader import LogReader, log_ends
from monitor.kafka.membership import Membership, Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.report import Cause
from monitor.service.coverage import Ends
from monitor.service.ledger.part import Part, PartOpener
from monitor.service.ledger.transactions import (
    AbortedError,
    Checkpointer,
    InDoubtError,
    require_settled,
)
from monitor.service.topics import Topics
from monitor.state.catalog import UnreadableStateError
from monitor.state.encoding import NewerFormatError, UnreadableError
from monitor.state.plan import LiveEdition
from monitor.state.repartition import decode_record
from monitor.state.store import StateStore

log = logging.getLogger(__name__)

_LARGE_USERS = 500_000
_OPENING_SECONDS = 0.5  # at a time, so that other experiments stay fresh


class OwnedParts:
    """Restores this replica's parts, feeds them from the repartition topic, and stores them."""

    def __init__(
        self,
        clients: Clients,
        cluster: Cluster,
        store: StateStore,
        isolation: Isolation,
        topics: Topics,
        membership: Membership,
        beat: Callable[[], None],
    ) -> None:
        self._topics = topics
        self._clients, self._kafka, self._cluster = clients, clients.kafka, cluster
        self._store, self._membership, self._beat = store, membership, beat
        self._isolation = isolation
        self._editions: Sequence[LiveEdition] = ()
        self._parts: dict[int, dict[bytes, Part]] = {}
        self._changelog_id: str | None = None
        self.consumers: list[Consumer] = []
        self._log = ThrottledLog(log)

    # These clients are opened once a config has a ledger.
    @cached_property
    def _checkpointer(self) -> Checkpointer:
        return Checkpointer(self._clients)

    @cached_property
    def _repartition(self) -> LogReader:
        return self._reader(self._kafka.repartition_topic)

    @cached_property
    def _opener(self) -> PartOpener:
        return PartOpener(self._store, self._reader(self._kafka.changelog_topic), self._beat)

    def connect(self) -> None:
        """Make sure that the broker gives transactions."""
        self._checkpointer.connect()

    def assign(self, editions: Sequence[LiveEdition], topics: Topics) -> None:
        """Run these editions. Parts that they can go on with as they are stay in memory."""
        kept = {live.id for live in editions if _limits(live) in map(_limits, self._editions)}
        self._editions, self._topics = editions, topics
        for partition, parts in list(self._parts.items()):
            self._parts[partition] = {
                k: part for k, part in parts.items() if part.key.edition in kept
            }
        self._drop(partition for partition, parts in self._parts.items() if not parts)

    def release(self, revoked: Iterable[Slot]) -> None:
        """Drop the parts whose partitions the group has taken away."""
        self._drop(
            partition for topic, partition in revoked if topic == self._kafka.repartition_topic
        )

    def open_owned(self) -> None:
        """Open some of the parts that this replica owns and has not in memory."""
        self._drop_set_aside()
        if not self._editions:
            return
        topic = self._topics.by_name[self._kafka.repartition_topic]
        self._drop(
            p for p, parts in self._parts.items() if self._is_outdated(parts.values(), topic)
        )
        wanted = [
            partition
            for partition in range(self._kafka.ledger_partitions)
            if (topic.name, partition) in self._membership.owned
            and len(self._parts.get(partition, ())) < len(self._editions)
        ]
        if not wanted:
            return
        self.connect()
        changelog = self._topics.by_name[self._kafka.changelog_topic]
        require_settled(self._cluster, changelog, wanted)
        self._store.catch_up()  # which waits out a checkpoint that the last owner may yet commit
        if not self._parts:
            self._changelog_id = changelog.id
        ends, changelog_ends = log_ends(self._cluster, topic), log_ends(self._cluster, changelog)
        deadline = time.monotonic() + _OPENING_SECONDS
        for partition in wanted:
            parts = dict(self._parts.get(partition, {}))
            for live in self._isolation.running(self._editions):
                if (key := live.edition.parts[partition]).encode() not in parts:
                    with self._isolation.step(live.name, Cause.RESTORING):
                        parts[key.encode()] = self._opener.open(
                            live, key, (topic.id, ends[partition]), changelog_ends[partition]
                        )
            if parts:
                self._parts[partition] = parts
                self._repartition.start(partition, min(p.next_offset for p in parts.values()))
            if time.monotonic() > deadline and partition != wanted[-1]:
                return
        users = sum(part.ledger.table.size for part in self._all_parts())
        log.info("Restored %d ledger partitions, with %d users", len(self._parts), users)

    def read(self) -> None:
        """Give the repartition topic's new records to their parts."""
        for record in self._repartition.read() if self._parts else ():
            key, offset = record.key() or b"", record.offset() or 0
            part = self._parts[record.partition() or 0].get(key)
            if part and offset >= part.next_offset and part.key.experiment not in self._isolation:
                with self._isolation.step(part.key.experiment, Cause.LEDGER):
                    self._receive(part, record)
        for partition, parts in self._parts.items():
            for part in parts.values():
                part.next_offset = max(part.next_offset, self._repartition.positions[partition])

    def checkpoint(self, ends: Ends) -> None:
        """Count what the parts have received, and store those that changed.

        `ends` are the input partitions' ends, as measured since the last `read`.
        """
        try:
            if self._editions:  # even with no parts, since their next owner waits for it
                self._checkpointer.settle(self._cluster)
        except InDoubtError:
            self._drop(self._parts)
            raise
        self._drop_set_aside()
        if not self._parts:
            return
        # Metadata first, then the group's news: a replica that was expelled before this line has
        # blank metadata, which brokers let through unchecked.
        metadata = self._membership.consumer.consumer_group_metadata()
        self.release(self._membership.poll())
        changelog_id, due = self._topics.by_name[self._kafka.changelog_topic].id, []
        # An id that comes or goes need not mean a new topic, so it is written anew with no alarm.
        are_ids_known = NO_TOPIC_ID not in (changelog_id, self._changelog_id)
        is_changelog_lost, self._changelog_id = changelog_id != self._changelog_id, changelog_id
        for part in self._all_parts():
            is_erased = self._store.catalog.take_erased(part.key)
            if is_changelog_lost or is_erased:
                if are_ids_known or is_erased:
                    name = part.key.experiment
                    log.error("A ledger of experiment %s was deleted; writing it back", name)
                part.ledger.mark_unstored()
            with self._isolation.step(part.key.experiment, Cause.LEDGER):
                part.count(self._sources())
                part.advance_past_idle(self._sources(), ends)
                if part.has_news or self._store.is_stale_in_log(part.key):
                    due.append(part)
        due = [part for part in due if part.key.experiment not in self._isolation]
        # One at a time, or a transaction could grow too large ever to succeed.
        large = [p for p in due if p.ledger.needs_rewrite and p.ledger.table.size > _LARGE_USERS]
        if not (due := [part for part in due if part not in large[1:]]):
            return
        try:
            self._store_parts(due, metadata)
        except Exception as error:
            if is_shared(error):
                raise
            # Nothing was stored. One experiment at a time shows whose fault it is.
            for name in dict.fromkeys(part.key.experiment for part in due):
                with self._isolation.step(name, Cause.STORING):
                    self._store_parts([p for p in due if p.key.experiment == name], metadata)

    def _receive(self, part: Part, record: Message) -> None:
        try:
            for span, rows in decode_record(record.key() or b"", record.value() or b""):
                part.receive(span, rows)
        except NewerFormatError as error:
            remedy = f"delete topic {record.topic()}, whose records are then sent again, and reload"
            raise UnreadableStateError(f"a record in {record.topic()}", error, remedy) from None
        except UnreadableError as error:
            self._log.warning(
                "record", "A record in %s %s; it will be sent again", record.topic(), error
            )
        if part.is_worth_counting:
            part.count(self._sources())

    def _store_parts(self, due: Sequence[Part], metadata: object) -> None:
        try:
            stored = self._checkpointer.store(due, metadata)
        except (AbortedError, InDoubtError) as error:
            self._store.failed += len(due)
            if isinstance(error, InDoubtError):
                self._drop(self._parts)
            raise
        except Exception:
            self._checkpointer.abandon()
            raise
        for part, snapshot, size in stored:
            with self._isolation.step(part.key.experiment, Cause.STORING):
                self._store.note_written(part.key, snapshot, size)
                part.mark_stored(snapshot.checkpoint)

    def _drop_set_aside(self) -> None:
        if len(running := self._isolation.running(self._editions)) < len(self._editions):
            self.assign(running, self._topics)

    def _reader(self, topic: str) -> LogReader:
        reader = LogReader(self._clients, topic)
        self.consumers.append(reader.consumer)
        return reader

    def _all_parts(self) -> Iterable[Part]:
        return chain.from_iterable(parts.values() for parts in self._parts.values())

    def _sources(self) -> list[Source]:
        """The input partitions, or none while a topic is missing: its exposures may yet come."""
        return [] if self._topics.problem else self._topics.sources

    def _drop(self, partitions: Iterable[int]) -> None:
        for partition in list(partitions):
            if self._parts.pop(partition, None) is not None:
                self._repartition.stop(partition)

    def _is_outdated(self, parts: Iterable[Part], topic: Topic) -> bool:
        for part in parts:
            newest = self._store.catalog.get(part.key)
            is_overtaken = newest is not None and newest.checkpoint.number > part.stored.number
            if is_overtaken or part.repartition_id != topic.id:
                return True
        return False


def _limits(live: LiveEdition) -> tuple[str, int, int]:
    """The settings that a ledger in memory was made with, and that leave its edition the same."""
    return live.id, live.definition.settings.max_waiting, live.definition.settings.max_ids
