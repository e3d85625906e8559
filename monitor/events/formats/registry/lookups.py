"""Asking the registry for a record's schema, within a time limit. No message quotes a setting."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite
from typing import Any, TypeVar
from urllib.parse import urlsplit
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError

from monitor.errors import ConfigError
from monitor.events.outcomes import Outcome, RegistryUnavailableError, UnusableRecordError
from monitor.text import excerpt

# The service retries by itself, and must keep polling Kafka meanwhile.
_DEFAULTS = {"timeout": "3", "max.retries": "0"}
_NUMBERS = (
    "timeout",
    "cache.capacity",
    "cache.latest.ttl.sec",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
)
_SECTION = "events.schema_registry"

Answer = TypeVar("Answer")

MISSES_AT_ONCE = 20
"""Requests for unknown ids before they are rationed, to one a second."""
_NEAR = 1000  # a registry counts its ids up, while those in garbage are anywhere
_LAST_ID = 2**31 - 1
_LISTED_VERSIONS = 100
_NOT_REGISTERED = (40401, 40402, 40403)  # no such subject, version, schema


def registry_client(settings: Mapping[str, str]) -> SchemaRegistryClient:
    given = _DEFAULTS | dict(settings)
    for name in ("url", "proxy"):
        if name in given and not all(map(_is_http, given[name].split(","))):
            raise ConfigError(f"{_SECTION}.{name}: expected an address such as https://host:8081")
    typed: dict[str, Any] = given | {n: _number(n, given[n]) for n in _NUMBERS if n in given}
    for name in ("httpx", "httpx2"):  # they log every request's URL, password and all
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        return SchemaRegistryClient(typed)
    except OSError as error:
        problem = f"cannot load a file named by an ssl setting ({error.strerror}); check the paths"
    except (ValueError, TypeError) as error:
        problem = f"{error}; use the settings of confluent-kafka's SchemaRegistryClient"
    raise ConfigError(f"{_SECTION}: {problem}")


def unavailable(error: Exception) -> RegistryUnavailableError:
    """Says what went wrong without the error's own text, which may repeat credentials."""
    status = error.http_status_code if isinstance(error, SchemaRegistryError) else None
    if status in (401, 403):
        problem = f"refused the credentials (HTTP {status}); check {_SECTION}"
    elif status is not None and status < 500 and status not in (408, 429):
        problem = f"did not answer as a registry does (HTTP {status}); check {_SECTION}.url"
    elif status is not None:
        problem = f"is failing (HTTP {status})"
    elif "CERTIFICATE_VERIFY_FAILED" in str(error):
        problem = f"has a certificate that is not trusted; set {_SECTION}.ssl.ca.location"
    else:
        problem = f"gave no usable answer ({type(error).__name__}); check it, and {_SECTION}.url"
    return RegistryUnavailableError(f"the schema registry {problem}")


def _is_http(url: str) -> bool:
    if not url.strip().startswith(("http://", "https://")):
        return False
    try:
        parts = urlsplit(url.strip())
        return bool(parts.hostname) and parts.port != 0  # reading the port validates it
    except ValueError:
        return False


def _number(name: str, text: str) -> float:
    try:
        if isfinite(number := float(text)) and number >= 0:
            return number
    except ValueError:
        pass
    raise ConfigError(f"{_SECTION}.{name}: expected a number that is not negative")


def unknown_schema(cause: str) -> UnusableRecordError:
    return UnusableRecordError(Outcome.UNKNOWN_SCHEMA, cause)


def schema_name(frame: bytes) -> str:
    return f"schema {UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame)}"


class _Allowance:
    """Limits how often the registry is asked for schemas that it turns out not to have."""

    def __init__(self) -> None:
        self._full_at = 0.0

    @property
    def is_spent(self) -> bool:
        return self._full_at - time.monotonic() > MISSES_AT_ONCE - 1

    def spend(self) -> None:
        self._full_at = max(self._full_at, time.monotonic()) + 1


