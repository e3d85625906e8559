"""Where an edition begins or resumes in a partition, given what the log still holds."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from monitor.config import Definition
from monitor.editions.history import earliest_needed
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, OffsetAndEpoch, Source
from monitor.kafka.input_reader import Question, find_cuts
from monitor.service.topics import Topics
from monitor.state.position import Progress

log = logging.getLogger(__name__)


class LogExtents:
    """What some input partitions hold now, and so where editions can read them from."""

    def __init__(
        self, clients: Clients, cluster: Cluster, topics: Topics, sources: Sequence[Source]
    ) -> None:
        self._clients, self._cluster = clients, cluster
        self._topics = topics.by_name
        self._skew_seconds = topics.kafka.clock_skew_seconds
        self.firsts = cluster.first_offsets(sources)
        self._ends = cluster.ends_and_epochs(self.firsts)
        self._cuts: dict[Question, int | None] = {}
        self._by_time: dict[float, dict[Source, int]] = {}
        self._now = time.time()
        self.sources = list(self._ends)
        """The partitions that answered."""

    def end(self, source: Source) -> int:
        return self._ends[source].offset

    def unchanged_until(self, source: Source) -> int:
        """The offset at which a log was found to be cut, or else its end."""
        cuts = (cut for (own, _), cut in self._cuts.items() if own == source and cut is not None)
        return min(cuts, default=self.end(source))

    def seen(self, source: Source) -> OffsetAndEpoch | None:
        """A log's end with its leader's epoch, if the broker tells epochs."""
        return self._ends[source] if self._ends[source].epoch >= 0 else None

    def look_for_cuts(
        self, stored: Iterable[tuple[Source, Progress]], epochs_read: Mapping[Source, int]
    ) -> None:
        """Ask where logs were cut, if their leader has changed since the stored progress."""
        # A deposed leader may still answer, with an earlier epoch than records have shown.
        for source, end in self._ends.items():
            self._ends[source] = end._replace(epoch=max(end.epoch, epochs_read.get(source, -1)))
        questions = {
            (source, seen)
            for source, progress in stored
            if (seen := progress.seen)
            and seen.offset > self.firsts[source]
            and 0 <= self._ends[source].epoch != seen.epoch
        }
        self._cuts = find_cuts(self._clients, questions)
        silent = {source for source, _ in questions - self._cuts.keys()}
        self.sources = [source for source in self.sources if source not in silent]

    def prepare(self, definition: Definition) -> None:
        """Look up the offsets at an experiment's start, which `beginning` will need."""
        if (seconds := self._read_from(definition)) is not None and seconds not in self._by_time:
            offsets = self._cluster.offsets_at(self.sources, seconds)
            # Asked again, since records may have been deleted just before the search.
            firsts = self._cluster.first_offsets(unfound := [s for s in offsets if offsets[s] < 0])
            if len(offsets) < len(self.sources) or len(firsts) < len(unfound):
                raise KafkaUnavailableError("a partition does not answer")
            # Only in a log that has lost nothing does a failed search prove that there is none.
            self._by_time[seconds] = offsets | {
                s: self.firsts[s] if first else self.end(s) for s, first in firsts.items()
            }

    def beginning(
        self, definition: Definition, source: Source, others: Mapping[Source, Progress]
    ) -> Progress:
        """Where an edition begins in a partition that it has never read.

        `others` is its progress in the partitions that it has read.
        """
        first = earliest = self.firsts[source]
        if (seconds := self._read_from(definition)) is not None:
            earliest = self._by_time[seconds][source]
        progress = Progress(earliest, earliest, partitions=self._topics[source.topic].partitions)
        is_due_whole = any(_came_after(source, other, known) for other, known in others.items())
        if is_due_whole and earliest == first > 0:
            return self.resumed(definition.name, source, [replace(progress, next_offset=0)])
        return progress

    def resumed(self, name: str, source: Source, stored: Sequence[Progress]) -> Progress:
        """Where to read from, so that each stored position gets all that the log still has."""
        first, furthest = self.firsts[source], max(stored, key=lambda at: at.rank)
        cut = furthest.seen and self._cuts.get((source, furthest.seen))
        end = self.end(source) if cut is None else cut
        if furthest.next_offset > end:
            log.error(
                "Experiment %s: %s was cut back to offset %d, before the %d already counted. The "
                "broker lost records, and those that take their offsets are counted too",
                *(name, source, end, furthest.next_offset),
            )
            furthest = furthest.rewound(furthest.rewinds + 1, end)
        level = (at.rewound(furthest.rewinds, furthest.rewound_to) for at in stored)
        least = min(level, key=lambda at: at.next_offset)
        if (offset := max(least.next_offset, least.recount[1])) < first:
            log.error(
                "Experiment %s missed %d records: offsets %d to %d of %s were deleted before they "
                "were read",
                *(name, first - offset, offset, first - 1, source),
            )
        return least.skipped_to(first)

    def _read_from(self, definition: Definition) -> float | None:
        """The record time to read from, if the experiment has a start."""
        if (needed := earliest_needed(definition)) is None:
            return None
        # The log is indexed by record time, which an event's own time may be ahead of.
        return min(needed / 1e6, self._now) - self._skew_seconds


def _came_after(source: Source, other: Source, progress: Progress) -> bool:
    """Whether a partition appeared after counting began in another, so that all of it is due."""
    is_new = source.topic_id != other.topic_id or source.partition >= progress.partitions > 0
    return source.topic == other.topic and is_new
