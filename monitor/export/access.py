"""The server's certificate and password, from files that may be replaced while it runs."""

import hashlib
import hmac
import logging
import ssl
from base64 import b64decode
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NoReturn, TypeVar

from monitor.errors import ConfigError

log = logging.getLogger(__name__)

_MAX_PASSWORD_BYTES = 4096
_Content = TypeVar("_Content")

Tls = Callable[[], ssl.SSLContext]
"""Gives the context for new connections."""


class Login:
    """The one name and password that HTTP basic authentication accepts."""

    def __init__(self, username: str, password: Callable[[], bytes]) -> None:
        self._username, self._password = username.encode(), password

    def admits(self, authorization: str) -> bool:
        """Given a request's Authorization header."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            given = b64decode(encoded.strip(), validate=True)
        except ValueError:
            return False
        # Digests, so that the time taken does not tell the password's length either.
        digests = (hashlib.sha256(each).digest() for each in (given, self._expected()))
        return hmac.compare_digest(*digests) and scheme.lower() == "basic"

    def _expected(self) -> bytes:
        return self._username + b":" + self._password()


def password_in(file: str) -> Callable[[], bytes]:
    """Gives the file's latest password. Raises `ConfigError` if it holds none now."""
    return _Renewed(lambda: _read_password(Path(file)), file)


def certificate_in(certificate_file: str, key_file: str) -> Tls:
    """Gives a context with the files' latest pair. Raises `ConfigError` if they hold none now."""
    return _Renewed(lambda: _read_pair(certificate_file, key_file), certificate_file, key_file)


class _Renewed(Generic[_Content]):
    """What some files hold. It is read again when they change, and kept if that fails."""

    def __init__(self, read: Callable[[], _Content], *files: str) -> None:
        self._read, self._files = read, files
        self._versions = list(map(_version, files))
        self._content = read()

    def __call__(self) -> _Content:
        if (versions := list(map(_version, self._files))) != self._versions:
            self._versions = versions
            try:
                self._content = self._read()
            except ConfigError as error:
                log.error("A changed file is refused, and its last content stays in use: %s", error)
            else:
                log.info("Read %s again", " and ".join(self._files))
        return self._content


def _version(file: str) -> tuple[int, ...] | None:
    try:
        status = Path(file).stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _head(key: str, path: Path) -> bytes:
    """The path is not quoted: it may be the secret itself, given under the wrong key."""
    try:
        with path.open("rb") as file:
            return file.read(_MAX_PASSWORD_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"http.{key}: cannot read the file: {cause}") from None


def _read_password(path: Path) -> bytes:
    content = _head("password_file", path)
    lines = content.removeprefix(b"\xef\xbb\xbf").strip().splitlines()
    if len(lines) != 1 or len(content) > _MAX_PASSWORD_BYTES:
        raise ConfigError("http.password_file: the file must hold the password alone, on one line")
    return lines[0]


def _read_pair(certificate_file: str, key_file: str) -> ssl.SSLContext:
    def refuse_passphrase() -> NoReturn:  # or OpenSSL would ask for it on the terminal
        raise ConfigError("http.tls_key_file: the key is encrypted; give one without a passphrase")

    _head("tls_certificate_file", Path(certificate_file))
    _head("tls_key_file", Path(key_file))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(certificate_file)
    except OSError:
        raise ConfigError("http.tls_certificate_file: it holds no PEM certificate") from None
    try:
        context.load_cert_chain(certificate_file, key_file, refuse_passphrase)
    except OSError as error:
        reason = getattr(error, "reason", None)
        if reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            problem = "http.tls_key_file: it is not the key of http.tls_certificate_file"
        elif reason in (None, "PEM_LIB"):
            problem = "http.tls_key_file: it holds no PEM private key"
        else:
            problem = f"http.tls_certificate_file: OpenSSL refuses it or its key ({reason})"
        raise ConfigError(problem) from None
    return context
