"""Bounds on what a few bytes of Avro or Protobuf may expand to."""

from decimal import Decimal

from monitor.events.outcomes import Outcome, UnusableRecordError

MAX_ITEMS = 1 << 18
"""In all of one record's lists and maps together."""
_MAX_DECIMAL_BYTES = 128
_MAX_SCALE = 1 << 17  # beyond PostgreSQL's


class ItemBudget:
    """Counts the items that one record expands to, and refuses it past the limit."""

    def __init__(self) -> None:
        self._left = MAX_ITEMS

    def spend(self, items: int) -> None:
        self._left -= items
        if self._left < 0:
            raise UnusableRecordError(Outcome.TOO_LARGE)


def scaled_decimal(unscaled: bytes, scale: int) -> Decimal:
    """NaN for a senseless scale, and for one so long that converting it would take seconds."""
    is_scale = isinstance(scale, int) and abs(scale) <= _MAX_SCALE
    if not (is_scale and isinstance(unscaled, bytes) and len(unscaled) <= _MAX_DECIMAL_BYTES):
        return Decimal("NaN")
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")
