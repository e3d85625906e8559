"""Finding where a log was cut back, though it may have grown again since (KIP-320).

Offsets alone cannot show that. The leader can: it knows where each earlier leader's records end.
"""

import time
from collections.abc import Collection
from contextlib import suppress

from confluent_kafka import OFFSET_BEGINNING, KafkaException, TopicPartition

from monitor.kafka.clients import Clients, close_all
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.input_reader import InputReader
from monitor.kafka.membership import Slot

_ANSWER_SECONDS = 10  # for a new client, which must first connect and log in

Question = tuple[Source, OffsetAndEpoch]


def find_cuts(clients: Clients, questions: Collection[Question]) -> dict[Question, int | None]:
    """Where each log ceased to be the one that reached that offset; None if it still is.

    Those that get no answer are left out.
    """
    if not questions:
        return {}
    # One question for each epoch will do, since all of its offsets share one answer.
    furthest = {(source, seen.epoch): seen for source, seen in sorted(questions)}
    reader, ends = InputReader(clients, 0), dict[tuple[Slot, int], int | None]()
    try:
        while furthest:
            turn = {source: seen for (source, _), seen in furthest.items()}
            asked = {(source.topic, source.partition): seen for source, seen in turn.items()}
            ends |= {(slot, asked[slot].epoch): end for slot, end in _ask(reader, asked).items()}
            furthest = {key: seen for key, seen in furthest.items() if turn[key[0]] != seen}
    finally:
        close_all([reader.consumer], timeout=0)
    cuts = {}
    for source, seen in questions:
        if (key := ((source.topic, source.partition), seen.epoch)) in ends:
            end = ends[key]
            cuts[source, seen] = end if end is not None and end < seen.offset else None
    return cuts


def _ask(reader: InputReader, asked: dict[Slot, OffsetAndEpoch]) -> dict[Slot, int | None]:
    """The client checks an epoch that comes with a seek, but not always one that is assigned."""
    reader.start(dict.fromkeys(asked, OFFSET_BEGINNING))
    answers, sought = dict[Slot, int | None](), set[Slot]()
    deadline = time.monotonic() + _ANSWER_SECONDS
    while reader.fetching and time.monotonic() < deadline:
        for slot in reader.fetching - sought:
            # The client assigns in the background, and refuses to seek until that is done.
            with suppress(KafkaException):
                offset, epoch = asked[slot]
                reader.consumer.seek(TopicPartition(*slot, offset, leader_epoch=epoch))
                sought.add(slot)
        reading = reader.read(0.01)
        fetched = {(chunk.topic, p) for chunk in reading.chunks for p in chunk.reached}
        # What comes before the seek is from the log's beginning, and says nothing.
        for slot in reader.fetching & sought & {*fetched, *reading.ends, *reading.failed}:
            if slot not in reading.failed:
                answers[slot] = None
            elif (end := reading.failed[slot]) is not None:
                # Where epochs have begun again, as in a restored cluster, only offsets can tell.
                answers[slot] = end if end >= 0 else None
            reader.stop(slot)
    for slot in list(reader.fetching):
        reader.stop(slot)
    return answers
