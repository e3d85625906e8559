"""Poisson(1) bootstrap weights that depend on nothing but the user.

The weights are part of the stored format: any change here makes old sums meaningless.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Hashes

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_LANES = 4  # 16-bit uniforms in a 64-bit word

# round(65536 * P(Z <= k)) for k = 0..7. The resulting law has mean 1 and variance 0.99997.
POISSON_CUTS = np.array([24109, 48219, 60273, 64292, 65296, 65497, 65531, 65535], dtype=np.uint16)


def _mix(words: Hashes) -> Hashes:
    """SplitMix64's output function, in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def user_seeds(user_hashes: Hashes, salt: int) -> Hashes:
    """Each user's seed in one experiment. Distinct hashes give distinct seeds."""
    return _mix(user_hashes ^ np.uint64(salt))


def poisson_weights(seeds: Hashes, replicates: int) -> NDArray[np.uint8]:
    """The paper's Z, as [user, replicate]. A smaller M gives a prefix of the same weights.

    >>> poisson_weights(np.array([1, 1], dtype=np.uint64), 6).tolist()
    [[0, 1, 0, 1, 3, 1], [0, 1, 0, 1, 3, 1]]
    """
    counters = np.arange(1, -(-replicates // _LANES) + 1, dtype=np.uint64) * _GOLDEN_GAMMA
    words = _mix(seeds[:, None] + counters)
    uniforms = words.astype("<u8", copy=False).view("<u2")[:, :replicates]
    # Eight vectorised comparisons are faster than one table look-up.
    weights: NDArray[np.uint8] = (uniforms >= POISSON_CUTS[0]).view(np.uint8)
    for cut in POISSON_CUTS[1:]:
        weights += (uniforms >= cut).view(np.uint8)
    return weights
