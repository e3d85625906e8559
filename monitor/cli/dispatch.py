"""Choosing a subcommand, running it, and reporting its failure."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from monitor.errors import MonitorError
from monitor.text import printable

_COMMANDS = {
    "init": "Print a first config, guessed from your topics or from a file.",
    "run": "Run the service.",
    "demo": "Run the service on an embedded broker with simulated traffic.",
    "simulate": "Send simulated traffic to the configured topics.",
    "check": "Validate the config and show how sample events are read.",
    "analyze": "Give the service's results from files or standard input.",
    "calibrate": "Run blank A/B tests on your own data.",
    "state": "Show stored state, or remove what no experiment uses.",
}
_INTERRUPTED = 130


def dispatch(words: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit its encoding
    try:
        arguments = _parser(words).parse_args(words)
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except MonitorError as error:
        lines = map(printable, str(error).split("\n"))
        print("abmonitor: " + "\n".join(lines), file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="abmonitor", description="A live monitor for A/B tests.")
    parser.add_argument("--version", action="version", version=f"abmonitor {version('abmonitor')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        # Only the chosen command is imported: the service should not pay for file readers.
        if words[:1] == [name]:
            module = import_module(f"monitor.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
