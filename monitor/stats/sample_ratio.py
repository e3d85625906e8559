"""The sequential sample-ratio test of Lindon and Malek: Dirichlet-multinomial against the plan."""

from collections.abc import Sequence
from math import exp, lgamma, log

PRIOR_STRENGTH = 100
_ALPHA = 0.001
# A full hash sample keeps replacing its members, which gives chance more tries than the test
# allows for.
_ALPHA_ONCE_SAMPLING = 0.0001


def sample_ratio_p_value(counts: Sequence[int], shares: Sequence[float]) -> float:
    """An always-valid p-value for users per arm against planned shares that sum to 1."""
    log_bayes_factor = lgamma(PRIOR_STRENGTH) - lgamma(PRIOR_STRENGTH + sum(counts))
    for count, share in zip(counts, shares, strict=True):
        prior = PRIOR_STRENGTH * share
        log_bayes_factor += lgamma(prior + count) - lgamma(prior) - count * log(share)
    return exp(-max(log_bayes_factor, 0.0))


def is_mismatch(p_value: float, *, sampled: bool) -> bool:
    """
    >>> is_mismatch(sample_ratio_p_value([1200, 800], [0.5, 0.5]), sampled=False)
    True
    """
    return p_value <= (_ALPHA_ONCE_SAMPLING if sampled else _ALPHA)
