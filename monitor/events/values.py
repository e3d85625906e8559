"""Columns of values as they come, to arrays.

Each has a fast path for a column of one ordinary type. It must agree with the slow path, or
results would depend on batching.
"""

from base64 import b64decode
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from math import nan
from typing import Any
from uuid import UUID

import numpy as np
from xxhash import xxh3_64_intdigest

from monitor.arrays import Flags, Floats, Hashes, Ints
from monitor.config.base import canonical_label
from monitor.config.measures import MAX_VALUE
from monitor.events.batch import Column
from monitor.events.formats.registry.items import scaled_decimal

NO_TIME = -1
BLANK, UNKNOWN = 0, 1
"""Label codes. Known labels follow."""

_NOT_CONVERTIBLE = (TypeError, ValueError, OverflowError)
_EXACT_FLOATS = 2**53
LAST_SECOND = 1e11 - 1  # keeps the year 9999 from being read as milliseconds
# Databases' spellings, a BIT column's byte, then spreadsheets' in their commoner languages.
_BOOLEAN_PAIRS = (
    "true/false t/f yes/no y/n on/off \x01/\x00 wahr/falsch vrai/faux verdadero/falso vero/falso "
    "verdadeiro/falso waar/onwaar sant/falskt sand/falsk sann/usann tosi/epätosi prawda/fałsz "
    "pravda/nepravda igaz/hamis истина/ложь ja/nein oui/non sí/no si/no sim/não"
)
_TRUTHS = {
    word: truth
    for pair in _BOOLEAN_PAIRS.split()
    for word, truth in zip(pair.split("/"), (True, False), strict=True)
}


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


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


def lowercased(column: Column) -> Column:
    try:
        return list(map(str.lower, column))
    except TypeError:
        return [text and text.lower() for text in map(scalar_text, column)]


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
    """The column's values as floats, with NaN where there is no usable number."""
    try:
        values = np.fromiter(column, np.float64, len(column))
    except _NOT_CONVERTIBLE:
        values = np.fromiter(map(_number, column), np.float64, len(column))
    return in_range(values)


def in_range(values: Floats) -> Floats:
    return np.where(np.abs(values) <= MAX_VALUE, values, nan)


def _number(value: Any) -> float:
    try:
        return float(value)
    except _NOT_CONVERTIBLE:
        if isinstance(value, dict):
            return _variable_scale_decimal(value)
        truth = truth_of(value)
        return nan if truth is None else float(truth)


def _variable_scale_decimal(parts: dict[Any, Any]) -> float:
    """Debezium's form for a decimal of no fixed scale. JSON has its bytes in Base64."""
    if parts.keys() != {"scale", "value"} or not isinstance(parts["scale"], int):
        return nan
    try:
        digits = parts["value"]
        digits = digits if isinstance(digits, bytes) else b64decode(digits, validate=True)
        return float(scaled_decimal(digits, parts["scale"])) if digits else nan
    except (*_NOT_CONVERTIBLE, ArithmeticError):
        return nan


def truth_of(value: Any) -> bool | None:
    """What a boolean means, also as a database or a spreadsheet spells it.

    >>> [truth_of(value) for value in (True, "t", " No", "WAHR", 1, "maybe")]
    [True, True, False, True, None, None]
    """
    if isinstance(value, str | bytes):
        return _TRUTHS.get((scalar_text(value) or "").strip().casefold())
    return value if isinstance(value, bool) else None