class Lookups:
    """Fetches schemas from the registry.

    It raises `UnusableRecordError` only when the registry says that it has no such schema.
    """

    def __init__(self, settings: Mapping[str, str], subject: str | None, form: str | None) -> None:
        self._client = registry_client(settings)
        self._subject, self._form = subject, form
        self._highest_id = 0
        self._near, self._far = _Allowance(), _Allowance()
        self._listed: set[bytes] | None = None

    def expect_new_schemas(self) -> None:
        """Records have arrived that may be newer than the subject's last listing."""
        self._listed = None

    def schema(self, frame: bytes) -> Schema:
        number = 0 if frame[0] else int.from_bytes(frame)
        if not frame[0] and not 0 < number <= _LAST_ID:
            raise unknown_schema(f"no registry gives the id {number}")
        allowance = self._near if 0 < number <= self._highest_id + _NEAR else self._far
        if allowance.is_spent and frame not in self._subjects_frames():
            raise unknown_schema(
                f"{schema_name(frame)} is no version of subject {self._subject}, and too many "
                "unknown ids are arriving to ask the registry about each"
            )
        ask = partial(self._by_id, number) if number else partial(self._by_guid, frame[1:])
        try:
            schema = _schema(ask, schema_name(frame))
        except UnusableRecordError:
            allowance.spend()
            raise
        self._highest_id = max(self._highest_id, number)
        return schema

    def references(self, frame: bytes, schema: Schema) -> dict[str, str]:
        """Schemas by name, each after those that it depends on."""
        found: dict[str, str] = {}
        seen = set()

        def add(parent: Schema, context: str) -> None:
            for reference in parent.references or ():
                if (name := str(reference.name)) not in seen:
                    seen.add(name)
                    subject, version = str(reference.subject), reference.version or -1
                    subject = subject if subject.startswith(":.") else context + subject
                    what = f"version {version} of {excerpt(subject)}, which {wanted} refers to"
                    referenced = _schema(partial(self._by_version, subject, version), what)
                    add(referenced, _context(subject))
                    found[name] = referenced.schema_str or ""

        if schema.references:
            wanted = schema_name(frame)
            add(schema, "" if frame[0] else self._context_of(int.from_bytes(frame)))
        return found

    def _by_id(self, number: int) -> Schema:
        """Each context counts its own ids, and the subject says which is meant."""
        ask = partial(self._client.get_schema, number, fmt=self._form)
        # The topic's name is not the subject under every naming strategy.
        return (self._subject and _unless_refused(partial(ask, self._subject))) or ask()

    def _by_guid(self, guid: bytes) -> Schema:
        try:
            return self._client.get_schema_by_guid(str(UUID(bytes=guid)), fmt=self._form)
        except SchemaRegistryError as error:
            if error.http_status_code == 404 and error.error_code not in _NOT_REGISTERED:
                # A registry from before GUIDs, or a wrong address? Asking for an id tells.
                self._client.get_schema(_LAST_ID)
            raise

    def _by_version(self, subject: str, version: int) -> Schema:
        return self._client.get_version(subject, version, True, self._form).schema

    def _context_of(self, number: int) -> str:
        """The context that holds an id, in which its schema's references are meant too."""
        if self._subject is None:
            return ""
        ask = partial(self._client.get_schema_versions, number, self._subject, True)
        versions = _answer(partial(_unless_refused, ask))
        return _context(str(versions[0].subject)) if versions else ""

    def _subjects_frames(self) -> set[bytes]:
        """The frames of the subject's latest versions. The client remembers each version."""
        if self._listed is None and (subject := self._subject):
            listed = set()
            versions = _answer(lambda: _unless_refused(partial(self._client.get_versions, subject)))
            for version in sorted(versions or ())[-_LISTED_VERSIONS:]:
                ask = partial(self._client.get_version, subject, version, True, self._form)
                if known := _answer(partial(_unless_refused, ask)):
                    listed.add(b"\0" + (known.schema_id or 0).to_bytes(4))
                    listed.add(b"\1" + UUID(known.guid).bytes if known.guid else b"")
            self._listed = listed
        return self._listed or set()


def _context(subject: str) -> str:
    """The prefix that names a subject's context.

    >>> _context(":.shop:orders-value"), _context("orders-value")
    (':.shop:', '')
    """
    return subject[: subject.find(":", 1) + 1] if subject.startswith(":.") else ""


def _unless_refused(ask: Callable[[], Answer]) -> Answer | None:
    """None if the registry has no such thing or call, or keeps it from this user."""
    try:
        return ask()
    except SchemaRegistryError as error:
        if error.http_status_code in (400, 403, 404, 405, 422, 501):
            return None
        raise


def _answer(ask: Callable[[], Answer]) -> Answer:
    try:
        return ask()
    except Exception as error:
        raise unavailable(error) from None


def _schema(ask: Callable[[], Schema], what: str) -> Schema:
    try:
        schema = ask()
        if not schema.schema_str:
            raise ValueError("an answer without a schema")
    except Exception as error:
        if isinstance(error, SchemaRegistryError) and error.error_code in _NOT_REGISTERED:
            raise unknown_schema(f"the registry has no {what}") from None
        raise unavailable(error) from None
    return schema
