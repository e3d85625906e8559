"""Logging at a limited rate."""

import logging
import time
from collections.abc import Hashable

_QUIET_SECONDS = 30


class ThrottledLog:
    """Logs each kind of message at most once in 30 seconds. Kinds must come from a bounded set."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._quiet_until: dict[Hashable, float] = {}
        self._held_back: dict[Hashable, int] = {}

    def warning(self, kind: Hashable, message: str, *arguments: object) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(kind, now):
            self._held_back[kind] = self._held_back.get(kind, 0) + 1
            return
        self._quiet_until[kind] = now + _QUIET_SECONDS
        if held_back := self._held_back.pop(kind, 0):
            message += f" ({held_back:,} more of this kind since the last message)"
        self._logger.warning(message, *arguments)
