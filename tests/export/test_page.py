from dataclasses import replace

import pytest

from monitor.export.page import page_json
from monitor.report import (
    Action,
    CupedCoverage,
    Decision,
    DecisionReason,
    Forecast,
    Health,
    Never,
    Rationale,
    Reason,
    Report,
    Shift,
)
from tests.export.reports import (
    THEN,
    comparison,
    decided,
    edited,
    experiment,
    report,
    segment,
    troubled,
)


def shown(comparison):
    return page_json(report(experiment("x", comparison)), THEN)["experiments"][0]["comparisons"][0]


@pytest.mark.parametrize(
    ("given", "state", "headline"),
    [
        (comparison(0.25), "better", "B is better than A"),
        (comparison(-0.25), "worse", "B is worse than A"),
        (comparison(0.25, better="lower"), "worse", "B is worse than A"),
        (comparison(-0.25, better="lower"), "better", "B is better than A"),
        # Algorithm 4's interval excludes zero here, and the sequential one does not.
        (comparison(0.1), "unclear", "No clear difference between B and A"),
        (comparison(None), "waiting", "No verdict on B yet"),
    ],
)
def test_verdicts_in_words(given, state, headline):
    assert (shown(given)["state"], shown(given)["headline"]) == (state, headline)


@pytest.mark.parametrize("reason", Reason)
def test_it_says_what_a_verdict_waits_for(reason):
    assert shown(comparison(reasons=(reason,)))["detail"].lower() == f"{reason.explanation}."


def test_a_control_at_zero_shows_the_difference():
    intervals = comparison().intervals[:3] + comparison(None).intervals[3:]
    figures = shown(comparison(intervals=intervals))
    assert (figures["scale"], figures["estimate"]) == ("absolute", 0.125)
    assert figures["sequential"] == [0.0625, 0.1875]


def test_every_trouble_is_a_warning():
    sound, unsound = page_json(report(experiment(), troubled()), THEN)["experiments"]
    assert sound["warnings"] == []
    signs = ["mismatch", "add a phase", "two variants", "left the log", "reached back"]
    signs += ["created again", "dropped"]
    assert all(sign in text for sign, text in zip(signs, unsound["warnings"], strict=True))


def page_of(experiment, now=THEN):
    return page_json(report(experiment), now)["experiments"][0]


def test_a_guardrail_is_told_by_its_margin_and_a_goal_by_its_verdict():
    comparisons = page_of(decided())["comparisons"]
    assert [(each["state"], each["headline"], each["limit"]) for each in comparisons] == [
        ("better", "B is better than A", None),
        ("unclear", "No clear difference between C and A", None),
        ("better", "B is safe", 0.1),
        ("worse", "C breaches the guardrail", 0.1),
    ]
    both = page_of(decided(goals=("ctr", "slow")))["comparisons"][3]
    assert both["headline"] == "C is worse than A"
    assert "As a guardrail, it is clearly worse" in both["detail"]


@pytest.mark.parametrize(("end", "tail"), [(None, ""), (THEN + 60, ", which is after the end")])
def test_waiting_for_a_goal_comes_with_the_forecast(end, tail):
    waiting = Decision("C", Action.WAIT, (Rationale(DecisionReason.NO_GOAL_BETTER, "not yet"),))
    (decision,) = page_of(decided(decisions=(waiting,), end=end))["decisions"]
    forecast = "a lift of 5% in ctr would probably show in about 3 days (1 day to 9 days)"
    assert decision["grounds"] == ["not yet", forecast + tail]


@pytest.mark.parametrize(
    ("forecast", "power", "ending"),
    [
        (Forecast(3600, 7200), None, "show in about 2 hours (1 hour or more)"),
        (Forecast(3600), None, "show no sooner than in 1 hour, if at all"),
        (Forecast(None, 7200, 7200), None, "show within 2 hours, as windows close"),
        (Forecast(7190, 7200, 7210), 0.8, "reach its planned precision in about 2 hours"),
        (Forecast(never=Never.RULED_OUT), None, "in ctr is ruled out, so it will never show"),
    ],
)
def test_a_forecast_promises_no_more_than_is_known(forecast, power, ending):
    waiting = Decision("B", Action.WAIT, (Rationale(DecisionReason.NO_GOAL_BETTER, "not yet"),))
    given = experiment("x", comparison(0, forecast=forecast), decisions=(waiting,), power=power)
    assert page_of(given)["decisions"][0]["grounds"][-1].endswith(ending)


