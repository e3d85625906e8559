"""Opening a file: telling its format by its first bytes, unzipping it, and recoding text."""

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, Literal

from monitor.errors import InputError
from monitor.events.formats.json_text import MAX_RECORD_BYTES
from monitor.text import excerpt, printable

STDIN = "-"
Source = str | PathLike[str]
OnProgress = Callable[[int], None]

_GZIP = b"\x1f\x8b"
Kind = Literal["text", "parquet", "workbook"]
_INDEXED: dict[bytes, Kind] = {b"PAR1": "parquet", b"PK\x03\x04": "workbook"}
_MAX_GZIP_LAYERS = 2
_UNPACK = "unpack it, or pipe its content to standard input"
_CONVERT = "convert it to CSV, JSON Lines or Parquet"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook in the old format or with a password; "
    "save it as a plain .xlsx or as CSV",
    rb"BZh\d1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"(?s).{257}ustar[\0 ]": f"a tar archive; {_UNPACK}",
    rb"Obj\x01": f"an Avro container; {_CONVERT}",
    rb"ARROW1\0": f"an Arrow file; {_CONVERT}",
    rb"SQLite format": f"an SQLite database; {_CONVERT}",
    rb"(?i)\s*<(\?xml|!doctype|html)": f"HTML or XML; {_CONVERT}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}

CHUNK_BYTES = 4 << 20
ENCODING_REMEDY = "save the file as UTF-8, or name its encoding, as in --encoding cp1252"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts like the next but one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {rb"([^\0]\0){4}": "utf-16-le", rb"(\0[^\0]){4}": "utf-16-be"}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_SNIFFED_BYTES = 4096


@dataclass(frozen=True, slots=True)
class Content:
    """An open file, with any gzip layers removed."""

    stream: BinaryIO
    """It can seek, unless it is text."""
    kind: Kind
    sheet: str | None = None
    on_progress: OnProgress | None = None
    """Set where reading the stream does not report progress by itself."""
    size: int = 0

    def advance(self, share: float) -> None:
        """Report that a further share of a file that is not text has been read."""
        if self.on_progress:
            self.on_progress(round(self.size * share))


def source_name(source: Source) -> str:
    return "standard input" if source == STDIN else printable(str(source))


def file_and_sheet(source: Source) -> tuple[Source, str | None]:
    """Splits `FILE#SHEET`, unless a file has that whole name."""
    text = os.fspath(source)
    if not os.path.lexists(text):
        for mark in re.finditer("#", text):
            if os.path.isfile(text[: mark.start()]):  # noqa: PTH113
                return text[: mark.start()], text[mark.end() :]
    return source, None


@contextmanager
def opened(source: Source, on_progress: OnProgress | None) -> Iterator[Content]:
    """Opens a file or standard input. Read failures, also in the block, become `InputError`."""
    source, sheet = file_and_sheet(source)
    try:
        with (
            nullcontext(sys.stdin.buffer) if source == STDIN else Path(source).open("rb") as file,
            ExitStack() as stack,
        ):
            content = _content(file, on_progress, stack)
            if sheet is not None and content.kind != "workbook":
                raise InputError("only an Excel workbook has sheets")
            yield replace(content, sheet=sheet)
    except EOFError:
        raise InputError("the gzip data is cut short; copy or download the file again") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip data is damaged ({error})") from None
    except IsADirectoryError:
        raise InputError("it is a folder; name the files in it, as in FOLDER/*.csv") from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None


def _content(file: BinaryIO, on_progress: OnProgress | None, stack: ExitStack) -> Content:
    if file.seekable() and file.tell() == 0:
        if kind := _INDEXED.get(file.read(4)):
            return Content(file, kind, on_progress=on_progress, size=file.seek(0, os.SEEK_END))
        file.seek(0)
    stream = io.BufferedReader(_Metered(file, on_progress))
    for _ in range(_MAX_GZIP_LAYERS):
        if stream.peek().startswith(_GZIP):
            stream = io.BufferedReader(_Metered(gzip.GzipFile(fileobj=stream), None))
    start = stream.peek()
    if kind := _INDEXED.get(start[:4]):
        # The index is at the end, so a stream has to go to disk first.
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        return Content(copy, kind)
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, start):
            raise InputError(f"it is {description}")
    return Content(stream, "text")


class _Metered(io.RawIOBase):
    """Reports progress, and fills every read, so that one `peek` at a pipe sees enough."""

    def __init__(self, file: BinaryIO | gzip.GzipFile, on_progress: OnProgress | None) -> None:
        self._file = file
        self._on_progress = on_progress

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        if self._on_progress:
            self._on_progress(len(data))
        return len(data)


def text_chunks(stream: BinaryIO, encoding: str | None) -> tuple[bytes, Iterator[bytes]]:
    """A text as chunks of UTF-8 with LF line ends: the first, and an iterator of the rest."""
    chunks = _utf8_chunks(stream, encoding)
    if not (head := next(chunks, b"")).strip():
        raise InputError("it is empty")
    return head, chunks


def _utf8_chunks(stream: BinaryIO, encoding: str | None) -> Iterator[bytes]:
    """Recodes to UTF-8. UTF-8 itself is not checked, as bad bytes in an unused column are fine."""
    head = stream.read(CHUNK_BYTES)
    chunks: Iterator[bytes] = chain([head], iter(lambda: stream.read(CHUNK_BYTES), b""))
    encoding = _marked_encoding(head) or _known(encoding or "utf-8")
    if encoding != "utf-8":
        chunks = _recoded(chunks, encoding)
    head = next(chunks)
    start = head[:_SNIFFED_BYTES]
    if len(_CONTROL.findall(start)) > len(start) / 20:
        raise InputError("it is binary data, not CSV, TSV, JSON Lines, Parquet or .xlsx")
    after_return = False
    for chunk in chain([head], chunks):
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        # Joining files leaves byte-order marks in the middle too.
        yield chunk.replace(codecs.BOM_UTF8, b"") if b"\xef" in chunk else chunk


def line_blocks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The chunks as blocks of whole lines.

    A line that is too long for a record is cut, but stays long enough to be rejected.
    """
    unfinished = b""
    for chunk in chunks:
        end = chunk.rfind(b"\n") + 1
        if end:
            yield unfinished + memoryview(chunk)[:end]
            unfinished = chunk[end:]
        elif len(unfinished) <= MAX_RECORD_BYTES:
            unfinished += chunk
    if unfinished := unfinished.removesuffix(b"\x1a"):  # DOS's end of file
        yield unfinished + b"\n"


def _marked_encoding(head: bytes) -> str | None:
    marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
    unmarked = (name for pattern, name in _UNMARKED.items() if re.match(pattern, head))
    return next(chain(marked, unmarked), None)


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text
    except (LookupError, ValueError):
        raise InputError(f"{excerpt(encoding)} is not an encoding; try cp1252") from None
    return codecs.lookup(encoding).name


def _recoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise InputError(f"it is not valid {encoding} ({reason}); {ENCODING_REMEDY}") from None
