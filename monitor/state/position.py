"""Positions: how far the sums in a snapshot reach.

A snapshot of an input partition has a `Progress`. One of a ledger's part has a `Checkpoint`, which
holds a `Progress` for each input partition that feeds it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

from msgspec import Struct, field
from msgspec.structs import replace

from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.state.encoding import Count, Signed

# A ledger's positions are offset << ORDINAL_BITS | the event's number within its record.
ORDINAL_BITS = 16


class Progress(Struct, frozen=True, omit_defaults=True):
    """The position in one input partition: which of its offsets have been counted."""

    has_one_writer: ClassVar[bool] = False
    """Any replica may write such a snapshot, and may serve sums that it has not stored yet."""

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
    """An offset and epoch of the counted log, by which its leader can tell of a later cut."""

    @property
    def is_recounting(self) -> bool:
        return self.next_offset < self.recount[1]

    def for_recount(self, start: int) -> "Progress":
        """This position moved back to `start`, with the counted offsets after it due again."""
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
        """Orders the positions in one partition: the higher one has counted more."""
        return self.rewinds, self.next_offset

    @property
    def revision(self) -> int:
        """Always 0, since plain sums change only with the events that they count."""
        return 0

    def by_input(self, source: Source) -> "dict[Source, Progress]":
        """The progress in each input partition, of a snapshot that is filed under `source`."""
        return {source: self}

    @staticmethod
    def combined(positions: "Mapping[Source, Position]", parts: int) -> "dict[Source, Progress]":
        """How far an edition has got in each input partition, given its snapshots' positions."""
        own = {source: at for source, at in positions.items() if isinstance(at, Progress)}
        assert len(own) == len(positions)
        return own

    @staticmethod
    def newest_times(
        positions: "Mapping[Source, Position]", times: Mapping[Source, int]
    ) -> dict[Source, int]:
        """The newest event time in each input partition, given that of each snapshot."""
        return dict(times)

    def rewound(self, rewinds: int, end: int) -> "Progress":
        """This position after the log's cut number `rewinds`, at `end`. A known cut is ignored."""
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
        """This position moved up to `offset`, with the records that it skips noted as missed."""
        if offset <= self.next_offset:
            return self
        unread = max(0, offset - max(self.next_offset, self.recount[1]))
        return replace(self, next_offset=offset, missed=self.missed + unread)


class InputState(Struct, frozen=True):
    """What one part of a ledger has received from one input partition."""

    source: Source
    progress: Progress
    next_ordinal: Count = 0
    """Events of the record at `next_offset` that have arrived already."""
    watermark: Signed = field(name="clock", default=-1)
    """The event time that the partition has reached, in microseconds."""
    is_idle: bool = False

    @property
    def position(self) -> int:
        """The next event to be received, as its offset and its number within that record."""
        return self.progress.next_offset << ORDINAL_BITS | self.next_ordinal


class Bookmark(Struct, frozen=True):
    """A changelog chunk's number, and the offset to read from to find it."""

    chunk: Count = 0
    offset: Count = 0


class Sweep(Struct, frozen=True):
    """Which changelog chunks hold a ledger's rows. See `monitor.state.changelog`."""

    previous: Bookmark = Bookmark()
    current: Bookmark = Bookmark()
    next_chunk: Count = 0
    cursor: Count = 0
    users: Count = 0
    length: Count = 0


class Checkpoint(Struct, frozen=True):
    """The position of one part of a ledger."""

    has_one_writer: ClassVar[bool] = True
    """Only the part's owner writes it, and its sums are served only once they are stored."""

    number: Count
    repartition_id: str
    next_offset: Count
    inputs: tuple[InputState, ...] = field(name="inflows", default=())
    sweep: Sweep = Sweep()
    expired_before: Count = 0
    overflowed_before: Count = 0

    @property
    def rank(self) -> tuple[int, int]:
        return 0, self.number

    @property
    def revision(self) -> int:
        """Rises whenever the sums may have changed, which in a ledger takes no new event."""
        return self.number

    def by_input(self, source: Source) -> dict[Source, Progress]:
        """The progress in each input partition that this part has heard from."""
        return {state.source: state.progress for state in self.inputs}

    @staticmethod
    def combined(positions: "Mapping[Source, Position]", parts: int) -> dict[Source, Progress]:
        """The least progress of a ledger's `parts`, in the partitions that all have read."""
        inputs = inputs_by_source(positions.values()).items()
        return {source: _least_progress(own) for source, own in inputs if len(own) == parts}

    @staticmethod
    def newest_times(
        positions: "Mapping[Source, Position]", times: Mapping[Source, int]
    ) -> dict[Source, int]:
        """A bound on the newest event time in each input partition, given that of each part."""
        newest = max(times.values(), default=-1)
        return {
            # A watermark is a median until its partition is idle, so it may trail the newest event.
            source: max(i.watermark for i in own) if all(i.is_idle for i in own) else newest
            for source, own in inputs_by_source(positions.values()).items()
        }


Position = Progress | Checkpoint
"""How far a snapshot reaches. Both kinds answer the same questions."""


def inputs_by_source(checkpoints: Iterable[Position]) -> dict[Source, list[InputState]]:
    """For each input partition, what each of a ledger's parts has received from it."""
    inputs = defaultdict(list)
    for checkpoint in checkpoints:
        assert isinstance(checkpoint, Checkpoint)
        for state in checkpoint.inputs:
            inputs[state.source].append(state)
    return dict(inputs)


def _least_progress(inputs: Sequence[InputState]) -> Progress:
    parts = [state.progress for state in inputs]
    return replace(
        min(parts, key=lambda part: part.next_offset),
        missed=max(part.missed for part in parts),
        truncated=any(part.truncated for part in parts),
        recount=max((p.recount for p in parts if p.is_recounting), default=(0, 0)),
    )
