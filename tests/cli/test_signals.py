"""A container's first process gets no default action: a signal that it does not handle is lost."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.replica import ABMONITOR, write_config
from testbed.tools import free_port
from tests.support.traffic import service_config

SCRIPT = [Path(sys.executable).with_name("abmonitor")]
UNSHARE = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]
IGNORING = ["sh", "-c", 'trap "" TERM; exec "$@"', "sh"]
SIGNAL_AT_IMPORT = """
import os, sys
signals = {signals}
def hook(event, arguments):
    if event == "import" and arguments[0] in signals:
        os.kill(os.getpid(), signals.pop(arguments[0]))
sys.addaudithook(hook)
"""


@pytest.fixture(scope="module")
def as_pid_1():
    """Or else with SIGTERM ignored, which loses it in the same way."""
    is_allowed = subprocess.run(" ".join([*UNSHARE, "true"]), shell=True).returncode == 0
    return UNSHARE if is_allowed else IGNORING


@pytest.fixture
def status(tmp_path):
    """A command's exit status, when it gets each signal as it imports the module of that name."""

    def status(*command, **signals):
        kafka = {"topics": "events", "client": {"bootstrap.servers": f"127.0.0.1:{free_port()}"}}
        config = write_config(tmp_path / "c.yaml", service_config(kafka) | {"http": {"port": 0}})
        numbers = {module: int(number) for module, number in signals.items()}
        (tmp_path / "sitecustomize.py").write_text(SIGNAL_AT_IMPORT.format(signals=numbers))
        path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
        environment = os.environ | {"PYTHONPATH": path}
        return subprocess.run([*command, "-c", config], env=environment, timeout=30).returncode

    return status


@pytest.mark.parametrize(("command", "module"), [(SCRIPT, "argparse"), (ABMONITOR, "numpy")])
def test_sigterm_during_start_up_ends_the_service(status, as_pid_1, command, module):
    assert status(*as_pid_1, *command, "run", **{module: signal.SIGTERM}) == 0


def test_sighup_during_start_up_does_not(status):
    assert status(*ABMONITOR, "run", argparse=signal.SIGHUP, numpy=signal.SIGTERM) == 0


def test_sigterm_ends_other_commands_too(status, as_pid_1):
    ended = status(*as_pid_1, *ABMONITOR, "check", numpy=signal.SIGTERM)
    assert ended in (128 + signal.SIGTERM, -signal.SIGTERM)


def test_a_second_sigterm_ends_a_process_that_is_stopping(as_pid_1):
    script = """
import signal
from monitor.cli.signals import stop_on_signals
stop = stop_on_signals()
signal.raise_signal(signal.SIGTERM)
stop.wait()
signal.raise_signal(signal.SIGTERM)
"""
    ended = subprocess.run([*as_pid_1, sys.executable, "-c", script], timeout=30).returncode
    assert ended in (128 + signal.SIGTERM, -signal.SIGTERM)
