"""Columns of values as they come, to arrays.

Each has a fast path for a column of one ordinary type. It must agree with the slow path, or
results would depend on batching.
"""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from decimal import Decimal
from math import nan
from operator import attrgetter
from typing import Any
from uuid import UUID

import numpy as np
from xxhash import xxh3_64_intdigest

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config.base import canonical_label
from monitor.config.experiments import MAX_VALUE
from monitor.events.batch import Column
from monitor.events.paths import is_blank

NO_TIME = -1
BLANK, UNKNOWN = 0, 1
"""Label codes. Known labels follow."""

_NOT_CONVERTIBLE = (TypeError, ValueError, OverflowError)
_EXACT_FLOATS = 2**53
_BOOLEANS = {"true": 1.0, "false": 0.0}
# Epoch times are told apart by size: 1e11 is the year 5138 in seconds and 1973 in milliseconds.
_EPOCH_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
_MICROSECONDS_PER_UNIT = np.array([1e6, 1e3, 1.0, 1e-3])
_LAST_EPOCH = 1e20
LAST_SECOND = 1e11 - 1  # keeps the year 9999 from being read as milliseconds


def scalar_text(value: Any) -> str | None:
    """The one spelling of an id or a label; None if it has none.

    >>> [scalar_text(value) for value in (42, 42.0, "42", "042", True, 1e20, [1])]
    ['42', '42', '42', '042', 'true', None, None]
    """
    match value:
        case str():
            return value
        case bool():
            return str(value).lower()
        case int():
            return str(value) if value.bit_length() <= 256 else None
        case float() if abs(value) < _EXACT_FLOATS:  # a larger one has lost digits
            return str(int(value)) if value.is_integer() else str(value)
        case Decimal() if value.is_finite() and abs(value.adjusted()) < 77:
            digits = format(value, "f") if value else "0"
            return digits.rstrip("0").removesuffix(".") if "." in digits else digits
        case UUID() | date():
            return str(value)
        case bytes():
            return value.decode(errors="backslashreplace")
    return None


def user_hashes(column: Column) -> tuple[Hashes, Flags]:
    """Each id's stable hash, and whether it is an id at all."""
    ids: Iterable[bytes]
    try:
        if all(map(str.strip, column)):
            ids = map(str.encode, column)
            return _hashed(ids, len(column)), np.ones(len(column), np.bool_)
    except (TypeError, UnicodeError):
        if set(map(type, column)) == {int} and max(max(column), -min(column)) < 2**256:
            ids = map(b"%d".__mod__, column)
            return _hashed(ids, len(column)), np.ones(len(column), np.bool_)
    spelled = list(map(_id_bytes, column))
    return _hashed(spelled, len(spelled)), np.fromiter(map(bool, spelled), np.bool_)


def _id_bytes(value: Any) -> bytes:
    """Empty for what is not an id."""
    text = value if isinstance(value, str) else scalar_text(value)
    try:
        return text.encode() if text and text.strip() else b""
    except UnicodeError:  # damaged text
        return b""


def _hashed(ids: Iterable[bytes], count: int) -> Hashes:
    return np.fromiter(map(xxh3_64_intdigest, ids), np.uint64, count)


class Vocabulary:
    """Small codes for the labels that the config names."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def __len__(self) -> int:
        return UNKNOWN + 1 + len(self._codes)

    def add(self, label: str) -> int:
        return self._codes.setdefault(canonical_label(label), len(self))

    def code(self, value: Any) -> int:
        if is_blank(value):
            return BLANK
        return self._codes.get(canonical_label(scalar_text(value) or ""), UNKNOWN)

    def codes(self, column: Column) -> Ints:
        seen = _Memo(self)
        try:
            codes = np.fromiter(map(seen.__getitem__, column), np.int64, len(column))
        except TypeError:  # a list or an object
            pass
        else:
            # Values that are equal as keys may be spelled differently: True and 1.
            are_text = all(value is None or isinstance(value, str) for value in seen)
            if are_text or len(set(map(type, column)) - {str, type(None)}) == 1:
                return codes
        return np.fromiter(map(self.code, column), np.int64, len(column))


class _Memo(dict[Any, int]):
    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary

    def __missing__(self, value: Any) -> int:
        code = self[value] = self._vocabulary.code(value)
        return code


def numbers(column: Column) -> Floats:
    """NaN where there is no usable number."""
    try:
        values = np.fromiter(column, np.float64, len(column))
    except _NOT_CONVERTIBLE:
        values = np.fromiter(map(_number, column), np.float64, len(column))
    return np.where(np.abs(values) <= MAX_VALUE, values, nan)


def _number(value: Any) -> float:
    if isinstance(value, str) and (boolean := _BOOLEANS.get(value.strip().lower())) is not None:
        return boolean
    try:
        return float(value)
    except _NOT_CONVERTIBLE:
        return nan


def microseconds(column: Column) -> Ints:
    """Times since the epoch; NO_TIME where there is no usable one.

    >>> microseconds([1772355600, "1772355600000", "2026-03-01T09:00:00", "soon"]).tolist()
    [1772355600000000, 1772355600000000, 1772355600000000, -1]
    """
    try:
        epochs = np.fromiter(column, np.float64, len(column))
    except _NOT_CONVERTIBLE:
        epochs = _calendar_seconds(column)
    return epoch_microseconds(epochs)


def epoch_microseconds(epochs: Floats) -> Ints:
    epochs[~((epochs >= 0) & (epochs < _LAST_EPOCH))] = nan
    scaled = epochs * _MICROSECONDS_PER_UNIT[_EPOCH_UNIT_STARTS.searchsorted(epochs, "right")]
    return np.where(np.isnan(scaled), NO_TIME, scaled.round()).astype(np.int64)


def _calendar_seconds(column: Column) -> Floats:
    try:
        moments = list(map(datetime.fromisoformat, column))
        if all(map(attrgetter("tzinfo"), moments)):
            seconds = np.fromiter(map(datetime.timestamp, moments), np.float64, len(column))
            return seconds.clip(max=LAST_SECOND)
    except _NOT_CONVERTIBLE:
        pass
    return np.fromiter(map(_epoch, column), np.float64, len(column))


def _epoch(value: Any) -> float:
    try:
        return float(value)
    except _NOT_CONVERTIBLE:
        pass
    try:
        if isinstance(value, date):
            value = value.isoformat()
        text = value.strip().removesuffix(" UTC")
        moment = datetime.fromisoformat(text[:-1] + "Z" if text.endswith("z") else text)
        seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (*_NOT_CONVERTIBLE, AttributeError):
        return nan
    return min(seconds, LAST_SECOND)
