"""The read-only HTTP routes. They read the board, and never touch Kafka."""

import gzip
import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
from prometheus_client import generate_latest

from monitor.errors import MonitorError
from monitor.export.board import Board
from monitor.export.json_results import as_json
from monitor.export.prometheus import make_registry

log = logging.getLogger(__name__)

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_WORTH_COMPRESSING_BYTES = 4096


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def routes(board: Board) -> dict[str, Callable[[], Response]]:
    registry = make_registry(lambda: board.report)

    def results() -> Response:
        report = board.report
        status = HTTPStatus.OK if report.experiments else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(msgspec.json.encode(as_json(report)), "application/json", status)

    def readiness() -> Response:
        health = board.report.health
        if health and not health.caught_up:
            return _unavailable(f"not ready: {health.problem or 'reading the state topic'}")
        return Response(b"ready\n")

    return {
        "/metrics": lambda: Response(generate_latest(registry), _PROMETHEUS_TEXT),
        "/api/results": results,
        "/healthz": lambda: (
            Response(b"ok\n") if board.is_alive else _unavailable("the loop is stuck")
        ),
        "/readyz": readiness,
    }


def _unavailable(why: str) -> Response:
    return Response(f"{why}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, board: Board) -> None:
        self.routes = routes(board)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            log.debug("an HTTP client left before its answer")

    def do_GET(self) -> None:
        self.wfile.write(self._send_head())

    def do_HEAD(self) -> None:
        self._send_head()

    def _send_head(self) -> bytes:
        route = self.server.routes.get(urlsplit(self.path).path)
        response = route() if route else Response(b"not found\n", status=HTTPStatus.NOT_FOUND)
        body = response.body
        self.send_response(response.status)
        if len(body) > _WORTH_COMPRESSING_BYTES and "gzip" in self.headers.get(
            "Accept-Encoding", ""
        ):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        return body

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes and probes would drown the log."""


@contextmanager
def serving(host: str, port: int, board: Board) -> Iterator[int]:
    """Serve in the background. Gives the port, which the system chooses if asked for 0."""
    try:
        server = _Server(host, port, board)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise MonitorError(f"cannot listen on {host}:{port}: {cause}; choose another") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
