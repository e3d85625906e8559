"""Finding out how far back each input partition reaches, in event time.

The deleted records cannot be asked, and the first remaining ones may be late uploads, a replay, or
from a wrong clock. In doubt the later time is taken: it only leaves data unused, while a time that
is too early gives wrong numbers.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from confluent_kafka import Message

from monitor.arrays import Flags, Ints
from monitor.config import Config, define_all
from monitor.events.extraction import Extractor
from monitor.events.formats.messages import MessageDecoder
from monitor.events.outcomes import RegistryUnavailableError
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Source
from monitor.kafka.sampling import earliest_records
from monitor.state.planning import Log, Logs

_NEAR = 200
"""So many records show how much a partition is out of order."""
_SAMPLED_RECORDS = 4000  # of each partition
_AHEAD_PART = 50  # one event in so many may be dated ahead without being believed
_FEW = 9
_LEAP_GAPS = 20
_LULL_MICROSECONDS = 3600 * 10**6
_PROMPT_MICROSECONDS = 60 * 10**6
_LATE_MICROSECONDS = 600 * 10**6


class _Sample(NamedTuple):
    """The events of some consecutive records, but for those with no time or one in the future."""

    times: Ints
    records: Ints
    """Each one's record, counted from the first."""
    stamps: Ints
    """Its record's Kafka timestamp, in microseconds."""
    first_records: dict[str, int]
    """By experiment, the first record that has an event of it."""


def log_offsets(cluster: Cluster, sources: Sequence[Source]) -> dict[Source, Log]:
    firsts = cluster.first_offsets(sources)
    ends = cluster.end_offsets(sources, committed=True)
    if silent := set(sources) - (firsts.keys() & ends.keys()):
        raise KafkaUnavailableError(f"{min(silent)} does not answer")
    return {source: Log(firsts[source], ends[source]) for source in sources}


def with_horizons(
    config: Config, clients: Clients, cluster: Cluster, logs: Logs
) -> dict[Source, Log]:
    """The logs, with what their topics' settings and their first records tell."""
    found = dict[Source, Log]()
    for topic in dict.fromkeys(source.topic for source in logs):
        is_compacted = cluster.is_compacted(topic)
        own = {
            s: log._replace(is_compacted=is_compacted)
            for s, log in logs.items()
            if s.topic == topic
        }
        if all(log.first == log.end for log in own.values()):
            now = int(time.time() * 1e6)
            own = {s: log._replace(emptied_by=now) for s, log in own.items()}
        if cut := {s: log for s, log in own.items() if 0 < log.first < log.end}:
            own |= _sampled(config, clients, topic, cut)
        found |= own
    return found


def _sampled(config: Config, clients: Clients, topic: str, logs: Logs) -> dict[Source, Log]:
    extractor = Extractor(define_all(config), config.events.for_topic(topic))
    decoder = MessageDecoder(config.events, topic, extractor.paths())
    wholes = {s.partition: (log.first, log.end) for s, log in logs.items()}
    halves = {partition: ((first + end) // 2, end) for partition, (first, end) in wholes.items()}
    heads = earliest_records(clients, topic, wholes, _NEAR, _SAMPLED_RECORDS)
    middles = earliest_records(clients, topic, halves, _NEAR, _NEAR)
    found = {}
    for source, log in logs.items():
        if not (records := heads[source.partition]):
            continue  # it holds only transactions' markers and aborted records
        head = _sample(records, decoder, extractor)
        since, near = min(records[0].timestamp()[1] * 1000, int(time.time() * 1e6)), _NEAR
        if len(head.times):
            place, since = whole_since(head.times)
            near += head.records.item(place)
        early = frozenset(name for name, first in head.first_records.items() if first < near)
        if len(head.times) and (later := middles[source.partition]):
            arrival = _arrival(head, _sample(later, decoder, extractor))
            if arrival > since + _LATE_MICROSECONDS:
                # Such a head does not tell which experiments were running either.
                since, early = arrival, frozenset(config.experiments)
        found[source] = log._replace(
            whole_since=since if since > 0 else None, early_experiments=early
        )
    return found


def _sample(records: list[Message], decoder: MessageDecoder, extractor: Extractor) -> _Sample:
    try:
        batch = decoder.decode(records, [record.value() for record in records])
    except RegistryUnavailableError as error:
        raise KafkaUnavailableError(str(error)) from None
    extraction, now = extractor.extract(batch), int(time.time() * 1e6)
    times = extraction.columns.times
    is_timed = (times > 0) & (times <= now)
    stamps = np.array([min(record.timestamp()[1] * 1000, now) for record in records])
    return _Sample(
        times[is_timed],
        batch.records[is_timed],
        stamps[batch.records[is_timed]],
        {name: rows.records.item(0) for name, rows in extraction.rows.items()},
    )


def _arrival(head: _Sample, middle: _Sample) -> int:
    """When the log's first records arrived, if its events usually arrive at once; else 0.

    In a log that was loaded in bulk, the time of arrival says nothing of the events'.
    """
    delays = np.abs(middle.stamps - middle.times)
    is_prompt = len(delays) and np.median(delays) < _PROMPT_MICROSECONDS
    return int(np.median(head.stamps[:_FEW])) if is_prompt else 0


def whole_since(times: Ints) -> tuple[int, int]:
    """From the times of a log's first events: the first on-time one, and when the log is whole.

    The deleted events are taken to have been as much out of order as those that follow it.

    >>> whole_since(np.array([10, 20, 30])), whole_since(np.array([10, 25, 20, 30]))
    ((0, 10), (0, 15))
    >>> whole_since(np.array([1, 2, 1000, 1001, 1002]))
    (2, 1000)
    """
    places = np.flatnonzero(~_are_ahead(times))
    begin = _after_last_leap(np.maximum.accumulate(times[places]))
    near = times[places[begin : begin + _NEAR]]
    latest = np.maximum.accumulate(near)
    return places.item(begin), int(min(near[0] + (latest - near).max(), latest[-1]))


def _are_ahead(times: Ints) -> Flags:
    """The odd events that are dated later than nearly all that follow them."""
    are_ahead = np.zeros(len(times), np.bool_)
    # Only an event that is later than one of its next few can be.
    for place in np.flatnonzero(times[:-_FEW] > times[_FEW:]).tolist():
        near = times[max(0, place - _NEAR) : place + _NEAR]
        peers = np.count_nonzero(near >= times[place])
        are_ahead[place] = peers <= 1 + len(near) // _AHEAD_PART
    return are_ahead


def _after_last_leap(latest: Ints) -> int:
    """Where the time stops leaping forward, as it does after events that came late.

    Near the beginning any unusual gap is a leap. Further on it must also be longer than a lull, and
    than the log's own pauses, such as nights, which the sample's second half shows.
    """
    gaps = np.diff(latest)
    if not len(steps := np.sort(gaps[gaps > 0])):
        return 0
    # A lone step has no other to be judged by.
    usual = steps.item((len(steps) - 1) // 2) if len(steps) > 1 else 0
    is_leap, half = gaps > _LEAP_GAPS * usual, max(_NEAR, len(gaps) // 2)
    is_leap[_NEAR:half] &= gaps[_NEAR:half] > max(
        2 * gaps[half:].max(initial=0), _LULL_MICROSECONDS
    )
    return int(np.flatnonzero(is_leap[:half]).max(initial=-1)) + 1
