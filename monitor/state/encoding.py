"""The keys and the framing of the records that the service stores.

A key in the state topic is `experiment/edition/topic/topic id/partition`. Every kind of record has
these five fields, so that a replica of format 1 passes over it. Every value is framed as:

    "ABMN" | format: u16 | header length: u32 | JSON header | arrays | checksum: u64

All is little-endian. The header names each array, with its type and shape. It and each array are
padded to 8 bytes. The checksum is XXH3 of all before it, seeded with XXH3 of the record's key, so a
value under the wrong key fails too.
"""

import struct
from collections.abc import Mapping
from math import prod
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from monitor.kafka.cluster import Source

FORMAT_VERSION = 3
"""The newest. A record names the oldest format that can hold it, so that replicas of two releases
can share all that has not changed."""
_MAGIC = b"ABMN"
_PREFIX = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<Q")
_WORTH_NARROWING = 64  # numbers

Header = TypeVar("Header", bound=msgspec.Struct)
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Signed = Annotated[int, msgspec.Meta(ge=-1, le=2**63 - 1)]
"""A count, or -1 for none."""
NamedArrays = Mapping[str, NDArray[Any]]
_Type = Literal["b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]

# These stand in the topic's place. No real topic can have such a name.
LEDGER = "@ledger"
PLAN = "@plan"
SUBTOTAL = "@subtotal"
REPLICA = "@replica"
ALIAS = "@alias"
FRAGMENT = "@fragment"
LOSS = "@loss"
SKETCH = "@sketch"


class UnreadableError(Exception):
    """A stored record cannot be read. The message completes the sentence "The record ..."."""


class NewerFormatError(UnreadableError):
    """A stored record was written by a later release."""


class StateKey(NamedTuple):
    """A key in the state topic. A word such as `PLAN` may stand in place of its topic."""

    experiment: str
    edition: str
    source: Source

    def encode(self) -> bytes:
        return "/".join(map(str, (self.experiment, self.edition, *self.source))).encode()

    @property
    def is_snapshot(self) -> bool:
        return self.source.topic == LEDGER or not self.source.topic.startswith("@")


def decode_key(key: bytes | None) -> StateKey:
    try:
        experiment, edition, topic, topic_id, partition = (key or b"").decode().rsplit("/", 4)
        return StateKey(experiment, edition, Source(topic, topic_id, int(partition)))
    except ValueError:
        raise UnreadableError("has a key that abmonitor did not write") from None


class _Contents(msgspec.Struct):
    header: msgspec.Raw
    arrays: list[tuple[str, _Type, _Type, Annotated[list[Count], msgspec.Meta(max_length=8)]]]
    """Each one's name, its type, the type that it is stored as, and its shape."""


def pack(
    key: bytes,
    header: msgspec.Struct,
    arrays: NamedArrays,
    *,
    narrow: bool = False,
    version: int = 2,
) -> bytes:
    """Frame a header and arrays. With `narrow`, whole numbers take the smallest type that fits."""
    listed, pieces = [], list[Any]()
    for name, array in arrays.items():
        stored = _narrowed(array) if narrow else array
        listed.append((name, array.dtype.str[1:], stored.dtype.str[1:], array.shape))
        little_endian = np.ascontiguousarray(stored, stored.dtype.newbyteorder("<"))
        pieces += little_endian.reshape(-1), bytes(-stored.nbytes % 8)
    text = msgspec.json.encode({"header": header, "arrays": listed})
    text += b" " * (-(_PREFIX.size + len(text)) % 8)
    body = b"".join([_PREFIX.pack(_MAGIC, version, len(text)), text, *pieces])
    return body + _CHECKSUM.pack(xxh3_64_intdigest(body, xxh3_64_intdigest(key)))


def unpack(key: bytes, value: bytes, kind: type[Header]) -> tuple[Header, dict[str, NDArray[Any]]]:
    """A record's header and arrays, which may be read-only views of `value`."""
    text, data = opened(key, value)
    contents, arrays = decoded(text, _Contents), {}
    for name, wanted, stored, shape in contents.arrays:
        size = prod(shape) * np.dtype(stored).itemsize
        if size > len(data) or prod(filter(None, shape)) >= 2**31:
            raise UnreadableError("is corrupt: it is shorter than its header says")
        array = np.frombuffer(data[:size], "<" + stored).reshape(shape)
        if array.dtype.kind == "f" and (wanted != stored or not np.isfinite(array).all()):
            raise UnreadableError("is corrupt: it holds a number that is not finite")
        arrays[name], data = array.astype(wanted, copy=False), data[size + -size % 8 :]
    return decoded(contents.header, kind), arrays


def header_of(key: bytes, value: bytes, kind: type[Header]) -> Header:
    """A record's header, without decoding its arrays."""
    return decoded(decoded(opened(key, value)[0], _Contents).header, kind)


def format_of(value: bytes) -> int:
    """A record's format number. Raises `UnreadableError` unless this release can read it."""
    if len(value) < _PREFIX.size + _CHECKSUM.size or not value.startswith(_MAGIC):
        raise UnreadableError("is corrupt, or was not written by abmonitor")
    version: int = _PREFIX.unpack_from(value)[1]
    if version > FORMAT_VERSION:
        raise NewerFormatError(f"has format {version}; this release reads up to {FORMAT_VERSION}")
    return version


def opened(key: bytes, value: bytes) -> tuple[memoryview, memoryview]:
    """Verify the checksum, and return the header's text and the arrays' bytes."""
    format_of(value)
    body = memoryview(value)[: -_CHECKSUM.size]
    (checksum,) = _CHECKSUM.unpack_from(value, len(body))
    if checksum != xxh3_64_intdigest(body, xxh3_64_intdigest(key)):
        raise UnreadableError("is corrupt: its checksum does not match")
    end = _PREFIX.size + _PREFIX.unpack_from(value)[2]
    return body[_PREFIX.size : end], body[end:]


def decoded(text: memoryview | msgspec.Raw, kind: type[Header]) -> Header:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise UnreadableError("is corrupt: its header does not fit its format") from None


def _narrowed(array: NDArray[Any]) -> NDArray[Any]:
    if array.size < _WORTH_NARROWING or array.itemsize == 1:
        return array
    lowest, highest = array.min(), array.max()
    if not -(2**31) < lowest <= highest < 2**31:
        return array
    size = max(int(highest), -int(lowest))
    narrow = array.astype(np.min_scalar_type(size if lowest >= 0 else -size - 1))
    is_exact = array.dtype.kind != "f" or np.array_equal(narrow, array)
    return narrow if is_exact and narrow.itemsize < array.itemsize else array
