"""How far a partition has been counted, as a snapshot stores it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.state.framing import Count, Signed

# A ledger's positions are offset << ORDINAL_BITS | the event's number within its record.
ORDINAL_BITS = 16


class Progress(Struct, frozen=True, omit_defaults=True):
    first_offset: Count
    next_offset: Count
    missed: Count = 0
    """Offsets that left the log before they were read."""
    truncated: bool = False
    """The log did not reach back to the experiment's start."""
    rewinds: Count = 0
    """Times the log was found to end before `next_offset`."""
    rewound_to: Count = 0
    """Where it ended, the last time."""
    partitions: Count = 0
    """How many the topic had when counting began here."""
    recount: tuple[Count, Count] = (0, 0)
    """The range of offsets that an earlier edition had counted, and this one counts again."""
    seen: OffsetAndEpoch | None = None
    """Of the log that was counted. By this its leader can tell whether it was cut back since."""

    @property
    def is_recounting(self) -> bool:
        return self.next_offset < self.recount[1]

    def for_recount(self, start: int) -> "Progress":
        """Gone back to `start`, to count again all from there that has been counted."""
        if start >= self.next_offset:
            return replace(self, recount=(0, 0))
        return replace(
            self,
            first_offset=min(self.first_offset, start),
            next_offset=start,
            recount=(max(start, self.first_offset), self.next_offset),
        )

    @property
    def rank(self) -> tuple[int, int]:
        """Of two states of one partition, the one of higher rank holds more."""
        return self.rewinds, self.next_offset

    def rewound(self, rewinds: int, end: int) -> "Progress":
        """After the log was cut back to `end`, unless that is known here already."""
        if rewinds <= self.rewinds:
            return self
        offset, recount = min(self.next_offset, end), (self.recount[0], min(self.recount[1], end))
        missed = self.missed + self.next_offset - offset
        return replace(
            self,
            next_offset=offset,
            missed=missed,
            rewinds=rewinds,
            rewound_to=end,
            recount=recount,
            seen=None,
        )

    def skipped_to(self, offset: int) -> "Progress":
        """After all before `offset` has left the log."""
        if offset <= self.next_offset:
            return self
        unread = max(0, offset - max(self.next_offset, self.recount[1]))
        return replace(self, next_offset=offset, missed=self.missed + unread)


class Inflow(Struct, frozen=True):
    """What one part of a ledger has received from one input partition."""

    source: Source
    progress: Progress
    next_ordinal: Count = 0
    """Events of the record at `next_offset` that have arrived already."""
    clock: Signed = -1
    """The event time that the partition has reached, in microseconds."""
    is_idle: bool = False

    @property
    def position(self) -> int:
        return self.progress.next_offset << ORDINAL_BITS | self.next_ordinal


class Bookmark(Struct, frozen=True):
    chunk: Count = 0
    offset: Count = 0


class Sweep(Struct, frozen=True):
    """Which changelog chunks hold a ledger's rows. See `monitor.state.ledger.changelog`."""

    previous: Bookmark = Bookmark()
    current: Bookmark = Bookmark()
    next_chunk: Count = 0
    cursor: Count = 0
    users: Count = 0
    length: Count = 0


class Checkpoint(Struct, frozen=True):
    """The position of one part of a ledger."""

    number: Count
    repartition_id: str
    next_offset: Count
    inflows: tuple[Inflow, ...] = ()
    sweep: Sweep = Sweep()
    expired_before: Count = 0
    overflowed_before: Count = 0

    @property
    def rank(self) -> tuple[int, int]:
        return 0, self.number


def inflows_by_source(checkpoints: Iterable[Checkpoint]) -> dict[Source, list[Inflow]]:
    inflows = defaultdict(list)
    for checkpoint in checkpoints:
        for inflow in checkpoint.inflows:
            inflows[inflow.source].append(inflow)
    return dict(inflows)


def ledger_progress(checkpoints: Iterable[Checkpoint], parts: int) -> dict[Source, Progress]:
    """How far every part of a ledger has got, in the partitions that all of them have read."""
    inflows = inflows_by_source(checkpoints).items()
    return {source: _least_progress(own) for source, own in inflows if len(own) == parts}


def _least_progress(inflows: Sequence[Inflow]) -> Progress:
    parts = [inflow.progress for inflow in inflows]
    return replace(
        min(parts, key=lambda part: part.next_offset),
        missed=max(part.missed for part in parts),
        truncated=any(part.truncated for part in parts),
        recount=max((p.recount for p in parts if p.is_recounting), default=(0, 0)),
    )
