import numpy as np
import pytest

from monitor.report import Action, GuardrailStatus, Reason
from tests.metrics.events import (
    exact_quantile,
    moment,
    only,
    report_on,
    requests,
    together,
)

EVENTS = requests()
IS_TREATED = EVENTS["variant"] == "B"
either_way = pytest.mark.parametrize("per_user", [False, True])


def with_latency(events, factor):
    return events | {"ms": events["ms"] * np.where(events["variant"] == "B", factor, 1)}


@either_way
def test_values_and_intervals_on_both_scales(per_user):
    events = with_latency(EVENTS, 1.3)
    report = report_on(events, metrics=["slow", "rate", "median"], per_user=per_user)
    assert [comparison.metric for comparison in report.comparisons] == ["slow", "rate", "median"]
    for metric, quantile in (("median", 0.5), ("slow", 0.95)):
        exact = {variant: exact_quantile(events, variant, quantile) for variant in "AB"}
        assert report.metric_values[metric] == pytest.approx(exact, rel=0.005)
        comparison = report.comparison(metric, "B")
        assert comparison.verdict == -1
        methods = {interval.method for interval in comparison.intervals}
        assert methods == {"bootstrap_clt", "percentile", "sequential"}
        for scale, truth in (("relative", 0.3), ("absolute", 0.3 * exact["A"])):
            interval = comparison.interval(scale, "sequential")
            assert 0 < interval.lower < truth < interval.upper


@pytest.mark.parametrize(
    ("factor", "margin", "status", "action"),
    [
        (1.3, 0.05, GuardrailStatus.BREACHED, Action.ROLL_BACK),
        (1.0, 0.2, GuardrailStatus.SAFE, Action.SHIP),
        (1.0, 0.001, GuardrailStatus.UNKNOWN, Action.WAIT),
    ],
)
def test_as_a_guardrail(factor, margin, status, action):
    events = with_latency(EVENTS, factor) | {"ok": EVENTS["ok"] | IS_TREATED}
    report = report_on(events, metrics="rate", guardrails={"slow": margin})
    assert (report.guardrails[0].status, report.decisions[0].action) == (status, action)


def test_a_negative_quantile_that_rises_has_a_positive_lift():
    events = with_latency(EVENTS | {"ms": -EVENTS["ms"]}, 0.8)
    interval = report_on(events, metrics="median").comparison("median", "B").interval()
    assert 0 < interval.lower < interval.estimate == pytest.approx(0.2, abs=0.03)


def test_zeros_are_events_and_absent_values_are_not():
    lacks = EVENTS["timestamp"] % 200 == 0
    events = EVENTS | {"ms": np.where(EVENTS["timestamp"] % 3, EVENTS["ms"], 0)}
    given = events | {"ms": np.where(lacks, None, events["ms"])}
    found = report_on(given, metrics="median").metric_values["median"]["A"]
    assert found == pytest.approx(exact_quantile(only(events, ~lacks), "A", 0.5), rel=0.002)


@either_way
@pytest.mark.parametrize(
    ("values", "tie"),
    [
        (np.where(EVENTS["user_id"] % 10 < 1 + 2 * IS_TREATED, 30_000, EVENTS["ms"]), 30_000),
        (np.where(EVENTS["user_id"] % 100, 0, EVENTS["ms"]), 0),
    ],
    ids=["three times the time-outs", "nearly all zero"],
)
def test_a_quantile_that_cannot_move_is_never_called_safe(values, tie, per_user):
    report = report_on(EVENTS | {"ms": values}, guardrails={"slow": 0.1}, per_user=per_user)
    comparison = report.comparison("slow", "B")
    assert report.metric_values["slow"] == {"A": tie, "B": tie}
    assert comparison.reasons == (Reason.TIED_VALUES,)
    assert {interval.lower for interval in comparison.intervals} == {None}
    assert report.guardrails[0].status is GuardrailStatus.UNKNOWN


def test_a_variant_that_runs_into_the_time_out_is_worse():
    values = np.where(IS_TREATED & (EVENTS["user_id"] % 5 == 0), 30_000, EVENTS["ms"])
    assert report_on(EVENTS | {"ms": values}).comparison("slow", "B").verdict == -1


def test_whole_numbers_get_a_verdict_once_the_step_is_certain():
    ratings = EVENTS["user_id"] % 5 + 1.0 + IS_TREATED
    report = report_on(EVENTS | {"ms": ratings}, metrics="median")
    interval = report.comparison("median", "B").interval("absolute", "sequential")
    assert (report.metric_values["median"], interval.significant) == ({"A": 3, "B": 4}, 1)
    assert interval.lower < 1 < interval.upper


@pytest.mark.parametrize(("users", "each", "has_interval"), [(20, 1, False), (200, 3, True)])
def test_too_few_users_beyond_the_quantile(users, each, has_interval):
    comparison = report_on(with_latency(requests(users, each), 10)).comparison("slow", "B")
    assert (comparison.reasons, comparison.verdict) == ((Reason.TOO_FEW_BEYOND,), 0)
    assert (comparison.interval().lower is not None) == has_interval


@either_way
def test_with_no_events_or_an_empty_arm(per_user):
    for batches in ((), (only(EVENTS, IS_TREATED),)):
        report = report_on(*batches, metrics="slow", segments="plan", per_user=per_user)
        assert Reason.EMPTY_ARM in report.comparison("slow", "B").reasons
        assert report.metric_values["slow"]["A"] is None


