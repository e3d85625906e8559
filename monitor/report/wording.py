"""Formatting of durations, times and shares for use in sentences."""

from collections.abc import Mapping
from datetime import UTC, datetime

_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60))


def duration(seconds: float) -> str:
    """
    >>> [duration(seconds) for seconds in (0.2, 45, 5400, 86400, 604800)]
    ['1 second', '45 seconds', '1.5 hours', '1 day', '7 days']
    """
    unit, size = next((unit for unit in _UNITS if seconds >= unit[1]), ("second", 1))
    count = max(1, round(seconds / size, 1 if size > 1 else 0))
    return f"{count:g} {unit}{'' if count == 1 else 's'}"


def moment(seconds: float) -> str:
    """A time as the config takes it, such as 2026-03-01T09:00:00Z."""
    return datetime.fromtimestamp(round(seconds), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def lift(ratio: float) -> str:
    return f"{ratio:+.1%}" if abs(ratio) >= 0.01 else f"{ratio:+.2%}"


def percent(share: float) -> str:
    return f"{share * 100:.4g}%"


def margin(size: float, scale: str) -> str:
    """
    >>> margin(0.025, "relative"), margin(0.001, "absolute")
    ('2.5%', '0.001')
    """
    return percent(size) if scale == "relative" else f"{size:g}"


def amount(harm: float, scale: str) -> str:
    """A measured harm, with fewer digits than a margin."""
    return f"{harm:.1%}" if scale == "relative" else f"{harm:.3g}"


def readable_time(time: float) -> str:
    """
    >>> [readable_time(time) for time in (1772355600, 1772355605.5, 1772323200)]
    ['2026-03-01 09:00 UTC', '2026-03-01 09:00:05 UTC', '2026-03-01 00:00 UTC']
    """
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"


def split(shares: Mapping[str, float]) -> str:
    """
    >>> split({"A": 2 / 3, "B": 1 / 3, "C": 0})
    'A 66.7%, B 33.3%'
    """
    rounded = {variant: round(share, 3) or share for variant, share in shares.items() if share}
    return ", ".join(f"{variant} {percent(share)}" for variant, share in rounded.items())
