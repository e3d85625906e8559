"""The loop of `abmonitor run`: it takes the worker's steps in turn, and retries those that fail."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from monitor.config import Config
from monitor.editions.config_file import ConfigFile
from monitor.errors import MonitorError
from monitor.events.formats.native.scanned import HAS_SCANNER
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.own_topics import TopicsPendingError
from monitor.kafka.throttle import ThrottledLog
from monitor.report import Health, Report
from monitor.service.worker import Worker
from monitor.stats.accumulator import HAS_KERNEL

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
_REPLAY_REFRESH_SECONDS = 0.5
_FEWEST_SAFE_REPLICATES = 50  # measured in docs/calibration.md

Step = Callable[[], object]


class Service:
    """One replica. `post` gets each new report, and `beat` is called whenever the loop turns."""

    def __init__(
        self,
        config: Config,
        *,
        post: Callable[[Report], None],
        beat: Callable[[], None],
        file: ConfigFile | None = None,
    ) -> None:
        self._post, self._beat, self._file = post, beat, file
        self._worker = Worker(config, beat)
        self._next_config: Config | None = None
        self._problems: dict[Step, str] = {}
        self._retry_at: dict[Step, float] = {}
        self._refresh_at = 0.0
        self._refreshed_at: float | None = None
        self._refresh_duration: float | None = None
        self._log = ThrottledLog(log)

    def run(self, stop: threading.Event) -> None:
        """Run until `stop` is set. Raises `MonitorError` for what no retry can mend."""
        _warn_of(self._worker.config)
        if not (HAS_SCANNER and HAS_KERNEL):
            log.warning(
                "The C modules are missing, so records are counted several times more slowly; "
                "install again with a C compiler and Python's headers"
            )
        try:
            while not stop.is_set():
                self._beat()
                if self._attempt(self._worker.load):
                    self._serve(stop)
                else:
                    self._post(self._worker.report(self._health(), ()))
                    stop.wait(0.01)
        finally:
            self._worker.close()

    def _serve(self, stop: threading.Event) -> None:
        worker = self._worker
        while not stop.is_set():
            self._beat()
            self._reload_if_asked()
            worker.poll()
            if time.monotonic() >= self._refresh_at:
                self._refresh()
            else:
                self._attempt(worker.settle_if_due)
            self._attempt(worker.drop_set_aside)
            self._attempt(worker.open_ledgers)
            self._attempt(worker.open_partitions)
            worker.read()
        log.info("Stopping")
        if self._count_and_serve not in self._problems:
            with suppress(KafkaUnavailableError):
                worker.finish()

    def _refresh(self) -> None:
        worker, began = self._worker, time.monotonic()
        was_ready = worker.is_ready
        if self._attempt(self._count_and_serve) is False:
            self._post(worker.report(self._health(), worker.results()))
        if worker.is_ready and not was_ready:
            log.info(
                "Caught up with topic %s; ready", worker.config.require_kafka().state_topic_name
            )
        seconds, took = worker.config.refresh_seconds, time.monotonic() - began
        if not worker.is_ready:  # as often as leaves most of the time to the replay
            seconds = min(seconds, max(_REPLAY_REFRESH_SECONDS, 4 * took))
        # A refresh that outlasts its interval must still leave time to read.
        self._refresh_at = max(began + seconds, time.monotonic() + min(seconds, took))
        self._attempt(worker.tidy)

    def _count_and_serve(self) -> None:
        worker, began = self._worker, time.monotonic()

        def serve() -> None:
            experiments = worker.results()
            if worker.is_ready:
                self._refreshed_at, self._refresh_duration = time.time(), time.monotonic() - began
            self._problems.pop(self._count_and_serve, None)
            self._post(worker.report(self._health(), experiments))

        worker.refresh(serve)

    def _reload_if_asked(self) -> None:
        if (file := self._file) is None:
            return
        self._next_config = file.changed(self._worker.config) or self._next_config
        if self._next_config:
            try:
                self._attempt(self._reload)
            except MonitorError as error:
                self._next_config = None
                self._problems.pop(self._reload, None)
                file.refuse(error)

    def _reload(self) -> None:
        config = self._next_config
        assert config is not None
        earlier = self._worker.config
        self._worker.reload(config)
        if config != earlier:
            _warn_of(config)
        self._next_config, self._refresh_at = None, 0.0
        log.info("Reloaded the config")

    def _attempt(self, step: Step) -> object:
        """Take a step that needs Kafka, unless it has only just failed. False if it is not done."""
        if time.monotonic() < self._retry_at.get(step, 0):
            return False
        try:
            outcome = step()
        except TopicsPendingError:
            self._retry_at[step] = time.monotonic() + _RETRY_SECONDS / 5
            return False
        except KafkaUnavailableError as error:
            self._problems[step] = problem = str(error)
            self._retry_at[step] = time.monotonic() + _RETRY_SECONDS
            self._log.warning(
                problem.split()[1], "%s; will try again", problem[0].upper() + problem[1:]
            )
            return False
        self._problems.pop(step, None)
        return outcome

    def _health(self) -> Health:
        return Health(
            problem=next(iter(self._problems.values()), None),
            refreshed_at=self._refreshed_at,
            refresh_duration=self._refresh_duration,
            reload_problem=self._file.problem if self._file else None,
        )


def _warn_of(config: Config) -> None:
    for name, experiment in config.experiments.items():
        if experiment.replicates < _FEWEST_SAFE_REPLICATES:
            log.warning(
                "Experiment %s: with fewer than %d replicates, false verdicts are more common "
                "than its confidence says",
                *(name, _FEWEST_SAFE_REPLICATES),
            )
