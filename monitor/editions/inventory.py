"""The stored state as `abmonitor state` lists and prunes it, while the service may be running."""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, suppress
from typing import NamedTuple

from confluent_kafka import KafkaError, Message

from monitor.config import Config, define_all
from monitor.editions.history import progress_of
from monitor.errors import MonitorError, StateError
from monitor.kafka.clients import Clients, close_all
from monitor.kafka.cluster import Cluster, Source
from monitor.kafka.log_reader import LogReader, read_whole
from monitor.state.catalog import Catalog
from monitor.state.encoding import LEDGER, LOSS, StateKey
from monitor.state.plan import Loss, encode_loss, new_id, plan_fingerprint
from monitor.state.position import Position
from monitor.state.snapshot import decode_header
from monitor.state.topic import PARTITION, StateReader

_WRITE_SECONDS = 30


class Item(NamedTuple):
    """The last record under one key."""

    raw_key: bytes
    partition: int
    size: int
    written_at: float
    key: StateKey | None
    events: int
    problem: str | None
    firsts: Mapping[Source, int]
    """For a readable snapshot: the offset from which it has counted each partition."""

    @property
    def is_listed(self) -> bool:
        """Whether `state list` shows it, as it does snapshots and unreadable records."""
        return bool(self.problem or (self.key and self.key.is_snapshot))


