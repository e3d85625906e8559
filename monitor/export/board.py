"""Where the consumer loop posts its newest report, and other threads read it."""

import time

from monitor.report import Health, Report

_STALL_SECONDS = 120  # longer than any one bounded call that the loop makes


class Board:
    def __init__(self) -> None:
        self.report = Report(health=Health(problem="starting"))
        self._last_beat = time.monotonic()

    def post(self, report: Report) -> None:
        self.report = report

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._last_beat < _STALL_SECONDS