@either_way
def test_a_ramp_over_a_rising_baseline_invents_no_effect(per_user):
    early, late = requests(share=0.1), requests(seed=1, since=12_000)
    events = together(early, late | {"ms": 2 * late["ms"]})
    assert exact_quantile(events, "B", 0.5) > 1.3 * exact_quantile(events, "A", 0.5)
    phases = [{"from": moment(12_000), "variants": {"A": 1, "B": 1}}]
    settings = {"variants": {"A": 9, "B": 1}, "phases": phases, "per_user": per_user}
    for comparison in report_on(events, metrics=["median", "slow"], **settings).comparisons:
        interval = comparison.interval("relative", "sequential")
        assert comparison.ready
        assert -0.2 < interval.lower < 0 < interval.upper < 0.2


def test_each_treatment_is_compared_over_its_own_phases():
    early, late = requests(), requests(seed=1, since=12_000)
    late |= {"ms": 2 * late["ms"], "variant": np.char.replace(late["variant"], "B", "C")}
    phases = [{"from": moment(12_000), "variants": {"A": 1, "C": 1}}]
    report = report_on(early, late, metrics="median", phases=phases)
    for variant, events in (("B", early), ("C", late)):
        expected = exact_quantile(events, "A", 0.5)
        assert report.comparison("median", variant).control_value == pytest.approx(expected, 0.002)


def test_with_a_ledger_a_mixed_users_events_all_leave():
    outliers = only(EVENTS, EVENTS["user_id"] < 400)
    outliers |= {"user_id": outliers["user_id"] + 10**5, "ms": 50 * outliers["ms"]}
    switched = outliers | {"variant": np.where(outliers["variant"] == "A", "B", "A")}
    clean, mixed = (
        report_on(EVENTS, *more, metrics="slow", segments="plan", per_user=True)
        for more in ((), (outliers, switched))
    )
    assert mixed.mixed_users == 400
    assert (mixed.comparisons, mixed.segments) == (clean.comparisons, clean.segments)


def test_with_a_ledger_the_order_of_arrival_changes_nothing():
    phases = [{"from": moment(3000), "variants": {"A": 1, "B": 1}}]
    early, late = only(EVENTS, slice(5000)), only(EVENTS, slice(5000, None))
    in_order, reverse = (
        report_on(*batches, metrics="slow", segments="plan", phases=phases, per_user=True)
        for batches in ((early, late), (late, early))
    )
    assert (reverse.comparisons, reverse.segments) == (in_order.comparisons, in_order.segments)


MANY = requests(users=20_000, each=2)


def on_a_grid(step, p95_in_steps, factor=1.0):
    """The events with their latencies rounded to a step, and as they were before that."""
    fine = with_latency(MANY, factor)
    fine["ms"] = fine["ms"] * step * p95_in_steps / exact_quantile(MANY, "A", 0.95)
    return fine | {"ms": ((fine["ms"] / step).round() * step).round(6)}, fine


@pytest.mark.parametrize(
    ("step", "steps", "per_user"),
    [(1, 12.2, False), (1, 12.5, True), (10, 7.2, False), (0.01, 11, False), (1000 / 60, 9, False)],
)
def test_an_unchanged_quantile_of_rounded_values_is_safe(step, steps, per_user):
    rounded, fine = on_a_grid(step, steps)
    report = report_on(rounded, metrics="rate", guardrails={"slow": 0.08}, per_user=per_user)
    assert report.guardrails[0].status is GuardrailStatus.SAFE
    unrounded = {variant: exact_quantile(fine, variant, 0.95) for variant in "AB"}
    assert report.metric_values["slow"] == pytest.approx(unrounded, rel=0.01)


def test_a_few_unrounded_values_do_not_hide_the_grid():
    rounded, _ = on_a_grid(1, 12)
    strays = np.append(np.arange(5.4, 25), rounded["ms"][20:])
    one, other = (report_on(rounded | {"ms": ms}, metrics="slow") for ms in (rounded["ms"], strays))
    assert other.metric_values["slow"] == pytest.approx(one.metric_values["slow"], rel=0.002)
    assert other.comparisons[0].ready


def test_a_shift_within_one_step_shows():
    rounded, _ = on_a_grid(10, 5.6, factor=1.12)
    assert {exact_quantile(rounded, variant, 0.95) for variant in "AB"} == {60}
    report = report_on(rounded, metrics="rate", guardrails={"slow": 0.02})
    interval = report.comparison("slow", "B").interval("relative", "sequential")
    assert 0.02 < interval.lower < 0.12 < interval.upper


@pytest.mark.parametrize("late_answers", [0, 0.02])
def test_a_time_out_on_the_grid_stays_tied(late_answers):
    rounded, _ = on_a_grid(1, 30)
    overruns = np.random.default_rng(0).random(len(MANY["ms"])) < late_answers
    events = rounded | {"ms": np.where(overruns, rounded["ms"], np.minimum(rounded["ms"], 24))}
    report = report_on(events, metrics="slow")
    assert report.metric_values["slow"] == {"A": 24, "B": 24}
    assert report.comparison("slow", "B").reasons == (Reason.TIED_VALUES,)
