"""Data files to batches."""

import csv
import gzip
import io
import sys
from collections.abc import Callable, Iterator
from itertools import chain, islice
from os import PathLike
from pathlib import Path

import numpy as np

from monitor.config import Events
from monitor.errors import InputError
from monitor.events.batch import Batch
from monitor.events.extraction import Extractor
from monitor.events.payloads import PayloadDecoder


def read_batches(
    source: str | PathLike[str],
    events: Events,
    extractor: Extractor,
    on_progress: Callable[[int], None] | None = None,
) -> Iterator[Batch]:
    """Read a file, or standard input for "-". `on_progress` gets each count of bytes read."""
    try:
        content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"{source}: cannot read it: {error.strerror}") from None
    if on_progress:
        on_progress(len(content))
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if content.startswith(b"{"):
        decoder = PayloadDecoder(extractor.paths(), extractor.reading.each)
        yield decoder.decode(content.splitlines())
        return
    text = io.StringIO(content.decode("utf-8-sig"), newline="")
    first = text.readline()
    rows = csv.reader(chain([first], text), delimiter="\t" if "\t" in first else ",")
    names = events.columns or next(rows)
    while chunk := list(islice(rows, 32_768)):
        cells = zip(names, zip(*chunk, strict=False), strict=False)
        columns = {name: list(column) for name, column in cells if name}
        yield Batch(columns, np.arange(len(chunk)), len(chunk))
