"""Switchers, windows, duplicates and CUPED, from events to the report."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from monitor import analyze, calibrate
from monitor.analysis import report_experiment
from monitor.report import Coverage, Reason
from testbed.tools import public_data
from tests.support.traffic import fold_offline

START, DAY = 1_700_000_000, 86_400
CUPED = {"start": datetime.fromtimestamp(START, UTC), "cuped": "7d"}


def config(measure=None, metric=None, fields=None, **settings):
    experiment = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["m"], "per_user": True}
    return {
        "events": {"fields": {"experiment": None} | (fields or {})},
        "measures": {"y": measure or {"value": "y"}, "visits": {}},
        "metrics": {"m": metric or {"numerator": "y", "denominator": "users"}},
        "experiments": {"e": experiment | settings},
    }


def event(user, variant, day, **fields):
    return {"user_id": user, "variant": variant, "timestamp": START + day * DAY} | fields


def result(settings, events):
    report = analyze(settings, events).experiment("e")
    return report, report.comparison("m", "B")


def shuffled(events):
    return random.Random(0).sample(events, len(events))


def test_leaving_out_switchers_of_an_uneven_split_gives_no_verdict_and_first_gives_no_effect():
    events = []
    for user in range(5000):
        variant, is_heavy = "AAAAB"[user % 5], user // 5 % 4 == 0
        events.append(event(user, variant, 0, y=10 if is_heavy else 1))
        # Heavy users are assigned afresh one day, so most of B's land in A.
        if is_heavy:
            events.append(event(user, "AAAAB"[user // 20 % 5], 1, y=10))
    _, excluding = result(config(variants={"A": 4, "B": 1}), events)
    assert excluding.interval().upper < 0
    assert Reason.MIXED_USERS in excluding.reasons
    assert excluding.verdict == 0

    report, first = result(config(variants={"A": 4, "B": 1}, mixed_users="first"), shuffled(events))
    assert report.metric_values["m"] == {"A": 5.75, "B": 5.75}
    assert (report.users, report.mixed_users, first.ready) == ({"A": 4000, "B": 1000}, 400, True)


@pytest.mark.parametrize("exposure", ["seen", None])
def test_a_window_counts_from_the_first_exposure_in_any_order_and_shows_its_open_share(exposure):
    events = []
    for user in range(200):
        variant, day = "AB"[user % 2], 9 * (user >= 160)
        events += [event(user, variant, day + later, event="seen") for later in (0, 0.5)]
        if not day:
            events.append(event(user, variant, [0.75, 1, 2.9, 3][user // 2 % 4], event="buy"))
    measure = {"event": "buy", "cap": 1, "after": "1d", "within": "3d"}
    report, _ = result(config(measure, exposure=exposure), shuffled(events))
    assert report.metric_values["m"] == {"A": 0.4, "B": 0.4}
    assert report.open_windows == {"y": {"A": 0.2, "B": 0.2}}


def test_retries_in_one_arm_count_once():
    events = [event(user, "AB"[user % 2], 0, y=12, uuid=f"e{user}") for user in range(200)]
    retries = [each | {"timestamp": START + 40 * DAY} for each in events[1::4]]
    report, _ = result(config(fields={"id": "uuid"}, max_ids=10), events + retries)
    assert (report.metric_values["m"], report.duplicates) == ({"A": 12, "B": 12}, 50)
    assert result(config(), events)[0].duplicates is None


def habits(head_start=0.0, users=2000):
    """Events, and each user's variant and totals. A fifth of the users have no past."""
    generator = np.random.default_rng(0)
    is_b, habit = np.arange(users) % 2, generator.normal(10, 3, users)
    past = (habit + generator.normal(0, 1, users) + head_start * is_b) * (np.arange(users) % 5 > 0)
    present = habit + generator.normal(0, 1, users)
    events = [event(user, None, -3, y=y) for user, y in enumerate(past.tolist()) if y]
    events += [event(user, "AB"[user % 2], 1, y=y) for user, y in enumerate(present.tolist())]
    return [*events, event("absent", None, -2, y=99), event(0, None, -8, y=99)], is_b, past, present


