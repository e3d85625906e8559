"""Reading format 1, which filed positional arrays under a fingerprint of the whole definition."""

from datetime import datetime
from math import prod
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from monitor.config import Definition
from monitor.config.definition import described
from monitor.config.identity import digest
from monitor.counting.sums import Tally, format_1_tally
from monitor.report import Attribution
from monitor.state.encoding import Count, Header, Signed, UnreadableError, decoded, opened
from monitor.state.position import Checkpoint, Progress
from monitor.stats.user_sample import UserSample


def fingerprint(definition: Definition, topic: str) -> str:
    """The id under which format 1 stored one topic's sums."""
    return digest(_meaning(definition) | {"reading": _reading(definition, topic)})


def ledger_fingerprint(definition: Definition) -> str:
    """The id under which format 1 stored a ledger, whose rows mix all topics."""
    kafka, settings = definition.config.require_kafka(), definition.settings
    ledger: dict[str, Any] = {
        "readings": {topic: _reading(definition, topic) for topic in kafka.topics},
        "partitions": kafka.ledger_partitions,
    }
    if exposure := settings.exposure:
        name = exposure if isinstance(exposure, str) else exposure[0]
        ledger |= {"exposure": name, "lateness": settings.lateness_seconds}
    return digest(_meaning(definition) | ledger)


def _meaning(definition: Definition) -> dict[str, Any]:
    settings = definition.settings
    return {
        "name": definition.name,
        "variants": definition.variants,
        "measures": [described(measure) for measure in definition.measures],
        "replicates": settings.replicates,
        "window": [_seconds(settings.start), _seconds(settings.end)],
        "where": {path: described(test) for path, test in settings.where.items()},
        "variant_field": settings.variant_field,
        "ignore_users": sorted(set(definition.config.events.ignore_users)),
        "counts_every_event": definition.counts_every_event,
    }


def _reading(definition: Definition, topic: str) -> dict[str, Any]:
    return definition.config.events.for_topic(topic).model_dump(exclude_defaults=True)


def _seconds(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


class Arrays:
    """A record's arrays, taken in the order they were packed. They are read-only views."""

    def __init__(self, data: memoryview) -> None:
        self._data = data

    def take(self, dtype: str, *shape: int) -> NDArray[Any]:
        size = prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._data) or max(shape) >= 2**24:
            raise UnreadableError("is corrupt: it is shorter than its header says")
        array = np.frombuffer(self._data[:size], dtype).reshape(shape)
        self._data = self._data[size + -size % 8 :]
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise UnreadableError("is corrupt: it holds a number that is not finite")
        return array


def unpack(key: bytes, value: bytes, kind: type[Header]) -> tuple[Header, Arrays]:
    text, data = opened(key, value)
    return decoded(text, kind), Arrays(data)


class TallyHeader(Struct):
    shape: tuple[Count, Count, Count]
    sample_size: Count
    sample_ceiling: int
    events: Count
    newest_time: Signed
    mixed_users: Count = 0
    attribution: tuple[Count, Count, Count] = (0, 0, 0)
    progress: Progress | None = None
    checkpoint: Checkpoint | None = None


def decode_tally(key: bytes, value: bytes, definition: Definition) -> Tally:
    header, arrays = unpack(key, value, TallyHeader)
    variants, width = len(definition.variants), definition.width
    fits = header.shape == (variants, width, 1 + definition.settings.replicates)
    if not fits or not 0 < header.sample_ceiling < 2**64:
        raise UnreadableError("is corrupt: it does not fit its experiment")
    sums = arrays.take("<f8", *header.shape)
    seeds, bits = arrays.take("<u8", header.sample_size), arrays.take("<u4", header.sample_size)
    return format_1_tally(
        definition,
        sums=sums,
        sample=UserSample.from_bits(seeds, bits, header.sample_ceiling),
        moments=arrays.take("<f8", variants, width, width) if header.checkpoint else None,
        mixed_users=header.mixed_users,
        attribution=Attribution(*header.attribution),
        events=header.events,
        newest_time=header.newest_time,
    )
