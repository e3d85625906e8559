"""The note that `state prune` leaves when it deletes sums that may be counted again.

Without it, a partition that is rebuilt from a shortened log would look like one that is new.
"""

from msgspec import Struct

from monitor.kafka.cluster import Source
from monitor.state.framing import Count, header_of, pack
from monitor.state.keys import LOSS, StateKey


class Loss(Struct, frozen=True):
    experiment: str
    id: str
    """In the order of time, with those of editions."""
    pruned_at: float
    firsts: list[tuple[Source, Count]]
    """The offset from which the deleted sums had counted each partition; 0 if it is not known."""
    compacted_topics: list[str]
    was_in_use: bool
    """Otherwise they matter only if an edit is undone."""

    @property
    def key(self) -> StateKey:
        return StateKey(self.experiment, LOSS, Source(LOSS, self.id, 0))

    def reached_before(self, source: Source, offset: int) -> bool:
        return any(own == source and first < offset for own, first in self.firsts)


def encode_loss(loss: Loss) -> bytes:
    return pack(loss.key.encode(), loss, {})


def decode_loss(key: StateKey, value: bytes) -> Loss:
    return header_of(key.encode(), value, Loss)
