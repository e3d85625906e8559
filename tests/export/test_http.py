import gzip
import json
import socket
import threading
from contextlib import ExitStack
from importlib.resources import files
from urllib.parse import urlencode

import pytest

from monitor.errors import MonitorError
from monitor.export import http, server
from monitor.export.http import routes, serving
from monitor.report import Health, Report
from testbed.replica import http_get
from testbed.tools import wait_for
from tests.export.reports import HOSTILE, experiment, report
from tests.support.tls import ask

HISTORY = "/api/history?experiment=ranker"


@pytest.mark.parametrize(
    ("path", "starting", "ready", "media_type"),
    [
        ("/", 200, 200, "text/html"),
        ("/?from=bookmark", 200, 200, "text/html"),
        ("/page.css", 200, 200, "text/css"),
        ("/page.js", 200, 200, "text/javascript"),
        ("/metrics", 200, 200, "text/plain; version=0.0.4"),
        ("/api/results", 503, 200, "application/json"),
        ("/api/page", 200, 200, "application/json"),
        (HISTORY, 404, 200, "application/json"),
        ("/api/history", 404, 404, "text/plain"),
        ("/api/history?experiment=%ff", 404, 404, "text/plain"),
        ("/healthz", 200, 200, "text/plain"),
        ("//healthz", 200, 200, "text/plain"),
        ("/readyz", 503, 200, "text/plain"),
        ("/nothing", 404, 404, "text/plain"),
        ("/../board.py", 404, 404, "text/plain"),
    ],
)
def test_each_route_before_and_after_the_first_report(
    board, port, path, starting, ready, media_type
):
    assert ask(port, path)[0].status == starting
    board.post(report())
    response, _ = ask(port, path)
    assert response.status == ready
    assert response.headers["Content-Type"].startswith(media_type)
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none';")
    assert response.headers["X-Content-Type-Options"] == "nosniff"


def test_every_file_of_the_page_has_a_route(board):
    served = {route({}).body for route in routes(board).values()}
    assert {file.read_bytes() for file in (files("monitor.export") / "static").iterdir()} <= served


def test_history_is_found_by_any_name(board, port):
    board.post(report(experiment(HOSTILE)))
    _, body = ask(port, "/api/history?" + urlencode({"experiment": HOSTILE}))
    assert json.loads(body)["series"][0]["points"][0][1] == 0.25


def test_readyz_says_what_it_waits_for(board, port):
    board.post(Report(health=Health(problem="cannot reach Kafka")))
    assert http_get(port, "/readyz") == (503, "not ready: cannot reach Kafka\n")


def test_healthz_fails_while_the_loop_is_stuck(board, port):
    board._last_beat -= 121
    assert http_get(port, "/healthz") == (503, "the loop is stuck\n")
    board.beat()
    assert http_get(port, "/healthz") == (200, "ok\n")


def test_head_gives_the_length_alone(port):
    response, body = ask(port, "/healthz", "HEAD")
    assert (response.status, response.headers["Content-Length"], body) == (200, "3", b"")


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_nothing_can_be_written(port, method):
    assert ask(port, "/api/results", method)[0].status == 501


def test_large_answers_are_compressed_on_request(board, port):
    board.post(report(*(experiment(f"test-{index}") for index in range(10))))
    response, body = ask(port, "/api/results", **{"Accept-Encoding": "gzip"})
    assert response.headers["Content-Encoding"] == "gzip"
    assert gzip.decompress(body) == ask(port, "/api/results")[1]


def test_a_port_in_use_is_a_plain_error(board, port):
    with (
        pytest.raises(MonitorError, match=f"cannot listen on 127.0.0.1:{port}: .* with http.port"),
        serving("127.0.0.1", port, board),
    ):
        pass


def sent(port, request):
    client = socket.create_connection(("127.0.0.1", port), timeout=15)
    client.sendall(request)
    return client


def received(client):
    with client, client.makefile("rb") as answer:
        return answer.read()


@pytest.mark.parametrize("end", [b"1.0\r\n\r\n", b"1.1\r\n\r\n", b"1.0\n\n"])
@pytest.mark.parametrize("path", [b"/healthz", b"/page.css"])
def test_a_bare_request_is_answered_after_the_client_has_closed_its_half(port, path, end):
    """As from `printf ... | nc`."""
    client = sent(port, b"GET " + path + b" HTTP/" + end)
    client.shutdown(socket.SHUT_WR)
    head, _, body = received(client).partition(b"\r\n\r\n")
    assert (head.split()[1], body) == (b"200", ask(port, path.decode())[1])


def test_probes_do_not_wait_for_scrapes(monkeypatch, port):
    release, begun = threading.Event(), []
    monkeypatch.setattr(http, "exposition", lambda _: begun.append(1) or b"%d" % release.wait(60))
    scrapes = [sent(port, b"GET /metrics HTTP/1.0\r\n\r\n") for _ in range(20)]
    try:
        wait_for(lambda: len(begun) >= http._THREADS, "the scrapes")
        assert http_get(port, "/healthz") == (200, "ok\n")
    finally:
        release.set()
    assert all(received(scrape).endswith(b"\r\n\r\n1") for scrape in scrapes)


def test_silent_clients_do_not_cut_an_answer_short_nor_deaf_ones_keep_probes_out(
    monkeypatch, board
):
    large = bytes(8 << 20)  # more than the sockets' buffers take
    monkeypatch.setattr(http, "exposition", lambda _: large)
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 8)
    with serving("127.0.0.1", 0, board) as port, ExitStack() as held:

        def scrape():
            client = held.enter_context(sent(port, b"GET /metrics HTTP/1.0\r\n\r\n"))
            assert client.recv(1) == b"H"
            return client

        slow = scrape()
        silent = [held.enter_context(sent(port, b"")) for _ in range(12)]
        assert silent[4].recv(1) == b""
        assert received(slow).endswith(large)

        deaf = [scrape() for _ in range(12)]
        assert http_get(port, "/healthz") == (200, "ok\n")
        assert len(received(deaf[0])) < len(large)


def test_a_route_that_fails_is_logged_and_the_rest_go_on(monkeypatch, port, caplog):
    monkeypatch.setattr(http, "exposition", lambda _: 1 / 0)
    assert [ask(port, path)[0].status for path in ("/metrics", "/")] == [500, 200]
    assert "ZeroDivisionError" in caplog.text
