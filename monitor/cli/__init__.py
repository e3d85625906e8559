"""The `abmonitor` command. Each subcommand is a module with `add_arguments` and `run`."""

import sys
from collections.abc import Sequence

from monitor.cli.signals import ending_on_sigterm


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    with ending_on_sigterm(is_service=words[:1] == ["run"]):
        # Only now, since imports take long enough for a signal to come.
        from monitor.cli.dispatch import dispatch

        return dispatch(words)
