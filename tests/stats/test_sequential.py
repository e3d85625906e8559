import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from monitor.stats.comparison import compare, side_of_zero
from monitor.stats.estimators import Arm
from monitor.stats.sequential import fieller_interval, sequential_multiplier, sequential_p_value


@pytest.mark.parametrize(("z", "noise"), [(3.0, 0.02), (-4.0, 0.1), (5.0, 0.005)])
def test_the_p_value_is_one_over_the_mixtures_likelihood_ratio(z, noise):
    def weighted_likelihood(lift):
        return stats.norm.pdf(z - lift / noise) * stats.norm.pdf(lift, scale=0.05)

    mixture, _ = integrate.quad(weighted_likelihood, -0.5, 0.5, points=[z * noise], epsabs=0)
    p_value = sequential_p_value(np.array(z), np.array(noise), 0.05)
    assert p_value == pytest.approx(stats.norm.pdf(z) / mixture)


@given(st.floats(1e-4, 0.5), st.floats(1e-3, 1), st.floats(1e-6, 0.5))
def test_the_p_value_is_alpha_at_the_intervals_edge(noise, expected_lift, alpha):
    edge = sequential_multiplier(np.array(noise), expected_lift, alpha)
    assert sequential_p_value(edge, np.array(noise), expected_lift) == pytest.approx(alpha)


def test_a_random_walk_leaves_the_interval_at_most_as_often_as_allowed():
    runs, steps = 4000, np.arange(1, 1001)
    z = np.random.default_rng(0).normal(size=(runs, len(steps))).cumsum(axis=1) / np.sqrt(steps)
    crossed = (np.abs(z) > sequential_multiplier(0.2 / np.sqrt(steps), 0.05, 0.05)).any(axis=1)
    assert 0.02 < crossed.mean() <= 0.05


@pytest.mark.parametrize("baseline", [10, -10])
def test_fiellers_bounds_are_where_the_lift_is_just_rejected(baseline):
    random = np.random.default_rng(0)
    controls, treatments = random.normal([[baseline], [baseline + 4]], 1, (2, 200))
    effects = treatments - controls
    for lift in fieller_interval(effects, controls, np.array(3.0)):
        residuals = effects - lift * np.abs(controls)
        assert abs(residuals[0]) == pytest.approx(3 * residuals[1:].std(ddof=1))


def test_fiellers_interval_is_undefined_while_the_control_may_be_zero():
    controls = np.append(1.0, np.random.default_rng(0).normal(1, 1, 200))
    assert np.isnan(fieller_interval(5 - controls, controls, np.array(3.0))).all()


@pytest.mark.parametrize("comparisons", [1, 6])
@pytest.mark.parametrize("baseline", [100, -100])
def test_both_scales_and_the_p_value_give_one_verdict(baseline, comparisons):
    random, effects = np.random.default_rng(0), np.linspace(-15, 15, 1001)[:, None]
    control, treatment = (
        Arm(random.normal(baseline + shift, 2, (1001, 65)), random.normal(1, 0.01, (1001, 65)))
        for shift in (0, effects)
    )
    options = {"confidence": 0.95, "expected_lift": 0.05, "comparisons": comparisons}
    inference = compare(control, treatment, smaller_part=0.5, **options)
    sides = side_of_zero(inference.sequential_bounds("absolute"))
    assert set(sides) == {-1, 0, 1}
    assert np.array_equal(side_of_zero(inference.sequential_bounds("relative")), sides)
    assert np.array_equal(inference.p_value < 0.05, sides != 0)
    assert np.array_equal(
        np.abs(inference.estimate("relative")) > inference.detectable_lift, sides != 0
    )
