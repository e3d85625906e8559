"""The rollout gates, read by Argo's and Flagger's own code, and asked of a real Prometheus."""

import json
import re
import subprocess
import time

import pytest

from testbed.tools import require_tool
from tests.deploy.manifests import assert_fits_its_crd
from tests.support.monitoring import DEPLOY, INSTALL, load_yaml, run_tool, scraping

ANALYSIS, ROLLOUT, METRIC, CANARY = (
    load_yaml(DEPLOY / "rollouts" / f"{name}.yaml")
    for name in (
        "argo-analysis-template",
        "argo-rollout-example",
        "flagger-metric-template",
        "flagger-canary-example",
    )
)
ADDRESS = METRIC["spec"]["provider"]["address"]
FRESH, STALE = 0, 600
# An installation for each case: its replicas' decisions, ages and variants that need attention,
# and the gates' value. Without the last, it is a release that lacks those series.
CASES = {
    "ship": ([("ship", FRESH), ("ship", FRESH)], [1]),
    "wait": ([("wait", FRESH)], [0]),
    "roll back": ([("roll_back", FRESH)], [-1]),
    "inconclusive": ([("inconclusive", FRESH)], [-1]),
    "replicas disagree": ([("ship", FRESH), ("wait", FRESH)], [0]),
    "one replica is stale": ([("ship", FRESH), ("wait", STALE)], [1]),
    "the stale one would ship": ([("ship", STALE), ("wait", FRESH)], [0]),
    "stale": ([("ship", STALE)], []),
    "never refreshed": ([("ship", None)], []),
    "not caught up": ([(None, FRESH)], []),
    "not scraped": ([], []),
    "needs attention": ([("wait", FRESH, "B"), ("wait", FRESH, "")], [-1]),
    "another variant needs attention": ([("wait", FRESH, "D")], [0]),
    "ship beside one that needs attention": ([("ship", FRESH, "D")], [1]),
    "nothing needs attention": ([("wait", FRESH, "")], [0]),
}


def scrape(decision, age, troubled=None):
    """Beside the variant in question, another and another experiment, which would both ship."""
    lines = ["abmonitor_refresh_interval_seconds 3"]
    if age is not None:
        lines.append(f"abmonitor_last_refresh_timestamp_seconds {time.time() - age}")
    arms = {("ranker-v2", "B"): decision, ("ranker-v2", "C"): "ship", ("ranker-v1", "B"): "ship"}
    for (experiment, variant), current in arms.items():
        for each in ("wait", "ship", "roll_back", "inconclusive") if current else ():
            labels = f'experiment="{experiment}",variant="{variant}",decision="{each}"'
            lines.append(f"abmonitor_decision{{{labels}}} {int(each == current)}")
    if troubled is not None:
        for experiment, variants in {"ranker-v2": troubled, "ranker-v0": "B"}.items():
            own = f'experiment="{experiment}"'
            lines.append(f"abmonitor_needs_attention{{{own}}} {len(variants)}")
            lines += (
                f'abmonitor_decision_needs_attention{{{own},variant="{v}"}} {int(v in variants)}'
                for v in "BCD"
            )
    return "\n".join(lines) + "\n"


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    targets = [
        ({"namespace": case}, scrape(*replica))
        for case, (replicas, _) in CASES.items()
        for replica in replicas
    ]
    with scraping(tmp_path_factory.mktemp("prometheus"), targets) as prometheus:
        yield prometheus


def read(**request):
    result = run_tool("gate-reader", input=json.dumps(request))
    assert result.returncode == 0, result.stdout
    return json.loads(result.stdout)


def argo_query(**overrides):
    [step] = [each for each in ROLLOUT["spec"]["strategy"]["canary"]["steps"] if "analysis" in each]
    assert step["analysis"]["templates"] == [{"templateName": ANALYSIS["metadata"]["name"]}]
    given = ANALYSIS["spec"]["args"] + step["analysis"]["args"]
    arguments = {each["name"]: each["value"] for each in given if "value" in each} | overrides
    query = ANALYSIS["spec"]["metrics"][0]["provider"]["prometheus"]["query"]
    return re.sub(r"{{args\.(\w+)}}", lambda name: arguments[name[1]], query)


def canary_in(namespace):
    text = json.dumps(CANARY).replace('"namespace": "abmonitor"', f'"namespace": "{namespace}"')
    return json.loads(text.replace(r"namespace=\"abmonitor\"", rf"namespace=\"{namespace}\""))


@pytest.mark.parametrize("shipped", [ANALYSIS, ROLLOUT], ids=lambda each: each["kind"])
def test_argos_objects_fit_their_schemas(shipped):
    assert_fits_its_crd(shipped)


@pytest.mark.parametrize("key", ["provider", "thresholdRange", "templateVariables"])
def test_flaggers_types_refuse_a_mistake(key):
    spoiled = json.dumps({"MetricTemplate": METRIC, "Canary": CANARY}).replace(key, f"{key}x")
    assert "unknown field" in run_tool("gate-reader", input=spoiled).stdout


@pytest.mark.parametrize("case", CASES)
def test_only_a_fresh_decision_to_ship_passes_either_gate(prometheus, case):
    query, canary, expected = argo_query(namespace=case), canary_in(case), CASES[case][1]
    assert read(MetricTemplate=METRIC, Canary=canary) == query
    result = prometheus.values(query)
    assert result == expected
    phase = {(1,): "Successful", (-1,): "Failed"}.get(tuple(expected), "Inconclusive")
    assert read(AnalysisTemplate=ANALYSIS, Result=result) == phase

    [metric], [hook] = (canary["spec"]["analysis"][key] for key in ("metrics", "webhooks"))
    assert any(value >= metric["thresholdRange"]["min"] for value in result) == (expected == [1])
    require_tool("curl", install=INSTALL)
    command = hook["metadata"]["cmd"].replace(ADDRESS, f"http://127.0.0.1:{prometheus.port}")
    assert (subprocess.run(["bash", "-c", command]).returncode == 0) == (expected == [-1])


def test_an_experiment_that_is_unknown_or_no_longer_scraped_passes_nothing(prometheus):
    assert prometheus.values(argo_query(namespace="ship", experiment="ranker-v3")) == []
    # Prometheus answers from a sample for five minutes after the last scrape.
    later = time.time() + 200
    assert prometheus.values('abmonitor_decision{namespace="ship"}', time=later)
    assert prometheus.values(argo_query(namespace="ship"), time=later) == []


def test_a_passing_need_of_attention_stops_no_rollout(tmp_path):
    own = 'namespace="abmonitor", job="abmonitor", instance="a"'
    arm, brief_then_lasting = f'{own}, experiment="ranker-v2", variant="B"', "0x4 1 0x3 1x4"
    series = {
        f"abmonitor_last_refresh_timestamp_seconds{{{own}}}": "0+60x14",
        f"abmonitor_refresh_interval_seconds{{{own}}}": "3x14",
        f'abmonitor_decision{{{arm}, decision="wait"}}': "1x14",
        f'abmonitor_needs_attention{{{own}, experiment="ranker-v2"}}': brief_then_lasting,
        f"abmonitor_decision_needs_attention{{{arm}}}": brief_then_lasting,
    }
    checks = [
        {"expr": argo_query(), "eval_time": at, "exp_samples": [{"labels": "{}", "value": value}]}
        for at, value in {"5m": 0, "10m": 0, "12m": -1}.items()
    ]
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    path = tmp_path / "gate.test.yaml"
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    path.write_text(json.dumps({"tests": [test]}))
    result = run_tool("promtool", "test", "rules", path)
    assert result.returncode == 0, result.stdout
