"""Seeing whether a transaction has ended in the logs that it wrote to.

A transaction ends in each log with a marker. A broker that is stopping or recovering can report it
complete and write none. It then hangs: it hides the rest of those logs from every reader, until the
next marker from the same producer id ends it, with whatever outcome that marker has.
"""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, Message

from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import NO_TOPIC_ID, Cluster, Source, Topic
from monitor.kafka.membership import Slot

_MARKER_SECONDS = 0.2  # a commit returns before its markers are written
_UNKNOWN = 2**63


@dataclass(slots=True)
class Footprint:
    """Where a transaction wrote, and how it ended."""

    firsts: dict[Slot, int] = field(default_factory=dict)
    """In each partition, the offset of its first record, or a later one if that is not known."""
    is_committed: bool | None = False
    """None if a commit got no answer."""

    def note_sent(self, slot: Slot) -> None:
        self.firsts.setdefault(slot, _UNKNOWN)

    def note_delivery(self, error: KafkaError | None, message: Message) -> None:
        offset, slot = message.offset(), (message.topic() or "", message.partition() or 0)
        if error is None and offset is not None and offset >= 0:
            self.firsts[slot] = min(offset, self.firsts[slot])

    def unended(self, cluster: Cluster) -> dict[Slot, int]:
        """The partitions where it may still be open, and where readers stop in each."""
        deadline = time.monotonic() + _MARKER_SECONDS
        while held := self._held(_ends(cluster, self.firsts, committed=True)):
            # A log that is shorter was cut or replaced, or tells what no delivery report did.
            ends = _ends(cluster, held, committed=False)
            self.firsts |= {slot: min(self.firsts[slot], end - 1) for slot, end in ends.items()}
            if not self.hangs_in(held := self._held(held)) or time.monotonic() > deadline:
                break
            time.sleep(_MARKER_SECONDS / 10)
        return held

    def hangs_in(self, held: Mapping[Slot, int]) -> dict[Slot, int]:
        """Those where readers stop at this transaction. In the rest an earlier one hides it."""
        return {slot: offset for slot, offset in held.items() if offset == self.firsts[slot]}

    def _held(self, stable: Mapping[Slot, int]) -> dict[Slot, int]:
        return {slot: offset for slot, offset in stable.items() if offset <= self.firsts[slot]}


def require_settled(cluster: Cluster, topic: Topic, partitions: Collection[int]) -> None:
    """Raises `KafkaUnavailableError` while an open transaction hides the end of any of these."""
    slots = [(topic.name, partition) for partition in partitions]
    ends, deadline = _ends(cluster, slots, committed=False), time.monotonic() + _MARKER_SECONDS
    while True:
        stable = _ends(cluster, slots, committed=True)
        if not (held := {slot: offset for slot, offset in stable.items() if offset < ends[slot]}):
            return
        if time.monotonic() > deadline:
            raise held_up(held)
        time.sleep(_MARKER_SECONDS / 10)


def held_up(held: Mapping[Slot, int]) -> KafkaUnavailableError:
    """`held` gives the offsets at which open transactions begin."""
    (topic, partition), offset = min(held.items())
    place = f"--topic {topic} --partition {partition}"
    return KafkaUnavailableError(
        f"waiting for a transaction that is open in topic {topic}, which holds up the experiments "
        "with per_user. That of a crashed replica times out. If `kafka-transactions.sh "
        f"find-hanging {place}` lists it, end it with `kafka-transactions.sh abort {place} "
        f"--start-offset {offset}`"
    )


def _ends(cluster: Cluster, slots: Collection[Slot], *, committed: bool) -> dict[Slot, int]:
    sources = [Source(topic, NO_TOPIC_ID, partition) for topic, partition in slots]
    ends = cluster.end_offsets(sources, committed=committed)
    if silent := set(sources) - ends.keys():
        raise KafkaUnavailableError(f"cannot read {min(silent)}: it does not answer")
    return {(source.topic, source.partition): end for source, end in ends.items()}
