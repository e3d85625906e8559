"""Where an experiment begins or resumes in a partition, given what the log still holds."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from monitor.config import Definition
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Source
from monitor.kafka.progress import Progress

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Cursor:
    """An open input partition: the offsets that have been read from it since it was opened."""

    start: int
    position: int
    first_unseen: int
    """No experiment had got as far as this."""


class LogExtents:
    """What some partitions hold now."""

    def __init__(self, cluster: Cluster, sources: Sequence[Source], skew_seconds: float) -> None:
        self._cluster = cluster
        self._skew_seconds = skew_seconds
        self._firsts = cluster.first_offsets(sources)
        self._ends = cluster.end_offsets(self._firsts, committed=False)
        self._by_time: dict[float, dict[Source, int]] = {}
        self._now = time.time()
        self.sources = list(self._ends)
        """Those that answered."""

    def prepare(self, definition: Definition) -> None:
        """Look up what `beginning` will need."""
        for seconds in self._times(definition):
            if seconds not in self._by_time:
                offsets = self._cluster.offsets_at(self.sources, seconds)
                if len(offsets) < len(self.sources):
                    raise KafkaUnavailableError("a partition does not answer")
                self._by_time[seconds] = offsets

    def beginning(self, definition: Definition, source: Source) -> Progress:
        first = self._firsts[source]
        if not (times := self._times(definition)):
            return Progress(first, first)
        earliest, at_start = (self._offset_at(source, seconds) for seconds in times)
        truncated = first > 0 and at_start == first and times[1] < self._now
        if truncated:
            log.warning(
                "Experiment %s: %s no longer reaches back to its start, so its earliest events "
                "may be missing",
                definition.name,
                source,
            )
        return Progress(earliest, earliest, truncated=truncated)

    def resumed(self, name: str, source: Source, progress: Progress) -> Progress:
        first, end, offset = self._firsts[source], self._ends[source], progress.next_offset
        if offset < first:
            log.error(
                "Experiment %s missed %d records: offsets %d to %d of %s were deleted before they "
                "were read",
                *(name, first - offset, offset, first - 1, source),
            )
            return replace(progress, next_offset=first, missed=progress.missed + first - offset)
        if offset > end:
            log.error(
                "Experiment %s: %s now ends at offset %d, before the %d already counted. The "
                "broker lost records; those that took their offsets may be missed",
                *(name, source, end, offset),
            )
            missed, rewinds = progress.missed + offset - end, progress.rewinds + 1
            return replace(progress, next_offset=end, missed=missed, rewinds=rewinds)
        return progress

    def _times(self, definition: Definition) -> tuple[float, ...]:
        """The record time to read from, and the start itself."""
        if definition.settings.start is None:
            return ()
        start = definition.settings.start.timestamp()
        # The log is indexed by record time, which an event's own time may be ahead of.
        return min(start, self._now) - self._skew_seconds, start

    def _offset_at(self, source: Source, seconds: float) -> int:
        offset = self._by_time[seconds][source]
        return offset if offset >= 0 else self._ends[source]
