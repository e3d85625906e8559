"""Notices: what they are about, what they hold back, and a check that raises."""

import re
from itertools import product

import pytest

from monitor import Report, as_json
from monitor.analysis import checks, report_experiment
from monitor.config import define
from monitor.events.rows import VALUE_MISSING
from monitor.report import Code, Coverage, EventCode, Notice, Reason, Severity
from tests.export import reports
from tests.stats.runs import config_with
from tests.support.manual import DOCS
from tests.support.tallies import START, day, report_of, tally_of, visitors

READ = {"read_until": START + 1e7}
EVERY_DECISION = ("ship", "roll_back", "inconclusive")


def week(mean, users=(2000, 2000)):
    return visitors(0, (0, 8), (users[0], 10), (users[1], mean))


def lacking_denominators(mean):
    rows = week(mean)
    rows.marks[:100, 1], rows.values[:100, 1] = VALUE_MISSING, 0
    return rows


def withholding(report):
    own = (each for each in report.notices if isinstance(each.code, Reason))
    return [(each.code, each.variant, each.metric, each.holds) for each in own]


def in_two_editions(rows, coverage, late):
    """The goal `ratio` is in the first. `late` is what the second, with this coverage, serves."""
    config = config_with(metrics=["ratio", *late])
    first, second = define(config, "test", metrics=["ratio"]), define(config, "test")
    later = [(second, tally_of(second, rows), coverage)]
    return report_experiment(first, tally_of(first, rows), Coverage(**READ), later)


def test_sound_results_have_no_notice():
    assert report_of(week(11)).notices == ()


def test_a_mismatch_is_one_notice_about_the_whole_experiment():
    report = report_of(week(11, (2000, 1000)), metrics=["ratio", "sum"])
    document = as_json(Report(experiments=(report,)))
    [row] = document["notices"]
    assert row.pop("remedy").startswith("add a phase")
    assert row == {
        "experiment": "test",
        "variant": None,
        "metric": None,
        "code": "sample_ratio_mismatch",
        "severity": "error",
        "holds": ["ship", "roll_back"],
        "text": "sample-ratio mismatch; the planned split is A 50.0%, B 50.0%",
    }
    assert document["experiments"][0]["warnings"] == [row["text"]]


def test_a_kind_of_metric_s_own_reason_is_a_notice_and_no_warning():
    report = report_of(week(11, (4, 4)))
    assert withholding(report) == [("too_little_data", "B", "ratio", ("ship", "roll_back"))]
    assert as_json(Report(experiments=(report,)))["experiments"][0]["warnings"] == []


def test_a_notice_on_one_metric_lets_another_roll_back():
    report = report_of(lacking_denominators(7), metrics=["ratio", "sum"])
    assert withholding(report) == [("values_missing", "B", "ratio", ("ship",))]
    assert report.decision("B").action == "roll_back"


def test_what_holds_only_a_late_edition_is_about_its_metrics():
    behind = Coverage(partitions_behind=1)
    report = in_two_editions(week(9), behind, ["sum"])
    assert withholding(report) == [("partition_behind", None, "sum", ("ship", "inconclusive"))]
    assert report.decision("B").action == "roll_back"
    report = in_two_editions(week(11), behind, [])
    assert withholding(report) == [("partition_behind", None, None, ("inconclusive",))]
    assert report.decision("B").action == "ship"
    report = in_two_editions(week(11, (2000, 1000)), Coverage(), ["sum"])
    assert withholding(report) == [("sample_ratio_mismatch", None, None, ("ship", "roll_back"))]


def test_no_decision_is_one_that_a_notice_holds_and_every_reason_has_its_notice():
    traffic = week, lacking_denominators, lambda m: week(m, (2000, 1000)), lambda m: week(m, (4, 4))
    coverages = {}, {"partitions_behind": 1}, {"partitions_missing": 1, "missing_topics": ("t",)}
    metrics = {}, {"metrics": ["ratio", "sum"]}, {"metrics": ["sum"], "guardrails": {"ratio": 0.5}}
    actions, held = set(), set()
    for rows, mean, coverage, settings, end in product(
        traffic, (7, 10, 13), coverages, metrics, (None, day(8))
    ):
        report = report_of(rows(mean), coverage=Coverage(**READ, **coverage), end=end, **settings)
        holds = {action for notice in report.notices for action in notice.holds}
        assert report.decision("B").action not in holds
        for each in report.comparisons:
            assert checks.reasons_for(report.notices, each.metric, "B") == each.reasons
        actions.add(report.decision("B").action)
        held |= holds
    assert (actions, held) == ({"wait", *EVERY_DECISION}, {*EVERY_DECISION})


def test_an_experiment_that_is_set_aside_has_its_notice():
    [row] = as_json(reports.report(reports.set_aside()))["notices"]
    assert (row["code"], row["remedy"], *row["holds"]) == ("set_aside", "prune it", *EVERY_DECISION)


def broken(_):
    raise ZeroDivisionError("a private value")


def test_a_check_on_the_report_that_raises_changes_no_figure_and_no_other_check(monkeypatch):
    sound = report_of(week(11), end=day(20))
    monkeypatch.setattr(checks, "ON_THE_REPORT", [broken, *checks.ON_THE_REPORT])
    report = report_of(week(11), end=day(20))
    assert (report.comparisons, report.decisions) == (sound.comparisons, sound.decisions)
    failure, *others = report.notices
    assert (failure.code, tuple(others)) == ("check_skipped", sound.notices) != (failure.code, ())
    assert "broken failed with ZeroDivisionError" in failure.text
    assert "private" not in failure.text


def test_a_check_that_verdicts_depend_on_withholds_them_if_it_raises(monkeypatch):
    monkeypatch.setattr(checks, "BEFORE_COMPARING", [*checks.BEFORE_COMPARING, broken])
    report = report_of(week(11))
    assert report.comparison("ratio", "B").reasons == ("check_failed",)
    assert (report.decision("B").action, report.users) == ("wait", {"A": 2000, "B": 2000})
    [warning] = as_json(Report(experiments=(report,)))["experiments"][0]["warnings"]
    assert "broken failed with ZeroDivisionError" in warning


def test_a_new_check_needs_only_its_place_in_a_list(monkeypatch):
    notice = Notice(Code.SPLIT_CHANGED, Severity.WARNING, "it is odd", "look at it")
    monkeypatch.setattr(checks, "ON_THE_REPORT", [lambda _: [notice]])
    [entry] = as_json(Report(experiments=(report_of(week(11)),)))["experiments"]
    assert entry["warnings"] == ["it is odd; look at it"]


def test_the_manual_lists_every_code():
    rows = re.findall(r"^\| (`.*?) \|(.*)", (DOCS / "warnings.md").read_text(), re.M)
    listed = {code for first, _ in rows for code in re.findall(r"`(\w+)`", first)}
    assert listed >= {*Code, *EventCode}
    assert len({*Code, *EventCode, *Reason}) == len(Code) + len(EventCode) + len(Reason)


@pytest.mark.parametrize("reason", Reason)
def test_the_manual_gives_each_reason_s_severity_and_remedy(reason):
    row = rf"^\| `{reason.notice().severity}` \|.*`{reason}`"
    assert re.search(row, (DOCS / "warnings.md").read_text(), re.M)
    assert f"\n| `{reason}` |" in (DOCS / "results.md").read_text()
