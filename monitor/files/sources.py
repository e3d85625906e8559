"""Turning the paths, dicts and data frames that a caller gives into sources of batches."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from glob import glob
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from monitor.config import Config, Events
from monitor.errors import InputError
from monitor.events.extraction import Extractor
from monitor.events.formats.payloads import PayloadDecoder
from monitor.files.batches import LocatedBatch, RowIds
from monitor.files.json_records import dict_batches, json_batches, looks_like_json
from monitor.files.needs import Needs
from monitor.files.streams import (
    STDIN,
    Content,
    OnProgress,
    Source,
    file_and_sheet,
    opened,
    source_name,
    text_chunks,
)
from monitor.files.tables.shape import Layout
from monitor.text import excerpt, suggestion


@runtime_checkable
class ArrowStream(Protocol):
    """A table of pyarrow, pandas, Polars or DuckDB."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Records = Source | Iterable[Source] | Iterable[Mapping[str, Any]] | ArrowStream
Data = Records | Mapping[str, Records]
Read = Callable[[Extractor], Iterator[LocatedBatch]]


@dataclass(frozen=True, slots=True)
class DataSource:
    """One file, list of dicts or data frame. `read` gives the fields that an extractor needs."""

    name: str
    topic: str | None
    """The topic whose overrides under `events.topics` apply to it."""
    read: Read


def data_sources(
    config: Config,
    data: Data,
    topic: str | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    on_progress: OnProgress | None = None,
) -> list[DataSource]:
    """The sources in `data`, not yet read. Raises `InputError`.

    `topic` names the overrides for the data that names no topic itself.
    """
    if topic is not None and topic not in _topics(config):
        raise InputError(_unknown_topic(config, topic))
    finder = _Finder(config, encoding, decimal, on_progress)
    if not isinstance(data, Mapping):
        return finder.sources(data, topic)
    if not data:
        raise InputError("there is no data")
    for name in data:
        if name not in _topics(config):
            raise InputError(
                "data must be paths, dicts or a data frame, not one dict, unless its keys are "
                f"topics; {_unknown_topic(config, str(name))}"
            )
    return [source for name, records in data.items() for source in finder.sources(records, name)]


def file_source(
    file: Source,
    events: Events,
    topic: str | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    on_progress: OnProgress | None = None,
    row_ids: RowIds | None = None,
) -> DataSource:
    """A file, or standard input for "-", as a source that is read in bounded memory.

    `on_progress` is told each further count of the file's bytes. `encoding` and `decimal` settle
    what a text file leaves open. Files that are added together share their `row_ids`.
    """

    def read(extractor: Extractor) -> Iterator[LocatedBatch]:
        if decimal not in (None, ".", ","):
            raise InputError("the decimal mark must be '.' or ','")
        try:
            with opened(file, on_progress) as content:
                batches = _batches_by_format(content, events, extractor, encoding, decimal)
                yield from (row_ids or RowIds()).added_to(batches, extractor)
        except InputError as error:
            raise InputError(f"{source_name(file)}: {error}") from None

    return DataSource(source_name(file), topic, read)


def named_files(argument: Source) -> tuple[str | None, list[Source]]:
    """The topic and files of `NAME=PATH`. A file that exists under the whole argument wins.

    >>> named_files("orders=march.csv"), named_files("data/day=1.csv")
    (('orders', ['march.csv']), (None, ['data/day=1.csv']))
    """
    if not isinstance(argument, str) or _exists(argument):
        return None, [argument]
    name, _, path = argument.partition("=")
    if not (name and path) or "/" in name or os.sep in name:
        return None, [argument]
    # After NAME= the shell expands no pattern, and not always a tilde.
    path = os.path.expanduser(path)  # noqa: PTH111
    matches = [] if _exists(path) else sorted(glob(path))  # noqa: PTH207
    return name, [*matches] or [path]


