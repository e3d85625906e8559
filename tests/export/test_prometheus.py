import re
import subprocess
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from monitor.export.prometheus import SERIES, exposition
from monitor.report import Coverage, Report
from testbed.tools import ROOT, require_tool
from tests.export.reports import (
    HOSTILE,
    THEN,
    comparison,
    decided,
    edited,
    experiment,
    held,
    report,
    set_aside,
    troubled,
)

GOLDEN = Path(__file__).with_name("scrape.prom")
FULL = report(
    experiment(),
    troubled(),
    edited(),
    decided(),
    held(),
    set_aside(),
    rejected=2,
    assigned_partitions=3,
    rebalances=4,
    snapshots_written=5,
    snapshots_failed=6,
    snapshot_bytes=7,
    dead_letters=8,
)


def scrape(report):
    lines = exposition(report).decode().splitlines(keepends=True)
    return "".join(line for line in lines if "abmonitor_" in line)


def samples(report):
    return [s for family in text_string_to_metric_families(scrape(report)) for s in family.samples]


def names(report):
    return {sample.name.removeprefix("abmonitor_") for sample in samples(report)}


def test_the_golden_scrape():
    assert scrape(FULL) == GOLDEN.read_text().replace("VERSION", version("abmonitor"))


def test_the_golden_scrape_has_every_series():
    assert names(FULL) == set(SERIES)


def test_promtool_accepts_a_scrape():
    promtool = require_tool("promtool", install="install Prometheus")
    text = scrape(report(experiment(HOSTILE), troubled(), edited(), decided(), held()))
    check = subprocess.run([promtool, "check", "metrics"], input=text.encode(), capture_output=True)
    assert check.returncode == 0, check.stderr


def test_an_undefined_value_has_no_series():
    empty = experiment(
        "empty",
        comparison(None),
        mixed_user_share=None,
        newest_event_time=None,
        coverage=Coverage(),
    )
    undefined = report(empty, at=None, refresh_duration=None)
    assert not names(undefined) & {
        *("effect", "effect_lower", "effect_upper", "p_value", "detectable_lift"),
        *("mixed_user_ratio", "lag_records", "unattributed_events", "refresh_duration_seconds"),
        *("detection_eta_seconds", "variance_reduction_ratio", "duplicate_events"),
        *(name for name in SERIES if name.endswith("_timestamp_seconds")),
    }
    values = [s for s in samples(undefined) if s.name == "abmonitor_metric_value"]
    assert [sample.labels["variant"] for sample in values] == ["A"]


def values(report, name, *labels):
    own = [sample for sample in samples(report) if sample.name == f"abmonitor_{name}"]
    return {" ".join(sample.labels[label] for label in labels): sample.value for sample in own}


def test_each_treatment_has_one_current_decision_and_its_guardrails():
    given = report(decided())
    decisions = values(given, "decision", "variant", "decision")
    assert len(decisions) == 8
    assert {labels for labels, value in decisions.items() if value} == {"B ship", "C roll_back"}
    assert values(given, "guardrail", "metric", "variant") == {"slow B": 1, "slow C": -1}
    assert set(values(given, "metric_info", "metric", "role")) == {"ctr goal", "slow guardrail"}


def test_segments_add_no_sample_to_the_overall_series():
    with_them, without = samples(report(decided())), samples(report(decided(segments=())))
    overall = [each for each in with_them if "segment" not in each.labels]
    assert [each for each in overall if each.labels.get("code") != "segment_worse"] == without
    assert values(report(decided()), "segment_effect_upper", "value") == {
        "ios": 0.625,
        "android": -0.125,
    }


def test_notices_with_one_code_share_a_series():
    given = report(experiment(values_missing={"clicks": 1, "views": 2}))
    assert len(given.experiments[0].notices) == 2
    assert [(s.labels, s.value) for s in samples(given) if s.name == "abmonitor_notice"] == [
        ({"experiment": "ranker", "code": "values_left_out", "severity": "warning"}, 1)
    ]


def test_a_replica_that_has_not_caught_up_exports_no_experiment():
    starting = replace(report(caught_up=False), experiments=())
    assert not [sample for sample in samples(starting) if "experiment" in sample.labels]
    assert "abmonitor_caught_up 0.0\n" in scrape(starting)


@pytest.mark.parametrize(("problem", "value"), [(None, 1), ("metrics: a typo", 0)])
def test_a_refused_config_shows_even_before_there_are_results(problem, value):
    starting = replace(report(caught_up=False, reload_problem=problem), experiments=())
    assert f"abmonitor_config_last_reload_successful {value}.0\n" in scrape(starting)


def test_results_from_files_have_no_health():
    assert names(Report()) == {"build_info", "records_total"}


@pytest.mark.parametrize("name", [HOSTILE, 'x"} 1\nabmonitor_verdict{a="', "back\\"])
def test_hostile_names_stay_label_values(name):
    hostile = samples(report(experiment(name, comparison(metric=name, variant=name))))
    assert len(hostile) == len(samples(report()))
    (verdict,) = (sample for sample in hostile if sample.name == "abmonitor_verdict")
    assert verdict.labels == {"experiment": name, "metric": name, "variant": name}


@pytest.mark.parametrize(
    ("window", "running"), [({"start": THEN}, 1), ({"end": THEN}, 0), ({"start": 1e11}, 0)]
)
def test_an_experiment_runs_between_its_start_and_end(window, running):
    text = scrape(report(experiment(**window)))
    assert f'abmonitor_experiment_running{{experiment="ranker"}} {running}.0\n' in text


def test_the_manual_lists_every_series_with_its_labels():
    manual = (ROOT / "docs/series.md").read_text()
    rows = re.findall(r"^\| `abmonitor_(\w+)` \|([^|]*)\|", manual, re.MULTILINE)
    listed = [(name, tuple(re.findall(r"\w+", labels))) for name, labels in rows]
    assert sorted(listed) == sorted((name, labels) for name, (labels, _) in SERIES.items())


def test_what_holds_a_decision_is_exported_for_its_variant_alone():
    given = report(held(), decided(), set_aside())
    assert values(given, "needs_attention", "experiment") == {"held": 1, "decided": 0, "aside": 1}
    given = report(held())
    assert values(given, "decision_needs_attention", "variant") == {"B": 1, "C": 0}
    holds = values(given, "decision_held", "variant", "decision", "code", "severity")
    assert holds == {"B ship effect_fading error": 1}
    assert values(given, "verdict_held", "metric", "variant") == {"ctr B": 1}


def test_closed_windows_and_absolute_margins_leave_the_released_series_as_they_were():
    given = report(held())
    assert values(given, "effect", "metric", "variant", "scale")["ctr B relative"] == 0.25
    assert values(given, "closed_effect", "variant", "scale")["B relative"] == 0.1875
    assert values(given, "verdict_info", "variant", "windows") == {"B closed": 1}
    assert values(given, "guardrail_margin", "metric") == {}
    assert values(given, "guardrail_absolute_margin", "metric") == {"slow": 2}
