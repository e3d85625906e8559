"""One input partition's rows on their way to one experiment's ledger."""

import time
from collections.abc import Sequence

import numpy as np

from monitor.arrays import Ints
from monitor.counting.sums import newest_credible_time
from monitor.events.rows import NO_VARIANT, Rows, joined
from monitor.events.values import NO_TIME
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.service.reading.pending import PartitionRows, from_place
from monitor.state.ledger.repartition import Load, PositionedRows, Span
from monitor.state.progress import ORDINAL_BITS, Inflow, Progress

_CLOCK_ROWS = 9


class Feed:
    def __init__(
        self, source: Source, start: Progress, inflows: Sequence[Inflow], no_rows: Rows, opens: bool
    ) -> None:
        self.source = source
        self.held = self._no_rows = no_rows.placed(PositionedRows, no_rows.places)
        """Rows not yet sent."""
        self.clock = min((inflow.clock for inflow in inflows), default=NO_TIME)
        self.is_idle = bool(inflows) and all(inflow.is_idle for inflow in inflows)
        self.recount_end = 0
        """The offset up to which some part takes back what its origin had counted."""
        self._opening = start if opens else None
        self._rewinds = start.rewinds
        self._seen: OffsetAndEpoch | None = None
        self._sent = self.position = start.next_offset << ORDINAL_BITS
        self._told = (self.clock, self.is_idle)
        self._newest = self.clock
        self._recent = np.full(_CLOCK_ROWS, self.clock)
        self._last_row_at = time.monotonic()
        self._sent_ahead = np.empty(0, np.int64)

    def take(
        self, pieces: Sequence[PartitionRows], next_offset: int, seen: OffsetAndEpoch | None = None
    ) -> None:
        """Accept the rows read up to `next_offset`."""
        self._seen = seen
        if pieces:
            read = joined(pieces)
            ordinals = np.arange(read.size) - _run_starts(read.offsets)
            rows = read.placed(PositionedRows, read.offsets << ORDINAL_BITS | ordinals)
            rows = from_place(rows, self.position)
            if rows.size:
                self.held = joined([self.held, rows]) if self.held.size else rows
                self.is_idle, self._last_row_at = False, time.monotonic()
        self.position = max(self.position, next_offset << ORDINAL_BITS)

    def note_caught_up(self, idle_seconds: float) -> None:
        if not self.held.size and time.monotonic() - self._last_row_at >= idle_seconds:
            self.is_idle, self.clock = True, max(self.clock, self._newest)

    def sendable(self, limit: int, budget: int, *, every_row: bool = False) -> int:
        """How many held rows may go, if only `budget` outcomes may be sent later than `limit`.

        With `every_row`, as for windows, rows that name their variant may have to wait too.
        """
        times = self.held.times
        self._sent_ahead = self._sent_ahead[self._sent_ahead > limit]
        is_ahead = (
            ((self.held.variants == NO_VARIANT) | every_row)
            & (times > limit)
            & (times <= time.time() * 1e6)
        )
        ahead = np.flatnonzero(is_ahead)
        room = max(0, budget - len(self._sent_ahead))
        self._sent_ahead = np.append(self._sent_ahead, times[ahead[:room]])
        if len(ahead) <= room:
            return self.held.size
        # A record that has begun goes whole, as an edit can go on only from between records.
        offsets = self.held.positions >> ORDINAL_BITS
        stop = ahead.item(room)
        return int(offsets.searchsorted(offsets[stop - 1], "right")) if stop else 0

    def release(self, count: int) -> Load | None:
        """The next span, with the first `count` held rows; None if there is no news."""
        rows, self.held = self.held.take(slice(count)), self.held.take(slice(count, None))
        if rows.size:
            now = time.time()
            self._newest = max(self._newest, newest_credible_time(rows.times, now))
            # A median, so that one wrong timestamp cannot make everything else late.
            self._recent = np.append(self._recent, rows.times[-_CLOCK_ROWS:])[-_CLOCK_ROWS:]
            middle = np.sort(self._recent)[[_CLOCK_ROWS // 2]]
            self.clock = max(self.clock, newest_credible_time(middle, now))
        end = self.held.positions.item(0) if self.held.size else self.position
        if not self.held.size:
            self.held = self._no_rows  # an empty view would keep the batch alive
        if end == self._sent and not self._opening and self._told == (self.clock, self.is_idle):
            return None
        span = Span(
            self.source,
            self._sent,
            end,
            self._opening,
            self._rewinds,
            self.clock,
            self.is_idle,
            seen=self._seen,
        )
        self._sent, self._opening, self._told = end, None, (self.clock, self.is_idle)
        return span, rows


def _run_starts(offsets: Ints) -> Ints:
    """For each row, the index of the first row of its record."""
    starts = np.arange(len(offsets))
    starts[1:][offsets[1:] == offsets[:-1]] = 0
    return np.maximum.accumulate(starts)
