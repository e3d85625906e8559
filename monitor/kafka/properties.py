"""Fitting the user's client properties to those that the service sets, and to each kind of client.

`kafka.client` goes to every client, and librdkafka refuses some pairs of values. So a default of
the service gives way to the user's value, and a value that one client cannot work with is brought
within range for that client alone.
"""

from collections.abc import Mapping
from typing import Any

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


def canonical(given: Mapping[str, str]) -> Properties:
    """Each property under one name, so that a later value replaces an earlier one."""
    return {_ALIASES.get(name, name): value for name, value in given.items()}


def max_record_bytes(given: Mapping[str, Any]) -> int:
    return _number(given, "message.max.bytes") or _DEFAULT_MAX_RECORD_BYTES


def connection_defaults(given: Mapping[str, Any]) -> Properties:
    longest = max(_RECONNECT_MS, _number(given, "reconnect.backoff.ms") or 0)
    return {"reconnect.backoff.max.ms": longest, "socket.keepalive.enable": True}


def fetch_defaults(given: Mapping[str, Any]) -> Properties:
    """A consumer's largest record must fit in a fetch, and a fetch in a response."""
    record = max_record_bytes(given)
    fetch = max(_FETCH_BYTES, record)
    if response := _number(given, "receive.message.max.bytes"):
        fetch = min(fetch, response - _FETCH_OVERHEAD_BYTES)
    fetch = _number(given, "fetch.max.bytes") or fetch
    return {"fetch.max.bytes": fetch, "message.max.bytes": min(record, fetch)}


def fit_for_producer(properties: Properties) -> Properties:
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
    """Its whole part. None if it is absent, or no number, which librdkafka will say."""
    whole = str(properties.get(name, "")).partition(".")[0]
    return int(whole) if whole.isdecimal() else None
