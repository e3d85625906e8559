"""Verdicts that do not mean what they seem to, and the other rules that go into a decision."""

import numpy as np
import pytest

from monitor import Report, analyze, as_json
from monitor.analysis import checks, report_experiment
from monitor.config import define, parse_config
from monitor.config.experiments import WAIVABLE
from monitor.counting.ledger import Ledger
from monitor.events.rows import VALUE_MISSING, joined
from monitor.report import Code, Coverage, Reason
from tests.support.tallies import DAY, NOW, START, day, phase, report_of, rows_of, visitors

LEDGER = {"per_user": True, "exposure": "see"}


def decided(events, **settings):
    """`events` are (user, day, name) or (user, day, name, amount). Odd users are in B."""
    measures = {
        "buyers": {"event": "buy", "cap": 1},
        "week": {"event": "buy", "cap": 1, "within": "7d"},
        "day_7": {"event": "buy", "cap": 1, "after": "7d", "within": "8d"},
        "revenue": {"event": "buy", "value": "amount"},
        "crashed": {"event": "crash", "cap": 1},
        "crashes": {"event": "crash"},
    }
    metrics = {
        name: {"numerator": name, "denominator": "users"}
        | ({"better": "lower"} if "crash" in name else {})
        for name in measures
    }
    metrics["crash_count"] = {"numerator": "crashes", "better": "lower"}
    experiment = {"control": "A", "variants": {"A": 1, "B": 1}} | LEDGER | settings
    is_treated = experiment.pop("is_treated", lambda user: user % 2)
    rows = [
        {"user_id": user, "variant": "AB"[is_treated(user)], "timestamp": START + days * DAY}
        | {"event": name, "amount": amount[0] if amount else 1}
        for user, days, name, *amount in events
    ]
    config = {"events": {"fields": {"experiment": None}}, "measures": measures, "metrics": metrics}
    report = analyze(config | {"experiments": {"test": experiment}}, rows, on_skipped=print)
    return report.experiment("test")


