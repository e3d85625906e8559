import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.analysis import report_experiment
from monitor.counting.sums.samples import EVERYONE
from monitor.export.json_results import as_json
from monitor.report import Coverage, Reason
from tests.stats.runs import arm, assert_share, run_on

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[False, True], ids=["constant_memory", "per_user"])
def report_on(request):
    return lambda rows, **options: checked_report(rows, per_user=request.param, **options)


def checked_report(rows, **options):
    """With what holds of any report."""
    report = run_on(rows, **options).report()
    json.dumps(as_json(report), allow_nan=False)
    for comparison in report.experiments[0].comparisons:
        for interval in comparison.intervals:
            assert (interval.lower is None) == (interval.upper is None)
            assert interval.lower is None or interval.lower <= interval.upper
            assert comparison.ready or interval.significant == 0
        assert (comparison.p_value is not None) == comparison.ready
    return report.experiments[0]


def clicks(count, users):
    return (np.arange(users) < count).astype(int)


def around(mean, users):
    """Values whose mean is exact and whose deviation is 1."""
    return mean + np.resize([-1.0, 1.0], users)


def has_no_bounds(comparison):
    return all(interval.lower is None for interval in comparison.intervals)


def test_no_events(report_on):
    report = report_on([], metrics=["ratio", "sum"])
    assert (report.users, report.mixed_user_share) == ({"A": 0, "B": 0}, None)
    assert not report.sample_ratio_mismatch
    assert [c.reasons for c in report.comparisons] == [(Reason.EMPTY_ARM,)] * 2


def test_an_empty_arm_has_no_value_and_contradicts_the_plan(report_on):
    report = report_on(arm("A", clicks(100, 1000)), metrics=["ratio", "sum"])
    assert report.metric_values == {"ratio": {"A": 0.1, "B": None}, "sum": {"A": 0.2, "B": None}}
    for comparison in report.comparisons:
        assert comparison.reasons == (Reason.SAMPLE_RATIO_MISMATCH, Reason.EMPTY_ARM)
        assert {interval.estimate for interval in comparison.intervals} == {None}
        assert has_no_bounds(comparison)


def test_one_user_in_each_arm_gives_an_estimate_and_no_interval(report_on):
    (comparison,) = report_on(arm("A", [1], 4) + arm("B", [3], 4)).comparisons
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)
    assert [comparison.interval(scale).estimate for scale in ("absolute", "relative")] == [0.5, 2]
    assert has_no_bounds(comparison)


@pytest.mark.parametrize("rate", [0.1, 0.3])
def test_zero_variance_is_not_certainty(report_on, rate):
    y = np.arange(1, 501)
    (comparison,) = report_on(arm("A", 0.1 * y, y) + arm("B", rate * y, y)).comparisons
    assert comparison.reasons == (Reason.NO_VARIANCE,)
    assert comparison.interval("absolute").estimate == pytest.approx(rate - 0.1)
    assert has_no_bounds(comparison)


def test_no_clicks_anywhere(report_on):
    (comparison,) = report_on(arm("A", clicks(0, 500)) + arm("B", clicks(0, 500))).comparisons
    assert comparison.reasons == (Reason.ZERO_NUMERATOR,)
    assert [comparison.interval(scale).estimate for scale in ("absolute", "relative")] == [0, None]


@pytest.mark.parametrize("first", [[0, 0, 0], [0.1, 0.2, -0.3]], ids=["absent", "refunded"])
def test_a_zero_denominator_in_the_data(report_on, first):
    report = report_on(arm("A", clicks(100, 500)) + arm("B", 1, first + [0] * 497))
    assert report.metric_values["ratio"] == {"A": 0.2, "B": None}
    assert report.comparisons[0].reasons == (Reason.ZERO_DENOMINATOR,)
    assert has_no_bounds(report.comparisons[0])


def test_replicates_with_a_zero_denominator_are_left_out(report_on):
    # B has two orders, of 10 and 30. A seventh of the replicates have neither.
    treatment = arm("B", [10, 30] + [0] * 498, clicks(2, 500))
    (comparison,) = report_on(arm("A", np.full(500, 5)) + treatment).comparisons
    interval = comparison.interval("absolute", "percentile")
    assert (interval.estimate, interval.lower, interval.upper) == (15, 5, 25)
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)


@pytest.mark.parametrize("orders", [1, 100])
def test_one_buyer_does_not_settle_an_arms_average_order(report_on, orders):
    treatment = arm("B", clicks(1, 20_000) * 60 * orders, clicks(1, 20_000) * orders)
    (comparison,) = report_on(arm("A", around(50, 20_000) * 2, 2) + treatment).comparisons
    assert comparison.interval("absolute").estimate == 10
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)


def test_no_clicks_in_a_few_displays_is_no_regression(report_on):
    treatment = arm("B", 0, clicks(40, 20_000))  # at the control's rate, 0.4 clicks are due
    (comparison,) = report_on(arm("A", clicks(200, 20_000)) + treatment).comparisons
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)


