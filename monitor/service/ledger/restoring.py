"""Rebuilding one part of a ledger from its snapshot and the changelog."""

import time
from collections.abc import Callable, Iterator

from confluent_kafka import Message

from monitor.counting.ledger import Ledger
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.log_reader import LogReader
from monitor.state.framing import UnreadableError
from monitor.state.keys import StateKey
from monitor.state.ledger.changelog import chunk_key
from monitor.state.ledger.chunks import ChunkReader
from monitor.state.snapshot import Snapshot

_SILENCE_SECONDS = 10


def changelog_from(
    reader: LogReader, partition: int, start: int, end: int, beat: Callable[[], None]
) -> Iterator[Message]:
    reader.start(partition, start)
    heard_at = time.monotonic()
    while not reader.has_reached({partition: end}):
        beat()
        if records := reader.read(0.02):
            yield from records
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at > _SILENCE_SECONDS:
            raise KafkaUnavailableError(f"cannot read topic {reader.topic}, partition {partition}")


def restore(ledger: Ledger, key: StateKey, snapshot: Snapshot, records: Iterator[Message]) -> None:
    """Fill an empty ledger. Raises `UnreadableError` unless it agrees with the snapshot."""
    sweep, reader = snapshot.checkpoint.sweep, ChunkReader(ledger)
    for number in range(sweep.previous.chunk, sweep.next_chunk):
        wanted = chunk_key(key, number)
        value = next((record.value() for record in records if record.key() == wanted), None)
        if value is None:
            raise UnreadableError(f"lacks chunk {number}")
        reader.read(wanted, value)
    reader.fill(snapshot)
