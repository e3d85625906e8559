"""The paper's intervals for one planned look. Estimates are arrays [..., 1 + M]."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats
from monitor.stats.estimators import divide


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats


def bootstrap_covariance(first: Floats, second: Floats) -> Floats:
    """Covariance over the replicates in which both are defined; NaN with fewer than two."""
    defined = ~(np.isnan(first[..., 1:]) | np.isnan(second[..., 1:]))
    count = defined.sum(axis=-1)

    def centred(estimates: Floats) -> Floats:
        replicates = np.where(defined, estimates[..., 1:], 0.0)
        mean = divide(replicates.sum(axis=-1), count)
        return np.where(defined, replicates - mean[..., None], 0.0)

    deviations = centred(first)
    with np.errstate(over="ignore", invalid="ignore"):
        products = deviations * (deviations if second is first else centred(second))
        return divide(products.sum(axis=-1), np.maximum(count - 1, 0))


def bootstrap_se(estimates: Floats) -> Floats:
    return np.sqrt(bootstrap_covariance(estimates, estimates))


def normal_interval(estimate: Floats, se: Floats, confidence: float) -> Bounds:
    half_width = NormalDist().inv_cdf((1 + confidence) / 2) * se
    return Bounds(estimate - half_width, estimate + half_width)


def bootstrap_clt_interval(estimates: Floats, confidence: float) -> Bounds:
    """Algorithm 4: the estimate, plus or minus a normal quantile of the replicates' deviation."""
    return normal_interval(estimates[..., 0], bootstrap_se(estimates), confidence)


def percentile_interval(estimates: Floats, confidence: float) -> Bounds:
    """Algorithm 2: empirical quantiles of the defined replicates, linearly interpolated."""
    ordered = np.sort(estimates[..., 1:], axis=-1)  # NaN sorts last
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    rank = last * np.array([(1 - confidence) / 2, (1 + confidence) / 2])
    below = np.take_along_axis(ordered, np.floor(rank).astype(np.int64), axis=-1)
    above = np.take_along_axis(ordered, np.ceil(rank).astype(np.int64), axis=-1)
    quantiles = below + (above - below) * (rank % 1)
    return Bounds(quantiles[..., 0], quantiles[..., 1])
