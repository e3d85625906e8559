from collections import Counter
from random import Random

import numpy as np
import pytest

from monitor.simulation.traffic import Audience, assign

SHARES = {"A": 0.7, "B": 0.2, "C": 0.1}


@pytest.fixture(scope="module")
def users():
    audience = Audience("ranker", SHARES, Random(0))
    visitors = (audience.next_visitor() for _ in range(200_000))
    return list({user.id: user for user in visitors}.values())


def assert_mean(values, expected):
    assert np.mean(values) == pytest.approx(expected, abs=4 * np.std(values) / len(values) ** 0.5)


def test_activity_is_the_papers_on_average_and_skewed(users):
    visits = np.sort([user.visits_made + user.visits_left for user in users])
    assert_mean(visits, 4.3)
    assert np.median(visits) == 2
    assert visits[-len(visits) // 10 :].sum() > 0.4 * visits.sum()


def test_click_rates_are_the_papers_on_average_and_differ_widely(users):
    rates = [user.response for user in users]
    assert_mean(rates, 0.044)
    assert np.std(rates) > np.mean(rates)


def test_users_are_split_by_the_shares(users):
    for variant, share in SHARES.items():
        assert_mean([user.variant == variant for user in users], share)


def test_a_variant_depends_on_the_user_and_not_on_the_order_of_the_config(users):
    reordered = dict(reversed(SHARES.items()))
    assert all(assign("ranker", user.id, reordered) == user.variant for user in users)


def test_experiments_assign_independently(users):
    assert_mean([assign("other", u.id, SHARES) == "A" for u in users if u.variant == "A"], 0.7)


def test_the_number_of_users_in_memory_is_bounded():
    audience, left = Audience("ranker", SHARES, Random(0)), Counter()
    for _ in range(50_000):
        user = audience.next_visitor()
        left[user.id] = user.visits_left
    assert len(left) > 10_000
    assert len(+left) <= 1000