def exposures(users, days=14):
    return [(user, user // 2 * 2 * days / users, "see") for user in range(users)]


def outcome(report):
    decision = report.decision("B")
    holding = sorted({each.code for each in report.notices if each.holds})
    return decision.action, decision.needs_attention, *holding


def document(report):
    return as_json(Report(experiments=(report,)))


def test_every_waivable_name_is_a_code():
    assert {*WAIVABLE} <= {*Code, *Reason}


def sooner(rate=3):
    """Three in ten buy: in A evenly over a week, and in B at once."""
    seen = exposures(6000)
    buying = [(u, t) for u, t, _ in seen if u // 2 % 10 < (rate if u % 2 else 3)]
    return seen + [(u, t + (0.01 if u % 2 else 0.9 + u // 20 % 7), "buy") for u, t in buying]


def test_buying_sooner_does_not_ship_even_at_a_final_look():
    settings = {"metrics": ["week"], "start": day(0), "end": day(14), "final_look": True}
    report = decided(sooner(), **settings)
    (comparison,) = report.comparisons
    assert (comparison.side("final"), comparison.verdict) == (1, 0)
    assert comparison.closed.value == pytest.approx(comparison.closed.control_value)
    assert outcome(report) == ("inconclusive", False)
    assert "no clear gain in week over closed windows" in report.decision("B").explanation
    assert outcome(decided(sooner(), waive="windows_open", **settings)) == ("ship", False)


def test_with_exposure_end_a_window_before_the_end_every_window_closes():
    report = decided(sooner(), metrics=["week"], exposure_end=day(14), end=day(21))
    rows = document(report)["closed_windows"]
    assert {(r["control_value"], r["value"], r["users"]) for r in rows} == {(0.3, 0.3, 3000)}


def test_closed_windows_show_a_gain_or_a_loss_that_open_ones_hide():
    ended = {"metrics": ["week"], "end": day(14)}
    assert "week is better over closed windows (+66" in (
        decided(sooner(5), **ended).decision("B").explanation
    )
    report = decided(sooner(2), **ended)
    assert (report.comparisons[0].side("sequential"), *outcome(report)) == (0, "roll_back", False)


def test_harm_so_far_rolls_back_before_any_window_has_closed():
    seen = exposures(4000, days=2)
    events = seen + [(u, t + 0.01, "buy") for u, t, _ in seen if u // 2 % 10 < (1 if u % 2 else 3)]
    assert (
        decided(events, metrics=["week"])
        .decision("B")
        .explanation.startswith("week is worse so far")
    )


def test_a_guardrail_with_a_window_is_safe_only_over_closed_ones():
    early = [event for event in sooner() if event[1] < 5]
    settings = {"metrics": ["buyers"], "guardrails": {"week": 0.2}}
    assert outcome(decided(early, **settings)) == ("wait", False, "windows_open")
    assert outcome(decided(early, waive=["windows_open"], **settings))[0] == "ship"


def test_a_window_longer_than_the_test_needs_attention():
    report = decided(sooner(), metrics=["week"], start=day(0), end=day(5))
    assert outcome(report) == ("inconclusive", True, "windows_open")


def test_retention_counts_only_users_who_have_reached_the_day():
    seen = exposures(2000)
    back = [(u, t + 7.5, "buy") for u, t, _ in seen if u // 2 % 5 == 0 and t + 7.5 < 14]
    (comparison,) = decided(seen + back, metrics=["day_7"]).comparisons
    closed = comparison.closed
    assert comparison.value == 0.093
    assert (closed.users, closed.control_users, closed.value) == (428, 428, pytest.approx(86 / 428))


def feed(displays, clicks, users=4000):
    """The control has about 100 displays and 10 clicks a user; B has these multiples."""
    ids, wobble = np.arange(2 * users), np.resize([0.7, 0.7, 1.3, 1.3], 2 * users)
    x = (
        10
        * wobble
        * np.resize([1.1, 1.1, 1, 1, 0.9, 0.9], 2 * users)
        * np.where(ids % 2, clicks, 1)
    )
    return rows_of(ids, ids % 2, ids / users, x, 100 * wobble * np.where(ids % 2, displays, 1))


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize(
    ("displays", "clicks", "expected", "waived"),
    [
        (0.8, 0.9, ("wait", True, "denominator_moved"), "ship"),
        (1.25, 1.1, ("wait", True, "denominator_moved"), "roll_back"),
        (0.8, 1.2, ("ship", False), "ship"),
        (1.25, 0.8, ("roll_back", False), "roll_back"),
        (1, 1.02, ("ship", False), "ship"),
    ],
)
def test_a_ratio_whose_denominator_moved_needs_its_numerator_to_agree(
    per_user, displays, clicks, expected, waived
):
    assert outcome(report_of(feed(displays, clicks), per_user=per_user)) == expected
    report = report_of(feed(displays, clicks), per_user=per_user, waive="denominator_moved")
    assert outcome(report) == (waived, False)
    assert [each.code for each in report.notices] == list(expected[2:])


def test_a_hold_on_one_metric_lets_another_roll_back():
    report = report_of(feed(0.8, 0.9), guardrails={"cost": 0.01})
    assert report.decision("B").reasons == ("guardrail_breached",)
    assert [each.holds for each in report.notices] == [("ship",)]


def two_goals(revenue):
    """Buyers rise by half. Revenue a user changes by `revenue`, and has a standard error of 9%."""
    seen, events = exposures(6000), []
    for user, time, _ in seen:
        if (place := user // 2) % 10 < (3 if user % 2 else 2):
            amount = (50 if place % 100 < 10 else 5) * ((1 + revenue) / 1.5 if user % 2 else 1)
            events.append((user, time + 0.01, "buy", amount))
    return seen + events


def test_a_gain_waits_while_another_goal_is_doubtful_and_says_its_worst_case():
    goals = {"metrics": ["buyers", "revenue"]}
    assert outcome(decided(two_goals(-0.15), **goals)) == ("wait", False, "other_goal_doubtful")
    for report in (
        decided(two_goals(-0.03), **goals),
        decided(two_goals(-0.15), waive=["other_goal_doubtful"], **goals),
    ):
        worst = report.comparison("revenue", "B").interval("relative", "sequential").lower
        assert report.decision("B").action == "ship"
        assert f"revenue is at worst {worst:+.1%}" in report.decision("B").explanation


def test_waiving_the_other_goal_also_ships_past_one_with_no_verdict():
    rows = visitors(0, (0, 8), (2000, 10), (2000, 14))
    rows.marks[2000:2100, 1], rows.values[2000:2100, 1] = VALUE_MISSING, 0
    goals = {"metrics": ["sum", "ratio"]}
    assert outcome(report_of(rows, **goals)) == ("wait", True, "values_missing")
    assert outcome(report_of(rows, waive="other_goal_doubtful", **goals))[:2] == ("ship", False)
    guarded = goals | {"guardrails": {"ratio": 0.5}, "waive": "other_goal_doubtful"}
    assert outcome(report_of(rows, **guarded))[0] == "wait"


def test_a_secondary_metric_is_in_no_decision_and_no_correction():
    alone = decided(two_goals(-0.6), metrics=["buyers"])
    report = decided(two_goals(-0.6), metrics=["buyers"], secondary=["revenue", "crashed"])
    assert (report.decisions, report.comparisons[0]) == (alone.decisions, alone.comparisons[0])
    assert outcome(report) == ("ship", False)
    assert [(row["role"], row["verdict"]) for row in document(report)["verdicts"]] == [
        ("goal", 1),
        ("secondary", -1),
        ("secondary", 0),
    ]


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (1.3, 0.97, ("wait", True, "effect_fading")),
        (1.3, 1.1, ("ship", False)),
        (1.1, 1.1, ("ship", False)),
    ],
)
@pytest.mark.parametrize("metric", ["ratio", "sum"])
def test_a_gain_that_is_gone_after_each_user_s_first_days_is_held(metric, early, late, expected):
    batches = (
        visitors(0, (days, days + 2), (6000, 10), (6000, 10 * factor))
        for days, factor in ((0, early), (4, late))
    )
    report = report_of(*batches, metrics=[metric], secondary=["cost"], per_user=True)
    assert outcome(report) == expected
    lifts = [shift.lift for shift in report.comparisons[0].by_age]
    assert lifts == pytest.approx([early - 1, late - 1, late - early])


def test_the_error_of_the_late_lift_is_the_bootstrap_s_on_the_late_events_alone():
    late = visitors(0, (4, 6), (3000, 10), (1000, 11))
    settings = {"per_user": True, "variants": {"A": 3, "B": 1}, "replicates": 4096}
    shift = report_of(visitors(0, (0, 2), (3000, 10), (1000, 13)), late, **settings)
    interval = report_of(late, **settings).comparisons[0].interval()
    z = 1.96 * interval.estimate / (interval.upper - interval.estimate)
    assert shift.comparisons[0].by_age.late.z == pytest.approx(z, rel=3.5 / (2 * 4096) ** 0.5)


def with_a_past(before, after, time_of_day=0.5):
    habits = [(user, 5 + user // 2 % 10) for user in range(1000)]
    events = [(user, 0.45, "see") for user, _ in habits]
    for days, lift, noise in ((time_of_day - 1, before, 7), (time_of_day + 1, after, 3)):
        events += [
            (u, days, "buy", habit * (1 + lift * (u % 2)) + (u // 2 % noise - noise // 2) / 4)
            for u, habit in habits
        ]
    return events


CUPED = {"metrics": ["revenue"], "start": day(0.4), "cuped": "7d"}


@pytest.mark.parametrize(("before", "unheld"), [(-0.2, "ship"), (0.2, "roll_back")])
def test_arms_that_differed_before_the_start_hold_both_decisions(before, unheld):
    events = with_a_past(before, 0)
    assert outcome(decided(events, **CUPED)) == ("wait", True, "differed_before_start")
    assert outcome(decided(events, waive="differed_before_start", **CUPED)) == (unheld, False)


def test_dates_without_times_are_named_as_the_cause_of_an_earlier_difference():
    for time_of_day, is_named in ((1, True), (0.5, False)):
        decision = decided(with_a_past(0.2, 0.2, time_of_day), **CUPED).decision("B")
        assert (decision.needs_attention, "only a date" in decision.explanation) == (True, is_named)


@pytest.mark.parametrize("metric", ["revenue", "crash_count"])
@pytest.mark.parametrize("scale", ["absolute", "relative"])
def test_algorithm_3_allows_for_cuped_s_estimated_baseline(metric, scale):
    events = with_a_past(0, 0.5)
    events += [(u, t, "crash") for u, t, _, *paid in events for _ in range(round(sum(paid) / 3))]
    (comparison,) = decided(events, **CUPED | {"metrics": [metric], "replicates": 4096}).comparisons
    formula, bootstrap = (comparison.interval(scale, m) for m in ("clt", "bootstrap_clt"))
    assert formula.upper - formula.lower == pytest.approx(
        bootstrap.upper - bootstrap.lower, rel=3.5 / (2 * 4096) ** 0.5
    )


CANARY = {"variants": {"A": 95, "B": 5}, "is_treated": lambda user: user % 20 == 1}


@pytest.mark.parametrize(
    "settings",
    [
        {"metrics": ["buyers"], "guardrails": {"crashed": 0.05}},
        {"guardrails": {"crashes": {"absolute": 0.001}}},
        {"metrics": ["crashed"]},
        {"metrics": ["crash_count"], "per_user": False, "exposure": None},
    ],
)
def test_a_few_crashed_users_roll_a_canary_back(settings):
    seen, others = exposures(600), [(0, 13, "crash")]
    many = [(user, 13, "crash") for user in range(1, 121, 20)]
    report = decided(seen + others + many, **CANARY | settings)
    assert outcome(report)[:2] == ("roll_back", False)
    figures = (
        "(6 of 30 users, against 1 of 570)" if "crash_count" not in report.goals else "against"
    )
    assert figures in report.decision("B").explanation
    assert report.comparisons[-1].method == "rare_events"
    assert report.comparisons[-1].p_value < 0.05
    loop = [(1, 13 + n / 1000, "crash") for n in range(200)]
    assert outcome(decided(seen + others + loop, **CANARY | settings))[0] == "wait"


def gain(users):
    seen = exposures(users)
    return seen + [(u, t, "buy") for u, t, _ in seen if u // 2 % 10 < (4 if u % 2 else 2)]


def test_a_guardrail_with_no_events_is_safe_once_enough_users_bound_its_rate():
    settings = {"metrics": ["buyers"], "guardrails": {"crashed": {"absolute": 0.005}}}
    report = decided(gain(2000), **settings)
    assert outcome(report) == ("wait", False, "zero_numerator")
    assert "guardrail crashed may be up to 0.00" in report.decision("B").explanation
    assert decided(gain(4000), **settings).decision("B").action == "ship"
    crashes = [(user, 13.9, "crash") for user in range(1, 13, 2)]
    assert decided(gain(4000) + crashes, **settings).decision("B").action == "wait"


def test_a_relative_margin_on_no_events_needs_attention_once_it_is_all_that_is_in_the_way():
    settings = {"metrics": ["buyers"], "guardrails": {"crashed": 0.05}}
    report = decided(gain(4000), **settings)
    assert outcome(report) == ("wait", True, "guardrail_too_rare", "zero_numerator")
    assert "{absolute: 0.001}" in report.notices[-1].remedy
    level = [event for event in gain(4000) if event[2] == "see" or event[0] // 2 % 10 < 2]
    assert not decided(level, **settings).needs_attention


def test_guardrails_alone_ship_once_all_are_safe():
    rows = visitors(0, (0, 8), (2000, 10), (2000, 10.1))
    actions = [
        report_of(rows, metrics=[], guardrails={"cost": margin}, **more).decision("B").action
        for margin, more in (
            ({"absolute": 0.3}, {}),
            ({"absolute": 0.3}, {"min_duration": "9d"}),
            ({"absolute": 0.15}, {}),
            ({"absolute": 0.15}, {"end": day(8)}),
        )
    ]
    assert actions == ["ship", "wait", "wait", "inconclusive"]


def test_guardrails_cost_the_goals_and_each_other_no_correction_but_breaches_are_corrected():
    rows = visitors(0, (0, 8), (2000, 10), (2000, 10.1))
    report = report_of(rows, guardrails={"cost": 0.1, "sum": 0.1})
    assert report.comparisons[0] == report_of(rows).comparisons[0]
    alone = report_of(rows, metrics=["cost"]).comparisons[0].interval("relative", "sequential")
    assert report.guardrail("cost", "B").worst_harm == pytest.approx(alone.upper)
    three = report_of(rows, metrics=["ratio", "cost", "sum"]).comparison("cost", "B")
    assert report.comparison("cost", "B").intervals == three.intervals


def test_a_small_arm_that_lacks_the_big_spenders_is_not_worse():
    users = np.arange(40_000)
    spent = 1 + users % 3 + 300 * (users % 2000 == 0)
    rows = rows_of(users, users % 20 == 1, 1, spent)
    (comparison,) = report_of(rows, variants={"A": 95, "B": 5}).comparisons
    assert comparison.ready
    assert comparison.interval("absolute").upper < -0.05
    assert comparison.interval("absolute", "sequential").upper > 0.2


PLANNED = {"expected_lift": 0.01, "power": 0.8, "replicates": 2048}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("users", "lift", "expected"),
    [
        (1800, 0.0085, ("ship", "goal_better")),  # z = 2.55, at the planned precision
        (1800, 0.006, ("inconclusive", "plan_over", "no_goal_better")),
        (450, 0.017, ("wait", "no_goal_better")),  # the same z, at a quarter of it
        (450, 0.034, ("ship", "goal_better")),
        (450, 0, ("wait", "no_goal_better")),
        (1300, 0, ("inconclusive", "plan_over", "no_goal_better")),
        (1800, -0.0085, ("inconclusive", "plan_over", "no_goal_better")),
        (1800, -0.012, ("roll_back", "goal_worse")),
    ],
)
def test_a_planned_test_stops_by_its_plan(sign, users, lift, expected):
    rows = visitors(0, (0, 8), (users, 10), (users, 10 + 10 * lift * sign))
    report = report_of(rows, metrics=["ratio" if sign > 0 else "cost"], **PLANNED)
    (comparison,), decision = report.comparisons, report.decision("B")
    assert (decision.action, *decision.reasons) == expected
    assert (comparison.p_value < 0.05) == bool(comparison.verdict)


def test_a_planned_test_does_not_give_up_before_min_duration_or_while_a_goal_has_a_chance():
    rows = visitors(0, (0, 8), (2400, 10), (2400, 10))
    assert outcome(report_of(rows, **PLANNED))[0] == "inconclusive"
    assert outcome(report_of(rows, min_duration="9d", **PLANNED))[0] == "wait"
    assert outcome(report_of(rows, metrics=["ratio", "sum"], **PLANNED))[0] == "wait"


def test_a_test_with_no_plan_says_when_the_lift_is_ruled_out():
    report = report_of(visitors(0, (0, 8), (2000, 10), (2000, 10)))
    assert [(each.code, each.holds) for each in report.notices] == [("lift_ruled_out", ())]
    assert not report_of(visitors(0, (0, 8), (50, 10), (50, 10))).notices


def test_a_mismatch_needs_attention_unless_it_is_waived():
    rows = visitors(0, (0, 8), (2000, 10), (1600, 11))
    assert outcome(report_of(rows)) == ("wait", True, "sample_ratio_mismatch")
    assert document(report_of(rows))["decisions"][0]["needs_attention"] is True
    report = report_of(rows, per_user=True, waive="sample_ratio_mismatch")
    assert (*outcome(report), report.sample_ratio_mismatch) == ("ship", False, True)


def test_a_doubtful_split_holds_a_ship_and_no_roll_back():
    gain, harm = (visitors(0, (0, 8), (2000, 10), (1780, mean)) for mean in (11, 9))
    assert outcome(report_of(gain, per_user=True)) == ("wait", False, "split_doubtful")
    assert outcome(report_of(gain, per_user=True, waive="sample_ratio_mismatch")) == ("ship", False)
    assert outcome(report_of(harm, per_user=True)) == ("roll_back", False)


def test_a_goal_that_nothing_adds_to_needs_attention_after_some_days():
    for days, expected in ((2, False), (5, True)):
        assert decided(exposures(2400, days), metrics=["buyers"]).needs_attention is expected


def test_a_check_that_could_have_held_a_ship_holds_it_by_failing(monkeypatch):
    monkeypatch.setattr(checks.verdicts, "_goals", None)
    report = report_of(joined([visitors(0, (0, 8), (2000, 10), (2000, 11))]))
    assert outcome(report) == ("wait", True, "check_skipped")


def test_a_min_duration_that_a_variant_can_never_serve_needs_attention():
    rows = visitors(0, (0, 4), (2000, 10), (2000, 11))
    settings = {"start": day(0), "min_duration": "7d", "coverage": Coverage()}
    assert outcome(report_of(rows, end=day(5), **settings)) == ("wait", True, "cannot_ship")
    closed_on_purpose = report_of(rows, phases=[phase(5, A=1)], **settings)
    assert outcome(closed_on_purpose) == ("wait", False, "cannot_ship")


def requests(users, each, failed=0):
    """`failed` of the treatment's users have an error on every request."""
    ids = np.arange(2 * users)
    return rows_of(ids, ids % 2, ids / users, each * (ids % 2) * (ids < 2 * failed), each)


@pytest.mark.parametrize("per_user", [False, True])
def test_many_clean_requests_of_few_users_do_not_make_a_guardrail_safe(per_user):
    settings = {"metrics": [], "guardrails": {"cost": {"absolute": 0.01}}, "per_user": per_user}
    for users, action in ((2, "wait"), (100, "wait"), (2000, "ship")):
        rows = requests(users, 1000)
        rows.values[: 24 * (users > 2), 0] = 1  # which shows the size of an error, and no more
        assert report_of(rows, **settings).decision("B").action == action


@pytest.mark.parametrize("margin", [0.05, {"absolute": 0.01}])
def test_a_variant_that_crashes_before_it_logs_a_session_is_rolled_back(margin):
    users = np.arange(100)
    rows = rows_of(users, users % 2, 1, users % 2, 1 - users % 2)
    assert outcome(report_of(rows, metrics=[], guardrails={"cost": margin}))[0] == "roll_back"


def test_an_amount_that_was_never_seen_cannot_be_bounded_and_needs_attention():
    rows = requests(6000, 1)
    settings = {"metrics": [], "guardrails": {"cost": {"absolute": 0.5}}}
    assert outcome(report_of(rows, **settings))[:3] == ("wait", True, "guardrail_too_rare")
    rows.values[1, 0] = 1
    assert outcome(report_of(rows, **settings))[:3] == ("wait", False, "guardrail_too_rare")


def test_a_guardrail_that_is_safe_only_by_cuped_s_adjusting_for_a_gap_is_held():
    settings = CUPED | {"metrics": [], "guardrails": {"revenue": 0.03}, "replicates": 2048}
    assert outcome(decided(with_a_past(0, 0), **settings)) == ("ship", False)
    report = decided(with_a_past(-0.05, -0.05), **settings)
    assert outcome(report) == ("wait", False, "differed_before_start")


def test_early_events_of_a_secondary_metric_withhold_no_verdict():
    events = gain(4000) + [(u, t - 1e-4, "crash") for u, t, _ in exposures(4000) if u % 4 == 3]
    events += [(u, t + 1e-4, "crash") for u, t, _ in exposures(4000) if u % 4 < 2]
    assert outcome(decided(events, metrics=["buyers"], secondary=["crashes"])) == ("ship", False)
    assert "outcomes_before_exposure" in outcome(decided(events, metrics=["buyers", "crashes"]))


def test_a_planned_test_does_not_give_up_on_figures_that_need_attention():
    report = decided(with_a_past(0.2, 0.2), **CUPED | {"expected_lift": 0.05, "power": 0.8})
    assert outcome(report) == ("wait", True, "differed_before_start")


@pytest.mark.parametrize(
    "settings",
    [
        {"phases": [phase(4, B=1)]},
        {"phases": [phase(4, A=1)]},
        {"phases": [phase(4, A=5, B=95)], "exposure_end": day(3.9)},
    ],
)
def test_a_later_split_that_no_exposure_can_show_does_not_dilute_a_harm(settings):
    seen = exposures(2000, days=3)
    during = [(u, t + 0.5, "buy", (9 if u % 2 else 10) + u // 2 % 3 - 1) for u, t, _ in seen]
    alike = [(u, days, "buy", 10) for u, _, _ in seen for days in range(5, 10)]
    report = decided(seen + during + alike, guardrails={"revenue": 0.05}, **settings)
    assert report.comparisons[0].interval().estimate == pytest.approx(-0.1, rel=1e-3)
    assert outcome(report)[0] == "roll_back"
    assert "phase 1 counts only until it ended" in report.notices[0].text


def test_some_dozen_fast_clocks_among_thousands_close_no_window():
    early = [event for event in sooner() if event[1] < 5]
    fast = [(user, 35, "see") for user in range(10_000, 10_020)]
    assert outcome(decided(early + fast, metrics=["week"])) == ("wait", False, "windows_open")


@pytest.mark.parametrize("orders_until", [1, 6, 11])
def test_windows_that_close_while_their_outcomes_lag_do_not_ship(orders_until):
    lagging = [event for event in sooner() if event[2] == "see" or event[1] < orders_until]
    assert "outcomes_stopped" in outcome(decided(lagging, metrics=["week"]))
    assert outcome(decided(sooner(), metrics=["week"])) == ("wait", False)


@pytest.mark.parametrize(("shares", "needs_attention"), [({"B": 1}, True), ({"A": 1}, False)])
def test_a_ramp_that_cuts_every_window_says_so(shares, needs_attention):
    report = decided(sooner(), metrics=["week"], phases=[phase(6, **shares)])
    assert outcome(report) == ("wait", needs_attention, "windows_open")
    assert "the split changed before the others could" in report.decision("B").explanation


@pytest.mark.parametrize(
    ("later_users", "settings", "expected"),
    [
        (10_000, {}, ("ship", False)),
        (0, {}, ("wait", True, "windows_start_late")),
        (None, {"exposure_end": day(5)}, ("wait", True, "empty_arm", "windows_start_late")),
    ],
)
def test_a_window_that_is_added_late_must_begin_at_first_exposures(later_users, settings, expected):
    test = {"control": "A", "variants": {"A": 1, "B": 1}, "per_user": True, "metrics": ["ratio"]}
    config = parse_config(
        {
            "measures": {"x": {"value": "x"}, "y": {"value": "y"}}
            | {"x1": {"value": "x", "within": "1d"}, "y1": {"value": "y", "within": "1d"}},
            "metrics": {
                "ratio": {"numerator": "x", "denominator": "y"},
                "first_day": {"numerator": "x1", "denominator": "y1"},
            },
            "experiments": {"test": test | {"guardrails": {"first_day": 0.1}} | settings},
        }
    )
    first = define(config, "test", metrics=["ratio"])
    late = define(config, "test", metrics=["first_day"], since=round((START + 8 * DAY) * 1e6))
    ledgers = [Ledger(definition, is_finite=True) for definition in (first, late)]
    ledgers[0].add(visitors(0, (0, 4), (2000, 10), (2000, 11)), NOW)
    for ledger in ledgers if later_users is not None else ():
        ledger.add(visitors(later_users, (9, 13), (2000, 10), (2000, 11)), NOW)
    later = [(late, ledgers[1].tally, Coverage())]
    assert outcome(report_experiment(first, ledgers[0].tally, Coverage(), later)) == expected
