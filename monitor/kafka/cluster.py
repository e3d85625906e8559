"""Questions to the cluster: which topics exist, and where their logs begin and end."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import (
    OFFSET_INVALID,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, OffsetSpec, ResourceType

from monitor.kafka.clients import Clients, KafkaUnavailableError, describe, error_code

REQUEST_SECONDS = 3
_LONGEST_WAIT_SECONDS = 12
NO_TOPIC_ID = "0" * 32
_NO_ANSWER = (KafkaError._TIMED_OUT, KafkaError._TRANSPORT)
_WORD = 2**64 - 1


class Source(NamedTuple):
    """A partition. A topic that is deleted and created again has another id."""

    topic: str
    topic_id: str
    partition: int

    def __str__(self) -> str:
        return f"topic {self.topic}, partition {self.partition}"


class OffsetAndEpoch(NamedTuple):
    """An offset that a log reached, and the epoch of the leader under which it did."""

    offset: int
    epoch: int

    def up_to(self, offset: int) -> "OffsetAndEpoch":
        return OffsetAndEpoch(min(offset, self.offset), self.epoch)


class Topic(NamedTuple):
    """A topic as the broker describes it."""

    name: str
    id: str
    partitions: int

    @property
    def sources(self) -> list[Source]:
        return [Source(self.name, self.id, partition) for partition in range(self.partitions)]


def answer(future: Future[Any]) -> Any:
    """An admin call's result, waited for only so long."""
    try:
        return future.result(_LONGEST_WAIT_SECONDS)
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT)) from None


class Cluster:
    """The admin client's calls. Each raises `KafkaUnavailableError` when it gets no answer."""

    def __init__(self, clients: Clients) -> None:
        self.admin = clients.admin()
        self._clients = clients
        self._is_embedded: bool | None = None

    @property
    def is_embedded(self) -> bool:
        """Whether this is librdkafka's mock cluster, which lacks admin calls and transactions."""
        if self._is_embedded is None:
            self._is_embedded = (self._metadata().cluster_id or "").startswith("mockCluster")
        return self._is_embedded

    def topics(self, names: Sequence[str]) -> dict[str, Topic]:
        """Those of the topics that exist now."""
        if self.is_embedded:
            known = self._metadata().topics
            return {n: Topic(n, NO_TOPIC_ID, len(known[n].partitions)) for n in names if n in known}
        answers = self.admin.describe_topics(
            TopicCollection(list(names)), request_timeout=REQUEST_SECONDS
        )
        found = {}
        for name in names:
            try:
                description = answer(answers[name])
            except KafkaException as error:
                if error_code(error) == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    continue
                raise self.unavailable(error, f"describe topic {name}") from None
            high = description.topic_id.get_most_significant_bits() & _WORD
            low = description.topic_id.get_least_significant_bits() & _WORD
            found[name] = Topic(name, f"{high:016x}{low:016x}", len(description.partitions))
        return found

    def is_compacted(self, topic: str) -> bool:
        """Whether a topic is compacted. False also if this user may not read its settings."""
        if self.is_embedded:
            return False
        resource = ConfigResource(ResourceType.TOPIC, topic)
        try:
            settings = answer(self.admin.describe_configs([resource], request_timeout=10)[resource])
        except KafkaException as error:
            if error_code(error) in _NO_ANSWER:
                raise self.unavailable(error, f"read the settings of topic {topic}") from None
            return False
        return "cleanup.policy" in settings and "compact" in settings["cleanup.policy"].value

    def first_offsets(self, sources: Iterable[Source]) -> dict[Source, int]:
        return self._offsets(dict.fromkeys(sources, OffsetSpec.earliest()))

    def end_offsets(self, sources: Iterable[Source], *, committed: bool) -> dict[Source, int]:
        """Where each log ends; with `committed`, where its oldest open transaction begins."""
        return self._offsets(dict.fromkeys(sources, OffsetSpec.latest()), committed=committed)

    def ends_and_epochs(self, sources: Iterable[Source]) -> dict[Source, OffsetAndEpoch]:
        """Each log's end, open transactions included, and its leader's epoch or -1."""
        return self._listed(dict.fromkeys(sources, OffsetSpec.latest()))

    def offsets_at(self, sources: Iterable[Source], seconds: float) -> dict[Source, int]:
        """The first record stamped at or after a time; negative if the broker finds none.

        It searches only the first segment that has such a stamp. If those records are deleted and
        their segment is not, it finds none, whatever later segments hold.
        """
        spec = OffsetSpec.for_timestamp(max(0, int(seconds * 1000)))
        return self._offsets(dict.fromkeys(sources, spec))

    def unavailable(self, error: KafkaException, action: str) -> KafkaUnavailableError:
        """The error to raise for a failed admin call. `action` completes "cannot ..."."""
        if error_code(error) in _NO_ANSWER:
            self._look_for_live_brokers()
        return self._failure(error, action)

    def _look_for_live_brokers(self) -> None:
        """Admin calls go to one broker, and the client keeps to a dead one until told of others."""
        with suppress(KafkaException):
            self.admin.list_topics(timeout=REQUEST_SECONDS)

    def _failure(self, error: KafkaException, action: str) -> KafkaUnavailableError:
        if error_code(error) not in _NO_ANSWER:
            return KafkaUnavailableError(f"cannot {action}: {describe(error)}")
        self.admin.poll(0)
        cause = self._clients.last_error or "no answer"
        return KafkaUnavailableError(f"cannot reach Kafka at {self._clients.servers} ({cause})")

    def _offsets(
        self, specs: Mapping[Source, OffsetSpec], *, committed: bool = False
    ) -> dict[Source, int]:
        return {s: found.offset for s, found in self._listed(specs, committed=committed).items()}

    def _listed(
        self, specs: Mapping[Source, OffsetSpec], *, committed: bool = False
    ) -> dict[Source, OffsetAndEpoch]:
        """List offsets. A partition that does not answer is left out, so it holds up no other."""
        if not specs:
            return {}
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        sources = {(source.topic, source.partition): source for source in specs}
        answers = self.admin.list_offsets(
            {TopicPartition(s.topic, s.partition): spec for s, spec in specs.items()},
            isolation_level=level,
            request_timeout=REQUEST_SECONDS,
        )
        wait(answers.values(), _LONGEST_WAIT_SECONDS)
        offsets = {
            sources[asked.topic, asked.partition]: _offset_and_epoch(future.result())
            for asked, future in answers.items()
            # If a leader dies while it is asked, the client gives this offset and no error.
            if future.done() and not future.exception() and future.result().offset != OFFSET_INVALID
        }
        if len(offsets) < len(specs):
            self._look_for_live_brokers()
        return offsets

    def _metadata(self) -> Any:
        try:
            return self.admin.list_topics(timeout=REQUEST_SECONDS)
        except KafkaException as error:
            raise self._failure(error, "list topics") from None


def _offset_and_epoch(listed: Any) -> OffsetAndEpoch:
    return OffsetAndEpoch(listed.offset, -1 if listed.leader_epoch is None else listed.leader_epoch)
