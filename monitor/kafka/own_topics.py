"""The topics that the service writes: creating them durably, and checking those that exist."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from monitor.config import Kafka
from monitor.errors import MonitorError
from monitor.kafka.clients import (
    LARGEST_RECORD_BYTES,
    Clients,
    KafkaUnavailableError,
    describe,
    error_code,
    max_record_bytes,
)
from monitor.kafka.cluster import REQUEST_SECONDS, Cluster, Topic, answer

log = logging.getLogger(__name__)


_ENOUGH_REPLICAS = 3


_COMPACT = {"cleanup.policy": "compact"}
_DELETE = {"cleanup.policy": "delete"}
# The active segment is never compacted, and a starting replica reads all that is not.
_SMALL_SEGMENTS = {
    "segment.bytes": str(16 << 20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
}
_PORTABLE_SEGMENTS = {"segment.bytes": str(50 << 20)}  # the least that Confluent Cloud takes
_CLEAN_ELECTIONS = {"unclean.leader.election.enable": "false"}
_CLUSTER_DEFAULT = -1
_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
_SETTINGS_REFUSED = (
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REPLICATION_FACTOR,
)
_REFUSED = (*_DENIED, *_SETTINGS_REFUSED, KafkaError.INVALID_REQUEST, KafkaError.TOPIC_EXCEPTION)


class TopicsPendingError(KafkaUnavailableError):
    """Topics were just created. This is no cause for a warning."""


class Replication(NamedTuple):
    """How many copies of a topic there are."""

    replicas: int
    in_sync: int
    """How many of them must hold a write before it is acknowledged."""


@dataclass(frozen=True, slots=True)
class OwnTopic:
    """A topic that the service needs, with the settings that it asks for."""

    name: str
    partitions: int
    required: dict[str, str]
    portable: dict[str, str]
    """Wanted, and within the limits of managed services."""
    preferred: dict[str, str]
    """Better still, where the cluster takes them."""
    largest_record: int = LARGEST_RECORD_BYTES

    def portable_settings(self, replication: Replication) -> dict[str, str]:
        return self.required | self.portable | {"min.insync.replicas": str(replication.in_sync)}

    def command(self, replication: Replication) -> str:
        settings = self.portable_settings(replication).items()
        options = "".join(f" --config {key}={value}" for key, value in settings)
        return (
            f"kafka-topics.sh --create --topic {self.name} --partitions {self.partitions}{options}"
            f" --replication-factor {replication.replicas}"
        )


def own_topics(kafka: Kafka, *, has_ledger: bool) -> list[OwnTopic]:
    """The topics that a config needs beside its input."""
    limit = max_record_bytes(kafka.client)
    room = {"max.message.bytes": str(limit + 1024)} if limit > 1 << 20 else {}
    segments = _PORTABLE_SEGMENTS, _SMALL_SEGMENTS
    topics = [OwnTopic(kafka.state_topic_name, 1, _COMPACT | room, *segments)]
    if has_ledger:
        parts = kafka.ledger_partitions
        # It only carries rows. Any that expire unread are sent again from the input topics.
        transport = _DELETE, {"retention.ms": "21600000"}, {"segment.ms": "3600000"}
        topics.append(OwnTopic(kafka.repartition_topic, parts, *transport))
        topics.append(OwnTopic(kafka.changelog_topic, parts, _COMPACT, *segments))
    if kafka.dead_letter_topic:
        # A letter that does not fit is sent without its contents.
        topics.append(OwnTopic(kafka.dead_letter_topic, 1, _DELETE, {}, {}, largest_record=0))
    return topics


def ensure_topics(cluster: Cluster, clients: Clients, wanted: list[OwnTopic]) -> dict[str, Topic]:
    """Check the topics that exist and create the rest. Raises `TopicsPendingError` if it did."""
    names = [topic.name for topic in wanted]
    existing = cluster.topics(names)
    missing = [topic for topic in wanted if topic.name not in existing]
    if cluster.is_embedded:
        for topic in missing:
            clients.producer(allow_auto_create_topics=True).list_topics(topic.name, REQUEST_SECONDS)
    else:
        present = [topic for topic in wanted if topic.name in existing]
        settings = {topic.name: _topic_settings(cluster, topic.name) for topic in present}
        for topic in present:
            _check(topic, existing[topic.name], settings[topic.name])
        if missing:
            replication = _replication(cluster)
            for topic in missing:
                _create(cluster, topic, replication)
        else:
            _warn_if_weak(cluster, settings)
    if missing:
        raise TopicsPendingError("waiting for the service's own topics to appear")
    return existing


def best_replication(brokers: int, broker_settings: Mapping[str, str]) -> Replication:
    """Three copies with two in sync, as far as there are brokers; more if that is their default.

    >>> [tuple(best_replication(brokers, {})) for brokers in (1, 2, 3, 9)]
    [(1, 1), (2, 1), (3, 2), (3, 2)]
    """
    default = int(broker_settings.get("default.replication.factor") or 1)
    replicas = max(default, min(brokers, _ENOUGH_REPLICAS))
    in_sync = max(int(broker_settings.get("min.insync.replicas") or 1), _needed_in_sync(replicas))
    return Replication(replicas, min(in_sync, replicas))


def weaknesses(topic: str, replicas: int, brokers: int, settings: Mapping[str, str]) -> list[str]:
    """Each way in which a topic is less durable than the cluster allows, with its remedy."""
    alter = f"kafka-configs.sh --alter --topic {topic} --add-config"
    found = []
    if 0 < replicas < (possible := min(brokers, _ENOUGH_REPLICAS)):
        found.append(
            f"it has replication factor {replicas} where {possible} is possible; "
            "add replicas with kafka-reassign-partitions.sh"
        )
    needed = _needed_in_sync(replicas)
    if (in_sync := int(settings.get("min.insync.replicas") or needed)) < needed:
        found.append(
            f"with min.insync.replicas={in_sync}, a write may be on one broker only; "
            f"run {alter} min.insync.replicas={needed}"
        )
    if replicas > 1 and settings.get("unclean.leader.election.enable") == "true":
        found.append(
            "a replica that is behind may become its leader; "
            f"run {alter} unclean.leader.election.enable=false"
        )
    return found


def _needed_in_sync(replicas: int) -> int:
    """How many replicas must be in sync: two, where that leaves one to spare for a restart."""
    return 2 if replicas >= _ENOUGH_REPLICAS else 1


def _create(cluster: Cluster, topic: OwnTopic, replication: Replication) -> None:
    """Create a topic, asking for fewer settings each time that the cluster's policy refuses."""
    portable = topic.portable_settings(replication)
    attempts = [
        (replication.replicas, portable | topic.preferred | _CLEAN_ELECTIONS),
        (replication.replicas, portable),
        (replication.replicas, topic.required),
        (_CLUSTER_DEFAULT, topic.required),
    ]
    while attempts:
        replicas, settings = attempts.pop(0)
        request = NewTopic(topic.name, topic.partitions, replicas, config=settings)
        try:
            answer(cluster.admin.create_topics([request], request_timeout=10)[topic.name])
            log.info("Created topic %s", topic.name)
        except KafkaException as error:
            code = error_code(error)
            if code in _SETTINGS_REFUSED and attempts:
                log.info("Creating %s with fewer settings: %s", topic.name, describe(error))
                continue
            if code in _REFUSED:
                raise MonitorError(
                    f"topic {topic.name} does not exist, and creating it was refused "
                    f"({describe(error)}). Create it with:\n  {topic.command(replication)}"
                ) from None
            if code != KafkaError.TOPIC_ALREADY_EXISTS:
                raise cluster.unavailable(error, f"create topic {topic.name}") from None
        return


