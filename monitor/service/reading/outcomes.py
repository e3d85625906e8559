"""What became of the records read: counts, log lines, dead letters and findings."""

import logging
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message

from monitor.events.diagnosis.findings import Findings
from monitor.events.extraction import Extractor
from monitor.events.outcomes import Outcome, OutcomeCounter
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.input_reader import Chunk
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.report import RecordCounts
from monitor.service.reading.decoding import Decoded

_FLUSH_SECONDS = 3
_FULL_BYTES = 16 << 20
_BYTES_PER_LETTER = 1000  # beside its key and value
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)

log = logging.getLogger(__name__)


class _Letter(NamedTuple):
    key: bytes | None
    value: bytes | None
    origin: list[tuple[str, Any]]
    headers: list[tuple[str, Any]]


class DeadLetters:
    """Collects rejected records, and writes them with their origin and reason as headers."""

    def __init__(self, clients: Clients, topic: str) -> None:
        self.written = 0
        self._topic = topic
        self._producer = clients.producer(message_timeout_ms=30_000, queue_buffering_max_messages=0)
        self._unsent: list[_Letter] = []
        self._bytes = 0
        self._cause = "no answer"

    @property
    def is_full(self) -> bool:
        return self._bytes >= _FULL_BYTES

    def add(self, message: Message, reason: Outcome) -> None:
        origin = [
            ("abmonitor.reason", reason.label),
            ("abmonitor.topic", message.topic()),
            ("abmonitor.partition", str(message.partition())),
            ("abmonitor.offset", str(message.offset())),
        ]
        try:
            headers: list[Any] = list(message.headers() or ())
        except (UnicodeError, SystemError):  # a header's name is not UTF-8
            headers = []
        self._unsent.append(_Letter(message.key(), message.value(), origin, headers))
        self._bytes += len(message) + len(message.key() or b"") + _BYTES_PER_LETTER

    def flush(self) -> None:
        """Store every letter so far, or raise `KafkaUnavailableError`."""
        for _ in range(2):  # once more for those that turn out to be too large
            letters, self._unsent = self._unsent, []
            for letter in letters:
                self._send(letter)
            if self._producer.flush(_FLUSH_SECONDS):
                break
            if not self._unsent:
                self._bytes = 0
                return
        raise KafkaUnavailableError(
            f"cannot write to dead-letter topic {self._topic}: {self._cause}"
        )

    def _send(self, letter: _Letter) -> None:
        try:
            self._producer.produce(
                self._topic,
                letter.value,
                letter.key,
                headers=letter.headers + letter.origin,
                on_delivery=partial(self._on_delivery, letter),
            )
        except KafkaException as error:
            self._on_delivery(letter, error.args[0])

    def _on_delivery(self, letter: _Letter, error: KafkaError | None, *_: Message) -> None:
        if error is None:
            self.written += 1
            return
        self._cause = error.str()
        if error.code() in _TOO_LARGE:
            letter = _Letter(None, b"", letter.origin, [("abmonitor.truncated", "true")])
        self._unsent.append(letter)


class Outcomes:
    def __init__(self, clients: Clients) -> None:
        topic = clients.kafka.dead_letter_topic
        self.first_unseen: dict[Slot, int] = {}
        """In each open partition, the first offset that no replica is known to have read."""
        self._dead_letters = DeadLetters(clients, topic) if topic else None
        self._counter = OutcomeCounter()
        self.findings = Findings(is_live=True)
        self._log = ThrottledLog(log)

    @property
    def counts(self) -> RecordCounts:
        return RecordCounts(self._counter.read, self._counter.rejected, self._counter.ignored)

    @property
    def dead_letters(self) -> int:
        return self._dead_letters.written if self._dead_letters else 0

    @property
    def is_full(self) -> bool:
        return bool(self._dead_letters and self._dead_letters.is_full)

    def forget_findings(self) -> None:
        """Drops what was found in the events under a config that no longer runs."""
        self.findings = Findings(is_live=True)

    def add(self, chunk: Chunk, extractor: Extractor, decoded: Decoded, *, is_lead: bool) -> None:
        batch, extraction, _ = decoded
        self._counter.add(batch.record_count, extraction.outcomes)
        first_unseen = self.first_unseen
        for record, reason in extraction.rejections():
            partition, offset = chunk.partitions.item(record), chunk.offsets.item(record)
            cause = batch.causes.get(record)
            self._log.warning(
                reason,
                "Rejected a record (%s) in topic %s, partition %d, offset %d%s",
                *(reason.label, chunk.topic, partition, offset, f": {cause}" if cause else ""),
            )
            if self._dead_letters and is_lead and offset >= first_unseen[chunk.topic, partition]:
                self._dead_letters.add(chunk.messages[record], reason)
        if is_lead:
            self.findings.add(extractor, extraction)
            for partition, (offset, _) in chunk.reached.items():
                slot = chunk.topic, partition
                first_unseen[slot] = max(first_unseen[slot], offset)

    def flush(self) -> None:
        """Returns only if every dead letter so far is stored."""
        if self._dead_letters:
            self._dead_letters.flush()
