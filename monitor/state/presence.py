"""The record in which a replica tells the others what it owns and how far it has served."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from monitor.kafka.cluster import Source
from monitor.report import SetAside
from monitor.state.encoding import REPLICA, StateKey, UnreadableError, pack, unpack

Offsets = Mapping[str, Mapping[Source, int]]
"""By edition and partition."""


class Presence(NamedTuple):
    host: str
    owned: list[tuple[str, int]]
    plans: dict[str, str]
    """By experiment, the fingerprint of the plan that it runs."""
    served: Offsets
    set_aside: Mapping[str, SetAside] = {}
    """The experiments that it has set aside itself, and why."""


class _Header(Struct):
    host: str
    owned: list[tuple[str, int]]
    plans: dict[str, str]
    editions: list[str]
    sources: list[Source]
    set_aside: dict[str, SetAside] = {}


def presence_key(replica: str) -> StateKey:
    return StateKey("", "-", Source(REPLICA, replica, 0))


def encode_presence(key: StateKey, presence: Presence) -> bytes:
    served = presence.served
    sources = sorted({source for own in served.values() for source in own})
    offsets = np.array([[own.get(s, -1) for s in sources] for own in served.values()], np.int64)
    header = _Header(
        presence.host,
        presence.owned,
        presence.plans,
        list(served),
        sources,
        dict(presence.set_aside),
    )
    return pack(key.encode(), header, {"offsets": offsets}, narrow=True)


def decode_presence(key: StateKey, value: bytes) -> Presence:
    header, arrays = unpack(key.encode(), value, _Header)
    try:
        served = {
            edition: {s: at for s, at in zip(header.sources, offsets, strict=True) if at >= 0}
            for edition, offsets in zip(header.editions, arrays["offsets"].tolist(), strict=True)
        }
    except (KeyError, TypeError, ValueError):
        raise UnreadableError("is corrupt: its offsets do not fit its header") from None
    return Presence(header.host, header.owned, header.plans, served, header.set_aside)
