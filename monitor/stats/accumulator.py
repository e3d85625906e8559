"""Algorithm 1's sums, as an array [variant, measure, 1 + M].

Index 0 of the last axis is the plain sum and the rest are the Poisson-weighted ones. The array
is linear in the data: merging is addition, and negative values take a user back out.
"""

import numpy as np

from monitor.arrays import Floats, Hashes, Ints
from monitor.stats.weights import poisson_weights

_WEIGHTS_PER_BLOCK = 1 << 17  # keeps a block's temporaries in the processor's cache


def empty_sums(variants: int, measures: int, replicates: int) -> Floats:
    return np.zeros((variants, measures, 1 + replicates))


def fold(sums: Floats, seeds: Hashes, variants: Ints, values: Floats) -> None:
    """Algorithm 1's loop on the data set: add rows of `values` [row, measure] to `sums`.

    The paper's division by the shares happens when the sums are read.
    """
    replicates = sums.shape[-1] - 1
    block = max(1, _WEIGHTS_PER_BLOCK // replicates)
    for variant, arm in enumerate(sums):
        rows = np.flatnonzero(variants == variant)
        arm_seeds, arm_values = seeds[rows], values[rows]
        arm[:, 0] += arm_values.sum(axis=0)
        for start in range(0, len(rows), block):
            weights = poisson_weights(arm_seeds[start : start + block], replicates)
            arm[:, 1:] += arm_values[start : start + block].T @ weights.astype(np.float64)
