"""Creating the topics that simulated traffic needs."""

import logging
from collections.abc import Collection

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

log = logging.getLogger(__name__)

_PARTITIONS = 4
_CREATION_SECONDS = 15


def create_topics(admin: AdminClient, topics: Collection[str]) -> None:
    """A refusal is no failure yet: the broker may still create a topic on first use."""
    if not topics:
        return
    wanted = [NewTopic(topic, _PARTITIONS) for topic in topics]
    for topic, creation in admin.create_topics(wanted, request_timeout=_CREATION_SECONDS).items():
        try:
            creation.result()
        except KafkaException as refusal:
            if (error := refusal.args[0]).code() != KafkaError.TOPIC_ALREADY_EXISTS:
                log.warning("Cannot create topic %s: %s; create it yourself", topic, error.str())
        else:
            log.info("Created topic %s with %d partitions", topic, _PARTITIONS)
