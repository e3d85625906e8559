"""Waiting for the broker, and creating the topics that simulated traffic needs."""

import logging
import threading
import time
from collections.abc import Collection

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from monitor.errors import MonitorError

log = logging.getLogger(__name__)

_PARTITIONS = 4
_ANSWER_SECONDS = 3
_CREATION_SECONDS = 15
_REMINDER_SECONDS = 30


def existing_topics(
    admin: AdminClient, address: str, stop: threading.Event, patience: float
) -> set[str] | None:
    """Retries for `patience` seconds. None if it was stopped first."""
    deadline, remind_at = time.monotonic() + patience, 0.0
    problem = f"cannot reach Kafka at {address}"
    while not stop.is_set():
        try:
            return set(admin.list_topics(timeout=_ANSWER_SECONDS).topics)
        except KafkaException:
            admin.poll(0)  # passes on the client's own account of the cause
        if (now := time.monotonic()) >= deadline:
            raise MonitorError(f"{problem}; start it, or correct kafka.client")
        if now >= remind_at:
            log.warning("%s; retrying", problem)
            remind_at = now + _REMINDER_SECONDS
        stop.wait(0.2)
    return None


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
                log.warning("cannot create topic %s: %s; create it yourself", topic, error.str())
        else:
            log.info("created topic %s with %d partitions", topic, _PARTITIONS)
