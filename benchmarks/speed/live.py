"""Traffic at a steady rate, from a process of its own."""

import itertools
import multiprocessing
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka import Producer

from benchmarks.speed import workload

_TICK_SECONDS = 0.01
_DISTINCT_RECORDS = 1_000_000
_LONGEST_SECONDS = 600


@contextmanager
def traffic(address: str, topic: str, partitions: int, rate: float, **shape: int) -> Iterator[Any]:
    """Gives a shared count of the records sent so far, once sending has begun."""
    context = multiprocessing.get_context("spawn")
    sent = context.Value("q", 0)
    sender = context.Process(target=_send, args=(address, topic, partitions, rate, shape, sent))
    sender.start()
    try:
        while not sent.value and sender.is_alive():
            time.sleep(0.1)
        yield sent
    finally:
        sender.terminate()
        sender.join()


def _send(
    address: str, topic: str, partitions: int, rate: float, shape: dict[str, int], sent: Any
) -> None:
    # Made beforehand, so that the sender leaves the processor to the service.
    records = itertools.cycle(list(workload.payloads(_DISTINCT_RECORDS, users=10**6, **shape)))
    producer = Producer({"bootstrap.servers": address, "queue.buffering.max.messages": 0})
    began, turns = time.monotonic(), itertools.cycle(range(partitions))
    while (elapsed := time.monotonic() - began) < _LONGEST_SECONDS:
        due, partition = min(int(elapsed * rate) - sent.value, 10_000), next(turns)
        for record in itertools.islice(records, due):
            producer.produce(topic, record, None, partition)
        sent.value += due
        producer.poll(0)
        time.sleep(_TICK_SECONDS)