@pytest.mark.parametrize("now", [THEN - 16, THEN])
@pytest.mark.parametrize(
    ("current", "states"), [(1, ["current", "planned"]), (2, ["past", "current"])]
)
def test_the_current_phase_is_the_reports_whatever_the_clock_says(now, current, states):
    phases = page_of(decided(current_phase=current), now)["phases"]
    assert [phase["state"] for phase in phases] == states


def test_a_mismatch_names_the_phase_whose_plan_it_contradicts():
    first, second = decided().phases
    phases = (replace(first, sample_ratio_mismatch=True), second)
    assert page_of(decided(phases=phases, sample_ratio_mismatch=True))["warnings"][0] == (
        "Sample-ratio mismatch in phase 1; the planned split is A 90.0%, B 10.0%, C 0.0%."
    )


def test_a_segment_warns_only_of_what_the_whole_does_not_show():
    segments = (segment("ios", -0.25), segment("web", 0, mismatch=True))
    assert page_of(experiment(segments=segments))["warnings"] == [
        "Where platform is ios, B is worse than A in ctr.",
        "Sample-ratio mismatch where platform is web; its users are A 40, B 41.",
    ]
    harmed = experiment("x", comparison(-0.25), segments=segments[:1])
    assert page_of(harmed)["warnings"] == []


def test_cuped_windows_and_duplicates_are_accounted_for():
    page = page_of(decided())
    signs = ["dropped: 14", "still open, and who count so far: A 25.0%", "7 days of the 14 days"]
    assert all(sign in text for sign, text in zip(signs, page["notes"], strict=True))
    assert "removed 12.5% of the variance" in page["comparisons"][0]["detail"]
    differed = comparison(before_start=Shift(None, 5, is_clear=True))
    doubtful = experiment("x", differed, ids_forgotten=3, pruned_at=THEN)
    signs = ["already differed in ctr", "raise max_ids", "Stored state was pruned"]
    warnings = page_of(doubtful)["warnings"]
    assert all(sign in text for sign, text in zip(signs, warnings, strict=True))


@pytest.mark.parametrize(("available", "words"), [(0, "none"), (3600, "1 hour"), (7200, "all")])
def test_how_much_of_the_earlier_period_there_was(available, words):
    notes = page_of(experiment(cuped=CupedCoverage(7200, available, None)))["notes"]
    assert notes == [f"CUPED has {words} of the 2 hours before the start."]


def test_lost_history_is_said_with_its_time():
    (page,) = page_json(report(edited()), THEN)["experiments"]
    signs = ["whole from 2026-03-01 07:00", "compacted", "again after an edit", "08:30", "08:00"]
    assert all(sign in text for sign, text in zip(signs, page["warnings"], strict=True))


@pytest.mark.parametrize(
    ("given", "warnings"),
    [
        (report(), []),
        (
            report(reload_problem="a typo"),
            ["The config file is refused, so the earlier config keeps running: a typo."],
        ),
        (report(problem="topic clicks does not exist"), ["Topic clicks does not exist."]),
        (Report(health=Health(problem="starting")), ["No results yet: starting."]),
        (
            report(rejected=2),
            ["This replica could not use 2 of 1,000 records, most often for missing_user."],
        ),
    ],
)
def test_the_services_own_warnings(given, warnings):
    assert page_json(given, THEN)["warnings"] == warnings


@pytest.mark.parametrize(
    ("refresh", "age", "stale"), [(3, 19, False), (3, 20, True), (600, 700, False)]
)
def test_results_go_stale_after_some_missed_refreshes(refresh, age, stale):
    assert page_json(report(refresh_seconds=refresh), THEN + age)["stale"] is stale


def test_an_experiment_outside_its_window_says_so():
    windows = [{"start": THEN + 1}, {"start": THEN, "end": THEN + 1}, {"end": THEN}]
    page = page_json(report(*(replace(experiment(), **window) for window in windows)), THEN)
    assert [each["phase"] for each in page["experiments"]] == ["not started", None, "ended"]
