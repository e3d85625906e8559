"""Kafka -> two replicas -> Prometheus -> Alertmanager -> a webhook, as Compose sets them up."""

import re
import time
from types import SimpleNamespace

import pytest
import yaml

from testbed.replica import http_get
from testbed.tools import free_port, wait_for
from tests.deploy.grafana import PANELS, VARIABLES, in_words, options, shown
from tests.deploy.native import SERVICES, SPEED_UP, Stack
from tests.support.monitoring import Prometheus, load_yaml, run_tool, webhook

RECORDS = 100_000
# In Compose there is no namespace label, and Grafana makes a variable with no options empty.
INSTALLATION = {"job": "abmonitor", "namespace": ""}
RANKER = INSTALLATION | {"experiment": "ranker", "metric": "ctr", "variant": "B"}
BUTTON = INSTALLATION | {"experiment": "button", "metric": "revenue", "variant": "(blue|green)"}


def edit(path, change):
    config = load_yaml(path)
    change(config)
    path.write_text(yaml.safe_dump(config))


def start_alerting(stack, hook, second_port):
    """The two additions that a user would make: a receiver's address, and a second replica."""

    def add_webhook(config):
        for receiver in config["receivers"]:
            if receiver["name"] != "nobody":
                receiver["webhook_configs"] = [{"url": hook}]

    def add_replica(config):
        [targets] = config["scrape_configs"][0]["static_configs"]
        targets["targets"].append(f"127.0.0.1:{second_port}")

    alertmanager, prometheus = stack.create("alertmanager"), stack.create("prometheus")
    edit(alertmanager.path("/etc/alertmanager/alertmanager.yaml"), add_webhook)
    edit(prometheus.path("/etc/prometheus/prometheus.yaml"), add_replica)
    assert "--cluster.listen-address=" in SERVICES["alertmanager"]["command"]
    return [alertmanager.start(), prometheus.start()]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    """Once the winner has been announced."""
    with webhook() as (hook, alerts), Stack(tmp_path_factory.mktemp("stack")) as stack:
        ports = [stack.port(9464), free_port()]
        replicas = [stack.create("monitor", {9464: port}) for port in ports]
        assert not replicas[0].is_healthy()
        stack.create("kafka").start().wait_until_healthy()
        started = [replica.start() for replica in replicas] + start_alerting(stack, hook, ports[1])
        for container in started:
            container.wait_until_healthy()
        prometheus = Prometheus(stack.port(9090))
        wait_for(lambda: prometheus.values("sum(abmonitor_caught_up)") == [2], "two scrapes")
        before_traffic = time.time()
        simulator = stack.create("simulator").start("--seed=1", "--rate=10000")
        wait_for(
            lambda: prometheus.values("sum(abmonitor_records_total)") > [RECORDS],
            lambda: f"traffic\n{simulator.log}\n{replicas[0].log}",
            timeout=180,
        )
        simulator.process.terminate()
        assert simulator.process.wait(60) == 0, simulator.log
        wait_for(
            lambda: any(alert["labels"]["alertname"] == "AbmonitorWinner" for alert in alerts),
            lambda: f"a winner; got {alerts}\n{replicas[0].log}",
        )
        wait_for(lambda: prometheus.values("max(abmonitor_lag_records)") == [0], "no lag")
        yield SimpleNamespace(
            prometheus=prometheus,
            alerts=alerts,
            ports=ports,
            replicas=replicas,
            before_traffic=before_traffic,
            settled=time.time(),
        )


def panel(system, title, chosen):
    return shown(system.prometheus, title, chosen, system.before_traffic, system.settled)


def test_a_live_scrape_passes_promtool(system):
    for port in system.ports:
        _, scrape = http_get(port, "/metrics")
        assert "abmonitor_effect_lower{" in scrape
        result = run_tool("promtool", "check", "metrics", input=scrape)
        assert result.returncode == 0, result.stdout
    assert run_tool("promtool", "check", "metrics", input=scrape.replace("_total", "")).returncode


def test_the_dashboards_variables_offer_what_is_configured(system):
    expected = {
        "job": ["abmonitor"],
        "namespace": [],
        "experiment": ["button", "ranker"],
        "metric": ["ctr", "revenue"],
        "variant": ["blue", "green"],
    }
    offered = {
        name: options(system.prometheus, name, BUTTON) for name in VARIABLES if name != "datasource"
    }
    assert offered == expected
    assert options(system.prometheus, "metric", RANKER) == ["ctr"]


