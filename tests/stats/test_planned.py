"""The planned test's rule, on the Brownian motion that it is made for."""

import numpy as np
import pytest
from scipy.stats import norm

from monitor.stats import planned
from tests.stats.runs import assert_share

PATHS, STEPS = 4000, 1000


def paths(drift, until=1):
    progress = np.linspace(0, until, STEPS + 1)[1:]
    steps = np.random.default_rng(0).normal(drift * progress[0], progress[0] ** 0.5, (PATHS, STEPS))
    return steps.cumsum(axis=1) / np.sqrt(progress), progress


def stops(true_drift, power):
    """For each path, whether it shows a gain, and its size over that of one planned look."""
    (z, progress), drift = paths(true_drift), planned.drift_for(power, 0.05)
    gains = z > planned.planned_multiplier(progress, 0.05)
    is_futile = planned.conditional_power(z, progress, drift, 0.05) < planned.FUTILE
    at = (gains | is_futile).argmax(axis=1)
    one_look = norm.isf(0.025) + norm.ppf(power)
    return gains[np.arange(PATHS), at], progress[at] * (drift / one_look) ** 2


@pytest.mark.parametrize("power", [0.8, 0.9])
def test_it_has_its_power_with_fewer_users_than_one_look(power):
    shown, sizes = stops(planned.drift_for(power, 0.05), power)
    assert_share(shown.mean(), power, PATHS)
    assert sizes.mean() < 0.85


def test_with_no_effect_it_seldom_shows_a_gain_and_stops_early():
    shown, sizes = stops(0, 0.8)
    assert_share(shown.mean(), 0.025, PATHS)
    assert sizes.mean() < 0.7


def test_left_running_for_ten_times_its_plan_it_stays_within_twice_its_error():
    z, progress = paths(0, until=10)
    assert (z > planned.planned_multiplier(progress, 0.05)).any(axis=1).mean() < 0.05
    assert (z > 2.24 * np.maximum(1, progress**-0.5)).any(axis=1).mean() > 0.05


def test_the_p_value_is_the_error_rate_whose_boundary_is_just_met():
    progress = np.array([0.1, 0.9, 1, 7])
    z = planned.planned_multiplier(progress, 0.013)
    assert planned.planned_p_value(z, progress) == pytest.approx(0.013)
