"""Opening Kafka clients. Every one gets `kafka.client`, so TLS and SASL apply to all.

librdkafka refuses some pairs of values. So a default of the service gives way to the user's value,
and a value that one kind of client cannot work with is brought within range for that client alone.
Azure Event Hubs and Amazon MSK get the defaults and the tokens that they need.
"""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from monitor.config import Kafka
from monitor.config.service import MskIam
from monitor.errors import ConfigError
from monitor.kafka.throttle import ThrottledLog
from monitor.text import printable

log = logging.getLogger(__name__)


Properties = dict[str, Any]

BATCH_BYTES = 256 << 10
"""The most that is sent in a batch of several records. A broker's size limit is on the batch."""
LARGEST_RECORD_BYTES = BATCH_BYTES + 2048
"""The room that the service needs in its topics: a value as large as a batch, and its key."""

_DEFAULT_MAX_RECORD_BYTES = 1_000_000
_FETCH_BYTES = 1 << 20
_FETCH_OVERHEAD_BYTES = 512
_RECONNECT_MS = 2000
_LONGEST_LINGER_MS = 500  # under the shortest transaction, and any wait for a write
_MOST_IDEMPOTENT_REQUESTS = 5
_ALIASES = {
    "compression.codec": "compression.type",
    "delivery.timeout.ms": "message.timeout.ms",
    "max.in.flight.requests.per.connection": "max.in.flight",
    "message.send.max.retries": "retries",
    "queue.buffering.max.ms": "linger.ms",
    "request.required.acks": "acks",
}
_SET_BY_TRANSACTIONS = (
    "enable.idempotence",
    "queue.buffering.backpressure.threshold",
    "queuing.strategy",
    "retries",
)


Token = tuple[str, float]
"""Its text, and when it expires in epoch seconds."""

_EVENT_HUBS_HOST = re.compile(r"\.servicebus\.[a-z.]+(:|,|$)", re.IGNORECASE)
_TOKEN_RETRY_SECONDS = 10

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


class Clients:
    """Makes admin clients, producers and consumers from the config's `kafka` section."""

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
        """Open a producer. `defaults` are properties (_ for .) that `kafka.client` overrides."""
        given = {name.replace("_", "."): value for name, value in defaults.items()}
        rules = {"acks": "all", "delivery.report.only.error": False}
        return self._open(Producer, {"compression.type": "lz4"} | given, rules)

    def reader(self, *, if_out_of_range: str) -> Consumer:
        """Open a consumer that joins no group and commits nothing."""
        rules = {
            "group.id": self.kafka.group,
            "enable.partition.eof": True,
            "auto.offset.reset": if_out_of_range,
        }
        return self._open(Consumer, _READER_DEFAULTS, _CONSUMER_RULES | rules)

    def member(self) -> Consumer:
        """Open the consumer that joins the group."""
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


def describe(error: KafkaException | KafkaError) -> str:
    """The text of a client's error."""
    cause = error.args[0] if isinstance(error, KafkaException) else error
    return cause.str() if isinstance(cause, KafkaError) else str(cause)


def error_code(error: KafkaException) -> int:
    return int(error.args[0].code())


class _LibraryLog:
    """librdkafka's own log. What matters in it also arrives as an error, so it is debug detail."""

    def __init__(self, redacted: Callable[[str], str]) -> None:
        self._redacted = redacted

    def log(self, _level: int, template: str, *arguments: object) -> None:
        if log.isEnabledFor(logging.DEBUG):
            log.debug("%s", self._redacted(template % arguments))


def canonical(given: Mapping[str, str]) -> Properties:
    """Spell each property by one of its names, so that a later value replaces an earlier one."""
    return {_ALIASES.get(name, name): value for name, value in given.items()}


def max_record_bytes(given: Mapping[str, Any]) -> int:
    return _number(given, "message.max.bytes") or _DEFAULT_MAX_RECORD_BYTES


def connection_defaults(given: Mapping[str, Any]) -> Properties:
    longest = max(_RECONNECT_MS, _number(given, "reconnect.backoff.ms") or 0)
    return {"reconnect.backoff.max.ms": longest, "socket.keepalive.enable": True}


def fetch_defaults(given: Mapping[str, Any]) -> Properties:
    """A consumer's size limits: the largest record fits a fetch, and a fetch fits a response."""
    record = max_record_bytes(given)
    fetch = max(_FETCH_BYTES, record)
    if response := _number(given, "receive.message.max.bytes"):
        fetch = min(fetch, response - _FETCH_OVERHEAD_BYTES)
    fetch = _number(given, "fetch.max.bytes") or fetch
    return {"fetch.max.bytes": fetch, "message.max.bytes": min(record, fetch)}


