"""Who has been seen without a ledger: a sample of the users live, and a census of them in files.

A tally has a sample for each label and phase. A label that is not empty starts with a letter, and a
later phase's number goes in front of it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from monitor.arrays import Hashes, Ints, run_starts
from monitor.counting.sums.axes import Projection
from monitor.stats.user_sample import UserSample, merge_samples, sort_seeds

Samples = Mapping[str, UserSample]
EVERYONE = ""
_NO_ONE = UserSample()

MAX_USERS = 12_000_000
"""With the keys that are not yet sorted in, and the room to do that, they take 128 MB."""
_MAX_UNSORTED = 2_000_000
_CHUNK = 1 << 19  # keeps the temporaries small


def phase_label(label: str, phase: int) -> str:
    return f"{phase}:{label}" if phase else label


def label_and_phase(key: str) -> tuple[str, int]:
    """
    >>> label_and_phase(phase_label("segment/a:b", 2)), label_and_phase("segment/a:b")
    (('segment/a:b', 2), ('segment/a:b', 0))
    """
    phase, _, label = key.partition(":")
    return (label, int(phase)) if phase.isdigit() else (key, 0)


def by_phase(samples: Samples, label: str, phases: int) -> list[UserSample]:
    return [samples.get(phase_label(label, phase), _NO_ONE) for phase in range(phases)]


def with_users(
    samples: Samples, label: str, seeds: Hashes, phases: Ints | None, variants: Ints
) -> Samples:
    """The samples with some users added under a label. With one phase, `phases` may be None."""
    if phases is None or not phases.any():
        return {**samples, label: samples.get(label, _NO_ONE).including(seeds, variants)}
    grown = dict(samples)
    for phase in range(int(phases.min()), int(phases.max()) + 1):
        if len(rows := (phases == phase).nonzero()[0]):
            key = phase_label(label, phase)
            grown[key] = grown.get(key, _NO_ONE).including(seeds[rows], variants[rows])
    return grown


def merged_samples(parts: Sequence[Samples]) -> Samples:
    keys = sorted({key for part in parts for key in part})
    return {key: merge_samples([part[key] for part in parts if key in part]) for key in keys}


def projected_samples(samples: Samples, projection: Projection) -> Samples:
    moved = defaultdict(list)
    for key, sample in samples.items():
        label, phase = label_and_phase(key)
        target = phase_label(label, projection.phase_targets[phase])
        moved[target].append(sample.on_variants(projection.variants))
    return {key: merge_samples(parts) for key, parts in moved.items()}


class Census:
    """Every user in some files, so that counts and the sample ratio need no estimate.

    It holds each user's seed, with their phase and variant in place of its last few bits.
    Past `MAX_USERS` it keeps only the smaller seeds, and so becomes a large sample.
    """

    def __init__(self, phases: int, variants: int) -> None:
        self._shape = phases, variants
        self._cell_mask = np.uint64(2 ** (phases * variants - 1).bit_length() - 1)
        self._keys: Hashes = np.empty(0, np.uint64)
        self._size = 0
        self._sorted = 0
        self._ceiling: int | None = None

    def add(self, seeds: Hashes, phases: Ints | None, variants: Ints) -> None:
        """Note where some users were seen. With one phase, `phases` may be None."""
        cells = variants if phases is None else phases * self._shape[1] + variants
        keys = seeds & ~self._cell_mask | cells.astype(np.uint64)
        if self._size - self._sorted + len(keys) > _MAX_UNSORTED:
            self._compact()
        if self._ceiling is not None:
            keys = keys[keys < np.uint64(self._ceiling)]
        if self._size + len(keys) > len(self._keys):
            room = min(self._size, _MAX_UNSORTED - (self._size - self._sorted))
            self._keys.resize(self._size + max(room, len(keys)), refcheck=False)
        self._keys[self._size : self._size + len(keys)] = keys
        self._size += len(keys)

    def samples(self) -> list[UserSample]:
        """The census as a sample for each phase. Users seen in the same arms share an entry."""
        self._compact()
        kinds: Counter[bytes] = Counter()
        for keys in self._whole_users():
            kinds.update(self._kinds(keys))
        bits = np.frombuffer(b"".join(kinds), np.uint32).reshape(-1, self._shape[0])
        multiples = np.array(list(kinds.values()), np.int64)
        ceiling = UserSample().ceiling if self._ceiling is None else self._ceiling
        return [UserSample.of_kinds(own, multiples, ceiling) for own in bits.T]

    def _compact(self) -> None:
        """Sorts the keys and drops the repeats, in place."""
        keys, size = self._keys[: self._size], 0
        sort_seeds(keys[self._sorted :])
        keys.sort(kind="stable")  # merges the two sorted runs
        for start in range(0, len(keys), _CHUNK):
            chunk = keys[start : start + _CHUNK]
            is_new = np.append(size == 0 or chunk[0] != keys[size - 1], chunk[1:] != chunk[:-1])
            new = chunk.compress(is_new)
            keys[size : size + len(new)] = new
            size += len(new)
        if size > MAX_USERS:
            self._ceiling = int(keys[MAX_USERS] & ~self._cell_mask)
            size = int(keys[:size].searchsorted(np.uint64(self._ceiling)))
        self._size = self._sorted = size

    def _whole_users(self) -> Iterator[Hashes]:
        """The keys in chunks, such that all of one user's are in the same chunk."""
        keys = self._keys[: self._size]
        cuts = keys.searchsorted(keys[_CHUNK::_CHUNK] & ~self._cell_mask)
        return (chunk for chunk in np.split(keys, cuts) if len(chunk))

    def _kinds(self, keys: Hashes) -> dict[bytes, int]:
        """Users by where they were seen: for each phase, a word with a bit for each variant."""
        cells = (keys & self._cell_mask).view(np.int64)
        each_cell = np.arange(np.prod(self._shape))
        places = np.zeros((len(each_cell), self._shape[0]), np.uint32)
        places[each_cell, each_cell // self._shape[1]] = 1 << each_cell % self._shape[1]

        is_same_user = (keys[1:] ^ keys[:-1]) <= self._cell_mask
        is_shared = np.append(is_same_user, False) | np.append(False, is_same_user)
        alone = np.bincount(cells[~is_shared], minlength=len(places)).tolist()
        kinds = {
            place.tobytes(): users for place, users in zip(places, alone, strict=True) if users
        }
        if is_shared.any():
            starts = run_starts(keys[is_shared] & ~self._cell_mask)
            bits = np.bitwise_or.reduceat(places[cells[is_shared]], starts)
            found, users = np.unique(bits.view(f"V{bits.strides[0]}"), return_counts=True)
            kinds |= zip(found.tolist(), users.tolist(), strict=True)
        return kinds
