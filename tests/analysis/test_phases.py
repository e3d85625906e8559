import time
from functools import partial

import numpy as np
import pytest

from monitor.export.page import page_json
from monitor.report import Reason, Report
from tests.support.tallies import DAY, START, phase, report_of, rows_of, visitors

pytestmark = pytest.mark.filterwarnings("error")
RAMP = {"variants": {"A": 9, "B": 1}, "phases": [phase(4, A=1, B=1)]}


@pytest.fixture(params=[False, True], ids=["constant_memory", "per_user"])
def report(request):
    return partial(report_of, per_user=request.param, metrics=["ratio", "sum"])


def ramp(first=(2, 2), second=(4, 4)):
    return (
        visitors(0, (0, 4), (1800, first[0]), (200, first[1])),
        visitors(10_000, (4, 8), (540, second[0]), (540, second[1])),
    )


def test_a_rising_baseline_is_no_effect(report):
    result = report(*ramp(), **RAMP)
    assert [p.users for p in result.phases] == [{"A": 1800, "B": 200}, {"A": 540, "B": 540}]
    assert (result.shares, result.sample_ratio_mismatch) == ({"A": 0.5, "B": 0.5}, False)
    for comparison in result.comparisons:
        assert (comparison.ready, comparison.verdict) == (True, 0)
        assert comparison.interval().estimate == pytest.approx(0, abs=1e-12)
        assert result.metric_values[comparison.metric] == pytest.approx({"A": 3.2, "B": 3.2})


def test_phases_are_averaged_by_their_information_and_so_are_their_errors(report):
    result = report(*ramp((2, 3), (4, 4.5)), replicates=2048, **RAMP)
    weights, information = np.array([0.4, 0.6]), np.array([180, 270])
    for metric, squares in (("ratio", [1, 1]), ("sum", [1 + 2.9**2, 1 + 4.25**2])):
        se = np.sqrt(weights**2 @ (squares / information))
        for interval in result.comparison(metric, "B").intervals:
            if interval.scale == "absolute" and interval.method in ("clt", "bootstrap_clt"):
                assert interval.estimate == pytest.approx(0.4 * 1 + 0.6 * 0.5)
                assert interval.upper - 0.7 == pytest.approx(1.96 * se, rel=3.5 / np.sqrt(4096))


def test_each_pair_is_compared_only_while_both_arms_are_open(report):
    batches = (
        visitors(0, (0, 4), (500, 2), (500, 3)),
        visitors(1000, (4, 8), (500, 10), (4, 99), (500, 11)),
        visitors(3000, (8, 9), (0, 0), (0, 0), (500, 70)),
    )
    result = report(*batches, phases=[phase(4, A=1, B=0, C=1), phase(8, C=1)])
    compared = [(c.control_value, c.value) for c in result.comparisons]
    assert compared == [pytest.approx(pair) for pair in [(2, 3), (10, 11)] * 2]
    assert all(comparison.ready for comparison in result.comparisons)
    assert (result.warnings, result.users) == ((), {"A": 1000, "B": 504, "C": 1000})


def test_an_arm_that_is_never_open_is_no_treatment(report):
    rows = visitors(0, (0, 4), (500, 2), (500, 3))
    result = report(rows, variants={"A": 50, "B": 50, "C": 0})
    assert result.comparisons == report(rows).comparisons
    assert [decision.variant for decision in result.decisions] == ["B"]


def test_an_arm_that_has_yet_to_open_is_empty_and_no_mismatch(report):
    result = report(visitors(0, (0, 4), (500, 2), (500, 3)), phases=[phase(5, A=1, B=1, C=1)])
    assert [c.reasons for c in result.comparisons] == [(), (Reason.EMPTY_ARM,)] * 2


@pytest.mark.parametrize(("users", "is_mismatch"), [(30, False), (300, True)])
def test_users_in_a_closed_arm_get_a_warning_and_many_are_a_mismatch(report, users, is_mismatch):
    rows = visitors(0, (0, 4), (500, 2), (500, 3), (users, 3))
    result = report(rows, variants={"A": 1, "B": 1, "C": 0})
    assert result.sample_ratio_mismatch == is_mismatch
    assert result.warnings[0].startswith(f"C has a share of 0, yet {users} users")


def test_mismatches_that_cancel_over_phases_are_found(report):
    batches = visitors(0, (0, 4), (700, 2), (300, 2)), visitors(1000, (4, 8), (300, 2), (700, 2))
    result = report(*batches, phases=[phase(4, A=1, B=1)])
    assert [p.sample_ratio_mismatch for p in result.phases] == [True, True]


def test_without_a_ledger_a_user_who_moves_with_the_ramp_is_not_mixed():
    users = np.arange(2000)
    before, after = rows_of(users, users % 10 < 1, 1, 2), rows_of(users, users % 10 < 5, 5, 2)
    result = report_of(before, after, **RAMP)
    assert (result.mixed_users, result.sample_ratio_mismatch) == (0, False)
    assert result.users == {"A": 1800, "B": 1000}


def test_a_mismatch_suggests_the_forgotten_phase(report):
    batches = (
        visitors(0, (0, 4.3), (1800, 2), (200, 2)),
        visitors(5000, (4.3, 8), (860, 2), (860, 2)),
    )
    suggested = report(*batches, variants={"A": 9, "B": 1}).suggested_phase
    assert suggested.earliest <= START + 4.3 * DAY <= suggested.latest
    assert suggested.start == pytest.approx(START + 4.3 * DAY, abs=3600)
    assert suggested.shares == {"A": 0.5, "B": 0.5}


def test_shares_that_were_wrong_all_along_suggest_no_phase(report):
    random = np.random.default_rng(0)
    for _ in range(10):
        rows = rows_of(np.arange(3000), random.random(3000) < 0.6, random.random(3000) * 8, 1)
        result = report(rows)
        assert (result.sample_ratio_mismatch, result.suggested_phase) == (True, None)


@pytest.mark.parametrize("reached", [1, 2])
def test_the_current_phase_is_the_one_that_the_events_have_reached(report, reached):
    result = report(*ramp()[:reached], **RAMP)
    [shown] = page_json(Report(experiments=(result,)), time.time())["experiments"]
    assert [phase["state"] for phase in shown["phases"]].index("current") == reached - 1
    assert result.current_phase == reached
    assert result.shares == result.phases[reached - 1].shares
