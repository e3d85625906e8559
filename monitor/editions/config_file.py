"""Noticing that the config file has changed, and reading it again."""

import logging
import time
from os import PathLike
from pathlib import Path

from monitor.config import Config, load_config
from monitor.config.loading import MAX_CONFIG_BYTES
from monitor.counting.size import require_within_limit
from monitor.errors import ConfigError, MonitorError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1
_RELOADABLE_KAFKA_KEYS = ("topics", "clock_skew_seconds", "idle_seconds")


class ConfigFile:
    """Watches the config file. It is read by name each time, so a swapped symlink is a change."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.problem: str | None = None
        """Why the file on disk is refused."""
        self._path = path
        self._read = self._seen = self._content()
        self._is_requested = False
        self._look_at = 0.0

    def request(self) -> None:
        """Have it read even if it has not changed. Safe in a signal handler."""
        self._is_requested = True

    def load(self) -> Config:
        config = load_config(self._path)
        require_within_limit(config)
        return config

    def changed(self, running: Config) -> Config | None:
        """The file's config, if it has changed or was requested, and needs no restart."""
        if not (self._is_requested or self._has_changed()):
            return None
        self._is_requested, self._read = False, self._content()
        try:
            config = self.load()
            if keys := restart_keys(running, config):
                raise ConfigError(f"{', '.join(keys)}: a change takes a restart")
        except ConfigError as error:
            self.refuse(error)
            return None
        self.problem = None
        return config

    def refuse(self, error: MonitorError) -> None:
        """Note and log why the file's config will not run."""
        self.problem = str(error)
        log.error("The config was not reloaded, and the earlier one keeps running: %s", error)

    def _has_changed(self) -> bool:
        """Whether the file changed and then rested a second, and so is not half written."""
        if (now := time.monotonic()) < self._look_at:
            return False
        self._look_at, before, self._seen = now + _LOOK_SECONDS, self._seen, self._content()
        return self._seen == before != self._read

    def _content(self) -> bytes | None:
        path = Path(self._path)
        try:
            if not path.is_file():  # a pipe gives its content only once
                return None
            with path.open("rb") as file:
                return file.read(MAX_CONFIG_BYTES + 1)
        except OSError:
            return None


def restart_keys(running: Config, config: Config) -> list[str]:
    """The changed keys that only a restart can apply, as clients were opened with them."""
    changed = [f"http.{key}" for key, value in running.http if getattr(config.http, key) != value]
    kafka = config.require_kafka()
    return changed + [
        f"kafka.{key}"
        for key, value in running.require_kafka()
        if key not in _RELOADABLE_KAFKA_KEYS and getattr(kafka, key) != value
    ]
