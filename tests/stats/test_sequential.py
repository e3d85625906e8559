import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from monitor.stats.comparison import Rule, compare, side_of_zero
from monitor.stats.estimators import Arm
from monitor.stats.sequential import fieller_interval, sequential_multiplier, sequential_p_value


@pytest.mark.parametrize(("z", "noise"), [(3.0, 0.02), (-4.0, 0.1), (5.0, 0.005)])
def test_the_p_value_is_one_over_the_mixtures_likelihood_ratio(z, noise):
    def weighted_likelihood(lift):
        return stats.norm.pdf(z - lift / noise) * stats.norm.pdf(lift, scale=0.05)

    mixture, _ = integrate.quad(weighted_likelihood, -0.5, 0.5, points=[z * noise], epsabs=0)
    p_value = sequential_p_value(np.array(z), np.array(noise), 0.05)
    assert p_value == pytest.approx(stats.norm.pdf(z) / mixture)


@given(st.floats(1e-4, 0.5), st.none() | st.floats(1e-3, 1), st.floats(1e-6, 0.5))
def test_the_p_value_is_alpha_at_the_intervals_edge(noise, expected_lift, alpha):
    edge = sequential_multiplier(np.array(noise), expected_lift, alpha)
    assert sequential_p_value(edge, np.array(noise), expected_lift) == pytest.approx(alpha)


@pytest.mark.parametrize("noise", [0.0005, 0.003, 0.02, 0.1, 0.3])
def test_the_default_mixes_four_scales_and_suits_any_precision(noise):
    def ratio(z):
        deviations = np.hypot(1, np.array([0.01, 0.05, 0.25, 1.25]) / noise)
        return stats.norm.pdf(z, scale=deviations) @ [0.3, 0.4, 0.2, 0.1] / stats.norm.pdf(z)

    multiplier = sequential_multiplier(np.array(noise), None, 0.05)
    assert multiplier == pytest.approx(optimize.brentq(lambda z: ratio(z) - 20, 1, 9), rel=1e-9)
    assert 3.25 < multiplier < 3.75


@pytest.mark.parametrize(("expected_lift", "least"), [(0.05, 0.02), (None, 0.01)])
def test_a_random_walk_leaves_the_interval_at_most_as_often_as_allowed(expected_lift, least):
    runs, steps = 4000, np.arange(1, 1001)
    z = np.random.default_rng(0).normal(size=(runs, len(steps))).cumsum(axis=1) / np.sqrt(steps)
    crossed = (np.abs(z) > sequential_multiplier(0.2 / np.sqrt(steps), expected_lift, 0.05)).any(
        axis=1
    )
    assert least < crossed.mean() <= 0.05


@pytest.mark.parametrize("baseline", [10, -10])
def test_fiellers_bounds_are_where_the_lift_is_just_rejected(baseline):
    random = np.random.default_rng(0)
    controls, treatments = random.normal([[baseline], [baseline + 4]], 1, (2, 200))
    effects = treatments - controls
    for lift in fieller_interval(effects, controls, np.array(3.0), effects[1:].std(ddof=1)):
        residuals = effects - lift * np.abs(controls)
        assert abs(residuals[0]) == pytest.approx(3 * residuals[1:].std(ddof=1))


def test_fiellers_interval_is_undefined_while_the_control_may_be_zero():
    controls = np.append(1.0, np.random.default_rng(0).normal(1, 1, 200))
    se = controls[1:].std(ddof=1)
    assert np.isnan(fieller_interval(5 - controls, controls, np.array(3.0), se)).all()


@pytest.mark.parametrize(
    ("rule", "is_final"),
    [
        (Rule(0.95, 0.05), False),
        (Rule(0.95, comparisons=6), False),
        (Rule(0.95, has_final_look=True), False),
        (Rule(0.95, comparisons=6, has_final_look=True), True),
    ],
)
@pytest.mark.parametrize("baseline", [100, -100])
def test_both_scales_and_the_p_value_give_one_verdict(baseline, rule, is_final):
    random, effects = np.random.default_rng(0), np.linspace(-15, 15, 1001)[:, None]
    control, treatment = (
        Arm(random.normal(baseline + shift, 2, (1001, 65)), random.normal(1, 0.01, (1001, 65)))
        for shift in (0, effects)
    )
    users = (np.array(1000), np.array(1000))
    inference = compare(control, treatment, users=users, smaller_part=0.5, rule=rule)
    inference = inference.at_final_look() if is_final else inference
    sides = side_of_zero(inference.sequential_bounds("absolute"))
    assert set(sides) == {-1, 0, 1}
    assert np.array_equal(side_of_zero(inference.sequential_bounds("relative")), sides)
    assert np.array_equal(inference.p_value < 0.05, sides != 0)
    assert np.array_equal(
        np.abs(inference.estimate("relative")) > inference.detectable_lift, sides != 0
    )
