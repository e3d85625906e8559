"""Failures that are reported as one message, with no traceback."""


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
