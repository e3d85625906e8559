import json
import os
import pty
import re
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import pytest

from monitor.cli import main
from monitor.cli.demo import _listen
from monitor.export.http import Board
from testbed.replica import ABMONITOR, http_get
from testbed.tools import free_port, wait_for


def test_on_a_terminal_it_redraws_a_table_serves_the_page_and_stops_on_ctrl_c():
    port, (screen, terminal), chunks = free_port(), pty.openpty(), []
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    command = [*ABMONITOR, "demo", "--port", str(port)]
    process = subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment)
    os.close(terminal)

    def read():
        with suppress(OSError):  # the way in which Linux ends a terminal's output
            chunks.extend(iter(lambda: os.read(screen, 4096), b""))

    def output():
        return b"".join(chunks).decode(errors="replace")

    reader = threading.Thread(target=read)
    reader.start()
    try:
        wait_for(lambda: len(set(re.findall(r"After \S+ events", output()))) > 1, output)
        assert http_get(port, "/")[0] == 200
        results = json.loads(http_get(port, "/api/results")[1])
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 0
    finally:
        process.kill()
        reader.join()
        os.close(screen)

    assert results["records"]["rejected"] == results["records"]["ignored"] == {}
    assert all(experiment["events"] for experiment in results["experiments"])
    assert f"http://127.0.0.1:{port}/" in output()
    assert "\x1b[1A" in output()  # the cursor goes up, to redraw
    assert output().rfind("\x1b[?25h") > output().rfind("\x1b[?25l")  # and is shown again
    assert "Traceback" not in output()


def test_a_port_that_was_asked_for_and_is_taken_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        command = [*ABMONITOR, "demo", "--port", str(port)]
        demo = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert demo.returncode == 1
    assert demo.stderr.startswith(f"abmonitor: cannot listen on 127.0.0.1:{port}")
    assert demo.stderr.endswith("choose another with --port\n")


def test_a_second_demo_finds_a_port_of_its_own():
    with ExitStack() as stack:
        assert _listen(stack, None, Board()) != _listen(stack, None, Board())


@pytest.mark.parametrize("option", ["--port=65536", "--port=-1", "--duration=0"])
def test_wrong_numbers_are_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", option])
    assert "must be a number" in capsys.readouterr().err
