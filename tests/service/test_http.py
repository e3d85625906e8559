"""The routes of a real replica, with the usual limit of 1,024 open files."""

import resource
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from testbed.replica import ABMONITOR
from tests.support.tls import ask, basic, certificate, trusting
from tests.support.traffic import events, service_config

WITH_FEW_FILES = ["sh", "-c", 'ulimit -n 1024; exec "$@"', "sh", *ABMONITOR]
PASSWORD = "open sesame"
HALF_SENT = (b"", b"GET /healthz HT", b"GET / HTTP/1.1\r\nContent-Length: 9\r\n\r\nhalf")
HALF_A_HANDSHAKE = b"\x16\x03\x01\x02\x00\x01"


@pytest.fixture
def many_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 4096), limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.usefixtures("many_files")
@pytest.mark.parametrize("is_secured", [False, True])
def test_silent_connections_stop_no_probe_and_no_counting(
    cluster, start_replica, tmp_path, is_secured
):
    topic = cluster.create_topic("events", partitions=1)
    kafka, http, tls = cluster.kafka_section(topic), {}, None
    if is_secured:
        files = certificate(tmp_path)
        http = {"tls_certificate_file": files[0], "tls_key_file": files[1], "password": PASSWORD}
        tls = trusting(files[0])
    replica = start_replica(
        service_config(kafka) | {"http": http}, "--log-level", "debug", command=WITH_FEW_FILES
    )

    def get(path, **headers):
        # Shorter than the 30 s after which the server hangs up on a silent client.
        response, body = ask(replica.port, path, tls=tls, timeout=15, **headers)
        return response.status, body

    replica.wait_for_log("; ready")
    with ExitStack() as held:
        for index in range(1200):
            client = socket.create_connection(("127.0.0.1", replica.port), timeout=15)
            if tls and index % 4 == 3:
                client = tls.wrap_socket(client, server_hostname="127.0.0.1")
            is_in_handshake = tls and index % 4 < 3
            with suppress(ConnectionError):
                part = HALF_A_HANDSHAKE[: index % 7] if is_in_handshake else HALF_SENT[index % 3]
                held.enter_context(client).sendall(part)

        assert (get("/healthz"), get("/readyz")) == ((200, b"ok\n"), (200, b"ready\n"))
        assert len(list(Path(f"/proc/{replica.process.pid}/fd").iterdir())) < 512
        assert get("/metrics")[0] == (401 if is_secured else 200)
        cluster.produce(topic, events(100))
        login = {"Authorization": basic("abmonitor", PASSWORD)}
        replica.wait_until(lambda: b'"events":100,' in get("/api/results", **login)[1], "counting")
        assert replica.stop() == 0

    assert PASSWORD not in replica.log
    stored = cluster.read(f"{kafka['group']}-state")
    assert stored
    assert not any(PASSWORD.encode() in (record.value() or b"") for record in stored)
