"""Sending simulated traffic at a steady rate, to topics that are created if need be."""

import logging
import threading
import time
from collections.abc import Collection
from math import ceil, inf

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from monitor.errors import MonitorError
from monitor.simulation.records import Record
from monitor.simulation.traffic import Traffic

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.05
_MAX_BATCH = 2000  # keeps a stop prompt at any rate
_MAX_ARREARS_SECONDS = 1.0  # after a stall, carry on at the rate rather than in a flood
_MAX_UNCONFIRMED = 50_000
_SILENCE_SECONDS = 5
_REMINDER_SECONDS = 30
_FLUSH_SECONDS = 5

_PARTITIONS = 4
_CREATION_SECONDS = 15


class Sender:
    """Sends traffic through a producer at a steady rate."""

    def __init__(self, producer: Producer, traffic: Traffic, rate: float) -> None:
        self.sent = 0
        self.delivered = 0
        self._producer = producer
        self._traffic = traffic
        self._rate = rate
        self._last_answer = time.monotonic()
        self._remind_at = 0.0
        self._problem = "Kafka is not answering"

    def run(self, stop: threading.Event, duration: float = inf) -> None:
        """Raises `MonitorError` at the end if any record did not arrive."""
        due = time.monotonic()
        deadline = due + duration
        while (now := time.monotonic()) < deadline and not stop.is_set():
            self._listen(now)
            if due > now or len(self._producer) >= _MAX_UNCONFIRMED:
                stop.wait(_TICK_SECONDS)
                continue
            due = max(due, now - _MAX_ARREARS_SECONDS)
            count = ceil(min((now - due) * self._rate, _MAX_BATCH)) or 1
            records = self._traffic.take(count, time.time())
            for record in records:
                self._send(record)
            due += len(records) / self._rate
        self._producer.flush(_FLUSH_SECONDS)
        if lost := self.sent - self.delivered:
            raise MonitorError(f"{lost:,} of {self.sent:,} events did not arrive: {self._problem}")

    def _send(self, record: Record) -> None:
        self.sent += 1
        try:
            self._producer.produce(
                record.topic,
                record.value,
                record.key,
                headers=record.headers,
                timestamp=record.timestamp_ms,
                on_delivery=self._on_delivery,
            )
        except BufferError:
            self._complain("the producer's queue is full")
        except KafkaException as refusal:
            self._complain(f"cannot write to {record.topic}: {refusal.args[0].str()}")

    def _listen(self, now: float) -> None:
        self._producer.poll(0)
        if not len(self._producer):
            self._last_answer = now
        elif now - self._last_answer > _SILENCE_SECONDS:
            self._complain("Kafka is not answering, or a topic is missing")

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        self._last_answer = time.monotonic()
        if error is None:
            self.delivered += 1
        else:
            self._complain(f"cannot write to {message.topic()}: {error.str()}")

    def _complain(self, problem: str) -> None:
        self._problem = problem
        if (now := time.monotonic()) >= self._remind_at:
            log.warning("Still trying: %s", problem)
            self._remind_at = now + _REMINDER_SECONDS


def create_topics(admin: AdminClient, topics: Collection[str]) -> None:
    """Create the topics that are missing. If refused, the broker may still do so on first use."""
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