def _batches_by_format(
    content: Content,
    events: Events,
    extractor: Extractor,
    encoding: str | None,
    decimal: str | None,
) -> Iterator[LocatedBatch]:
    """Chooses the reader by the file's content, whatever its name is."""
    if content.kind == "parquet":
        from monitor.files.tables.arrow import parquet_batches

        return parquet_batches(content, extractor)
    layout = Layout.of(events.columns, is_tsv=extractor.reading.format == "tsv")
    if content.kind == "workbook":
        from monitor.files.tables.delimited import workbook_batches

        return workbook_batches(content, layout, Needs(extractor), decimal)
    head, chunks = text_chunks(content.stream, encoding)
    if looks_like_json(head):
        return json_batches(head, chunks, PayloadDecoder(extractor.paths(), extractor.reading.each))
    from monitor.files.tables.delimited import delimited_batches

    return delimited_batches(chain([head], chunks), layout, Needs(extractor), decimal)


class _Finder:
    """Makes the sources of one run, and refuses a file that is given twice."""

    def __init__(
        self,
        config: Config,
        encoding: str | None,
        decimal: str | None,
        on_progress: OnProgress | None,
    ) -> None:
        self._config = config
        self._row_ids = RowIds()
        self._file_source = partial(
            file_source,
            on_progress=on_progress,
            encoding=encoding,
            decimal=decimal,
            row_ids=self._row_ids,
        )
        self._seen: set[object] = set()

    def sources(self, data: Any, topic: str | None) -> list[DataSource]:
        of_topic = "" if topic is None else f" of {topic}"
        if isinstance(data, ArrowStream):
            from monitor.files.tables.arrow import frame_batches

            return [self._in_memory(f"the table{of_topic}", topic, partial(frame_batches, data))]
        if isinstance(data, str | PathLike):
            data = [data]
        is_open_file = hasattr(data, "readline")  # iterable, but its lines are not paths
        if not isinstance(data, Iterable) or isinstance(data, Mapping | bytes) or is_open_file:
            kind = type(data).__name__
            raise InputError(f"data must be paths, dicts or a data frame, not one {kind}")
        items: Iterator[Any] = iter(data)
        first = next(items, None)
        if first is None:
            raise InputError("there is no data")
        items = chain([first], items)
        if not isinstance(first, str | PathLike):
            return [self._in_memory(f"the data{of_topic}", topic, partial(dict_batches, items))]
        return [source for argument in items for source in self._files(argument, topic)]

    def _in_memory(self, name: str, topic: str | None, read: Read) -> DataSource:
        return DataSource(name, topic, lambda own: self._row_ids.added_to(read(own), own))

    def _files(self, argument: Any, topic: str | None) -> list[DataSource]:
        if not isinstance(argument, str | PathLike):
            raise InputError("data must be all paths or all dicts")
        name, files = named_files(argument)
        if name is not None and name not in _topics(self._config):
            problem = _unknown_topic(self._config, name)
            raise InputError(f"{source_name(argument)}: there is no such file, and {problem}")
        return [self._file(file, name or topic) for file in files]

    def _file(self, file: Source, topic: str | None) -> DataSource:
        events = self._config.events
        # One wide table may be read in two ways, such as for its exposures and for its orders.
        place = STDIN if file == STDIN else (Path(file).absolute(), repr(events.for_topic(topic)))
        if place in self._seen:
            raise InputError(f"{source_name(file)}: it is given twice, and would count twice")
        self._seen.add(place)
        return self._file_source(file, events, topic)


def _exists(path: str) -> bool:
    return os.path.lexists(file_and_sheet(path)[0])


def _topics(config: Config) -> list[str]:
    on_kafka = config.kafka.topics if config.kafka else ()
    return list(dict.fromkeys([*config.events.topics, *on_kafka]))


def _unknown_topic(config: Config, name: str) -> str:
    known = _topics(config)
    remedy = suggestion(name, known) if known else "add it under events.topics"
    return f"the config has no topic {excerpt(name)}; {remedy}"
