"""Failures that are reported as one message, with no traceback."""

import traceback
from pathlib import Path

_PACKAGE = Path(__file__).parent


class MonitorError(Exception):
    """A failure at run time."""

    exit_status = 1


class ConfigError(MonitorError, ValueError):
    """The config is wrong."""

    exit_status = 2


class InputError(MonitorError, ValueError):
    """An input file or an argument is wrong."""

    exit_status = 2


class StateError(MonitorError):
    """Stored state cannot be trusted, so carrying on would give wrong numbers."""


def kind_and_place(error: BaseException) -> str:
    """Such as "IndexError in stats/clt.py, line 7". It omits the message, which may quote data."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if (path := Path(frame.filename)).is_relative_to(_PACKAGE):
            return f"{type(error).__name__} in {path.relative_to(_PACKAGE)}, line {frame.lineno}"
    return type(error).__name__
