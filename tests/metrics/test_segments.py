from dataclasses import replace

import numpy as np
import pytest

from monitor.report import Reason
from tests.metrics.events import (
    compared,
    exact_quantile,
    moment,
    only,
    report_on,
    requests,
    segment_of,
    together,
)

EVENTS = requests(users=8000)
IS_TREATED, IS_ANDROID = EVENTS["variant"] == "B", EVENTS["system"] == "android"
either_way = pytest.mark.parametrize("per_user", [False, True])


def failing(where, one_in=3):
    return EVENTS | {"ok": EVENTS["ok"] * ~(where & (EVENTS["timestamp"] % one_in == 0))}


@either_way
def test_a_value_has_the_numbers_of_an_experiment_on_its_users_alone(per_user):
    settings = {"metrics": ["rate", "total", "slow"], "per_user": per_user}
    report = report_on(EVENTS, segments=["system", "plan"], **settings)
    assert " ".join(s.value for s in report.segments) == "web android ios other 1 2 other"
    events = only(EVENTS, EVENTS["system"] == "tv")
    alone = report_on(events, **settings)
    assert segment_of(report, "other").users == alone.users
    for metric in ("rate", "total"):
        ours, theirs = compared(report, "other", metric), alone.comparison(metric, "B")
        for scale in ("absolute", "relative"):
            assert ours.interval(scale)[2:5] == pytest.approx(theirs.interval(scale)[2:5])
            watched = [each.interval(scale, "sequential").upper for each in (ours, theirs)]
            assert watched[0] > watched[1]
    a, b = (exact_quantile(events, variant, 0.95) for variant in "AB")
    lift = compared(report, "other", "slow").interval().estimate
    assert lift == pytest.approx(b / a - 1, abs=0.02)


@either_way
def test_segments_change_no_overall_number_and_no_decision(per_user):
    events, settings = failing(IS_TREATED & IS_ANDROID), {"guardrails": {"median": 0.1}}
    plain, divided = (
        report_on(events, segments=segments, per_user=per_user, **settings)
        for segments in ([], ["system", "plan"])
    )
    assert replace(divided, segments=(), history=plain.history) == plain


@either_way
def test_a_harmed_value_is_worse_and_differs(per_user):
    harmed = IS_TREATED & IS_ANDROID
    events = failing(harmed) | {"ms": EVENTS["ms"] * (1 + harmed / 2)}
    report = report_on(events, segments="system", per_user=per_user)
    for metric, side in (("rate", -1), ("slow", 1)):
        android = compared(report, "android", metric)
        assert (android.verdict, android.differs) == (-1, side)
        assert [interval.significant for interval in android.intervals] == [side] * 4
        assert compared(report, "ios", metric).verdict == 0


def test_the_same_lift_on_different_baselines_does_not_differ():
    events = failing(IS_TREATED, one_in=2)
    events["ok"] = events["ok"] * np.where(IS_ANDROID, 100, 1)
    found = [s.comparisons[0] for s in report_on(events, segments="system").segments]
    assert [(each.verdict, each.differs) for each in found] == [(-1, 0)] * 4


def test_a_value_with_no_successes_at_all_differs():
    report = report_on(failing(IS_TREATED & IS_ANDROID, one_in=1), segments="system")
    android = compared(report, "android", "rate")
    assert (android.interval().estimate, android.differs) == (-1, -1)


@either_way
def test_a_rare_browser_that_loses_a_variants_users_is_found(per_user):
    events = requests(users=60_000, each=1)
    events["system"] = np.where(events["user_id"] < 600, "android", "ios")
    events["system"][events["user_id"] > 30_000] = "web"
    is_lost = (events["user_id"] < 360) & (events["variant"] == "B")
    events["ok"][(events["system"] == "android") & (events["variant"] == "B")] = 100
    report = report_on(only(events, ~is_lost), segments="system", per_user=per_user)
    assert not report.sample_ratio_mismatch
    assert [s.value for s in report.segments if s.sample_ratio_mismatch] == ["android"]
    android = compared(report, "android", "rate")
    assert Reason.SAMPLE_RATIO_MISMATCH in android.reasons
    assert (android.verdict, android.differs) == (0, 0)
    assert compared(report, "ios", "rate").differs == 0


def test_each_value_has_its_own_readiness_and_shares_the_experiments_reasons():
    events = EVENTS | {"system": np.where(EVENTS["user_id"] < 20, "web", "ios")}
    report = report_on(events, segments="system")
    assert [segment.comparisons[0].reasons for segment in report.segments] == [
        (Reason.TOO_LITTLE_DATA,),
        (Reason.EMPTY_ARM,),
        (),
        (Reason.EMPTY_ARM,),
    ]
    lacking = events | {"ok": np.where(events["user_id"] % 10, events["ok"], None)}
    report = report_on(lacking, segments="system")
    assert compared(report, "ios", "rate").reasons == (Reason.VALUES_MISSING,)


def test_an_absent_field_is_other():
    report = report_on(EVENTS | {"plan": np.full(len(IS_TREATED), None)}, segments="plan")
    assert [bool(segment.users["A"]) for segment in report.segments] == [False, False, True]


@pytest.mark.parametrize(("per_user", "in_web"), [(False, 500), (True, 0)])
def test_only_a_ledger_keeps_a_user_in_their_first_segment(per_user, in_web):
    first, later = requests(500, 1), requests(500, 1, since=1000)
    first["system"][:], later["system"][:] = "ios", "web"
    report = report_on(later, first, segments="system", per_user=per_user)
    users = {segment.value: sum(segment.users.values()) for segment in report.segments}
    assert (users["ios"], users["web"]) == (500, in_web)


@either_way
def test_a_ramp_over_a_rising_baseline_shows_in_no_value(per_user):
    early, late = requests(8000, share=0.1), requests(8000, seed=1, since=24_000)
    events = together(early, late | {"ok": 3 * late["ok"], "ms": 3 * late["ms"]})
    phases = [{"from": moment(24_000), "variants": {"A": 1, "B": 1}}]
    settings = {"variants": {"A": 9, "B": 1}, "phases": phases, "per_user": per_user}
    report = report_on(events, metrics=["rate", "median"], segments="system", **settings)
    found = {(c.ready, c.verdict, c.differs) for s in report.segments for c in s.comparisons}
    assert found == {(True, 0, 0)}