def fit_for_producer(properties: Properties) -> Properties:
    """Drop or limit the properties that would break one of the service's producers."""
    fitted = {"batch.size": BATCH_BYTES} | properties
    ceilings = {"batch.size": BATCH_BYTES, "linger.ms": _LONGEST_LINGER_MS}
    if "transactional.id" in fitted:
        fitted = {name: value for name, value in fitted.items() if name not in _SET_BY_TRANSACTIONS}
        ceilings["max.in.flight"] = _MOST_IDEMPOTENT_REQUESTS
        # Capped, since a longer transaction would let a killed replica hold the others up longer.
        if timeout := _number(fitted, "transaction.timeout.ms"):
            ceilings |= {"socket.timeout.ms": timeout, "message.timeout.ms": timeout}
    fitted |= {name: most for name, most in ceilings.items() if (_number(fitted, name) or 0) > most}
    if max_record_bytes(fitted) < LARGEST_RECORD_BYTES:
        fitted["message.max.bytes"] = LARGEST_RECORD_BYTES
    return fitted


def _number(properties: Mapping[str, Any], name: str) -> int | None:
    """A property as an integer. None if it is absent or no number, which librdkafka will report."""
    whole = str(properties.get(name, "")).partition(".")[0]
    return int(whole) if whole.isdecimal() else None


def service_defaults(kafka: Kafka, *, is_producer: bool) -> dict[str, str]:
    """Client properties that the service in use calls for. `kafka.client` overrides them."""
    if kafka.msk_iam:
        return {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
    if not _EVENT_HUBS_HOST.search(kafka.client.get("bootstrap.servers", "")):
        return {}
    # Azure drops a connection after 240 idle seconds, and no tier takes lz4.
    timers = {"metadata.max.age.ms": "180000", "connections.max.idle.ms": "180000"}
    return timers | ({"compression.type": "none"} if is_producer else {})


def require_token_source(kafka: Kafka) -> None:
    """Raise `ConfigError` unless OAUTHBEARER has exactly one source of tokens.

    With none, the client would wait in silence for ever.
    """
    given = {name: value.lower() for name, value in kafka.client.items()}
    mechanism = given.get("sasl.mechanism") or given.get("sasl.mechanisms")
    has_own_source = given.get("sasl.oauthbearer.method") == "oidc" or given.get(
        "enable.sasl.oauthbearer.unsecure.jwt"
    ) in ("true", "t", "1")
    if kafka.msk_iam and (has_own_source or mechanism not in (None, "oauthbearer")):
        raise ConfigError(
            "kafka.msk_iam: kafka.client sets another way to sign in; remove its sasl settings"
        )
    uses_sasl = given.get("security.protocol", "").startswith("sasl")
    if uses_sasl and mechanism == "oauthbearer" and not (kafka.msk_iam or has_own_source):
        raise ConfigError(
            "kafka.client: OAUTHBEARER needs a source of tokens. For Amazon MSK with IAM, add "
            "kafka.msk_iam: {region: ...}; for an OAuth server, set sasl.oauthbearer.method: oidc "
            "with its token.endpoint.url, client.id and client.secret"
        )


class MskTokens:
    """Tokens from AWS's signer, shared by all clients and renewed halfway through their life."""

    def __init__(self, settings: MskIam, *, is_used: bool) -> None:
        self.problem: str | None = None
        self._sign = _signer(settings)
        self._token: Token = ("", 0.0)
        self._renew_at = 0.0 if is_used else float("inf")
        self._lock = threading.Lock()  # each client calls from a thread of its own
        self._log = ThrottledLog(log)

    def current(self, _client_setting: str | None = None) -> Token:
        """A valid token, or a short-lived dummy so that the client asks again. Never raises."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._renew()
            if self._token[1] > time.time() + 1:
                return self._token
            return "none", time.time() + _TOKEN_RETRY_SECONDS

    def _renew(self) -> None:
        try:
            text, milliseconds = self._sign()
        except Exception as error:  # boto3 and its credential providers raise many kinds
            self._renew_at = time.time() + _TOKEN_RETRY_SECONDS / 2
            self.problem = f"kafka.msk_iam gave no token: {_cause(error)}"
            self._log.warning("token", "%s", self.problem)
        else:
            self._token, self.problem = (text, milliseconds / 1000), None
            self._renew_at = (time.time() + self._token[1]) / 2


def _signer(settings: MskIam) -> Callable[[], tuple[str, int]]:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider as Signer
    except ImportError:
        raise ConfigError(
            "kafka.msk_iam needs AWS's signer; install abmonitor with its msk extra, as in: "
            "pip install '.[msk]'"
        ) from None
    if settings.role_arn:
        return partial(Signer.generate_auth_token_from_role_arn, settings.region, settings.role_arn)
    if settings.profile:
        return partial(Signer.generate_auth_token_from_profile, settings.region, settings.profile)
    return partial(Signer.generate_auth_token, settings.region)


def _cause(error: Exception) -> str:
    if isinstance(error, AttributeError):  # the signer reads a key from None
        return "no AWS credentials were found; give the process a role, or set AWS_PROFILE"
    return printable(f"{type(error).__name__}: {error}"[:300])
