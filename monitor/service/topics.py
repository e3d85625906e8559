"""The topics that the service reads and writes, as last seen."""

import logging

from msgspec import Struct

from monitor.config import Config
from monitor.errors import MonitorError
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import NO_TOPIC_ID, Cluster, Source, Topic
from monitor.kafka.own_topics import ensure_topics, own_topics
from monitor.kafka.throttle import ThrottledLog
from monitor.state.encoding import ALIAS, StateKey, pack
from monitor.state.store import StateStore

log = logging.getLogger(__name__)


class Topics:
    """The input topics and the service's own topics under one config."""

    def __init__(
        self, config: Config, clients: Clients, cluster: Cluster, store: StateStore
    ) -> None:
        self.kafka = config.require_kafka()
        self.has_ledger = any(experiment.per_user for experiment in config.experiments.values())
        self.by_name: dict[str, Topic] = {}
        self.sources: list[Source] = []
        """Every input partition."""
        self.problem: str | None = None
        self._clients, self._cluster, self._store = clients, cluster, store
        self._own = own_topics(self.kafka, has_ledger=self.has_ledger)
        self._last_seen: dict[str, Topic] = {}
        self._log = ThrottledLog(log)

    @property
    def shared(self) -> list[str]:
        """The existing topics whose partitions the consumer group shares out."""
        names = [*self.kafka.topics, *([self.kafka.repartition_topic] if self.has_ledger else [])]
        return [name for name in names if name in self.by_name]

    def poll(self) -> None:
        """Serve the callbacks of the client that asks about the topics."""
        self._cluster.admin.poll(0)

    def for_config(self, config: Config) -> "Topics":
        """The topics of another config, as they are now. Creates those that it lacks."""
        topics = Topics(config, self._clients, self._cluster, self._store)
        topics.update()
        return topics

    def update(self) -> None:
        """Describe the topics again, and create those of the service's own that are missing."""
        if self.has_ledger and self._cluster.is_embedded:
            raise MonitorError(
                "per_user: true needs a broker with transactions, and librdkafka's built-in "
                "cluster has none; use Apache Kafka, or remove per_user"
            )
        inputs, own = self.kafka.topics, [topic.name for topic in self._own]
        topics = self._cluster.topics([*inputs, *own])
        if any(name not in topics or topics[name] != self.by_name.get(name) for name in own):
            topics |= ensure_topics(self._cluster, self._clients, self._own)
        self._store.attach(topics[self.kafka.state_topic_name])
        self.problem = None
        for name in inputs:
            if name in topics:
                topics[name] = self._identified(topics[name])
            else:
                self.problem = f"topic {name} does not exist"
                self._log.warning(name, "Topic %s does not exist; waiting for it", name)
        self.by_name = topics
        self.sources = [s for name in inputs if name in topics for s in topics[name].sources]

    def _identified(self, reported: Topic) -> Topic:
        """The topic with the id that its state is filed under."""
        catalog, name = self._store.catalog, reported.name
        if not self._store.is_loaded:
            return reported
        topic = reported._replace(id=catalog.filed_id(reported))
        if topic.id == NO_TOPIC_ID != reported.id and name not in catalog.aliases:
            # Stored, so that a topic that takes this one's place later is told from it.
            key = StateKey("", name, Source(ALIAS, reported.id, 0))
            self._store.writer.store({key: pack(key.encode(), Struct(), {})})
            catalog.note_alias(reported)
            log.info("The broker now reports an id for topic %s; counting goes on", name)
        before, self._last_seen[name] = self._last_seen.get(name, topic), topic
        if before.id == topic.id and before.partitions != topic.partitions:
            log.info("Topic %s now has %d partitions", name, topic.partitions)
        return topic
