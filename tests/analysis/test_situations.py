"""The quick form of `benchmarks.decisions`: a few watched runs of the main situations."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.decisions.situations import situations
from benchmarks.decisions.watching import watch
from testbed.tools import DATA

RUNS, LOOKS = 4, 8
SITUATIONS = situations(DATA)
FAULTS = [
    *("sooner", "sooner_final", "fewer_displays", "more_displays", "two_goals", "fading"),
    *("live_before", "lost_users", "uneven", "no_crash", "no_crash_relative", "whole_ms"),
    *("bot", "ramp", "broken", "planned_blank"),
]


def stops(name, looks=LOOKS):
    each = SITUATIONS[name]
    randoms = (np.random.default_rng([0, run]) for run in range(RUNS))
    return [watch(each.settings, each.traffic(random), looks) for random in randoms]


def assert_seldom_wrong(name, found):
    each = SITUATIONS[name]
    wrong = sum(stop.outcome in each.wrong for stop in found)
    assert wrong <= binom.isf(0.001, RUNS, each.allowed) < RUNS, found


@pytest.mark.parametrize("name", [*FAULTS, "gain_ctr", "gain_regulars", "blank_ctr", "blank_ramp"])
def test_the_decision_is_seldom_wrong(name):
    assert_seldom_wrong(name, stops(name))


@pytest.mark.skipif(not DATA.exists(), reason="set ABMONITOR_TEST_DATA to the public data")
@pytest.mark.parametrize("name", ["fewer_displays_real", "gain_ctr_real"])
def test_so_it_is_on_the_real_click_log(name):
    assert_seldom_wrong(name, stops(name))


@pytest.mark.parametrize("name", ["canary_1", "canary_10", "canary_50"])
def test_a_canary_is_rolled_back_by_a_few_crashed_users(name):
    assert_seldom_wrong(name, found := stops(name, looks=40))
    assert np.median([stop.crashed for stop in found]) <= 15