def test_cuped_is_the_regression_adjustment_in_every_method_and_keeps_the_plain_estimate():
    events, is_b, past, present = habits()
    adjusted = present - np.cov(past, present)[0, 1] / past.var(ddof=1) * past
    arms = [adjusted[is_b == arm] for arm in (0, 1)]
    se = np.sqrt(sum(arm.var() / len(arm) for arm in arms))

    report, comparison = result(config(**CUPED, replicates=2048), shuffled(events))
    for method, tolerance in [("clt", 0.002), ("bootstrap_clt", 0.05), ("percentile", 0.1)]:
        interval = comparison.interval("absolute", method)
        assert interval.estimate == pytest.approx(arms[1].mean() - arms[0].mean())
        assert interval.upper - interval.lower == pytest.approx(2 * 1.96 * se, rel=tolerance)
    assert comparison.variance_reduction == pytest.approx(
        1 - adjusted.var() / present.var(), abs=0.05
    )
    _, plain = result(config(start=CUPED["start"], replicates=2048), events)
    for kept, expected in zip(comparison.unadjusted, plain.intervals, strict=True):
        assert kept == pytest.approx(expected)
    assert report.users == {"A": 1000, "B": 1000}
    assert not comparison.differed_before
    assert (report.cuped.available_seconds, report.cuped.users_with_history_share) == (3 * DAY, 0.8)


def test_cuped_decides_what_the_plain_estimate_cannot():
    events = []
    for user in range(1000):
        habit, chance = user // 2 % 10, user // 20 % 2
        events.append(event(user, None, -1, y=habit))
        events.append(event(user, "AB"[user % 2], 1, y=habit + chance + 0.3 * (user % 2)))
    assert result(config(start=CUPED["start"]), events)[0].decision("B").action == "wait"
    assert result(config(**CUPED), events)[0].decision("B").action == "ship"


def test_arms_that_differed_before_the_start_are_flagged():
    assert result(config(**CUPED), habits(head_start=2)[0])[1].differed_before


@pytest.mark.parametrize("past", [None, 0.1])
@pytest.mark.parametrize("denominator", ["users", "visits", None])
def test_a_past_that_is_absent_or_alike_changes_nothing(past, denominator):
    events = [event(user, "AB"[user % 2], 1, y=user % 7) for user in range(300)]
    events += [event(user, None, -1, y=past) for user in range(300) if past]
    metric = {"numerator": "y", "denominator": denominator}
    _, comparison = result(config(metric=metric, **CUPED), events)
    assert comparison.intervals == comparison.unadjusted
    assert (comparison.variance_reduction, comparison.differed_before) == (0, False)


def test_the_earlier_period_is_available_only_from_when_the_logs_were_whole():
    settings = config(**CUPED)
    run = fold_offline(settings, habits(users=50)[0])
    report = report_experiment(
        run.definitions["e"], run.tally("e"), Coverage(whole_since=START - DAY)
    )
    assert (report.cuped.period_seconds, report.cuped.available_seconds) == (7 * DAY, DAY)


def test_blank_tests_use_the_adjustment_and_cover():
    events, tests = habits(users=500)[0], 400
    blank = calibrate(config(**CUPED), events, tests=tests, looks=2)
    plain = calibrate(config(start=CUPED["start"]), events, tests=tests, looks=2)
    assert blank.spreads["m"].effects.var() < 0.9 * plain.spreads["m"].effects.var()
    for method in ("clt", "bootstrap_clt"):
        observed = blank.coverage_of("m", method).observed
        assert observed == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / tests))


def test_cuped_agrees_with_tea_tasting_on_real_traffic():
    settings = config(
        {"value": "is_click"},
        {"numerator": "y", "denominator": "visits"},
        {"time": "time_ms"},
        start="2022-04-28",
        cuped="4d",
    )
    interval = result(settings, public_data("kuairand.csv.gz"))[1].interval("absolute", "clt")
    # From tea-tasting 1.14.0, by benchmarks/statistics_cuped.py.
    assert interval.estimate == pytest.approx(-0.00933247, rel=1e-4)
    assert (interval.upper - interval.lower) / 2 == pytest.approx(0.0114103, rel=1e-3)
