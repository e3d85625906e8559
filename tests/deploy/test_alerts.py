"""`promtool test rules`, by the installed Prometheus and by the version that Compose pins."""

import json
import re

import numpy as np
import pytest

from monitor.export.prometheus import SERIES, exposition
from testbed.tools import ROOT
from tests.deploy.alert_cases import FIRING, NO_RESULTS, QUIET, VERDICT, during
from tests.deploy.fleet import installation
from tests.stats.runs import arm, run_on
from tests.support.monitoring import DEPLOY, RULES, alert_rules, load_yaml, run_tool

PINNED = load_yaml(ROOT / "docker-compose.yml")["services"]["prometheus"]["image"].split(":v")[1]
ALERTS = alert_rules()
# The annotations' queries must survive any name.
TARGET = {"namespace": "shop", "job": "abmonitor", "experiment": 'the "new" 100%d \\ ranker'}
END = 52


@pytest.fixture(params=["promtool", f"promtool-{PINNED}"])
def promtool(request, tmp_path):
    def run(*tests, step="1m"):
        path = tmp_path / "rules.test.yaml"
        tests = [{"interval": step} | test for test in tests]
        suite = {"rule_files": [str(RULES)], "evaluation_interval": step, "tests": tests}
        path.write_text(json.dumps(suite))
        return run_tool(request.param, "test", "rules", path)

    return run


def fired(at, window, counts, by="alertname"):
    """That alerts fired in the window only under these labels, for this many evaluations each."""
    evaluations = f'count_over_time(ALERTS{{alertstate="firing"}}[{window}])'
    samples = [{"labels": f"{{{labels}}}", "value": count} for labels, count in counts.items()]
    return {"expr": f"sum by ({by}) ({evaluations})", "eval_time": at, "exp_samples": samples}


def side_by_side(changes_by_name, **target):
    """An installation for each case, in a namespace named after it. None may affect another."""
    return [
        series
        for name, changes in changes_by_name.items()
        for series in installation(changes, END, **TARGET | {"namespace": name} | target)
    ]


def expected_alert(name, case):
    labels = TARGET | {"namespace": name, "metric": "ctr", "variant": "B"}
    labels |= {"cause": "unreadable_state"}
    labels |= {"segment": "os", "value": "android"}
    return {
        "exp_labels": {label: labels[label] for label in ("namespace", "job", *case.labels)}
        | ALERTS[f"Abmonitor{case.alert}"]["labels"],
        "exp_annotations": {
            "summary": case.summary.format(**TARGET),
            "description": case.description,
            "runbook": f"docs/alerts.md#abmonitor{case.alert.lower()}",
        },
    }


def quiet_test(changes_by_name):
    check = fired(f"{END}m", "1h", {}, by="alertname, namespace")
    return {"input_series": side_by_side(changes_by_name), "promql_expr_test": [check]}


def test_each_alert_fires_once_with_its_figures_and_lasts_through_a_rolling_update(promtool):
    series = side_by_side({name: case.changes for name, case in FIRING.items()})
    # A healthy installation in the same namespace must neither hide an alert nor join in it.
    series += side_by_side({name: {'users variant="A"': 1} for name in FIRING}, job="second")
    expected, evaluations = {alert: [] for alert in ALERTS}, {}
    for name, case in FIRING.items():
        expected[f"Abmonitor{case.alert}"].append(expected_alert(name, case))
        evaluations[f'alertname="Abmonitor{case.alert}", namespace="{name}"'] = END - 35 + 1
    texts = [
        {"eval_time": "35m", "alertname": alert, "exp_alerts": alerts}
        for alert, alerts in expected.items()
    ]
    unbroken = fired(f"{END}m", f"{END - 35}m30s", evaluations, by="alertname, namespace")
    result = promtool(
        {"input_series": series, "alert_rule_test": texts, "promql_expr_test": [unbroken]}
    )
    assert result.returncode == 0, result.stdout


def test_near_misses_and_a_rolling_update_fire_nothing(promtool):
    cases = {
        f"{alert} {number}": changes
        for alert, near_misses in QUIET.items()
        for number, changes in enumerate(near_misses)
    }
    result = promtool(quiet_test(cases))
    assert result.returncode == 0, result.stdout


def test_a_case_that_is_wrong_fails(promtool):
    result = promtool(quiet_test({"a winner": {VERDICT: 1}}))
    assert result.returncode != 0
    assert "AbmonitorWinner" in result.stdout


