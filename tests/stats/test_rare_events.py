import numpy as np
import pytest
from scipy.stats import norm

from monitor.stats.rare_events import RareEvents


def crashed(counts, users, size=1):
    counts, users = np.atleast_2d(counts).astype(float), np.atleast_2d(users).astype(float)
    return RareEvents(counts * size, counts * size**2, users, users / users.sum(1, keepdims=True))


def test_the_p_value_is_one_over_the_mean_of_the_binomial_likelihood_ratios():
    ratios = [odds**3 / (0.95 + 0.05 * odds) ** 5 for odds in (1.5, 3, 10, 100)]
    assert crashed([2, 3], [950, 50]).rise(0.025)[0] == pytest.approx(1 / np.mean(ratios))


def test_the_unit_does_not_matter_and_one_user_s_many_events_are_one():
    assert crashed([2, 9], [900, 100], 40).rise(0.025) == pytest.approx(
        crashed([2, 9], [900, 100]).rise(0.025)
    )
    assert crashed([0, 1], [900, 100], 1000).rise(0.025)[0] > 0.1


def test_a_ramp_during_an_outage_is_no_rise():
    assert crashed([[0, 0], [30, 30]], [[9900, 100], [500, 500]]).rise(0.025) == (1, 1)
    assert crashed([30, 30], [10_400, 600]).rise(0.025)[0] < 1e-6


@pytest.mark.parametrize(("share", "ratio"), [(0.01, 1), (0.5, 1), (0.05, 10)])
def test_the_least_ratio_seldom_passes_the_true_one_however_often_it_is_looked_at(share, ratio):
    random, runs, wrong = np.random.default_rng(0), 150, 0
    for _ in range(runs):
        treated = (random.random(40) < share * ratio / (1 - share + share * ratio)).cumsum()
        looks = (crashed([n - k, k], [1 - share, share]) for n, k in enumerate(treated, 1))
        wrong += any(look.rise(0.025)[1] > ratio for look in looks)
    assert wrong / runs <= 0.025 + 3.5 * (0.025 / runs) ** 0.5


def test_with_no_events_the_greatest_rise_is_poisson_s_bound():
    none = crashed([0, 0], [5000, 5000])
    bound = none.greatest_rise(norm.isf(0.001), np.inf, is_count=True)
    assert bound == pytest.approx(-np.log(0.001) / 5000)
    assert none.greatest_rise(norm.isf(0.001), 40, is_count=False) == pytest.approx(40 * bound)
    assert none.greatest_rise(3, np.inf, is_count=False) is None
