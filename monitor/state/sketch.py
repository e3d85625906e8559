"""The records that hold an edition's user sketch, which is the union of them all.

Each replica has `SLOTS` keys for each phase. The first holds all that it knew of the phase, and
each of the others only the registers that it has raised since its previous record.
"""

import zlib
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.kafka.cluster import Source
from monitor.state.encoding import SKETCH, StateKey, UnreadableError, pack, unpack
from monitor.state.plan import Edition
from monitor.stats.user_sketch import HIGHEST_RANK, REGISTERS, Registers

SLOTS = 8
_DENSE = 16  # with more than one register in so many, compressing all of them is shorter


class Piece(NamedTuple):
    """Some registers of one phase, as `UserSketch.merge` takes them."""

    phase: int
    places: Ints | slice
    ranks: Registers


class _Header(Struct):
    pass


def sketch_key(edition: Edition, replica: str, phase: int, slot: int) -> StateKey:
    return edition.key(Source(SKETCH, replica, phase * SLOTS + slot))


def replica_and_phase(key: StateKey) -> tuple[str, int]:
    return key.source.topic_id, key.source.partition // SLOTS


def encode_piece(key: StateKey, registers: Registers, chosen: Ints | None = None) -> bytes:
    """A phase's registers: all, or at least those at the sorted flat places that are `chosen`."""
    flat = registers.reshape(-1)
    places = flat.nonzero()[0] if chosen is None else chosen
    if len(places) * _DENSE > len(flat):
        # Registers have no repeated runs to find, so plain Huffman codes are shortest and fastest.
        packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
        packed = np.frombuffer(packer.compress(flat.tobytes()) + packer.flush(), np.uint8)
        return pack(key.encode(), _Header(), {"deflated": packed})
    arrays = {"steps": np.diff(places, prepend=-1), "ranks": flat.take(places)}
    return pack(key.encode(), _Header(), arrays, narrow=True)


def decode_piece(key: StateKey, value: bytes, definition: Definition) -> Piece:
    """Raises `UnreadableError`, also if it does not fit the definition."""
    _, arrays = unpack(key.encode(), value, _Header)
    phase, size = replica_and_phase(key)[1], len(definition.variants) * REGISTERS
    try:
        if "deflated" in arrays:
            ranks = zlib.decompressobj().decompress(arrays["deflated"].tobytes(), size + 1)
            piece = Piece(phase, slice(None), np.frombuffer(ranks, np.uint8))
            fits = len(ranks) == size
        else:
            steps = arrays["steps"].astype(np.int64)
            piece = Piece(phase, steps.cumsum() - 1, arrays["ranks"])
            fits = piece.ranks.shape == steps.shape == (steps.size,)
            fits = fits and bool(((steps > 0) & (steps <= size)).all() and steps.sum() <= size)
    except (KeyError, zlib.error):
        fits = False
    fits = fits and 0 <= phase < definition.phases and piece.ranks.dtype == np.uint8
    if fits and piece.ranks.max(initial=0) <= HIGHEST_RANK:
        return piece
    raise UnreadableError("is corrupt: it does not fit its experiment")
