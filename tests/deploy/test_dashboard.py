"""The dashboard's queries on real Prometheus, over a scrape with every feature in use."""

import time

import pytest

from monitor.export.prometheus import exposition
from tests.deploy.grafana import DASHBOARD, in_words, marked, shown
from tests.export import reports
from tests.export.reports import THEN
from tests.support.monitoring import scraping

CHOSEN = {"job": "abmonitor", "namespace": "", "experiment": "decided", "metric": "ctr"}
CHOSEN |= {"variant": ".*"}
SEGMENTS = {"ios": 0.5, "android": -0.25, "web": 0.01, "tv": -0.01, "other": None}


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    segments = tuple(reports.segment(value, lift) for value, lift in SEGMENTS.items())
    decided = reports.decided(segments=segments)
    report = reports.report(
        decided,
        reports.edited(),
        reports.set_aside(),
        reports.held(),
        reload_problem="not valid YAML",
    )
    targets = [({}, exposition(report).decode())] * 2
    with scraping(tmp_path_factory.mktemp("prometheus"), targets) as prometheus:
        yield prometheus


@pytest.fixture
def panel(prometheus):
    now = time.time()
    return lambda title, **chosen: shown(prometheus, title, CHOSEN | chosen, now - 1, now)


def test_it_leads_with_the_decision(panel):
    assert [each["title"] for each in DASHBOARD["panels"][:2]] == ["Decision", "Decision"]
    assert in_words("Decision", panel("Decision")) == {"B": "Ship", "C": "Roll back"}
    assert set(panel("Because")) == {
        "B: goal_better",
        "B: guardrails_safe",
        "C: guardrail_breached",
    }
    assert in_words("Guardrails", panel("Guardrails")) == {"B: slow": "Safe", "C: slow": "Breached"}
    assert panel("Time to know") == {"C from": 86400, "C": 3 * 86400, "C to": 9 * 86400}
    assert in_words("Needs attention", panel("Needs attention")) == {"B": "No", "C": "No"}
    assert panel("Variance removed") == {"B": 0.125}


def test_it_shows_what_holds_a_decision_and_promises_nothing(panel):
    def words(title):
        return in_words(title, panel(title, experiment="held"))

    assert words("Needs attention") == {"B": "Yes", "C": "No"}
    assert words("Held by") == {"B: effect_fading": "Needs attention"}
    assert words("Verdict") == {"B": "Better, but held", "C": "No difference shown yet"}
    assert panel("Time to know", experiment="held") == {}
    assert set(panel("Will never show", experiment="held")) == {"C: ruled_out"}
    lift = panel("Lift of $variant", experiment="held", variant="B")
    assert (lift["Closed windows lower"], lift["Sequential lower"]) == (0.0625, 0.125)
    slow = {"experiment": "held", "metric": "slow", "variant": "B"}
    assert panel("Difference of $variant", **slow)["Guardrail margin"] == 2
    assert "Guardrail margin" not in panel("Lift of $variant", **slow)


def test_it_marks_phases_and_margins(panel, prometheus):
    assert marked(prometheus, CHOSEN, time.time()) == {
        "Phase 1 begins": THEN - 20,
        "Phase 2 begins": THEN - 15,
        "The experiment ends": 4e9,
    }
    assert panel("Lift of $variant", metric="slow", variant="C")["Guardrail margin"] == 0.1
    assert "Guardrail margin" not in panel("Lift of $variant", variant="C")
    split = panel("Split")
    assert [split[arm] for arm in "ABC"] == [split[f"{arm} planned"] for arm in "ABC"]


def test_it_says_what_an_edit_could_not_reach_and_that_a_config_is_refused(panel):
    assert panel("Partial history") == {}
    assert panel("Partial history", experiment="edited") == {
        "ctr counts only from": 1000 * (THEN - 3600),
        "Counted by an earlier config until": 1000 * (THEN - 1800),
        "Events are lacking before": 1000 * (THEN - 7200),
    }
    assert in_words("Config", panel("Config")) == {"File": "Refused"}


def test_the_forest_plots_bars_span_each_interval_and_change_shade_at_the_estimate(panel):
    figures, pieces = panel("Segments"), panel("Lift by segment")
    rows = {legend.split(": ")[0] for legend in pieces}
    assert rows == {
        f"B / platform / {value}" for value, lift in SEGMENTS.items() if lift is not None
    }
    for row in rows:
        spans = {"below": [], "above": []}
        for side, stack in {"right": ("below", "above"), "left": ("above", "below")}.items():
            end = pieces[f"{row}: {side} gap"]
            for shade in stack:
                if width := pieces[f"{row}: {side} {shade}"]:
                    spans[shade] += [end, end := end + width]
        lower, lift, upper = (figures[f"{row}: {column}"] for column in ("Lower", "Lift", "Upper"))
        assert (min(spans["below"]), max(spans["below"])) == pytest.approx((lower, lift))
        assert (min(spans["above"]), max(spans["above"])) == pytest.approx((lift, upper))


def test_it_says_why_an_experiment_is_set_aside(panel):
    assert panel("Set aside") == {}
    assert panel("Set aside", experiment="aside") == {"unreadable_state": 1}
    assert in_words("Decision", panel("Decision", experiment="aside")) == {"B": "Wait"}
