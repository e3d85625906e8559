"""Arrow arrays as a batch's columns, with no Python object for each row unless one is asked for."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.events.batch import Column, Repeating, Typed
from monitor.events.formats.native.scanned import hash_integers, hash_texts
from monitor.events.values import LAST_SECOND, NO_TIME


class ArrowColumn(Typed):
    """A column of text, numbers or timestamps. For text, `parsed` may hold its parsed values."""

    def __init__(self, array: pa.Array, parsed: pa.Array | None = None) -> None:
        self._array = array
        self._parsed = array if parsed is None else parsed

    @cached_property
    def _values(self) -> Column:
        return python_values(self._array)

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice) and at.step is None:
            return python_values(self._array[at])
        return self._values[at]

    def count(self, value: Any) -> int:
        return self._values.count(value)

    def blanks(self) -> Flags:
        blanks: Flags = np.zeros(len(self), np.bool_)
        if self._array.null_count or pa.types.is_floating(self._array.type):
            blanks = self._array.is_null(nan_is_null=True).to_numpy(False)
        if pa.types.is_string(self._array.type):
            blanks = blanks | (np.diff(_offsets(trimmed(self._array))) == 0)
        return blanks

    def user_hashes(self) -> tuple[Hashes, Flags] | None:
        kind = self._array.type
        if pa.types.is_signed_integer(kind):
            numbers = self._array.cast(pa.int64()).fill_null(0).to_numpy()
            return hash_integers(numbers), ~self.blanks()
        if not (pa.types.is_integer(kind) or pa.types.is_string(kind)):
            return None
        text = self._array.cast(pa.string())
        return hash_texts(text.buffers()[2] or b"", _offsets(text)), ~self.blanks()

    def numbers(self) -> Floats | None:
        kind = self._parsed.type
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()):
            return None
        numbers: Floats = self._parsed.cast(pa.float64(), safe=False).to_numpy(False)
        return numbers

    def microseconds(self) -> Ints | None:
        if not pa.types.is_timestamp(self._parsed.type):
            return None
        ticks: Ints = _microseconds(self._parsed).fill_null(NO_TIME).to_numpy()
        return ticks.clip(max=int(LAST_SECOND) * 10**6)


def repeating(array: pa.Array, convert: Callable[[pa.Array], Column]) -> Column:
    """A dictionary-coded column, for which `convert` gets each distinct value only once."""
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > len(array):
        array = array.dictionary_decode()
    coded = array.dictionary_encode()
    values, places = convert(coded.dictionary), coded.indices.cast(pa.int64())
    if places.null_count:
        values, places = [*values, None], places.fill_null(len(values))
    return Repeating(values, places.to_numpy())


def python_values(array: pa.Array) -> Column:
    """The array as Python values. Timestamps become epoch seconds, and NaN becomes None."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        distinct = [*python_values(array.dictionary), None]
        places = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return list(map(distinct.__getitem__, places.tolist()))
    if pa.types.is_timestamp(kind):
        seconds = pc.divide(_microseconds(array).cast(pa.float64(), safe=False), 1e6)
        return python_values(pc.min_element_wise(seconds, LAST_SECOND, skip_nulls=False))
    values: Column
    if pa.types.is_floating(kind):
        numbers = array.to_numpy(zero_copy_only=False)
        if (is_missing := np.isnan(numbers)).any():
            numbers = numbers.astype(object)
            numbers[is_missing] = None
        values = numbers.tolist()
    elif pa.types.is_string(kind) or (pa.types.is_integer(kind) and not array.null_count):
        values = array.to_numpy(zero_copy_only=False).tolist()
    else:
        values = array.cast(_plain_type(kind), safe=False).to_pylist()
    return values


def text_bytes(text: pa.Array) -> NDArray[np.int8]:
    """The bytes of all cells at once, for a quick search that often spares a pass over cells."""
    if (data := text.buffers()[2]) is None or not len(text):
        return np.empty(0, np.int8)
    offsets = _offsets(text)
    return np.frombuffer(data, np.int8)[offsets[0] : offsets[-1]]


def last_bytes(text: pa.Array) -> NDArray[np.uint8]:
    """Each cell's last byte, or 0 for an empty cell."""
    offsets, data = _offsets(text), text_bytes(text).view(np.uint8)
    if not len(data):
        return np.zeros(len(text), np.uint8)
    return np.where(offsets[1:] > offsets[:-1], data.take(offsets[1:] - (offsets[0] + 1)), 0)


def _offsets(text: pa.Array) -> NDArray[np.int32]:
    """Where each cell starts among the bytes, and where the last one ends."""
    if not len(text):
        return np.zeros(1, np.int32)
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def trimmed(text: pa.Array) -> pa.Array:
    # As signed bytes, all that is not ASCII counts as below the space too.
    is_bare = text_bytes(text).min(initial=127) > ord(" ")
    return text if is_bare else pc.utf8_trim_whitespace(text)


def _microseconds(times: pa.Array) -> pa.Array:
    return times.cast(pa.timestamp("us"), safe=False).cast(pa.int64())


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """The type to cast to for Python: no nanoseconds, and a map as a list of keys and values."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us")
    if pa.types.is_date(kind):
        return pa.string()
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_time64(kind):
        return pa.time64("us")
    if pa.types.is_map(kind):
        key = pa.string() if pa.types.is_integer(kind.key_type) else kind.key_type
        return pa.list_(pa.struct({"key": key, "value": _plain_type(kind.item_type)}))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_plain_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _plain_type(field.type)) for field in kind])
    return kind
