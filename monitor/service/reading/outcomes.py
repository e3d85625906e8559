"""What became of the records read: counts, log lines, dead letters and findings."""

import logging

from monitor.events.diagnosis.findings import Findings
from monitor.events.extraction import Extractor
from monitor.events.outcomes import OutcomeCounter
from monitor.kafka.clients import Clients
from monitor.kafka.input_reader import Chunk
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.report import RecordCounts
from monitor.service.reading.dead_letters import DeadLetters
from monitor.service.reading.decoding import Decoded

log = logging.getLogger(__name__)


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
