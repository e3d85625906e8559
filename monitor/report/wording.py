"""Numbers as they stand in a sentence."""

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
    """As a config takes it."""
    return datetime.fromtimestamp(round(seconds), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def lift(ratio: float) -> str:
    return f"{ratio:+.1%}" if abs(ratio) >= 0.01 else f"{ratio:+.2%}"


def percent(share: float) -> str:
    return f"{share * 100:.4g}%"
