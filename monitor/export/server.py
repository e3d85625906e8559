"""An HTTP server that clients cannot fill up by staying silent.

Tornado speaks HTTP and TLS on one thread, so a connection that waits costs only a descriptor. Those
are bounded by closing the oldest connection for each new one: a server that stopped accepting at
its bound would keep the probes out too.
"""

import asyncio
import logging
import socket
import ssl
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, NamedTuple

from tornado import httputil
from tornado.http1connection import HTTP1Connection
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream

from monitor.export.access import Tls

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
_SHARE_OF_DESCRIPTORS = 4  # one in four; Kafka's clients need the rest
_PATIENCE_SECONDS = 30
_MAX_HEAD_BYTES = 64 << 10
_LOOK_SECONDS = 1


class Request(NamedTuple):
    method: str
    target: str
    headers: Mapping[str, str]


class Reply(NamedTuple):
    status: HTTPStatus
    headers: dict[str, str]
    body: bytes


Answerer = Callable[[Request], Awaitable[Reply]]


def listen(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(MAX_CONNECTIONS)
    except BaseException:
        listener.close()
        raise
    listener.setblocking(False)
    return listener


@contextmanager
def answering(listener: socket.socket, answer: Answerer, tls: Tls | None) -> Iterator[None]:
    """Serve on a thread of its own, and close every connection afterwards."""
    # It warns of each client that fails a handshake, which would drown the log.
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    stop = Future[None]()

    async def serve() -> None:
        server, stopped = _Server(answer, tls() if tls else None), asyncio.wrap_future(stop)
        server.add_socket(listener)
        while not stopped.done():
            await asyncio.wait([stopped], timeout=_LOOK_SECONDS)
            server.ssl_options = tls() if tls else None
        server.stop()
        await server.close_all_connections()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set_result(None)
        thread.join()


def _most_connections() -> int:
    if sys.platform == "win32":
        return 256  # select() takes 512
    import resource

    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if files == resource.RLIM_INFINITY:
        return MAX_CONNECTIONS
    return min(MAX_CONNECTIONS, files // _SHARE_OF_DESCRIPTORS)


class _Server(HTTPServer):
    """Each connection carries one request."""

    def initialize(self, answer: Answerer, tls: ssl.SSLContext | None) -> None:  # type: ignore[override]
        super().initialize(
            self,
            ssl_options=tls,
            no_keep_alive=True,
            idle_connection_timeout=_PATIENCE_SECONDS,
            body_timeout=_PATIENCE_SECONDS,
            max_header_size=_MAX_HEAD_BYTES,
            max_buffer_size=2 * _MAX_HEAD_BYTES,
            max_body_size=sys.maxsize,  # a body is dropped as it comes
        )
        self._answer, self._most = answer, _most_connections()
        # Both have the oldest first.
        self._waiting: dict[IOStream, None] = {}
        self._answering: dict[IOStream, asyncio.Task[None]] = {}

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._waiting) + len(self._answering) >= self._most:
            # From the larger group, so that neither silent clients nor deaf ones oust the others.
            is_silent = len(self._waiting) >= len(self._answering)
            self._drop(next(iter(self._waiting if is_silent else self._answering)))
        if not self.ssl_options:
            stream = _HalfClosable(stream.socket, max_buffer_size=self.max_buffer_size)
        self._waiting[stream] = None
        super().handle_stream(stream, address)

    def start_request(self, server_conn: object, request_conn: Any) -> "_Reading":
        return _Reading(lambda request: self._begin_reply(request_conn, request))

    def on_close(self, server_conn: Any) -> None:
        self._drop(server_conn.stream)
        super().on_close(server_conn)

    def _drop(self, stream: IOStream) -> None:
        self._waiting.pop(stream, None)
        if task := self._answering.pop(stream, None):
            task.cancel()
        stream.close()

    def _begin_reply(self, connection: HTTP1Connection, request: Request) -> None:
        if (stream := connection.stream) in self._waiting:
            del self._waiting[stream]
            self._answering[stream] = asyncio.create_task(self._reply(connection, request))

    async def _reply(self, connection: HTTP1Connection, request: Request) -> None:
        try:
            status, headers, body = await self._answer(request)
        except Exception:
            log.exception("An HTTP request failed")
            status, headers, body = HTTPStatus.INTERNAL_SERVER_ERROR, {}, b""
        own = {
            "Server": "abmonitor",
            "Date": httputil.format_timestamp(time.time()),
            "Content-Length": str(len(body)),
        }
        connection.write_headers(
            httputil.ResponseStartLine("HTTP/1.1", status.value, status.phrase),
            httputil.HTTPHeaders(own | headers),
            None if request.method == "HEAD" else body,
        )
        connection.finish()
        del body
        await asyncio.sleep(_PATIENCE_SECONDS)  # cancelled once the client has read it all
        connection.close()


class _HalfClosable(IOStream):
    """Stays open for the answer when a client such as `nc` closes its half after the request."""

    def read_from_fd(self, buf: bytearray | memoryview) -> int | None:
        count = super().read_from_fd(buf)
        # Tornado closes at the end of input, but stops reading while it holds an unread byte.
        return 1 if count == 0 and not self.reading() else count


class _Reading(httputil.HTTPMessageDelegate):
    """Passes a request on once all of it has come."""

    def __init__(self, pass_on: Callable[[Request], None]) -> None:
        self._pass_on = pass_on

    def headers_received(self, start_line: Any, headers: httputil.HTTPHeaders) -> None:
        self._request = Request(start_line.method, start_line.path, headers)

    def finish(self) -> None:
        self._pass_on(self._request)