@pytest.mark.parametrize(("control", "treatment"), [(-2, -1), (-2, -3), (-2, 2), (2, -2)])
def test_the_lift_has_the_sign_of_the_change_below_zero_too(report_on, control, treatment):
    rows = arm("A", around(control, 1000)) + arm("B", around(treatment, 1000))
    side, lift = np.sign(treatment - control), (treatment - control) / 2
    for comparison in report_on(rows, metrics=["ratio", "sum"]).comparisons:
        assert {interval.significant for interval in comparison.intervals} == {side}
        for interval in comparison.intervals:
            if interval.scale == "relative":
                assert interval.estimate == pytest.approx(lift)
                assert interval.lower < lift < interval.upper


def test_a_refund_undoes_its_purchase_in_every_replicate(report_on):
    rows = arm("A", around(20, 500)) + arm("B", around(21, 500))
    refunded = rows + arm("B", np.full(50, 900), 0) + arm("B", np.full(50, -900), 0)
    assert report_on(refunded).comparisons == report_on(rows).comparisons


def test_a_control_refunded_to_zero_has_no_relative_effect(report_on):
    rows = arm("A", [0.1, 0.2, -0.3] * 200) + arm("B", around(3, 600))
    (comparison,) = report_on(rows).comparisons
    assert (comparison.interval("absolute").estimate, comparison.verdict) == (3, 1)
    relative = [interval for interval in comparison.intervals if interval.scale == "relative"]
    assert {(interval.estimate, interval.lower) for interval in relative} == {(None, None)}
    assert comparison.detectable_lift is None


def test_one_user_with_most_of_the_traffic_gets_no_verdict(report_on):
    rows = arm("A", clicks(200, 2000)) + arm("B", clicks(200, 2000)) + [("robot", "B", 0, 98_000)]
    (comparison,) = report_on(rows).comparisons
    assert comparison.interval("absolute").estimate == pytest.approx(0.002 - 0.1)
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)


def test_a_95_to_5_split_is_normalised_and_has_the_small_arms_error(report_on):
    rows = arm("A", clicks(3800, 19_000)) + arm("B", clicks(200, 1000))
    report = report_on(rows, variants={"A": 95, "B": 5}, metrics=["ratio", "sum"], replicates=1024)
    variances = {"ratio": 0.2 * 0.8, "sum": 0.2}
    for comparison in report.comparisons:
        interval = comparison.interval("absolute")
        reach = 1.96 * np.sqrt(variances[comparison.metric] * (1 / 19_000 + 1 / 1000))
        assert comparison.ready
        assert interval.estimate == pytest.approx(0, abs=1e-12)
        assert interval.upper == pytest.approx(reach, rel=3.5 * np.sqrt(1 / 2048 + 1 / 4096))


def test_a_95_to_5_split_waits_for_the_small_arm(report_on):
    rows = arm("A", clicks(190, 1900)) + arm("B", clicks(10, 100))
    (comparison,) = report_on(rows, variants={"A": 95, "B": 5}).comparisons
    assert comparison.reasons == (Reason.TOO_LITTLE_DATA,)


def test_an_arm_that_the_user_sample_misses_still_gets_a_verdict():
    run = run_on(
        arm("A", around(5, 99_900)) + arm("B", around(9, 100)), variants={"A": 999, "B": 1}
    )
    tally = run.tally("test")
    tally.samples[EVERYONE].counts[:] = 1, 0  # as happens once in sixty such experiments
    (comparison,) = report_experiment(run.definitions["test"], tally).comparisons
    assert comparison.verdict == 1


@pytest.mark.parametrize("metric", ["ratio", "sum"])
def test_a_variant_with_no_clicks_is_significant(report_on, metric):
    rows = arm("A", clicks(200, 2000)) + arm("B", clicks(0, 2000))
    (comparison,) = report_on(rows, metrics=[metric]).comparisons
    assert {interval.significant for interval in comparison.intervals} == {-1}
    assert (comparison.interval("relative").estimate, comparison.verdict) == (-1, -1)


def test_a_variant_whose_clicks_stop_becomes_significant(report_on):
    before = arm("A", clicks(200, 2000)) + arm("B", clicks(200, 2000))
    after = arm("A", clicks(400, 2000)[::-1], 2) + arm("B", clicks(0, 2000), 2)
    verdicts = [report_on(rows).comparisons[0].verdict for rows in (before, before + after)]
    assert verdicts == [0, -1]


def test_better_lower_turns_the_verdict_and_not_the_interval(report_on):
    rows = arm("A", clicks(400, 2000)) + arm("B", clicks(800, 2000))
    higher, lower = report_on(rows, metrics=["ratio", "cost"]).comparisons
    assert (higher.verdict, lower.verdict) == (1, -1)
    assert higher.intervals == lower.intervals


