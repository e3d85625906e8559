import json
import os
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from monitor.config import parse_config
from testbed.replica import ABMONITOR, http_get
from testbed.tools import free_port, require_tool, wait_for
from tests.deploy import manifests
from tests.deploy.manifests import assert_fits_its_crd, kustomized, only, pod_of
from tests.support.manual import as_text, configs
from tests.support.monitoring import DEPLOY, INSTALL, RULES, load_yaml
from tests.support.traffic import events

CHART, EXAMPLE = DEPLOY / "helm/abmonitor", DEPLOY / "helm/example-values.yaml"
CONFIG = load_yaml(EXAMPLE)["config"]
BASE_CONFIG = (manifests.BASE / "abmonitor.yaml").read_text()
EXTRAS = {
    "env": [{"name": "KAFKA_PASSWORD", "valueFrom": {"secretKeyRef": {"name": "s", "key": "k"}}}],
    "extraVolumes": [{"name": "ca", "secret": {"secretName": "ca"}}],
    "extraVolumeMounts": [{"name": "ca", "mountPath": "/etc/ca"}],
    "imagePullSecrets": [{"name": "registry"}],
    "serviceAccountName": "kafka-reader",
    "podAnnotations": {"a": "1"},
    "podLabels": {"b": "2"},
    "nodeSelector": {"c": "3"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
    "priorityClassName": "high",
}


def helm(*arguments, values=""):
    """`values` is a values file's text, or its data."""
    command = [require_tool("helm", install=INSTALL), *arguments]
    text = values if isinstance(values, str) else json.dumps(values)
    return subprocess.run(command, input=text, capture_output=True, text=True)


def render(values, *options, chart=CHART):
    result = helm("template", "shop", chart, "-n", "tests", "-f", "-", *options, values=values)
    assert result.returncode == 0, result.stderr
    return [each for each in yaml.safe_load_all(result.stdout) if each]


def config_file(objects):
    name = pod_of(objects)["spec"]["volumes"][0]["configMap"]["name"]
    mounted = [each for each in objects if each["metadata"]["name"] == name]
    return only(mounted, "ConfigMap")["data"]["abmonitor.yaml"]


def loaded(text):
    return parse_config(as_text(text))


def with_kafka(**changes):
    return {"config": CONFIG | {"kafka": CONFIG["kafka"] | changes}}


@pytest.fixture(scope="module")
def example():
    return render(EXAMPLE.read_text())


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("KAFKA_BOOTSTRAP_SERVERS", "kafka:9093")


@pytest.mark.parametrize("options", [[], ["-f", EXAMPLE]])
def test_the_chart_passes_lint(options):
    result = helm("lint", "--strict", CHART, *options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_objects_fit_their_schemas(example):
    extended = render({"config": CONFIG} | EXTRAS)
    kinds = sorted(each["kind"] for each in extended)
    assert kinds == ["ConfigMap", "Deployment", "PodDisruptionBudget", "Service"]
    for name, value in EXTRAS.items():
        [item] = value if isinstance(value, list) else [value]
        assert json.dumps(item, sort_keys=True)[1:-1] in json.dumps(pod_of(extended)), name
    for each in example + extended:
        assert each["metadata"]["namespace"] == "tests"
        if each["kind"] in manifests.OPERATOR_KINDS:
            assert_fits_its_crd(each)
        else:
            for release in (manifests.OLDEST, manifests.NEWEST):
                assert kubernetes_validate.validate(each, release, strict=True) == release


def test_it_deploys_what_the_kustomize_base_does():
    chart = render({"config": CONFIG, "envFrom": load_yaml(EXAMPLE)["envFrom"]})
    container = pod_of(chart)["spec"]["containers"][0]
    assert container["image"] == f"abmonitor:{version('abmonitor')}"
    del (
        container["imagePullPolicy"],
        container["args"][-2:],
        pod_of(chart)["metadata"]["annotations"],
    )
    text = json.dumps(chart).replace(', "app.kubernetes.io/instance": "shop"', "")
    text = text.replace('"app.kubernetes.io/instance": "shop", ', "")
    renamed, base = (
        json.loads(text.replace("shop-abmonitor", "abmonitor")),
        kustomized(manifests.BASE),
    )
    for kind in ("Deployment", "Service", "PodDisruptionBudget"):
        assert only(renamed, kind)["spec"] == only(base, kind)["spec"]
    assert loaded(config_file(chart)) == loaded(BASE_CONFIG)


def test_a_packaged_chart_carries_the_one_source_of_rules_and_dashboard(tmp_path):
    assert helm("package", CHART, "--destination", tmp_path).returncode == 0
    objects = render(EXAMPLE.read_text(), chart=tmp_path / f"abmonitor-{version('abmonitor')}.tgz")
    assert only(objects, "PrometheusRule")["spec"] == load_yaml(RULES)
    [dashboard] = [each for each in objects if "grafana_dashboard" in each["metadata"]["labels"]]
    assert dashboard["data"] == {"abmonitor.json": (DEPLOY / "grafana/abmonitor.json").read_text()}
    scraped = only(objects, "ServiceMonitor")["spec"]["selector"]["matchLabels"]
    assert scraped.items() <= only(objects, "Service")["metadata"]["labels"].items()


def test_the_manuals_configs_mean_the_same_as_values():
    """With their names quoted. Nulls, short forms and dates must survive Helm."""
    for place, config in configs(as_text).items():
        config["kafka"] = config["kafka"] | {"client": {}}
        if registry := config.get("events", {}).get("schema_registry"):
            config["events"]["schema_registry"] = {"url": registry["url"]}
        config["http"] = {"host": "0.0.0.0"}
        assert loaded(config_file(render({"config": config}))) == loaded(json.dumps(config)), place


def test_a_file_is_passed_on_as_it_is_written(tmp_path):
    text = BASE_CONFIG.replace("control: A", "control: off").replace("A: 0.5, B:", "off: 0.5, on:")
    path = tmp_path / "abmonitor.yaml"
    path.write_text(text.replace("http: {host: 0.0.0.0, port: 9464}", "# {{ .Values }}").rstrip())
    rendered = config_file(render("", "--set-file", f"config={path}"))
    assert rendered.startswith(path.read_text())
    assert loaded(rendered) == loaded(text)


def test_pods_roll_only_for_the_keys_that_need_a_restart():
    def pod(values):
        return pod_of(render(values))

    before = pod(with_kafka())
    reloaded = with_kafka(topics=["events"], clock_skew_seconds=5, idle_seconds=5)
    reloaded["config"] |= {"refresh_seconds": 1, "measures": CONFIG["measures"] | {"all": None}}
    assert pod(reloaded) == before
    assert pod(with_kafka(group="another")) != before
    assert pod(with_kafka(client={"bootstrap.servers": "another"})) != before
    moved = pod({"config": CONFIG | {"http": {"port": 8080}}})
    assert moved["spec"]["containers"][0]["ports"][0]["containerPort"] == 8080


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("\nconfig:", "\nglobal:", "config is required"),
        ("\nimage:", "\nimages:", "'images' not allowed"),
        ("control: A", "contrl: A", "'contrl' not allowed"),
        ("control: A", "control: off", "ranker/control"),
        ("B: 0.5", "on: 0.5", "Quote them"),
        ("{event: click}", "{event: click, where: {country: NO}}", "where/country"),
        ("{event: click}", "{event: click, where: {version: 1.10}}", "where/version"),
        ("${KAFKA_PASSWORD:-}", "hunter2", "sasl.password would be readable"),
        ("\n  measures:", "\n  http: {host: 127.0.0.1}\n  measures:", "could not reach the pod"),
        ("\n  measures:", "\n  http: {password_file: /p}\n  measures:", "Monitor.basicAuth"),
        ("\n  measures:", "\n  http: {tls_certificate_file: /c}\n  measures:", "Monitor.tlsConfig"),
    ],
)
def test_a_mistake_in_the_values_is_refused(right, wrong, message):
    result = helm("template", CHART, "-f", "-", values=EXAMPLE.read_text().replace(right, wrong))
    assert result.returncode != 0
    assert message in result.stderr
    assert "hunter2" not in result.stderr


