import numpy as np
import pytest
from scipy import stats

from benchmarks.statistics_sample_ratio import (
    exact_false_alarms,
    sampled_false_alarms,
    smallest_mismatch,
)
from monitor.stats.sample_ratio import is_mismatch, sample_ratio_p_value


@pytest.mark.parametrize(
    ("counts", "shares"),
    [([560, 440], [0.5, 0.5]), ([930, 70], [0.9, 0.1]), ([40, 45, 0], [0.4, 0.4, 0.2])],
)
def test_the_p_value_is_one_over_the_bayes_factor(counts, shares):
    planned = stats.multinomial.pmf(counts, sum(counts), shares)
    mixture = stats.dirichlet_multinomial.pmf(counts, 100 * np.array(shares), sum(counts))
    assert sample_ratio_p_value(counts, shares) == pytest.approx(planned / mixture)


@pytest.mark.parametrize(("counts", "p_value"), [([0, 0], 1), ([10**9] * 2, 1), ([10**9, 0], 0)])
def test_extreme_counts(counts, p_value):
    assert sample_ratio_p_value(counts, [0.5, 0.5]) == p_value


@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize("false_alarms", [exact_false_alarms, sampled_false_alarms])
def test_fair_splits_alarm_once_in_a_thousand_at_most(false_alarms, share):
    runs = 4000
    alarms = round(false_alarms(share, 200_000, 300, runs, seed=0) * runs)
    assert alarms <= stats.binom.isf(0.001, runs, 0.001)


def test_the_smallest_mismatch_is_on_the_edge():
    count = round(smallest_mismatch(0.5, 10**6, per_user=False) * 4096)
    p_values = [sample_ratio_p_value([4096 - n, n], [0.5, 0.5]) for n in (count, count + 1)]
    assert [is_mismatch(p_value, sampled=True) for p_value in p_values] == [True, False]
    assert 0.46 < count / 4096 < 0.47