def test_bonferroni_divides_alpha_by_treatments_times_metrics(report_on):
    rows = [
        row for v, n in zip("ABC", (300, 400, 300), strict=True) for row in arm(v, clicks(n, 1000))
    ]
    options = {"variants": dict.fromkeys("ABC", 1), "metrics": ["ratio", "sum", "cost"]}
    corrected, plain, stricter = (
        report_on(rows, **options, **settings).comparison("ratio", "B")
        for settings in (
            {},
            {"correction": "none"},
            {"correction": "none", "confidence": 1 - 0.05 / 6},
        )
    )
    assert corrected.p_value == pytest.approx(6 * plain.p_value)
    assert corrected.interval(method="bootstrap_clt") == plain.interval(method="bootstrap_clt")
    lowers = [c.interval(method="sequential").lower for c in (corrected, stricter, plain)]
    assert lowers[0] == pytest.approx(lowers[1])
    assert lowers[0] < lowers[2]


def test_the_sequential_interval_is_its_formula_on_algorithm_4s_error(report_on):
    rows = arm("A", clicks(300, 1000)) + arm("B", clicks(340, 1000))
    (comparison,) = report_on(rows, expected_lift=0.1).comparisons
    se = (comparison.interval("absolute").upper - 0.04) / 1.959964
    s = se / 0.32
    margin = se * np.sqrt((1 + s**2 / 0.1**2) * np.log((1 + 0.1**2 / s**2) / 0.05**2))
    assert comparison.interval("absolute", "sequential").upper == pytest.approx(0.04 + margin)
    assert comparison.detectable_lift == pytest.approx(margin / 0.3)


def test_a_mismatch_or_an_unread_partition_holds_a_clear_verdict_back():
    run = run_on(arm("A", clicks(100, 1000)) + arm("B", clicks(500, 1000)))
    for coverage, reasons in (
        (Coverage(), ()),
        (Coverage(partitions_missing=1), (Reason.PARTITION_MISSING,)),
        (Coverage(partitions_behind=1), (Reason.PARTITION_BEHIND,)),
    ):
        report = report_experiment(run.definitions["test"], run.tally("test"), coverage)
        assert (report.comparisons[0].reasons, report.comparisons[0].verdict) == (
            reasons,
            not reasons,
        )
    uneven = checked_report(arm("A", clicks(100, 1000)) + arm("B", clicks(500, 700)))
    assert uneven.comparisons[0].reasons == (Reason.SAMPLE_RATIO_MISMATCH,)


def with_mixed_users(each, mixed):
    strays = arm("B", np.ones(mixed), users=[f"A{n}" for n in range(mixed)])
    return arm("A", np.ones(each + mixed)) + arm("B", np.ones(each)) + strays


def test_users_in_two_variants_are_counted(report_on):
    report = report_on(with_mixed_users(450, 100))
    assert (report.mixed_users, report.mixed_user_share) == (100, 0.1)
    assert report.sample_ratio_p_value == 1


def test_the_share_of_mixed_users_is_estimated_once_sampling():
    report = checked_report(with_mixed_users(13_500, 3000))
    assert not report.users_are_exact
    assert_share(report.mixed_user_share, 0.1, 4096)


awkward = st.sampled_from([0, 1, -1, 0.1, 1e18, -1e18, 1e-150, 1e-300, 5e-324])
awkward_rows = st.tuples(st.integers(0, 5), st.sampled_from("AB"), awkward, awkward)


@given(st.lists(awkward_rows, max_size=8), st.booleans(), st.sampled_from([2, 16]), st.booleans())
def test_no_values_give_nan_infinity_or_a_warning(rows, per_user, replicates, has_crowd):
    crowd = arm("A", around(2, 100)) + arm("B", around(2, 100)) if has_crowd else []
    options = {"metrics": ["ratio", "sum"], "per_user": per_user, "replicates": replicates}
    ratio, _ = checked_report(rows + crowd, **options).comparisons
    assert ratio.verdict == 0


@pytest.mark.parametrize("values", [[9], [9, 9], [0, 0, 0]])
def test_an_arm_whose_spread_cannot_be_estimated_gets_no_interval(report_on, values):
    rows = arm("A", around(2, 500)) + arm("B", values)
    for comparison in report_on(rows, variants={"A": 500, "B": 2}).comparisons:
        assert comparison.interval("absolute").estimate == values[0] - 2
        assert has_no_bounds(comparison)
        assert comparison.detectable_lift is None


def test_one_user_with_many_events_gets_no_interval_on_any_metric(report_on):
    rows = arm("A", around(2, 500)) + arm("B", around(9, 40), users=["one"] * 40)
    report = report_on(rows, variants={"A": 500, "B": 1}, metrics=["ratio", "sum"])
    assert all(map(has_no_bounds, report.comparisons))
