"""Opening Kafka clients. Every one gets `kafka.client`, so TLS and SASL apply to all."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from monitor.config import Kafka
from monitor.errors import ConfigError
from monitor.kafka.managed import MskTokens, require_token_source, service_defaults
from monitor.kafka.properties import (
    Properties,
    canonical,
    connection_defaults,
    fetch_defaults,
    fit_for_producer,
)
from monitor.kafka.throttle import ThrottledLog

log = logging.getLogger(__name__)

Client = TypeVar("Client")

_SECRET = re.compile(r"password|secret|passphrase|jaas|key\.pem|oauthbearer\.config", re.IGNORECASE)
_GROUP_PROPERTIES = ("group.", "session.", "heartbeat.", "partition.assignment.", "max.poll.")
_READER_DEFAULTS = {
    "topic.metadata.refresh.interval.ms": 5000,  # how soon a new partition can be read
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 2,  # the default of a second starves a fast reader
    "fetch.error.backoff.ms": 100,
    # A short queue saves memory, and its records are still in the processor's cache when read.
    "queued.min.messages": 20_000,
    "queued.max.messages.kbytes": 8 << 10,
}
_CONSUMER_RULES = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
}


class KafkaUnavailableError(Exception):
    """Kafka cannot do this now. The message says why, and the caller tries again."""


def describe(error: KafkaException | KafkaError) -> str:
    cause = error.args[0] if isinstance(error, KafkaException) else error
    return cause.str() if isinstance(cause, KafkaError) else str(cause)


def error_code(error: KafkaException) -> int:
    return int(error.args[0].code())


class Clients:
    def __init__(self, kafka: Kafka) -> None:
        self.kafka = kafka
        self.servers = kafka.client.get("bootstrap.servers", "localhost:9092")
        self._connection_error: str | None = None
        self._log = ThrottledLog(log)
        self._secrets = [v for key, v in kafka.client.items() if v and _SECRET.search(key)]
        require_token_source(kafka)
        self._tokens = (
            MskTokens(kafka.msk_iam, is_used=bool(self.servers)) if kafka.msk_iam else None
        )

    @property
    def last_error(self) -> str | None:
        """The latest thing that went wrong on a connection, or in getting a token for one."""
        return (self._tokens and self._tokens.problem) or self._connection_error

    def admin(self) -> AdminClient:
        return self._open(AdminClient)

    def producer(self, **defaults: Any) -> Producer:
        """`defaults` are properties, with _ for ., that `kafka.client` may override."""
        given = {name.replace("_", "."): value for name, value in defaults.items()}
        rules = {"acks": "all", "delivery.report.only.error": False}
        return self._open(Producer, {"compression.type": "lz4"} | given, rules)

    def reader(self, *, if_out_of_range: str) -> Consumer:
        """A consumer that joins no group and commits nothing."""
        rules = {
            "group.id": self.kafka.group,
            "enable.partition.eof": True,
            "auto.offset.reset": if_out_of_range,
        }
        return self._open(Consumer, _READER_DEFAULTS, _CONSUMER_RULES | rules)

    def member(self) -> Consumer:
        defaults: Properties = {"topic.metadata.refresh.interval.ms": 5000}
        if self.kafka.client.get("group.protocol", "").lower() != "consumer":
            defaults["partition.assignment.strategy"] = "cooperative-sticky"
        rules = _CONSUMER_RULES | {"group.id": self.kafka.group, "auto.offset.reset": "latest"}
        return self._open(Consumer, defaults, rules, joins_group=True)

    def _open(
        self,
        kind: Callable[[Properties], Client],
        defaults: Properties | None = None,
        rules: Properties | None = None,
        *,
        joins_group: bool = False,
    ) -> Client:
        given = {
            name: value
            for name, value in canonical(self.kafka.client).items()
            if joins_group or not name.startswith(_GROUP_PROPERTIES)
        }
        shared = {
            "bootstrap.servers": self.servers,
            "client.id": "abmonitor",
            "allow.auto.create.topics": False,
            **connection_defaults(given),
            **(fetch_defaults(given) if kind is Consumer else {}),
        }
        callbacks = {"error_cb": self._on_error, "logger": _LibraryLog(self._redacted)}
        if self._tokens:
            self._tokens.current()  # here, since a new client waits only briefly for its first
            callbacks["oauth_cb"] = self._tokens.current
        advised = service_defaults(self.kafka, is_producer=kind is Producer)
        properties = shared | (defaults or {}) | advised | given | (rules or {}) | callbacks
        try:
            return kind(fit_for_producer(properties) if kind is Producer else properties)
        except KafkaException as error:
            raise ConfigError(f"kafka.client: {self._redacted(describe(error))}") from None
        except (TypeError, ValueError) as error:
            raise ConfigError(f"kafka.client: {self._redacted(str(error))}") from None

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._connection_error = self._redacted(error.str())
            self._log.warning(error.code(), "Kafka: %s", self.last_error)

    def _redacted(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return text


class _LibraryLog:
    """librdkafka's own log. What matters in it also arrives as an error, so it is debug detail."""

    def __init__(self, redacted: Callable[[str], str]) -> None:
        self._redacted = redacted

    def log(self, _level: int, template: str, *arguments: object) -> None:
        if log.isEnabledFor(logging.DEBUG):
            log.debug("%s", self._redacted(template % arguments))


def close_all(consumers: Iterable[Consumer], timeout: float = 4) -> None:
    """Close consumers, but wait only so long: `close` can hang while brokers are down."""

    def close(consumer: Consumer) -> None:
        with suppress(KafkaException):
            consumer.close()

    threads = [threading.Thread(target=close, args=(c,), daemon=True) for c in consumers]
    deadline = time.monotonic() + timeout
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
