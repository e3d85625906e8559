"""Values too large for one record: fragments under keys of their own, and then a head.

The head goes under the value's key, once every fragment is stored. So the last head of a key is
always whole, whenever its writer stops. Fragments are deleted when a later record replaces it.
"""

import secrets
import time

from msgspec import Struct

from monitor.kafka.cluster import Source
from monitor.kafka.properties import BATCH_BYTES
from monitor.state.framing import Count, UnreadableError, format_of, header_of, pack
from monitor.state.keys import FRAGMENT, StateKey

FRAGMENT_BYTES = BATCH_BYTES
_LONGEST_HEAD_BYTES = 256
_MOST_FRAGMENTS = 1 << 16
_ORPHANED_SECONDS = 3600


class MissingFragmentError(UnreadableError):
    pass


class _Head(Struct):
    token: str = ""
    fragments: Count = 0


def split(key: StateKey, value: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
    """The fragments' keys and values, and what goes under `key` after them."""
    if len(value) <= FRAGMENT_BYTES:
        return [], value
    pieces = [value[at : at + FRAGMENT_BYTES] for at in range(0, len(value), FRAGMENT_BYTES)]
    head = _Head(secrets.token_hex(8), len(pieces))
    keys = map(StateKey.encode, _keys(key, head))
    return list(zip(keys, pieces, strict=True)), pack(key.encode(), head, {})


def _keys(key: StateKey, head: _Head) -> list[StateKey]:
    numbers = range(min(head.fragments, _MOST_FRAGMENTS))
    return [key._replace(source=Source(FRAGMENT, head.token, number)) for number in numbers]


class Assembler:
    """Joins fragments as a reader meets them, and knows which have become dead."""

    def __init__(self) -> None:
        self.in_use: dict[StateKey, list[StateKey]] = {}
        """The fragments behind each key's last head."""
        self._loose: dict[StateKey, tuple[bytes, float]] = {}
        self._dead: set[StateKey] = set()

    def add_fragment(self, key: StateKey, value: bytes | None, written_at: float) -> None:
        if value is None:
            self._loose.pop(key, None)
            self._dead.discard(key)
        else:
            self._loose[key] = value, written_at

    def whole(self, key: StateKey, value: bytes | None) -> bytes | None:
        """The value that a record stands for."""
        replaced = self.in_use.pop(key, ())
        self._dead.update(replaced)
        if value is None or format_of(value) == 1 or len(value) > _LONGEST_HEAD_BYTES:
            return value
        if not (keys := _keys(key, header_of(key.encode(), value, _Head))):
            return value
        self.in_use[key] = keys
        self._dead.difference_update(keys)  # a producer's retry may repeat a head
        pieces = [self._loose.pop(fragment)[0] for fragment in keys if fragment in self._loose]
        if len(pieces) < len(keys):
            raise MissingFragmentError("is corrupt: some of its fragments are missing")
        return b"".join(pieces)

    def take_dead(self) -> set[StateKey]:
        """Fragments of replaced heads, and those whose writer stopped before the head."""
        long_ago = time.time() - _ORPHANED_SECONDS
        dead, self._dead = self._dead, set()
        return dead | {key for key, (_, at) in self._loose.items() if at < long_ago}
