"""The read-only HTTP routes. They serve the newest report, and never touch Kafka."""

import asyncio
import errno
import gzip
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import parse_qsl

import msgspec

from monitor.errors import MonitorError
from monitor.export.access import Login, Tls
from monitor.export.json_results import as_json, history_json
from monitor.export.page import page_json
from monitor.export.prometheus import exposition
from monitor.export.server import Answerer, Reply, Request, answering, listen
from monitor.report import Health, Report

_STALL_SECONDS = 120  # longer than any one bounded call that the loop makes

_PROBES = ("/healthz", "/readyz")
_THREADS = 4
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="abmonitor", charset="UTF-8"'}
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_WORTH_COMPRESSING_BYTES = 4096
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'"
)
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/card.css": ("card.css", "text/css"),
    "/card.js": ("card.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/figures.css": ("figures.css", "text/css"),
    "/forest.js": ("forest.js", "text/javascript"),
    "/axes.js": ("axes.js", "text/javascript"),
    "/format.js": ("format.js", "text/javascript"),
}


class Board:
    """Where the counting loop posts its newest report, for the HTTP threads to read."""

    def __init__(self) -> None:
        self.report = Report(health=Health(problem="starting"))
        self._last_beat = time.monotonic()

    def post(self, report: Report) -> None:
        self.report = report

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._last_beat < _STALL_SECONDS


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Query = Mapping[str, str]
Route = Callable[[Query], Response]


def routes(board: Board) -> dict[str, Route]:
    def results(_: Query) -> Response:
        report = board.report
        status = HTTPStatus.OK if report.experiments else HTTPStatus.SERVICE_UNAVAILABLE
        return _json(as_json(report), status)

    def history(query: Query) -> Response:
        try:
            experiment = board.report.experiment(query["experiment"])
        except KeyError:
            return Response(b"no results for that ?experiment=\n", status=HTTPStatus.NOT_FOUND)
        return _json(history_json(experiment))

    def readiness(_: Query) -> Response:
        health = board.report.health
        if health and not health.caught_up:
            return _unavailable(f"not ready: {health.problem or 'reading the state topic'}")
        return Response(b"ready\n")

    return {path: _page_file(*file) for path, file in _PAGE_FILES.items()} | {
        "/metrics": lambda _: Response(exposition(board.report), _PROMETHEUS_TEXT),
        "/api/results": results,
        "/api/page": lambda _: _json(page_json(board.report, time.time())),
        "/api/history": history,
        "/healthz": lambda _: (
            Response(b"ok\n") if board.is_alive else _unavailable("the loop is stuck")
        ),
        "/readyz": readiness,
    }


def _page_file(name: str, media_type: str) -> Route:
    body = files("monitor.export").joinpath("static", name).read_bytes()
    return lambda _: Response(body, f"{media_type}; charset=utf-8")


def _json(document: object, status: HTTPStatus = HTTPStatus.OK) -> Response:
    return Response(msgspec.json.encode(document), "application/json", status)


def _not_found(_: Query) -> Response:
    return Response(b"not found\n", status=HTTPStatus.NOT_FOUND)


def _unavailable(why: str) -> Response:
    return Response(f"{why}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)


def _answerer(board: Board, login: Login | None, threads: Executor) -> Answerer:
    by_path = routes(board)

    async def answer(request: Request) -> Reply:
        path, _, query = request.target.partition("?")
        path = "/" + path.lstrip("/") if path.startswith("//") else path
        if request.method not in ("GET", "HEAD"):
            refusal = Response(b"only GET and HEAD\n", status=HTTPStatus.NOT_IMPLEMENTED)
            return _reply(request, refusal)
        if path in _PROBES:  # at once, however many scrapes are waiting for a thread
            return _reply(request, by_path[path]({}))
        if login and not login.admits(request.headers.get("Authorization", "")):
            refusal = Response(b"wrong name or password\n", status=HTTPStatus.UNAUTHORIZED)
            return _reply(request, refusal, _CHALLENGE)
        route = by_path.get(path, _not_found)
        return await asyncio.get_running_loop().run_in_executor(
            threads, lambda: _reply(request, route(dict(parse_qsl(query))))
        )

    return answer


def _reply(request: Request, response: Response, more: Mapping[str, str] | None = None) -> Reply:
    body = response.body
    headers = {
        "Content-Type": response.content_type,
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Content-Security-Policy": _POLICY,
        **(more or {}),
    }
    takes_gzip = "gzip" in request.headers.get("Accept-Encoding", "")
    if takes_gzip and len(body) > _WORTH_COMPRESSING_BYTES:
        body = gzip.compress(body, compresslevel=1)
        headers["Content-Encoding"] = "gzip"
    return Reply(response.status, headers, body)


@contextmanager
def serving(
    host: str,
    port: int,
    board: Board,
    *,
    setting: str = "http.port",
    tls: Tls | None = None,
    login: Login | None = None,
) -> Iterator[int]:
    """Serve in the background. Gives the port, which the system chooses if asked for 0."""
    try:
        listener = listen(host, port)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        is_port = getattr(error, "errno", None) in (errno.EADDRINUSE, errno.EACCES)
        remedy = f"choose another with {setting if is_port else 'http.host'}"
        raise MonitorError(f"cannot listen on {host}:{port}: {cause}; {remedy}") from None
    with (
        listener,
        ThreadPoolExecutor(_THREADS, "http") as threads,
        answering(listener, _answerer(board, login, threads), tls),
    ):
        yield listener.getsockname()[1]
