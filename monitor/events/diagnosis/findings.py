"""Warnings about events that are read without an error, and probably not as was meant."""

import logging
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Protocol

from monitor.errors import kind_and_place
from monitor.events.diagnosis.labels import NearNames, UnfilledSegments
from monitor.events.diagnosis.repeats import EVENT_IDS, RepeatedIds, RepeatingItems
from monitor.events.diagnosis.sample import Note, Sample
from monitor.events.diagnosis.unclaimed import DEVICE_IDS, CaseTwins, ChangingIds, Clocks
from monitor.events.extraction import Extraction, Extractor
from monitor.text import printable

log = logging.getLogger(__name__)

SPARE_PATHS = (*EVENT_IDS, *DEVICE_IDS)
"""Fields that are worth a look although the config does not name them."""
MAX_FINDINGS = 100
FIRST_EVENTS = 50_000
"""Of files, so many events are looked at one by one, and after them one in `_ONE_IN`."""
_ONE_IN = 64
_LEAST_RUN = 10_000
_LIVE_RUN = 2_000
_LIVE_SHARE = 0.01
"""Of the service's time."""
_LIVE_BURST_SECONDS = 0.05


class _Check(Protocol):
    def add(self, sample: Sample) -> None: ...
    def notes(self) -> Iterator[Note]: ...


class Findings:
    """Looks at extractions from all sources of one config, in bounded time and memory.

    A check that raises is switched off, and that becomes a finding: none can stop the counting.
    """

    def __init__(self, *, is_live: bool = False) -> None:
        self._is_live = is_live
        self._checks: list[_Check] = [
            NearNames(),
            RepeatingItems(),
            Clocks(is_live=is_live),
            CaseTwins(is_live=is_live),
            ChangingIds(is_live=is_live),
            UnfilledSegments(),
            *([] if is_live else [RepeatedIds()]),
        ]
        self._failures: list[Note] = []
        self._told: set[Hashable] = set()
        self._events_left: dict[Extractor, int] = {}
        self._seconds_left = _LIVE_BURST_SECONDS
        self._refilled_at = time.monotonic()

    def add(self, extractor: Extractor, extraction: Extraction) -> None:
        if not (size := extraction.columns.size):
            return
        if not self._is_live:
            self._look(Sample(extractor, extraction, self._run_in_a_file(extractor, size)))
        elif self._has_time():
            began = time.thread_time()
            self._look(Sample(extractor, extraction, min(size, _LIVE_RUN)))
            self._seconds_left -= time.thread_time() - began

    def lines(self) -> list[str]:
        """Everything found so far."""
        return list(self._notes().values())

    def news(self) -> list[str]:
        """What no earlier call has given."""
        fresh = {key: text for key, text in self._notes().items() if key not in self._told}
        self._told.update(fresh)
        return list(fresh.values())

    def _notes(self) -> dict[Hashable, str]:
        notes: list[Note] = []
        for check in self._checks:
            with self._dropped_if_it_fails(check):
                notes += check.notes()
        return {key: printable(text) for key, text in notes[:MAX_FINDINGS] + self._failures}

    def _look(self, sample: Sample) -> None:
        for check in self._checks:
            with self._dropped_if_it_fails(check):
                check.add(sample)

    @contextmanager
    def _dropped_if_it_fails(self, check: _Check) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            name = type(check).__name__
            self._checks = [other for other in self._checks if other is not check]
            text = (
                f"the check {name} failed ({kind_and_place(error)}) and is switched off, so its "
                "warnings may be missing. No result is affected; please report this"
            )
            self._failures.append(((name, "failed"), text))
            level = logging.ERROR if self._is_live else logging.DEBUG
            log.log(level, "The check %s failed", name, exc_info=True)

    def _run_in_a_file(self, extractor: Extractor, size: int) -> int:
        """Long runs of events show more than scattered ones: a retry follows its original."""
        left = self._events_left.get(extractor, FIRST_EVENTS) + -(-size // _ONE_IN)
        run = min(size, left) if left >= min(size, _LEAST_RUN) else 0
        self._events_left[extractor] = left - run
        return run

    def _has_time(self) -> bool:
        now = time.monotonic()
        earned = (now - self._refilled_at) * _LIVE_SHARE
        self._seconds_left = min(self._seconds_left + earned, _LIVE_BURST_SECONDS)
        self._refilled_at = now
        return self._seconds_left > 0
