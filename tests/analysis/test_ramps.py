"""Users whom a declared ramp moves to another variant."""

import pytest

from benchmarks.statistics_ramps import biases
from tests.analysis.test_participants import DAY, START, event, result_of

RAMP = {
    "variants": {"A": 3, "B": 1},
    "phases": [{"from": START + DAY, "variants": {"A": 1, "B": 1}}],
}


def ramped(movers):
    """Everyone orders for 10 before the ramp, and for 1 after it."""
    for number in range(800):
        user, variant = f"u{number}", "AAAB"[number % 4]
        yield event("seen", user, number, variant=variant)
        yield event("order", user, number + 1, amount=10)
        is_moved = number < 4 * movers and number % 4 == 0
        yield event("seen", user, DAY + number, variant="B" if is_moved else variant)
        yield event("order", user, DAY + number + 1, amount=1)


@pytest.mark.parametrize(
    ("movers", "rule", "revenue"),
    [(0, "exclude", 11), (2, "exclude", 11), (3, "exclude", 10), (200, "first", 11)],
)
def test_a_phase_is_cut_for_everyone_once_a_hundredth_of_its_smaller_arm_has_moved(
    movers, rule, revenue
):
    result = result_of(ramped(movers), "revenue", mixed_users=rule, **RAMP)
    assert result.users == {"A": 600, "B": 200}
    assert result.metric_values["revenue"] == pytest.approx({"A": revenue, "B": revenue})
    assert result.mixed_users == movers * (rule == "first")
    notes = [each.text for each in result.notices if each.code == "users_moved_by_ramp"]
    assert len(notes) == (movers > 0 and rule == "exclude")
    assert all(f": {movers}." in text for text in notes)
    assert any("phase 1 counts only until it ended" in text for text in notes) == (revenue == 10)


def test_a_ramp_by_hash_is_no_fault():
    result = result_of(ramped(200), "revenue", **RAMP)
    assert not result.sample_ratio_mismatch
    assert not {"mixed_users", "users_in_two_variants"} & {each.code for each in result.notices}


@pytest.mark.parametrize("lift", [0, 0.2])
def test_the_rule_is_unbiased_where_the_other_two_are_not(lift):
    found = {
        (rule, metric): own
        for rule, metric, own in biases(lift, runs=8, users=30_000, replicates=8)
    }
    for metric in ("conversion", "ctr"):
        for rule, is_biased in (
            ("until the phase ends", False),
            ("left out", True),
            ("first", lift),
        ):
            bias = found[rule, metric]
            assert (abs(bias.mean) > 3 * bias.error) == bool(is_biased), (rule, metric, bias)
