"""How completely an experiment's topics have been read."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from monitor.kafka.cluster import Cluster, Source, Topic
from monitor.report import Coverage
from monitor.state.position import Progress

_OVERDUE_FRACTION = 0.01
_STALLED_SECONDS = 300
_BURST_RECORDS = 10_000

Ends = Mapping[Source, int]


class LogEnds:
    """Where the input partitions ended, now and a while ago.

    Lag alone cannot tell a partition that is behind from a busy one; the age of its lag can.

    An end includes what lies behind an open transaction. No reader gets those records yet, so a
    partition that has some is neither caught up nor idle.
    """

    def __init__(self, refresh_seconds: float) -> None:
        self.now: Ends = {}
        self.earlier: Ends = {}
        """The ends so long ago that other replicas' snapshots should have reached them."""
        self.held_at: Ends = {}
        """Where the oldest open transaction begins, in the partitions that have one."""
        self._long_ago: Ends = {}
        self.refresh_seconds = refresh_seconds
        self._history: deque[tuple[float, Ends]] = deque()

    def measure(self, cluster: Cluster, sources: Sequence[Source]) -> Ends:
        """Ask where these partitions end, and record the answer."""
        asked_at = time.monotonic()
        # No answer at all says nothing of any partition: the results are stale, and not partial.
        if ends := cluster.end_offsets(sources, committed=False):
            self.record(ends, asked_at)
            # Asked second, so that records which arrive in between do not look held.
            stable = cluster.end_offsets(ends, committed=True)
            self.held_at = {source: at for source, at in stable.items() if at < ends[source]}
        return ends

    def record(self, ends: Ends, at: float) -> None:
        history, grace = self._history, 2 * self.refresh_seconds + 2
        stalled = max(_STALLED_SECONDS, grace)
        if not history or at - history[-1][0] >= 1:
            history.append((at, ends))
        while len(history) > 1 and at - history[1][0] >= stalled:
            history.popleft()
        self.now = ends
        old_enough = (e for then, e in reversed(history) if at - then >= grace)
        self.earlier = next(old_enough, history[0][1])
        self._long_ago = history[0][1] if at - history[0][0] >= stalled else {}

    def read_until(self, progress: Mapping[Source, Progress]) -> float | None:
        """The last moment at which the logs held nothing beyond `progress`."""
        for at, ends in reversed(self._history):
            if ends.keys() == self.now.keys() and all(
                source in progress and progress[source].next_offset >= end
                for source, end in ends.items()
            ):
                return round(time.time() - (time.monotonic() - at))
        return None

    def is_behind(self, source: Source, progress: Progress) -> bool:
        """Whether a partition lacks enough overdue records to make the results partial."""
        if progress.is_recounting:
            return True
        due = self.earlier.get(source, self.now.get(source))
        if due is None:
            return True  # its leader does not answer
        offset, covered = progress.next_offset, progress.next_offset - progress.first_offset
        return (
            due - offset > _OVERDUE_FRACTION * max(covered, 0)
            or self.now.get(source, 0) - offset > max(covered, _BURST_RECORDS)
            or self._long_ago.get(source, 0) > offset
        )

    def is_held(self, source: Source, progress: Progress) -> bool:
        """Whether a partition is behind, and all that it lacks is behind an open transaction."""
        is_blocked = source in self.held_at and progress.next_offset >= self.held_at[source]
        return is_blocked and self.is_behind(source, progress)


def coverage_of(
    progress: Mapping[Source, Progress],
    names: Sequence[str],
    topics: Mapping[str, Topic],
    ends: LogEnds,
    *,
    is_recount: bool = False,
) -> Coverage:
    """How completely an edition has read the topics. `progress` may include deleted ones."""
    current = [source for name in names if name in topics for source in topics[name].sources]
    read = [source for source in current if source in progress]
    replaced = {
        (source.topic, source.topic_id)
        for source in progress
        if source.topic in names
        and source.topic in topics
        and source.topic_id != topics[source.topic].id
    }
    lag, absent = None, tuple(name for name in names if name not in topics)
    if current and not absent and all(source in ends.now for source in current):
        offsets = {source: progress[source].next_offset for source in read}
        lag = sum(max(0, ends.now[source] - offsets.get(source, 0)) for source in current)
    return Coverage(
        partitions_missing=len(current) - len(read) + len(absent),
        partitions_behind=sum(ends.is_behind(source, progress[source]) for source in read),
        lag=lag,
        missed_records=sum(at.missed for at in progress.values()),
        history_truncated=any(at.truncated for at in progress.values()),
        recreated_topics=len(replaced),
        partitions_recounting=sum(progress[source].is_recounting for source in read)
        + is_recount * (len(current) - len(read)),
        open_transactions=tuple(str(s) for s in read if ends.is_held(s, progress[s])),
        missing_topics=absent,
    )


def combined(coverages: Sequence[Coverage]) -> Coverage:
    """An experiment's coverage, from that of each of its editions, the oldest first."""
    first, *later = coverages
    if not later:
        return first
    lags, reads = [each.lag for each in coverages], [each.read_until for each in coverages]
    return replace(
        first,
        partitions_missing=max(each.partitions_missing for each in coverages),
        partitions_behind=max(each.partitions_behind for each in coverages),
        partitions_recounting=max(each.partitions_recounting for each in coverages),
        missed_records=max(each.missed_records for each in coverages),
        compacted_topics=max(each.compacted_topics for each in coverages),
        open_transactions=max((each.open_transactions for each in coverages), key=len),
        lag=None if None in lags else max(lag or 0 for lag in lags),
        read_until=None if None in reads else min(read or 0 for read in reads),
    )
