"""Times as they come, as numbers or in the forms of ISO 8601 and of databases, to microseconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import repeat
from math import nan
from operator import attrgetter, itemgetter, sub
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.events.batch import Column
from monitor.events.values import LAST_SECOND, NO_TIME, is_blank, scalar_text

NOT_CONVERTIBLE = (TypeError, ValueError, OverflowError)

_LONGEST = 100
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = (
    r"(?P<hour>\d\d|\d(?=:))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?"
    r"(?:[.,](?P<fraction>\d+))?(?: ?(?P<half>[AP]M)\b)?"
)
_ZONE = r"(?P<zone>.*)"
_THEN = rf"(?:(?:T|_|,? +){_CLOCK})?{_ZONE}"
_YEAR = r"(?:\+0*)?(?P<year>\d{4})"
_WEEKDAY = r"(?:[a-z]{3},? )?"
_FORMS = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<mark>[-/.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)(?!\d){_THEN}",
        rf"{_YEAR}[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)(?!\d){_THEN}",
        rf"{_YEAR}-?(?P<ordinal>\d{{3}})(?!\d){_THEN}",
        rf"{_YEAR}-?W(?P<week>\d\d)(?:-?(?P<weekday>\d))?{_THEN}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}{_ZONE}",
        rf"{_YEAR}-(?P<month>\d\d)",
        # PostgreSQL's German style. With slashes, nothing tells the day from the month.
        rf"(?P<day>\d\d)\.(?P<month>\d\d)\.{_YEAR}{_THEN}",
        # RFC 2822, which Snowflake can print, and PostgreSQL's own style.
        rf"{_WEEKDAY}(?P<day>\d\d?)[ -](?P<month>[a-z]{{3}})[ -]{_YEAR}{_THEN}",
        rf"{_WEEKDAY}(?P<month>[a-z]{{3}}) +(?P<day>\d\d?) {_CLOCK} {_YEAR}{_ZONE}",
        rf"{_WEEKDAY}(?P<day>\d\d?) (?P<month>[a-z]{{3}}) {_CLOCK} {_YEAR}{_ZONE}",
    )
]
_DIGITS = re.compile(r"(\d{14})(\d+)")
_ZERO = re.compile(r"(0000-00-00|0001-01-01|1970-01-01)([T ]00:00:00.*)?")
_OFFSET = re.compile(
    r"(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d)(?::?([0-5]\d))?)?(?: ?\[[^\]]*\]| [A-Z]{3,5})*",
    re.ASCII,
)
# Those that PostgreSQL prints for one offset only; CST and IST each stand for several.
_ZONE_HOURS = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "Z[UTC]": 0, "WET": 0, "WEST": 1, "BST": 1}

BAD_TIME = -2
"""Something that is there, and is no time. Unlike NO_TIME, nothing stands in for it."""

# Epoch times are told apart by size: 1e11 is the year 5138 in seconds and 1973 in milliseconds.
_EPOCH_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
_MICROSECONDS_PER_UNIT = np.array([1e6, 1e3, 1.0, 1e-3])
_LAST_EPOCH = 7_258_118_400e6  # the year 2200; a later number is something other than an epoch
# Numbers that start with a year from 1990 to 2099 may spell a date, such as 20260301090000. Those
# of 10, 13, 16 and 19 digits are left out, as they are the epochs of the 2030s.
_SPELLED_BOUNDS = np.array(
    [
        year * 10.0 ** (digits - 4)
        for digits in (7, 8, 12, 14, 15, 17, 20, 23)
        for year in (1990, 2100)
    ]
)
_EPOCH = datetime(1970, 1, 1)


_ZONE_HOURS |= {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10}
_ZONE_HOURS |= {"AEDT": 11, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


def text_seconds(text: str) -> float:
    """Epoch seconds, in UTC if no zone is given; 0 for a zero date, and NaN for other text.

    >>> text_seconds("2026-060T09:00Z") == text_seconds("2026-03-01 01:00:00.000 -0800")
    True
    """
    seconds = nan
    with suppress(*NOT_CONVERTIBLE):
        if text[4:5] + text[13:14] + text[16:17] == "-::":
            moment = datetime.fromisoformat(text)
            seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if seconds > 0:
        return seconds
    text = text.strip().replace("\u2212", "-")
    if _ZERO.fullmatch(text):
        return 0
    for form in _FORMS if len(text) <= _LONGEST else ():
        if found := form.fullmatch(text):
            with suppress(*NOT_CONVERTIBLE):
                return _seconds(found.groupdict())
    return nan


def digits_seconds(value: Any) -> float | None:
    """The time that a number's digits spell, if they spell one.

    >>> digits_seconds(20260301090000), digits_seconds(20261399)
    (1772355600.0, None)
    """
    text = f"{value:.3f}".removesuffix(".000") if isinstance(value, float) else str(value).strip()
    # A number such as 2026060 is likelier to count seconds than to be a year and its day.
    if not isinstance(value, str) and len(text.partition(".")[0]) == 7:
        return None
    return _spelled_seconds(text)


@lru_cache(maxsize=1024)
def _spelled_seconds(text: str) -> float | None:
    text = re.sub(r"\.0+$", "", text)
    if with_fraction := _DIGITS.fullmatch(text):
        text = ".".join(with_fraction.groups())
    seconds = text_seconds(text)
    return seconds if seconds > 0 else None


def _seconds(parts: dict[str, Any]) -> float:
    hour, minute, second = (int(parts.get(unit) or 0) for unit in ("hour", "minute", "second"))
    if half := parts.get("half"):
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (half.upper() == "PM")
    last_unit = 1 if parts.get("second") else 60 if parts.get("minute") else 3600
    fraction = float("0." + (parts.get("fraction") or "0"))
    clock = hour * 3600 + minute * 60 + second + fraction * last_unit
    # 24:00 ends a day, and a minute may have a leap second.
    if minute > 59 or second > 60 or (hour > 23 and clock > 86_400):
        raise ValueError
    day = _day(parts)
    midnight = datetime(day.year, day.month, day.day, tzinfo=_zone(parts.get("zone") or ""))
    return (midnight + timedelta(microseconds=int(clock * 1e6 + 1e-3))).timestamp()


def _day(parts: dict[str, Any]) -> date:
    year = int(parts["year"])
    if week := parts.get("week"):
        return date.fromisocalendar(year, int(week), int(parts["weekday"] or 1))
    if ordinal := parts.get("ordinal"):
        day = date(year, 1, 1) + timedelta(int(ordinal) - 1)
        if day.year != year:
            raise ValueError
        return day
    month = parts["month"]
    number = int(month) if month.isdigit() else _MONTHS.index(month.lower()) + 1
    return date(year, number, int(parts.get("day") or 1))


@lru_cache(maxsize=256)
def _zone(text: str) -> tzinfo:
    text = text.strip()
    if (hours := _ZONE_HOURS.get(text.upper())) is not None:
        return timezone(timedelta(hours=hours))
    if offset := _OFFSET.fullmatch(text):
        hours, minutes, seconds = (int(part or 0) for part in offset.groups()[1:])
        size = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return timezone(-size if offset[1] == "-" else size)
    if not re.fullmatch(r"\[?[A-Z]\w+(/[A-Z][\w+-]+){1,2}\]?", text, re.ASCII):
        raise ValueError
    try:
        return ZoneInfo(text.strip("[]"))
    except (LookupError, OSError):
        raise ValueError from None


def microseconds(column: Column) -> Ints:
    """Times since the epoch; NO_TIME where there is no usable one.

    >>> microseconds([1772355600, "20260301090000", "2026-03-01T09:00:00", "soon"]).tolist()
    [1772355600000000, 1772355600000000, 1772355600000000, -1]
    """
    return read_times(column).clip(min=NO_TIME)


def spelled(time: int) -> str:
    """
    >>> spelled(1772355600_000_000)
    '2026-03-01T09:00:00Z'
    """
    return f"{datetime.fromtimestamp(min(time / 1e6, LAST_SECOND), UTC):%Y-%m-%dT%H:%M:%SZ}"


def read_times(column: Column) -> Ints:
    """As `microseconds`, with BAD_TIME for what is neither a time, nor blank, nor zero."""
    try:
        epochs = np.fromiter(column, np.float64, len(column))
    except NOT_CONVERTIBLE:
        seconds = _plain_seconds(column)
        if seconds is not None:
            return _from_seconds(seconds)
        epochs = np.fromiter(map(_epoch, column), np.float64, len(column))
    times = epoch_microseconds(epochs, column)
    if len(others := np.flatnonzero(np.isnan(epochs))):
        values = map(column.__getitem__, others.tolist())
        times[others] = _from_seconds(np.fromiter(map(_calendar_seconds, values), np.float64))
    return times


def epoch_microseconds(epochs: Floats, written: Sequence[Any] | None = None) -> Ints:
    """As `read_times`, for numbers with NaN for null. `written` has digits that floats lose."""
    if (times := _plain_epochs(epochs)) is not None:
        return times
    units = _MICROSECONDS_PER_UNIT[_EPOCH_UNIT_STARTS.searchsorted(epochs, "right")]
    scaled = epochs.clip(min=0) * units
    is_time = (scaled > 0) & ((scaled < _LAST_EPOCH) | (epochs == LAST_SECOND))
    times = np.where(is_time, scaled.round(), NO_TIME).astype(np.int64)
    if not is_time.all():
        times[~is_time & ~np.isnan(epochs) & (epochs != 0)] = BAD_TIME
    for at in _may_spell_dates(epochs).tolist():
        value = epochs.item(at) if written is None else written[at]
        if (seconds := digits_seconds(value)) is not None:
            times[at] = round(seconds * 1e6)
    return times


def _plain_epochs(epochs: Floats) -> Ints | None:
    """The short cut for a column that is all times, in one unit, and spells no date."""
    if not len(epochs) or not (least := epochs.min()) > 0:
        return None
    most = epochs.max()
    unit, last_unit = _EPOCH_UNIT_STARTS.searchsorted((least, most), "right").tolist()
    gap, last_gap = _SPELLED_BOUNDS.searchsorted((least, most), "right").tolist()
    factor = _MICROSECONDS_PER_UNIT.item(unit)
    if (unit, gap) != (last_unit, last_gap) or gap % 2 or most * factor >= _LAST_EPOCH:
        return None
    times: Ints = np.rint(epochs * factor).astype(np.int64)
    return times if least * factor > 0 else None


def _may_spell_dates(epochs: Floats) -> Ints:
    if len(epochs):
        first, last = _SPELLED_BOUNDS.searchsorted([epochs.min(), epochs.max()], "right")
        if first != last or first % 2 or first == len(_SPELLED_BOUNDS):  # the last is for NaN
            return np.flatnonzero(_SPELLED_BOUNDS.searchsorted(epochs, "right") % 2)
    return np.empty(0, np.int64)


def _from_seconds(seconds: Floats) -> Ints:
    unusable = np.where(seconds == 0, NO_TIME, BAD_TIME)
    times = (seconds.clip(max=LAST_SECOND) * 1e6).round()
    return np.where(seconds > 0, times, unusable).astype(np.int64)


def _plain_seconds(column: Column) -> Floats | None:
    """The short cut for a column that is all like 2026-03-01T09:00:00Z, or all without a zone."""
    try:
        if set(map(itemgetter(4, 13, 16), column)) != {("-", ":", ":")}:
            return None
        moments = list(map(datetime.fromisoformat, column))
        if all(map(attrgetter("tzinfo"), moments)):
            seconds = map(datetime.timestamp, moments)
        else:
            seconds = map(timedelta.total_seconds, map(sub, moments, repeat(_EPOCH)))
        found = np.fromiter(seconds, np.float64, len(column))
    except (*NOT_CONVERTIBLE, LookupError):
        return None
    return found if (found > 0).all() else None


def _epoch(value: Any) -> float:
    try:
        return float(value)
    except NOT_CONVERTIBLE:
        return nan


def _calendar_seconds(value: Any) -> float:
    """0 for an absent time, and NaN for a bad one."""
    if is_blank(value):
        return 0
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    return text_seconds(scalar_text(value) or "")
