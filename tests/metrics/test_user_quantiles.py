"""Quantiles of users' totals. The reference model checks their values."""

import random

import numpy as np
import pytest

import monitor
from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.counting.sums import tally_arrays, tally_from_arrays
from monitor.errors import ConfigError
from tests.support.tallies import NOW, rows_of

MEDIAN = {"quantile": 0.5, "of": "revenue", "over": "users"}


def config_with(metrics=("median",), median=MEDIAN, **settings):
    shop = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": metrics, "per_user": True}
    return {
        "events": {"fields": {"experiment": None}},
        "measures": {"revenue": {"value": "amount"}, "tips": {"value": "tip", "default": 0}},
        "metrics": {"median": median, "mean": {"numerator": "revenue", "denominator": "tips"}},
        "experiments": {"shop": shop | {"replicates": 100} | settings},
    }


def orders(users, more_in_b=0):
    """Orders are alike in both arms, so only a quantile over users sees that B has more."""
    generator = random.Random(0)
    for user in range(users):
        for _ in range(generator.randint(1, 5) + more_in_b * (user % 2)):
            amount = generator.lognormvariate(3, 0.5)
            yield {"user_id": user, "variant": "AB"[user % 2], "amount": amount}


@pytest.mark.parametrize(("over", "verdict"), [("users", 1), ("events", 0)])
def test_it_is_of_each_user_s_total(over, verdict):
    report = monitor.analyze(config_with(median=MEDIAN | {"over": over}), list(orders(3000, 1)))
    comparison = report.experiment("shop").comparison("median", "B")
    assert (comparison.ready, comparison.verdict) == (True, verdict)


def test_orders_that_were_all_refunded_come_to_zero():
    generator, events = random.Random(0), []
    for user in range(2000):
        amounts = [round(generator.uniform(1, 2) * (8000, 60_000)[user % 2], 2) for _ in range(3)]
        amounts += [-amount for amount in amounts] if user % 10 < 8 else []
        events += [{"user_id": user, "variant": "AB"[user % 2], "amount": a} for a in amounts]
    config = config_with(median=MEDIAN | {"quantile": 0.7})
    comparison = monitor.analyze(config, events).experiment("shop").comparison("median", "B")
    assert (comparison.control_value, comparison.value, comparison.ready) == (0, 0, False)


@pytest.mark.parametrize(("typical", "is_exact"), [(8, True), (60, False)])
def test_small_counts_stay_exact_and_large_ones_are_interpolated(typical, is_exact):
    counts = np.random.default_rng(0).poisson(typical, 4000).tolist()
    events = [{"user_id": u, "variant": "AB"[u % 2], "amount": n} for u, n in enumerate(counts)]
    comparison = monitor.analyze(config_with(), events).experiment("shop").comparison("median", "B")
    assert comparison.value == pytest.approx(typical, abs=0.5)
    assert (comparison.value == typical) == is_exact


def test_its_interval_covers_in_blank_tests():
    tests = 300
    found = monitor.calibrate(config_with(), list(orders(2000)), tests=tests, looks=4)
    wanted = ("bootstrap_clt", 100, 0.95)
    (own,) = (c for c in found.coverage if (c.method, c.replicates, c.confidence) == wanted)
    assert own.observed == pytest.approx(0.95, abs=3.3 * (0.95 * 0.05 / tests) ** 0.5)


def test_one_that_is_added_late_is_as_if_it_had_always_been_there():
    before, after = (
        define(parse_config(config_with(metrics)), "shop")
        for metrics in (["mean"], ["mean", "median"])
    )
    generator = np.random.default_rng(0)
    users = generator.integers(300, size=2000)
    rows = rows_of(users, (users + (generator.random(2000) < 0.01)) % 2, 1, users % 17 / 4)
    earlier, always = Ledger(before), Ledger(after)
    for start in range(0, 2000, 100):
        for ledger in (earlier, always):
            ledger.add(rows.take(slice(start, start + 100)), NOW)
    late = Ledger.inherit(earlier, after, recount_from=None, parts=1)
    stored = tally_from_arrays(after, tally_arrays(always.tally))
    assert len(stored.breakdowns.histograms.keys)
    np.testing.assert_equal(late.tally.breakdowns.arrays(), stored.breakdowns.arrays())


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (config_with(per_user=False), "over users in metric 'median' needs a row per user"),
        (config_with(median={"numerator": "revenue", "over": "users"}), "only a quantile has it"),
        (config_with(median=MEDIAN | {"of": "sales"}), "'sales' is not defined"),
    ],
)
def test_a_mistake_is_named(config, words):
    with pytest.raises(ConfigError, match=words):
        parse_config(config)