def test_a_password_is_kept_out_of_the_config_map():
    values = {"config": CONFIG | {"http": {"password": "hunter2"}}}
    said = helm("template", CHART, "-f", "-", values=values).stderr
    assert "password would be readable" in said
    assert "hunter2" not in said


def test_probes_and_scrapes_follow_tls_and_the_password():
    values = load_yaml(secured := DEPLOY / "helm/secured-values.yaml")
    objects = render(EXAMPLE.read_text(), "-f", secured)
    assert_fits_its_crd(only(objects, "ServiceMonitor"))
    [container] = pod_of(objects)["spec"]["containers"]
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert container[probe]["httpGet"]["scheme"] == "HTTPS"
    http = loaded(config_file(objects)).http
    mounts = {Path(mount["mountPath"]) for mount in container["volumeMounts"]}
    files = http.tls_certificate_file, http.tls_key_file, http.password_file
    assert {Path(file).parent for file in files} <= mounts

    [endpoint] = only(objects, "ServiceMonitor")["spec"]["endpoints"]
    assert endpoint["scheme"] == "https"
    assert all(endpoint[key] == values["serviceMonitor"][key] for key in ("basicAuth", "tlsConfig"))


def deliver(volume, objects):
    """As the kubelet does: a new folder, and one link swapped. Only the host is changed."""
    folder = Path(tempfile.mkdtemp(prefix="..", dir=volume))
    (folder / "abmonitor.yaml").write_text(config_file(objects).replace("0.0.0.0", "127.0.0.1"))
    (volume / "..next").symlink_to(folder.name)
    (volume / "..next").replace(volume / "..data")


