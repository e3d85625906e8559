"""The event time by which conversion windows close."""

import time

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.counting.sums import NEVER
from monitor.counting.sums.timeline import FASTEST_CLOCK, HANDFUL

_MOST_STRAYS = 10_000
_NEAR_PARTS = 10  # two times are near each other if a tenth of the window, or less, parts them


class WindowClock:
    """How far a ledger's events are known to reach. It never passes `end`.

    Live, that is the watermark. Files have none, so there it is the newest event of a participant,
    passing over up to 1% of last ones that lie far beyond the rest.
    """

    def __init__(self, definition: Definition, *, is_finite: bool) -> None:
        self.watermark = 0
        """Unlike the ledger's own, it does not begin again in a recount."""
        self._end = microseconds(end) if (end := definition.settings.end) else NEVER
        self._follows_events = is_finite and bool(definition.windows)
        self._newest = np.empty(0, np.int64)
        """Descending, and one more of them than may be strays."""
        self._events = 0

    def advance(self, watermark: int) -> None:
        self.watermark = max(self.watermark, watermark)

    def note_events(self, times: Ints, now: float) -> None:
        """Take note of participants' event times. `now` is the wall clock, in seconds."""
        if self._follows_events:
            present, kept = int(now * 1e6), _MOST_STRAYS + 1
            times = times[times <= present + FASTEST_CLOCK]
            self._events += len(times)
            times = np.append(self._newest, times)
            newest = np.partition(times, -kept)[-kept:] if len(times) > kept else times
            self._newest = np.minimum(np.sort(newest)[::-1], present)

    def time_for(self, window: int) -> int:
        """A user's window of this length has closed if it ends at or before this time."""
        near, reached = window // _NEAR_PARTS, self.watermark
        if len(newest := self._newest):
            most = min(max(HANDFUL, self._events // 100), (self._events - 1) // 2)
            candidates = newest[: most + 1]
            strays = np.flatnonzero(-np.diff(candidates) > near).max(initial=-1) + 1
            reached = max(reached, newest.item(strays))
        # No event counts from `end` on, so the last ones always fall a little short of it.
        if self._end - reached <= near and self._end <= time.time() * 1e6:
            return self._end
        return min(reached, self._end)
