"""This replica's place in the consumer group.

The member only shares out partitions and fetches nothing. Other consumers do the reading, so a
rebalance can neither drop nor repeat part of a batch.
"""

import logging
from collections.abc import Iterable, Mapping

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from monitor.errors import MonitorError
from monitor.kafka.clients import Clients, describe
from monitor.kafka.throttle import ThrottledLog

log = logging.getLogger(__name__)

Slot = tuple[str, int]
"""A topic's name and a partition."""

_POLLS_PER_TURN = 10


class Membership:
    """Joins the group, and knows which partitions this replica owns."""

    def __init__(self, clients: Clients) -> None:
        self.consumer = clients.member()
        self.owned: set[Slot] = set()
        self.rebalances = 0
        self._group = clients.kafka.group
        settings = clients.kafka.client
        self._is_incremental = "cooperative" in settings.get(
            "partition.assignment.strategy", "cooperative"
        )
        self._topics: list[str] = []
        self._revoked: set[Slot] = set()
        self._committed: dict[Slot, int] = {}
        self._log = ThrottledLog(log)

    def subscribe(self, topics: Iterable[str]) -> None:
        wanted = sorted(topics)
        if wanted and wanted != self._topics:
            self._topics = wanted
            self.consumer.subscribe(wanted, on_assign=self._on_assign, on_revoke=self._on_revoke)

    def poll(self) -> set[Slot]:
        """Serve the group. Returns what was taken away meanwhile, even if it has come back."""
        for _ in range(_POLLS_PER_TURN):
            try:
                message = self.consumer.poll(0)
            except KafkaException as failure:
                raise self._expelled(describe(failure)) from None
            if message is None:
                break
            if error := message.error():
                if error.code() == KafkaError._FATAL:
                    raise self._expelled(error.str())
                self._log.warning(error.code(), "Group %s: %s", self._group, error.str())
        revoked, self._revoked = self._revoked, set()
        return revoked

    def commit(self, offsets: Mapping[Slot, int]) -> None:
        """Commit offsets for lag tools to show. Reading always resumes from snapshots instead."""
        news = [
            TopicPartition(*slot, offset)
            for slot, offset in offsets.items()
            if slot in self.owned and self._committed.get(slot) != offset
        ]
        self._committed = dict(offsets)
        try:
            if news:
                self.consumer.commit(offsets=news, asynchronous=True)
        except KafkaException as error:
            self._log.warning("commit", "Cannot commit group offsets: %s", describe(error))

    def _expelled(self, cause: str) -> MonitorError:
        return MonitorError(f"cannot stay in group {self._group}: {cause}")

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            partition.offset = OFFSET_END
        try:
            (consumer.incremental_assign if self._is_incremental else consumer.assign)(partitions)
            consumer.pause(partitions)
        except KafkaException as error:
            self._log.warning("pause", "Cannot pause new partitions: %s", describe(error))
        self._note(self.owned | _slots(partitions))

    def _on_revoke(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._revoked |= _slots(partitions)
        self._note(self.owned - _slots(partitions))

    def _note(self, owned: set[Slot]) -> None:
        if owned != self.owned:
            self.owned = owned
            self.rebalances += 1
            log.info("This replica now owns %d partitions", len(owned))


def _slots(partitions: Iterable[TopicPartition]) -> set[Slot]:
    return {(partition.topic, partition.partition) for partition in partitions}