def test_the_rendered_command_and_config_count_events_and_reload_an_upgrade(cluster, tmp_path):
    topic, port = cluster.create_topic("events"), free_port()
    cluster.produce(topic, [each for each in events(900) if each["event"] != "purchase"][:500])
    values = with_kafka(topics=[topic], group=cluster.name("group"))
    values["config"] |= {"http": {"port": port}, "refresh_seconds": 0.3}
    objects = render(values)
    deliver(tmp_path, objects)
    (tmp_path / "abmonitor.yaml").symlink_to("..data/abmonitor.yaml")
    [container] = pod_of(objects)["spec"]["containers"]
    mount = container["volumeMounts"][0]["mountPath"]
    command = [*ABMONITOR, *(word.replace(mount, str(tmp_path)) for word in container["args"])]
    secret = {"KAFKA_BOOTSTRAP_SERVERS": cluster.address, "KAFKA_SECURITY_PROTOCOL": "PLAINTEXT"}

    def wait_until_served(text):
        wait_for(lambda: text in http_get(port, "/metrics")[1], text)

    with subprocess.Popen(command, env=os.environ | secret) as process:
        try:
            wait_until_served('abmonitor_events{experiment="ranker"} 500')
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                assert http_get(port, container[probe]["httpGet"]["path"])[0] == 200

            ranker = CONFIG["experiments"]["ranker"]
            values["config"]["experiments"] = {"ranker": ranker | {"guardrails": {"ctr": 0.02}}}
            deliver(tmp_path, render(values))
            wait_until_served('abmonitor_guardrail_margin{experiment="ranker",metric="ctr"} 0.02')
            wait_until_served('abmonitor_events{experiment="ranker"} 500')
            values["config"]["experiments"] = {"ranker": ranker | {"control": "C"}}
            deliver(tmp_path, render(values))
            wait_until_served("abmonitor_config_last_reload_successful 0")
        finally:
            process.terminate()
    assert process.returncode == 0
