import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats

from monitor.analysis import report_experiment
from monitor.analysis.offline import OfflineRun
from monitor.config import define
from monitor.events.rows import VALUE_MISSING, joined
from monitor.report import Coverage, Reason
from tests.stats.runs import config_with
from tests.support.tallies import DAY, START, day, phase, report_of, rows_of, tally_of, visitors

END = START + 8 * DAY


@pytest.fixture(params=[False, True], ids=["constant_memory", "per_user"])
def report(request):
    return partial(report_of, per_user=request.param)


def week(mean, days=(0, 8)):
    """Against a control of 10, with a standard error of 0.32% on the lift."""
    return visitors(0, days, (2000, 10), (2000, mean))


def outcome(result):
    decision = result.decision("B")
    return decision.action, *decision.reasons


@pytest.mark.parametrize(
    ("mean", "margin", "status", "expected"),
    [
        (10.3, 0.05, "safe", ("ship", "goal_better", "guardrails_safe")),
        (10.3, 0.035, "unknown", ("wait", "guardrail_unknown")),
        (10.3, 0.03, "unknown", ("wait", "guardrail_unknown")),
        (10.3, 0.027, "unknown", ("wait", "guardrail_unknown")),  # by under 1.645 errors
        (10.3, 0.022, "breached", ("roll_back", "guardrail_breached")),
        (10.05, 0.001, "unknown", ("wait", "no_goal_better", "guardrail_unknown")),
        (10, 0.05, "safe", ("wait", "no_goal_better")),
        (9.7, 0, "safe", ("roll_back", "goal_worse")),
    ],
)
def test_goals_and_guardrails_decide(report, mean, margin, status, expected):
    result = report(week(mean), guardrails={"cost": margin})
    assert (result.guardrail("cost", "B").status, outcome(result)) == (status, expected)