class Inventory:
    """Reads the whole state topic when it is made. Raises `KafkaUnavailableError`."""

    def __init__(self, config: Config) -> None:
        self.catalog = Catalog()
        self.clients = Clients(config.require_kafka())
        self.cluster = Cluster(self.clients)
        self._config, self._kafka = config, self.clients.kafka
        self._fragments: dict[StateKey, list[StateKey]] = {}
        self.items = self._items()

    def needed(self, sources: Collection[Source]) -> set[tuple[str, str]]:
        """The experiments and editions that the config runs on, or may yet go on from."""
        needed, catalog = set(), self.catalog
        for definition in define_all(self._config):
            name = definition.name
            needed.add((name, LOSS))
            if not (plan := catalog.best_plan(name, plan_fingerprint(definition))):
                needed |= {
                    item.key[:2] for item in self.items if item.key and item.key.experiment == name
                }
                continue
            needed.add(plan.key[:2])
            for edition in plan.editions:
                stored, origin = progress_of(catalog, edition), edition.origin
                needed.add((name, edition.id))
                if origin and (
                    stored.is_recounting(sources)
                    or (
                        edition.keeps_totals
                        and progress_of(catalog, origin).progress.keys() - stored.progress.keys()
                    )
                ):
                    needed |= {(name, each) for each in origin.ids}
        return needed

    def losses(self, doomed: Collection[Item], sources: Collection[Source]) -> list[Loss]:
        """The notes to leave if these records are deleted, one for each experiment concerned."""
        firsts: dict[str, dict[Source, int]] = {}
        for item in doomed:
            if not (key := item.key):
                continue
            counted = item.firsts
            if item.problem:
                is_of_a_partition = key.is_snapshot and key.source.topic != LEDGER
                counted = dict.fromkeys([key.source] if is_of_a_partition else sources, 0)
            for source, first in counted.items():
                own = firsts.setdefault(key.experiment, {})
                own[source] = min(first, own.get(source, first))
        compacted = set(filter(self.cluster.is_compacted, {source.topic for source in sources}))
        needed = self.needed(sources)
        in_use = {item.key.experiment for item in doomed if item.key and item.key[:2] in needed}
        return [
            Loss(
                experiment=name,
                id=new_id(),
                pruned_at=time.time(),
                firsts=sorted(own.items()),
                compacted_topics=sorted(compacted & {source.topic for source in own}),
                was_in_use=name in in_use,
            )
            for name, own in firsts.items()
            if name in self._config.experiments or self.catalog.plans[name]
        ]

    def delete(self, doomed: Collection[Item], losses: Collection[Loss]) -> None:
        """Delete records. The losses are stored first, so that no rebuild can miss them."""
        ledgers = {item.raw_key for item in doomed if item.key and item.key.source.topic == LEDGER}
        # Chunks are listed first, to spare those that a running replica writes back.
        chunks = {
            key: record.partition() or 0
            for record in (self._changelog() if ledgers else ())
            if (key := record.key() or b"").rpartition(b"#")[0] in ledgers
        }
        fragments = [f for item in doomed if item.key for f in self._fragments.get(item.key, ())]
        state, changelog = self._kafka.state_topic_name, self._kafka.changelog_topic
        self._write(state, [(loss.key.encode(), encode_loss(loss), PARTITION) for loss in losses])
        erasures = [
            (state, {item.raw_key: item.partition for item in doomed}),
            (state, {key.encode(): PARTITION for key in fragments}),
        ]
        # No readable snapshot may be left without its rows. But the rows of an unreadable one go
        # first, since running replicas write under the same keys as soon as it has gone.
        is_repair = all(item.problem for item in doomed)
        erasures.insert(0 if is_repair else len(erasures), (changelog, chunks))
        for topic, partitions in erasures:
            self._write(topic, [(key, None, partition) for key, partition in partitions.items()])

    def _items(self) -> list[Item]:
        catalog, name, last = self.catalog, self._kafka.state_topic_name, dict[bytes, Item]()
        if not (topic := self.cluster.topics([name]).get(name)):
            return []
        with closing(StateReader(self.clients, self.cluster)) as reader:
            for record in reader.read_whole(topic):
                catalog.read(record)
                message, key, value, _ = record
                if message.value() is None:
                    last.pop(message.key() or b"", None)
                    continue
                stored = None
                if key and key.is_snapshot and value and message.key() not in catalog.unreadable:
                    stored = decode_header(key, value)
                last[message.key() or b""] = Item(
                    raw_key=message.key() or b"",
                    partition=message.partition() or 0,
                    size=len(value or message.value() or b""),
                    written_at=message.timestamp()[1] / 1000,
                    key=key,
                    events=stored.events if stored else 0,
                    problem=None,
                    firsts=_firsts(key.source, stored.position) if key and stored else {},
                )
            self._fragments = reader.fragments.in_use
        # Only decoding shows a snapshot that does not fit its edition.
        for plan in [plan for own in catalog.plans.values() for plan in own.values()]:
            with suppress(StateError):
                catalog.require_readable(plan.experiment, plan)
        for raw_key, record in catalog.unreadable.items():
            if item := last.get(raw_key or b""):
                last[item.raw_key] = item._replace(problem=str(record.problem))
        return list(last.values())

    def _changelog(self) -> Iterator[Message]:
        name = self._kafka.changelog_topic
        if topic := self.cluster.topics([name]).get(name):
            reader = LogReader(self.clients, name)
            try:
                yield from read_whole(reader, self.cluster, topic)
            finally:
                close_all([reader.consumer])

    def _write(self, topic: str, records: Collection[tuple[bytes, bytes | None, int]]) -> None:
        """Each record is a key, a value or None to delete it, and a partition."""
        producer = self.clients.producer(queue_buffering_max_messages=0)
        errors: list[KafkaError | None] = []
        for key, value, partition in records:
            producer.produce(
                topic, value, key, partition, on_delivery=lambda e, _: errors.append(e)
            )
        unanswered, error = producer.flush(_WRITE_SECONDS), next(filter(None, errors), None)
        if unanswered or error:
            cause = error.str() if error else "no answer"
            raise MonitorError(f"cannot write to topic {topic}: {cause}")


def _firsts(source: Source, position: Position) -> dict[Source, int]:
    progress = position.by_input(source).items()
    return {s: at.first_offset for s, at in progress if at.next_offset > at.first_offset}