def _check(wanted: OwnTopic, found: Topic, settings: dict[str, str]) -> None:
    """Raise `MonitorError` if an existing topic could lose or refuse the service's records."""
    if found.partitions < wanted.partitions:
        raise MonitorError(
            f"topic {found.name} has {found.partitions} partitions and needs {wanted.partitions}; "
            "add partitions, or lower kafka.ledger_partitions"
        )
    policy, needed = settings.get("cleanup.policy"), wanted.required["cleanup.policy"]
    if policy is None:
        log.warning("Topic %s must have cleanup.policy=%s; Kafka does not say", found.name, needed)
        return
    never_deletes = settings.get("retention.ms") == settings.get("retention.bytes") == "-1"
    is_safe = policy == needed or (needed == "compact" and "compact" in policy and never_deletes)
    if not is_safe:
        harm = "delete state" if needed == "compact" else "drop or refuse records"
        raise MonitorError(
            f"topic {found.name} has cleanup.policy={policy}, which would {harm}. Change it with:\n"
            f"  kafka-configs.sh --alter --topic {found.name} --add-config cleanup.policy={needed}"
        )
    if int(settings.get("max.message.bytes", wanted.largest_record)) < wanted.largest_record:
        raise MonitorError(
            f"topic {found.name} has max.message.bytes={settings['max.message.bytes']}, but a "
            f"record can take {wanted.largest_record} bytes. Raise it with:\n  kafka-configs.sh "
            f"--alter --topic {found.name} --add-config max.message.bytes={wanted.largest_record}"
        )


def _warn_if_weak(cluster: Cluster, settings: dict[str, dict[str, str]]) -> None:
    for name, own in settings.items():
        metadata = _metadata(cluster, name)
        partitions = metadata.topics[name].partitions.values()
        replicas = min((len(partition.replicas) for partition in partitions), default=0)
        for weakness in weaknesses(name, replicas, len(metadata.brokers), own):
            log.warning("Topic %s can lose records when a broker fails: %s", name, weakness)


def _replication(cluster: Cluster) -> Replication:
    brokers = _metadata(cluster, None).brokers
    try:
        defaults = _settings(cluster, ResourceType.BROKER, str(min(brokers)))
    except KafkaException:  # few users may read them
        defaults = {}
    return best_replication(len(brokers), defaults)


def _metadata(cluster: Cluster, topic: str | None) -> Any:
    try:
        return cluster.admin.list_topics(topic, REQUEST_SECONDS)
    except KafkaException as error:
        raise cluster.unavailable(error, "list brokers") from None


def _topic_settings(cluster: Cluster, topic: str) -> dict[str, str]:
    try:
        return _settings(cluster, ResourceType.TOPIC, topic)
    except KafkaException as error:
        if error_code(error) == KafkaError._UNSUPPORTED_FEATURE:
            return {}
        if error_code(error) in _DENIED:
            raise MonitorError(
                f"cannot check that topic {topic} keeps its records; "
                "grant this user DescribeConfigs on it"
            ) from None
        raise cluster.unavailable(error, f"read the settings of topic {topic}") from None


def _settings(cluster: Cluster, kind: ResourceType, name: str) -> dict[str, str]:
    resource = ConfigResource(kind, name)
    entries = answer(cluster.admin.describe_configs([resource], request_timeout=10)[resource])
    return {name: entry.value for name, entry in entries.items()}
