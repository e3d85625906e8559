from itertools import pairwise
from statistics import NormalDist, stdev
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.events.values import user_hashes
from monitor.stats import accumulator
from monitor.stats.accumulator import empty_sums, fold
from monitor.stats.weights import poisson_weights, user_seeds
from tests.stats.runs import run_on

SHARES = {"A": 0.7, "B": 0.3}
REPLICATES = 30
TABLE_1 = {
    ("sum", "absolute"): lambda x, y, x2, y2: x2 - x,
    ("sum", "relative"): lambda x, y, x2, y2: x2 / x - 1,
    ("ratio", "absolute"): lambda x, y, x2, y2: x2 / y2 - x / y,
    ("ratio", "relative"): lambda x, y, x2, y2: (x2 / y2) / (x / y) - 1,
}


def algorithm_1(lines, z, f, *, exact_n):
    """The paper's loops, as printed. `z` holds each user's weights."""
    count = len(next(iter(z.values())))
    gamma = [[0.0] * count for _ in range(4)]
    for i, variant, x, y in lines:
        epsilon_a, epsilon_b = variant == "A", variant == "B"
        for m in range(count):
            gamma[0][m] += z[i][m] * epsilon_a * x / SHARES["A"]
            gamma[1][m] += z[i][m] * epsilon_a * y / SHARES["A"]
            gamma[2][m] += z[i][m] * epsilon_b * x / SHARES["B"]
            gamma[3][m] += z[i][m] * epsilon_b * y / SHARES["B"]
    estimates = []
    for m in range(count):
        n_m = sum(z[i][m] for i in z) if exact_n else len(z)
        estimates.append(f(*(gamma[k][m] / n_m for k in range(4))))
    return estimates


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize(("metric", "scale"), TABLE_1)
def test_reports_match_the_papers_algorithms_as_printed(metric, scale, per_user):
    random = np.random.default_rng(0)
    lines = [
        (user, "A" if user % 10 < 7 else "B", random.exponential(), int(random.integers(1, 6)))
        for user in random.integers(200, size=600).tolist()
    ]
    run = run_on(lines, metrics=[metric], variants=SHARES, replicates=REPLICATES, per_user=per_user)
    users = sorted({line[0] for line in lines})
    seeds = user_seeds(user_hashes(users)[0], run.definitions["test"].salt)
    z = dict(zip(users, poisson_weights(seeds, REPLICATES).tolist(), strict=True))
    f = TABLE_1[metric, scale]
    (estimate,) = algorithm_1(lines, {user: [1] for user in users}, f, exact_n=True)
    replicates = algorithm_1(lines, z, f, exact_n=per_user)

    comparison = run.report().experiment("test").comparison(metric, "B")
    fourth, second = (comparison.interval(scale, m) for m in ("bootstrap_clt", "percentile"))
    reach = NormalDist().inv_cdf(0.975) * stdev(replicates)
    assert fourth.estimate == pytest.approx(estimate, rel=1e-9)
    assert [fourth.lower, fourth.upper] == pytest.approx([estimate - reach, estimate + reach])
    assert [second.lower, second.upper] == pytest.approx(np.quantile(replicates, [0.025, 0.975]))


rows = st.lists(
    st.tuples(st.integers(0, 20), st.integers(0, 2), st.integers(-99, 99), st.integers(0, 9)),
    max_size=60,
)


def folded(batches):
    sums = empty_sums(3, 2, 10)
    for batch in batches:
        table = np.array(batch, np.int64).reshape(-1, 4)
        fold(sums, table[:, 0].astype(np.uint64), table[:, 1], table[:, 2:].astype(np.float64))
    return sums


@given(rows, st.data())
def test_order_batching_and_partitioning_change_no_sum(rows, data):
    shuffled = data.draw(st.permutations(rows))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(rows)), max_size=8)))
    batches = [shuffled[start:end] for start, end in pairwise([0, *cuts, len(rows)])]
    partitions = data.draw(st.integers(1, 4))
    with patch.object(accumulator, "_WEIGHTS_PER_BLOCK", 30):
        merged = sum(folded(batches[first::partitions]) for first in range(partitions))
    assert np.array_equal(merged, folded([rows]))


@given(rows, rows)
def test_negative_values_take_rows_back_out(kept, removed):
    undone = [(user, variant, -x, -y) for user, variant, x, y in removed]
    assert np.array_equal(folded([removed, kept, undone]), folded([kept]))