def test_every_panel_shows_its_series_once_each(system):
    treatments, arms = {"blue", "green"}, {"grey", "blue", "green"}
    bands = {"Estimate"} | {
        f"{band} {side}" for band in ("Sequential", "Algorithm 4") for side in ("lower", "upper")
    }
    expected = {
        "Decision": treatments,
        "Because": {f"{variant}: no_goal_better" for variant in treatments},
        "Needs attention": treatments,
        "Verdict": treatments,
        "Always-valid p-value": treatments,
        "Detectable lift": treatments,
        "Lift of $variant": bands,
        "Difference of $variant": bands,
        "Value of $metric": arms,
        "Users": arms,
        "Split": arms | {f"{arm} planned" for arm in arms},
        "Control": {"grey"},
        "Sample ratio": {"Split"},
        "Users in two variants": {"Share of users"},
        "Gaps": {"Partitions missing", "Partitions behind", "Records missed"}
        | {"History truncated", "Topics re-created", "Partitions recounting", "Compacted topics"},
        "Config": {"File"},
        "Replicas": {"Answering", "Serving results"},
        "Records read": {"Read", "Ignored"},
        "Records rejected": {"All"},
        "Lag": {"Lag"},
        "Age": {"Newest event", "Last refresh"},
        "Snapshots and rebalances": {"Snapshot success", "Snapshot failure", "Rebalances"},
        "Memory": {f"127.0.0.1:{port}" for port in system.ports},
    }
    found = {
        title: set(
            panel(system, title, BUTTON | {"variant": "blue"} if "repeat" in each else BUTTON)
        )
        for title, each in PANELS.items()
    }
    # How far the forecast has got depends on this machine's speed.
    del found["Time to know"], found["Will never show"]
    assert {title: legends for title, legends in found.items() if legends} == expected


def test_the_panels_show_the_right_figures(system):
    assert panel(system, "Verdict", RANKER) == {"B": 1}
    assert panel(system, "Verdict", BUTTON) == {"blue": 0, "green": 0}
    assert panel(system, "Replicas", RANKER) == {"Answering": 2, "Serving results": 2}
    lift = panel(system, "Lift of $variant", RANKER)
    rising = ["Sequential lower", "Algorithm 4 lower", "Estimate", "Algorithm 4 upper"]
    assert sorted(lift, key=lift.get) == [*rising, "Sequential upper"]
    values = panel(system, "Value of $metric", RANKER)
    assert lift["Estimate"] == pytest.approx(values["B"] / values["A"] - 1)
    split = panel(system, "Split", RANKER)
    assert split["A"] + split["B"] == pytest.approx(1)


def test_before_any_traffic_the_dashboard_says_what_it_waits_for(system):
    def early(title):
        return shown(system.prometheus, title, RANKER, None, system.before_traffic)

    assert in_words("Decision", early("Decision")) == {"B": "Wait"}
    assert in_words("Verdict", early("Verdict")) == {"B": "Waiting"}
    assert set(early("Waiting for")) == {"B: partition_missing", "B: empty_arm"}


def test_one_winner_is_announced_and_nothing_about_the_blank_experiment(system):
    prometheus, second = system.prometheus, system.replicas[1]
    assert prometheus.values('min(abmonitor_ready{experiment="button"})') == [1]
    # A restart must announce nothing anew.
    second.process.terminate()
    assert second.process.wait(60) == 0
    second.start().wait_until_healthy()
    # Any other verdict would by now have waited out `for` and `group_wait`.
    patience = (120 + 30 + 2 * 15) / SPEED_UP
    evaluated = 'max(timestamp(ALERTS{alertname="AbmonitorWinner"}))'
    until = max(system.settled + patience, time.time() + 60 / SPEED_UP)
    wait_for(lambda: prometheus.values(evaluated) > [until], "the rules to be evaluated")

    sent = [alert for alert in system.alerts if alert["receiver"] == "experimenters"]
    ship, winner = sorted(sent, key=lambda alert: alert["labels"]["alertname"])
    assert ship["annotations"]["summary"] == "ranker: B is ready to ship"
    assert winner["status"] == "firing"
    assert winner["labels"] == {
        "alertname": "AbmonitorWinner",
        "job": "abmonitor",
        "experiment": "ranker",
        "metric": "ctr",
        "variant": "B",
        "severity": "warning",
        "audience": "experimenter",
    }
    figures = (
        r"Lift [\d.]+% \([\d.]+% to [\d.]+%\)\. Difference 0\.\d+ \(.+\)\. Users A \d+, B \d+\."
    )
    assert re.match(figures, winner["annotations"]["description"])
    [group] = prometheus.api("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
