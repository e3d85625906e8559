import io
from dataclasses import replace

import pytest
from rich.console import Console

from monitor import analyze
from monitor.export.table import results_table
from monitor.report import Attribution, Coverage, Health, Report
from tests.export import reports


def report_of(control, treatment, *, better="higher", names=("test", "orders", "A", "B")):
    """Each arm is given as its users' values."""
    experiment, metric, *variants = names
    config = {
        "events": {"fields": {"experiment": None}},
        "measures": {"x": {"value": "x"}, "rows": {}},
        "metrics": {metric: {"numerator": "x", "denominator": "rows", "better": better}},
        "experiments": {
            experiment: {
                "control": variants[0],
                "variants": dict.fromkeys(variants, 1),
                "metrics": metric,
            }
        },
    }
    rows = [
        {"user_id": f"{arm}-{user}", "variant": variants[arm], "x": x}
        for arm, values in enumerate((control, treatment))
        for user, x in enumerate(values)
    ]
    return analyze(config, rows)


def shown(report, width=80, **options):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(results_table(report, **options))
    return console.file.getvalue()


def words(report, **options):
    return " ".join(shown(report, **options).split())


def test_the_figures_are_the_reports():
    report = report_of([0, 1] * 500, [0, 1, 1, 1] * 250)
    comparison = report.experiments[0].comparisons[0]
    intervals = (comparison.interval("relative", m) for m in ("bootstrap_clt", "sequential"))
    bounds = " ".join(f"{i.lower:+.1%} to {i.upper:+.1%}" for i in intervals)
    assert words(report) == (
        "test: 2,000 users; A 1,000 (50.0%), B 1,000 (50.0%) "
        "Decision on B: ship - orders is better (+50.0%) "
        "value lift 95% Algorithm 4 95% sequential "
        f"orders A 0.5000 control B 0.7500 +50.0% {bounds} "
        "orders: B is better than A."
    )


@pytest.mark.parametrize(
    ("control", "treatment", "better", "expected"),
    [
        ([0, 1] * 500, [0] * 1000, "higher", "B is worse than A."),
        ([0, 1] * 500, [0] * 1000, "lower", "B is better than A (lower is better)."),
        ([0, 1] * 500, [0, 1] * 500, "higher", "B is not clearly different from A;"),
        ([0] * 1000, [0, 1] * 500, "higher", "B 0.5000 +0.5 +0.4"),
        ([1] * 3 + [0] * 997, [0, 1] * 500, "higher", "unbounded orders: B is better than A."),
        ([0] * 1000, [0] * 1000, "higher", "no event has added to the numerator in either arm"),
        ([0, 1], [1, 1], "higher", "no verdict on B: too few users"),
        ([0, 1], [], "higher", "B - - - - orders: no verdict on B: an arm has no users yet."),
        ([0, 1] * 500, [0, 1] * 100, "higher", "mismatch; the planned split is A 50.0%, B 50.0%"),
    ],
)
def test_verdicts_in_plain_words(control, treatment, better, expected):
    assert expected in words(report_of(control, treatment, better=better))


def test_warnings():
    experiment = replace(
        report_of([0, 1], [1, 1]).experiments[0],
        mixed_users=3,
        mixed_user_share=0.015,
        coverage=Coverage(missed_records=1200, history_truncated=True, recreated_topics=1),
        attribution=Attribution(waiting=1, expired=2, overflowed=40),
    )
    text = words(Report(experiments=(reports.checked(experiment),)))
    assert text.count("Warning:") == 5
    for part in ("two variants: 3 (1.50%)", "were read: 1,200", "exposure: 40", "claimed: 3."):
        assert part in text


def test_it_leads_with_the_decisions_and_marks_phases_and_margins():
    text = words(reports.report(reports.decided()))
    assert text.startswith(
        "decided: 360 users; A 120 (33.3%), B 120 (33.3%), C 120 (33.3%) "
        "Decision on B: ship - ctr is better - every guardrail is safe "
        "Decision on C: roll back - slow is breached "
        "Phase 1, from 2026-03-01 08:59:40 UTC: A 90%, B 10%; 100 users. "
    )
    for part in ("slow margin 10%", "B is safe: a rise of more than 10% is ruled out"):
        assert part in text


def test_the_forecast_is_for_a_treatment_that_is_still_waited_for():
    assert "would probably show in about 3 days" in words(
        reports.report(reports.decided(decisions=()))
    )
    assert "would probably show" not in words(reports.report(reports.decided()))


def test_segments_come_on_request_and_figures_can_be_left_out():
    given, row = reports.report(reports.decided()), "android 81 -25.0% -37.5% to -12.5% worse"
    assert row in words(given, segments=True)
    assert row not in words(given)
    assert "Decision on C" in words(given, brief=True)
    assert "sequential" not in words(given, brief=True)


def test_each_treatment_stands_under_the_control_of_its_own_phases():
    later = reports.comparison(variant="C", control_value=0.8, value=1.0)
    text = words(reports.report(reports.experiment("ramp", reports.comparison(), later)))
    assert "A 0.5000 control B 0.6250 +25.0%" in text
    assert "A 0.8000 control C 1.000 +25.0%" in text


def test_after_the_final_look_the_verdict_stands_beside_its_own_interval():
    plain = reports.comparison(0.1)
    final = [i._replace(method="final") for i in plain.intervals if i.method == "percentile"]
    looked = replace(plain, method="final", intervals=(*plain.intervals, *final))
    text = words(reports.report(reports.experiment("ended", looked)))
    assert "final look 95% sequential" in text
    assert "+6.88% to +13.1% -2.50% to +22.5% ctr: B is better than A at the final look." in text


def test_no_results_yet():
    assert shown(Report(health=Health(problem="no [b]broker\x1b"))) == (
        "No results yet: no [b]broker\\x1b\n"
    )


def test_names_are_never_markup():
    names = ("[/bold]", "[link=x]y", ":smile:", "[red]B\\")
    text = shown(report_of([0, 1], [1, 1], names=names))
    assert [text.count(name) for name in names] == [1, 3, 2, 4]


@pytest.mark.parametrize("width", [80, 50])
def test_long_names_and_numbers_wrap_and_lose_nothing(width):
    names = ("\u00de" * 200, "\u00d8" * 200, "\u5bfe" * 90, "\u00c6" * 200)
    text = shown(report_of([1e-9, 0] * 50, [-1e17, 0] * 50, names=names), width)
    places = (1, 3, 2, 4)
    assert [text.count(name[0]) for name in names] == [
        len(name) * count for name, count in zip(names, places, strict=True)
    ]
    assert "\u2026" not in text
    assert max(map(len, text.splitlines())) <= width
