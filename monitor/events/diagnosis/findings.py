"""Runs the checks on events that are read without an error, but probably not as was meant."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

from monitor.errors import kind_and_place
from monitor.events.diagnosis.heavy import HeavyUsers
from monitor.events.diagnosis.labels import NearNames, UnfilledSegments
from monitor.events.diagnosis.repeats import EVENT_IDS, RepeatedIds, RepeatingItems
from monitor.events.diagnosis.sample import Finding, Sample
from monitor.events.diagnosis.unclaimed import DEVICE_IDS, CaseTwins, ChangingIds, Clocks
from monitor.events.extraction import Extraction, Extractor
from monitor.report import EventCode, ExperimentReport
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
"""The share of the service's time that the checks may take."""
_LIVE_BURST_SECONDS = 0.05


class _Check(Protocol):
    def add(self, sample: Sample) -> None: ...
    def findings(self) -> Iterable[Finding]: ...


class Findings:
    """Looks at extractions from all sources of one config, in bounded time and memory.

    A check that raises is switched off, and that becomes a finding: none can stop the counting.
    """

    def __init__(self, *, is_live: bool = False) -> None:
        self._is_live = is_live
        self.heavy_users = HeavyUsers(is_live=is_live)
        self._checks: list[_Check] = [
            self.heavy_users,
            NearNames(),
            RepeatingItems(),
            Clocks(is_live=is_live),
            CaseTwins(is_live=is_live),
            ChangingIds(is_live=is_live),
            UnfilledSegments(),
            *([] if is_live else [RepeatedIds()]),
        ]
        self._failures: list[Finding] = []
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
        """What has been found so far, as sentences to print."""
        found = self._findings()
        shown = found[:MAX_FINDINGS] + [f for f in found[MAX_FINDINGS:] if f in self._failures]
        return [printable(each.heading) + each.notice.sentence for each in shown]

    def added_to(self, reports: Iterable[ExperimentReport]) -> tuple[ExperimentReport, ...]:
        """The reports, each with a notice for every finding that bears on its experiment."""
        found = [(finding.experiments, finding.notice) for finding in self._findings()]

        def with_own(report: ExperimentReport) -> ExperimentReport:
            own = [notice for names, notice in found if names is None or report.name in names]
            return replace(report, notices=(*report.notices, *own)) if own else report

        return tuple(map(with_own, reports))

    def _findings(self) -> list[Finding]:
        found: list[Finding] = []
        for check in self._checks:
            with self._dropped_if_it_fails(check):
                found += check.findings()
        return list({(f.code, f.subject): f for f in found + self._failures}.values())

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
            remedy = "report this; a reload or a restart switches the check on again"
            self._failures.append(Finding(EventCode.EVENT_CHECK_FAILED, name, None, text, remedy))
            level = logging.ERROR if self._is_live else logging.DEBUG
            log.log(level, "The check %s failed", name, exc_info=True)

    def _run_in_a_file(self, extractor: Extractor, size: int) -> int:
        """How many of a batch's events to look at one by one.

        Long runs of events show more than scattered ones, since a retry follows its original.
        """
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