def test_a_rate_that_rose_by_losing_its_denominator_asks_for_attention_and_nothing_else(promtool):
    random = np.random.default_rng(0)
    displays = 1 + random.poisson(9, 4000)
    clicks = random.binomial(displays, 0.2)
    rows = arm("A", clicks, displays) + arm("B", 0.9 * clicks, 0.8 * displays)
    scrape = exposition(run_on(rows).report()).decode()
    assert 'abmonitor_verdict{experiment="test",metric="ratio",variant="B"} 1.0' in scrape
    lines = [line for line in scrape.splitlines() if line.startswith("abmonitor_")]
    samples = dict(line.rsplit(" ", 1) for line in lines) | {"abmonitor_caught_up": 1}
    series = [{"series": name, "values": f"{float(v):f}x15"} for name, v in samples.items()]
    series.append({"series": "abmonitor_last_refresh_timestamp_seconds", "values": "0+60x15"})
    checks = [fired("15m", "1h", {'alertname="AbmonitorNeedsAttention"': 6})]
    result = promtool({"input_series": series, "promql_expr_test": checks})
    assert result.returncode == 0, result.stdout


def test_a_withdrawn_verdict_resolves(promtool):
    series = installation({VERDICT: during(range(10, 20), 1)}, END, **TARGET)
    # From two minutes after it appears to five after it is gone.
    checks = [fired(f"{END}m", "1h", {'alertname="AbmonitorWinner"': len(range(12, 25))})]
    result = promtool({"input_series": list(series), "promql_expr_test": checks})
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("alert", "series"),
    [
        ("RecordsMissed", "missed_records{%s}"),
        ("HistoryTruncated", "history_truncated{%s}"),
        ("TopicRecreated", "recreated_topics{%s}"),
        ("OutcomesOverflowed", 'unattributed_events{%s, state="overflowed"}'),
    ],
)
def test_a_cumulative_gauge_alerts_for_a_day_after_each_change(promtool, alert, series):
    # Every four hours: 1 for two days, an outage of two days, and 2 from hour 96 on.
    gauge = {"series": f"abmonitor_{series}" % 'experiment="e"', "values": "1x11 _x12 2x12"}
    serving = [
        {"series": f'{name}{{job="abmonitor"}}', "values": "1x40"}
        for name in ("up", "abmonitor_caught_up")
    ]
    # The seventh evaluation is the one that keep_firing_for adds.
    checks = [fired(at, "50h", {f'alertname="Abmonitor{alert}"': 7}) for at in ("48h", "144h")]
    result = promtool({"input_series": [gauge, *serving], "promql_expr_test": checks}, step="4h")
    assert result.returncode == 0, result.stdout


def test_down_fires_under_any_job_name_and_when_nothing_is_scraped(promtool):
    renamed = installation(NO_RESULTS | {"caught_up": 0}, 10, **TARGET | {"job": "pods"})
    checks = [fired("10m", "1h", {'alertname="AbmonitorDown"': 6})]
    result = promtool(
        {"name": "renamed", "input_series": list(renamed), "promql_expr_test": checks},
        {"name": "nothing", "input_series": [], "promql_expr_test": checks},
    )
    assert result.returncode == 0, result.stdout


def test_every_alert_has_cases_of_both_kinds():
    assert {f"Abmonitor{case.alert}" for case in FIRING.values()} == ALERTS.keys()
    assert {f"Abmonitor{alert}" for alert in QUIET} == ALERTS.keys()


@pytest.mark.parametrize("path", [RULES, DEPLOY / "grafana/abmonitor.json"], ids=lambda p: p.name)
def test_only_exported_series_are_named(path):
    named = set(re.findall(r"\babmonitor_(\w+)", path.read_text()))
    assert named
    assert named <= SERIES.keys()


def test_the_runbook_gives_each_alert_as_the_rules_do():
    entries = re.findall(r"^### (\w+)\n\n(.*)", (ROOT / "docs/alerts.md").read_text(), re.M)
    assert [name for name, _ in entries] == list(ALERTS)
    for name, first_line in entries:
        rule = ALERTS[name]
        wait = f"after {rule['for']}" if "for" in rule else "at once"
        labels = rule["labels"]
        assert first_line.startswith(f"*{labels['severity']}, {labels['audience']}, {wait}.*")


@pytest.mark.parametrize(
    ("alert", "receiver"),
    [
        ("Winner", "experimenters"),
        ("NeedsAttention", "experimenters"),
        ("IntervalExcludesZero", "nobody"),
        ("Down", "operators"),
    ],
)
def test_alertmanager_routes_by_severity_and_audience(alert, receiver):
    labels = [f"{name}={value}" for name, value in ALERTS[f"Abmonitor{alert}"]["labels"].items()]
    config = f"--config.file={DEPLOY / 'alertmanager/alertmanager.yaml'}"
    result = run_tool("amtool", "config", "routes", "test", config, *labels)
    assert result.stdout.splitlines()[-1] == receiver
