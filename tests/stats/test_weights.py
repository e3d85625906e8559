from math import exp, factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from monitor.config import define
from monitor.events.values import user_hashes
from monitor.stats.weights import poisson_weights, user_seeds
from tests.stats.runs import config_with

MASK = 2**64 - 1
USERS, REPLICATES = 40_000, 64
RARE = 1e-4  # the chance that a right generator fails one of the checks below


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def splitmix64(state):
    while True:
        state = (state + 0x9E3779B97F4A7C15) & MASK
        yield mix(state)


def poisson_quantile(uniform):
    count, below = 0, exp(-1)
    while uniform >= round(65536 * below):
        count += 1
        below += exp(-1) / factorial(count)
    return count


def reference_weights(seed, count):
    uniforms = (word >> shift & 0xFFFF for word in splitmix64(seed) for shift in (0, 16, 32, 48))
    return [poisson_quantile(next(uniforms)) for _ in range(count)]


def weights_of(ids, salt=1):
    return poisson_weights(user_seeds(user_hashes(ids)[0], salt), REPLICATES)


@pytest.fixture(scope="module", params=["{}", "user-{:08}"])
def ids(request):
    return [request.param.format(number) for number in range(USERS)]


def test_the_reference_is_splitmix64():
    words = splitmix64(0)
    assert [next(words), next(words)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.parametrize(
    ("seed", "weights"),
    [
        (0, [2, 1, 1, 2, 1, 1, 1, 1, 0, 1, 0, 0]),
        (1, [0, 1, 0, 1, 3, 1, 1, 2, 0, 4, 1, 3]),
        (MASK, [0, 0, 1, 2, 1, 2, 3, 2, 1, 1, 3, 0]),
        (0x0123456789ABCDEF, [1, 1, 0, 0, 2, 0, 0, 2, 2, 1, 1, 0]),
    ],
)
def test_weights_are_those_of_stored_state(seed, weights):
    assert poisson_weights(np.array([seed], np.uint64), len(weights)).tolist() == [weights]


@pytest.mark.parametrize("user", [42, 42.0, "42"])
def test_a_users_seed_is_that_of_stored_state(user):
    salt = define(config_with(), "test").salt
    assert user_seeds(user_hashes([user])[0], salt).tolist() == [0x60BED1FD43B51158]


@given(st.lists(st.integers(0, MASK), min_size=1, max_size=5), st.integers(1, 300))
def test_weights_match_a_plain_splitmix64(seeds, replicates):
    weights = poisson_weights(np.array(seeds, np.uint64), replicates)
    assert weights.tolist() == [reference_weights(seed, replicates) for seed in seeds]


def test_weights_follow_the_poisson_law(ids):
    weights = weights_of(ids).ravel()
    reach = stats.norm.isf(RARE / 2) / np.sqrt(weights.size)
    assert weights.mean() == pytest.approx(1, abs=reach)
    assert weights.var() == pytest.approx(1, abs=reach * np.sqrt(3))  # the fourth moment is 4
    chances = np.append(stats.poisson.pmf(range(6), 1), stats.poisson.sf(5, 1))
    counts = np.bincount(np.minimum(weights, 6))
    assert stats.chisquare(counts, chances * weights.size).pvalue > RARE


def test_replicates_are_uncorrelated(ids):
    scores = np.corrcoef(weights_of(ids).T)[np.triu_indices(REPLICATES, 1)] * np.sqrt(USERS)
    assert np.abs(scores).max() < stats.norm.isf(RARE / 2 / len(scores))
    assert stats.kstest(scores, "norm").pvalue > RARE


def independence_p_value(first, second):
    pairs = np.minimum(first, 3).ravel() * 4 + np.minimum(second, 3).ravel()
    return stats.chi2_contingency(np.bincount(pairs).reshape(4, 4)).pvalue


@pytest.mark.parametrize("gap", [1, 2, 4])
def test_neighbouring_replicates_are_independent(ids, gap):
    weights = weights_of(ids)
    assert independence_p_value(weights[:, :-gap], weights[:, gap:]) > RARE


@pytest.mark.parametrize("gap", [1, 2, 10])
def test_consecutive_ids_are_independent(ids, gap):
    weights = weights_of(ids)
    assert independence_p_value(weights[:-gap], weights[gap:]) > RARE
    # Consecutive seeds of a counter would give one stream, shifted by a word.
    assert independence_p_value(weights[:-gap, 4:], weights[gap:, :-4]) > RARE


def test_experiments_are_independent(ids):
    assert independence_p_value(weights_of(ids, salt=1), weights_of(ids, salt=2)) > RARE
