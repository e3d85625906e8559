"""The topics that the service writes: creating them, and refusing unfit ones."""

import logging
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from monitor.config import Kafka
from monitor.errors import MonitorError
from monitor.kafka.clients import (
    Clients,
    KafkaUnavailableError,
    describe,
    error_code,
    max_record_bytes,
)
from monitor.kafka.cluster import REQUEST_SECONDS, Cluster, Topic, answer

log = logging.getLogger(__name__)

_COMPACT = {"cleanup.policy": "compact"}
# The active segment is never compacted, and a starting replica reads all that is not.
_SMALL_SEGMENTS = {
    "segment.bytes": str(16 << 20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
}
_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
_SETTINGS_REFUSED = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)
_REFUSED = (*_DENIED, *_SETTINGS_REFUSED, KafkaError.INVALID_REQUEST, KafkaError.TOPIC_EXCEPTION)


@dataclass(frozen=True, slots=True)
class OwnTopic:
    name: str
    partitions: int
    required: dict[str, str]
    preferred: dict[str, str]
    largest_record: int = 0

    @property
    def command(self) -> str:
        settings = (self.required | self.preferred).items()
        options = "".join(f" --config {key}={value}" for key, value in settings)
        return (
            f"kafka-topics.sh --create --topic {self.name} --partitions {self.partitions}{options}"
        )


def own_topics(kafka: Kafka, *, largest_snapshot: int, has_ledger: bool) -> list[OwnTopic]:
    limit = max_record_bytes(kafka)
    room = {"max.message.bytes": str(limit + 1024)} if limit > 1 << 20 else {}
    topics = [
        OwnTopic(kafka.state_topic_name, 1, _COMPACT | room, _SMALL_SEGMENTS, largest_snapshot)
    ]
    if has_ledger:
        parts = kafka.ledger_partitions
        # It only carries rows. Any that expire unread are sent again from the input topics.
        transport = (
            {"cleanup.policy": "delete"},
            {"retention.ms": "21600000", "segment.ms": "3600000"},
        )
        topics.append(OwnTopic(kafka.repartition_topic, parts, *transport))
        topics.append(OwnTopic(kafka.changelog_topic, parts, _COMPACT, _SMALL_SEGMENTS))
    if kafka.dead_letter_topic:
        topics.append(OwnTopic(kafka.dead_letter_topic, 1, {"cleanup.policy": "delete"}, {}))
    return topics


def ensure_topics(cluster: Cluster, clients: Clients, wanted: list[OwnTopic]) -> dict[str, Topic]:
    names = [topic.name for topic in wanted]
    existing = cluster.topics(names)
    for topic in wanted:
        if topic.name in existing:
            _check(cluster, topic, existing[topic.name])
        elif cluster.is_embedded:
            clients.producer(allow_auto_create_topics=True).list_topics(topic.name, REQUEST_SECONDS)
        else:
            _create(cluster, topic, topic.required | topic.preferred)
    if len(existing) < len(names):
        raise TopicsPendingError("waiting for the service's own topics to appear")
    return existing


class TopicsPendingError(KafkaUnavailableError):
    """Topics were just created. This is no cause for a warning."""


def _create(cluster: Cluster, topic: OwnTopic, settings: dict[str, str]) -> None:
    request = NewTopic(topic.name, topic.partitions, config=settings)
    try:
        answer(cluster.admin.create_topics([request], request_timeout=10)[topic.name])
        log.info("Created topic %s", topic.name)
    except KafkaException as error:
        code = error_code(error)
        if code in _SETTINGS_REFUSED and settings != topic.required:
            log.warning("Creating %s with default segments: %s", topic.name, describe(error))
            _create(cluster, topic, topic.required)
        elif code in _REFUSED:
            raise MonitorError(
                f"topic {topic.name} does not exist, and creating it was refused "
                f"({describe(error)}). Create it with:\n  {topic.command}"
            ) from None
        elif code != KafkaError.TOPIC_ALREADY_EXISTS:
            raise cluster.unavailable(error, f"create topic {topic.name}") from None


def _check(cluster: Cluster, wanted: OwnTopic, found: Topic) -> None:
    if cluster.is_embedded:
        return
    if found.partitions < wanted.partitions:
        raise MonitorError(
            f"topic {found.name} has {found.partitions} partitions and needs {wanted.partitions}; "
            "add partitions, or lower kafka.ledger_partitions"
        )
    settings = _settings(cluster, found.name)
    policy, needed = settings["cleanup.policy"], wanted.required["cleanup.policy"]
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
            f"snapshot can take {wanted.largest_record} bytes; raise it, or lower replicates"
        )


def _settings(cluster: Cluster, topic: str) -> dict[str, str]:
    resource = ConfigResource(ResourceType.TOPIC, topic)
    try:
        entries = answer(cluster.admin.describe_configs([resource], request_timeout=10)[resource])
    except KafkaException as error:
        if error_code(error) in _DENIED:
            raise MonitorError(
                f"cannot check that topic {topic} keeps its records; "
                "grant this user DescribeConfigs on it"
            ) from None
        raise cluster.unavailable(error, f"read the settings of topic {topic}") from None
    return {name: entry.value for name, entry in entries.items()}
