"""One topic's records as the rows of each edition, and of the origins that are being recounted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.config import Config, Definition, Events
from monitor.config.definition import described
from monitor.editions.history import is_same_format
from monitor.events.batch import Batch
from monitor.events.extraction import Extraction, Extractor
from monitor.events.formats.messages import MessageDecoder
from monitor.events.rows import BatchRows
from monitor.kafka.input_reader import Chunk
from monitor.service.reading.pending import Stream
from monitor.state.plan import LiveEdition


class Decoded(NamedTuple):
    """One chunk of records, decoded."""

    batch: Batch
    extraction: Extraction
    """With each event's outcome over all editions, and the rows of each experiment's first."""
    rows: list[tuple[Stream, BatchRows]]


class Decoding:
    """Decodes one topic for some editions, and for the origins of those that are `recounting`."""

    def __init__(
        self,
        config: Config,
        topic: str,
        editions: Sequence[LiveEdition],
        recounting: Sequence[LiveEdition],
    ) -> None:
        running = {Stream(live.id, topic): live.definition for live in editions}
        self._running = _SharedDecoder(config.events, topic, running)
        self.extractor = self._running.extractors[0]
        by_reading: dict[object, tuple[Events, dict[Stream, Definition]]] = {}
        for live in recounting:
            if (earlier := live.earlier) and is_same_format(earlier, live.definition, topic):
                registry = {"schema_registry": config.events.schema_registry}
                events = earlier.config.events.model_copy(update=registry)
                reading = described(events.for_topic(topic)), events.columns
                _, own = by_reading.setdefault(reading, (events, {}))
                own[Stream(live.id, topic, is_retracted=True)] = earlier
        self._earlier = [_SharedDecoder(events, topic, own) for events, own in by_reading.values()]

    def decode(self, chunk: Chunk) -> Decoded:
        """Turn a chunk into each edition's rows. Raises `RegistryUnavailableError`."""
        batch, extractions = self._running.extract(chunk)
        rows = list(self._running.rows(extractions))
        for reading in self._earlier:
            rows += reading.rows(reading.extract(chunk)[1])
        extraction, *others = extractions
        for other in others:
            outcomes = np.maximum(extraction.outcomes, other.outcomes)
            extraction = replace(extraction, outcomes=outcomes)
        return Decoded(batch, extraction, rows)


class _SharedDecoder:
    """One decoder for the definitions that read a topic alike, with their extractors."""

    def __init__(self, events: Events, topic: str, definitions: dict[Stream, Definition]) -> None:
        self._definitions = definitions
        # An extractor takes one definition of an experiment, so further ones go to the next.
        self._layers: list[dict[str, Stream]] = [{}]
        for stream, definition in definitions.items():
            if definition.name in self._layers[-1]:
                self._layers.append({})
            layer = next(layer for layer in self._layers if definition.name not in layer)
            layer[definition.name] = stream
        self.extractors = [
            Extractor([definitions[stream] for stream in layer.values()], events.for_topic(topic))
            for layer in self._layers
        ]
        paths = dict.fromkeys(path for extractor in self.extractors for path in extractor.paths())
        self._decoder = MessageDecoder(events, topic, paths)

    def extract(self, chunk: Chunk) -> tuple[Batch, list[Extraction]]:
        batch = self._decoder.decode(chunk.messages, chunk.payloads)
        return batch, [extractor.extract(batch) for extractor in self.extractors]

    def rows(self, extractions: list[Extraction]) -> Iterator[tuple[Stream, BatchRows]]:
        for layer, extraction in zip(self._layers, extractions, strict=True):
            for name, rows in extraction.rows.items():
                since = self._definitions[layer[name]].since
                yield layer[name], rows.take(rows.times >= since) if since else rows