@pytest.mark.parametrize(
    ("margin", "status"), [(0.05, "safe"), (0.035, "unknown"), (0.02, "breached")]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_harm_is_a_fall_where_higher_is_better_also_below_zero(margin, status, sign):
    rows = visitors(0, (0, 8), (2000, sign * 10), (2000, sign * 10 - 0.3))
    result = report_of(rows, metrics=["cost"], guardrails={"ratio": margin})
    assert result.guardrail("ratio", "B").status == status


def test_any_clear_harm_from_a_control_of_zero_is_a_breach():
    users = np.arange(4000)
    rows = rows_of(users, users % 2, 1, users % 10 == 1)
    assert outcome(report_of(rows, guardrails={"cost": 0.5})) == ("roll_back", "guardrail_breached")


def test_the_grounds_are_in_plain_words():
    result = report_of(week(10.3), guardrails={"cost": 0.022}, min_duration="10d")
    assert result.decision("B").explanation == (
        "guardrail cost is worse (+3.0%), beyond its margin of 2.2%"
    )
    assert report_of(week(10), min_duration="10d").decision("B").explanation == (
        "no clear gain in ratio; it must run for 10 days, which is 2 days more"
    )


def test_min_duration_holds_back_shipping_and_not_rolling_back(report):
    assert outcome(report(week(11), min_duration="9d")) == ("wait", "min_duration")
    assert outcome(report(week(11), min_duration="9d", start=day(-2)))[0] == "wait"
    assert outcome(report(week(11), min_duration="8d", start=day(0), end=day(8)))[0] == "ship"
    assert outcome(report(week(11), min_duration="7d"))[0] == "ship"
    assert outcome(report(week(9), min_duration="9d"))[0] == "roll_back"


@pytest.mark.parametrize("days", [-9000, 200, 9000])
def test_a_stray_time_does_not_serve_min_duration(report, days):
    result = report(week(11), rows_of([99_999], 0, days, 10), min_duration="9d")
    assert outcome(result) == ("wait", "min_duration")


@pytest.mark.parametrize(
    "testers",
    [[-6] * 3, np.linspace(-6, 0, 60), np.linspace(-0.3, 0, 10), np.linspace(-9, -7, 100)],
)
@pytest.mark.parametrize("length", [0.01, 1, 8])
def test_early_testers_do_not_serve_min_duration(report, testers, length):
    numbers = np.arange(len(testers))
    early = rows_of(99_000 + numbers, numbers % 2, testers, 10)
    for batches in ((early, week(11, (0, length))), (week(11, (0, length)), early)):
        assert report(*batches).decision("B").duration <= 1.07 * length * DAY
    if length >= 1:
        assert report(*batches).decision("B").duration >= 0.85 * length * DAY


@pytest.mark.parametrize("days", [(-10, 0), (1, 11)])
def test_a_few_busy_testers_do_not_serve_min_duration(report, days):
    numbers = np.arange(200) % 4
    testers = rows_of(99_000 + numbers, numbers % 2, np.linspace(*days, 200), 10)
    assert report(week(11, (0, 1)), testers).decision("B").duration <= 2 * DAY


@pytest.mark.parametrize(
    "spans",
    [
        [(d + 9 / 24, d + 17 / 24) for d in range(7)],
        [(d + 9 / 24, d + 17 / 24) for d in range(5)],
        [(d + 9 / 24, d + 17 / 24) for d in range(1, 6)],
        [(d, d) for d in range(7)],
    ],
    ids=["office hours", "weekdays", "from a Sunday", "dates"],
)
def test_ordinary_traffic_from_start_to_end_serves_that_length(report, spans):
    days = [visitors(1000 * n, span, (400, 10), (400, 11)) for n, span in enumerate(spans)]
    assert outcome(report(*days, start=day(0), end=day(7), min_duration="7d"))[0] == "ship"
    assert outcome(report(*days[:2], start=day(0), end=day(7), min_duration="7d"))[0] != "ship"


def test_a_sale_does_not_make_testers_of_the_days_before(report):
    sale = visitors(10_000, (8, 8.25), (12_000, 10), (12_000, 11))
    assert report(week(11), sale).decision("B").duration == pytest.approx(8.25 * DAY, rel=0.1)


def test_the_orders_that_follow_a_mailing_serve_min_duration(report):
    users = np.arange(300)
    orders = rows_of(users * 133, users * 133 >= 20_000, np.resize(np.linspace(0, 14, 50), 300), 10)
    mailing = visitors(0, (0, 0.02), (20_000, 10), (20_000, 11))
    assert report(joined([mailing, orders])).decision("B").duration > 12 * DAY


def test_a_few_stragglers_do_not_serve_min_duration(report):
    result = report(week(11, (0, 1)), rows_of([0, 2000], [0, 1], 9, 10))
    assert result.decision("B").duration == pytest.approx(DAY, rel=0.01)


def test_each_pair_has_its_own_duration(report):
    shares = {"A": 1, "B": 1, "C": 1}
    phases = [phase(6, **shares), phase(7, A=1, C=1)]
    batches = (
        visitors(0, (0, 6), (3000, 10), (3000, 11)),
        visitors(10_000, (6, 7), (333, 10), (333, 11), (333, 11)),
        visitors(20_000, (7, 9), (1000, 10), (0, 11), (1000, 11)),
    )
    result = report(*batches, phases=phases, min_duration="5d")
    durations = [decision.duration / DAY for decision in result.decisions]
    assert durations == pytest.approx([7, 3], rel=0.01)
    assert [decision.action for decision in result.decisions] == ["ship", "wait"]


def test_a_canary_that_is_declared_counts_from_its_beginning(report):
    canary = visitors(0, (0, 6), (5940, 10), (60, 11))
    half = visitors(10_000, (6, 8), (1000, 10), (1000, 11))
    result = report(canary, half, variants={"A": 99, "B": 1}, phases=[phase(6, A=1, B=1)])
    assert result.decision("B").duration == pytest.approx(8 * DAY, rel=0.01)


def test_days_that_are_read_newest_first_give_the_whole_duration(report):
    hours = [(d + h / 24, d + (h + 0.5) / 24) for d in range(8) for h in np.arange(9, 17, 0.5)]
    batches = [visitors(100 * n, span, (50, 10), (50, 11)) for n, span in enumerate(hours)]
    assert report(*batches[::-1]).decision("B").duration == pytest.approx(7.33 * DAY, rel=0.05)


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize("ahead", [0, 420, 14 * 3600])
def test_clocks_that_are_all_ahead_serve_min_duration_as_time_passes(monkeypatch, per_user, ahead):
    run = OfflineRun(config_with(per_user=per_user, min_duration="1h"))
    actions = []
    for minute in range(1, 71):
        monkeypatch.setattr("time.time", lambda minute=minute: START + 60 * minute)
        times = [(60 * minute + ahead - second) / DAY for second in (1, 0)]
        run.add_rows("test", visitors(100 * minute, times, (50, 10), (50, 11)))
        actions.append(run.report().experiment("test").decision("B").action)
    assert actions == ["wait"] * 60 + ["ship"] * 10


def test_a_goal_with_no_verdict_holds_back_a_gain_in_another(report):
    rows = week(14)
    rows.marks[2000:2100, 1], rows.values[2000:2100, 1] = VALUE_MISSING, 0
    result = report(rows, metrics=["sum", "ratio"])
    assert (result.comparison("sum", "B").verdict, outcome(result)) == (1, ("wait", "not_ready"))


def test_min_duration_never_passes_without_times(report):
    rows = week(11)
    rows.times[:] = -1
    assert "no event has a time" in report(rows, min_duration="1s").decision("B").explanation


def test_the_final_look_finds_what_watching_cannot(report):
    watching = report(week(10.085), final_look=True, end=day(9000), replicates=2048)
    final = report(week(10.085), final_look=True, end=day(8), replicates=2048)
    assert (outcome(watching), outcome(final)) == (
        ("wait", "no_goal_better"),
        ("ship", "goal_better"),
    )
    (comparison,) = final.comparisons
    se = (comparison.interval("absolute").upper - 0.085) / stats.norm.isf(0.025)
    assert comparison.interval("absolute", "final").lower == pytest.approx(
        0.085 - se * stats.norm.isf(0.02)
    )
    assert comparison.p_value == pytest.approx(2 * stats.norm.sf(0.085 / se) / 0.8)
    assert outcome(report(week(10.085), end=day(8))) == ("inconclusive", "ended", "no_goal_better")


def test_watching_spends_a_fifth_of_alpha_before_a_final_look():
    (sparing,) = report_of(week(10.2), final_look=True, end=day(9000)).comparisons
    (strict,) = report_of(week(10.2), confidence=0.99).comparisons
    assert sparing.detectable_lift == pytest.approx(strict.detectable_lift)
    assert sparing.p_value == pytest.approx(5 * strict.p_value)


@pytest.mark.parametrize(
    ("coverage", "has_ended"),
    [
        (Coverage(), False),
        (Coverage(read_until=END + 3599), False),
        (Coverage(read_until=END + 3600), True),
        (Coverage(read_until=END + 3600, partitions_behind=1), False),
        (Coverage(read_until=END + 3600, partitions_missing=1), False),
    ],
)
def test_nothing_is_final_while_events_before_the_end_may_be_unread(report, coverage, has_ended):
    result = report(week(10.085), final_look=True, end=day(8), coverage=coverage)
    assert (result.ended, result.comparisons[0].verdict) == (has_ended, has_ended)
    assert ("end_unread" in outcome(result)) != has_ended


def test_a_short_experiment_waits_a_tenth_of_its_length_for_late_events():
    rows, end = week(10, (0, 100 / DAY)), day(100 / DAY)
    ended = [
        report_of(rows, end=end, coverage=Coverage(read_until=START + s)).ended for s in (109, 111)
    ]
    assert ended == [False, True]


def test_events_that_stop_long_before_the_end_get_a_warning():
    assert report_of(week(10), end=day(20)).warnings[0].startswith("the events stop 12 days before")


@pytest.mark.parametrize(("mean", "action"), [(10, "wait"), (14, "ship")])
def test_a_gain_in_a_goal_that_was_added_late_needs_a_duration_of_its_own(mean, action):
    config = config_with(metrics=["ratio", "sum"], min_duration="7d")
    first = define(config, "test", metrics=["ratio"])
    late = define(config, "test", metrics=["sum"], since=round((START + 6 * DAY) * 1e6))
    recent = visitors(0, (6, 8), (2000, 10), (2000, 14))
    later = [(late, tally_of(late, recent._replace(values=recent.values[:, :1])), Coverage())]
    result = report_experiment(first, tally_of(first, week(mean)), Coverage(), later)
    assert (result.comparison("sum", "B").verdict, result.decision("B").action) == (1, action)


def test_a_guardrail_added_late_takes_part_in_the_decision():
    config, rows = config_with(guardrails={"cost": 0.01}), week(11)
    first = define(config, "test", metrics=["ratio"])
    late = define(config, "test", metrics=["cost"], since=round((START + DAY) * 1e6))
    later = [(late, tally_of(late, rows.take(rows.times >= late.since)), Coverage())]
    result = report_experiment(first, tally_of(first, rows), Coverage(), later)
    assert outcome(result) == ("roll_back", "guardrail_breached")
    assert result.history("cost", "B")[0].time > START + DAY > result.history("ratio", "B")[0].time
    assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize(("absent", "reasons"), [(20, ()), (21, (Reason.VALUES_MISSING,))])
def test_absent_values_hold_back_only_the_metrics_that_need_them(report, absent, reasons):
    rows = week(11)
    rows.marks[:absent, 1], rows.values[:absent, 1] = VALUE_MISSING, 0
    result = report(rows, metrics=["ratio", "sum"])
    assert [c.reasons for c in result.comparisons] == [reasons, ()]
    assert result.values_missing == {"y": absent}


@pytest.mark.parametrize(
    ("treated", "mixed", "settings", "is_held"),
    [
        (500, 5, {}, False),
        (500, 6, {}, True),
        (500, 60, {"mixed_users": "first"}, False),
        (500, 60, {"per_user": False}, False),
        (2000, 60, {}, False),
    ],
)
def test_excluded_users_hold_back_an_uneven_split(treated, mixed, settings, is_held):
    twice = [rows_of(9000 + np.arange(mixed), variant, variant, 10) for variant in (0, 1)]
    rows, shares = visitors(0, (0, 8), (2000, 10), (treated, 11)), {"A": 2000, "B": treated}
    result = report_of(rows, *twice, variants=shares, **{"per_user": True} | settings)
    assert result.comparisons[0].reasons == (Reason.MIXED_USERS,) * is_held
