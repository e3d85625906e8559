"""Editing experiments whose early events have left the log."""

import subprocess

import pytest

from testbed.replica import ABMONITOR
from tests.support.traffic import (
    EPOCH,
    assert_same_intervals,
    assert_serves,
    events,
    experiment,
    fold_edited,
    fold_offline,
    service_config,
)

KINDS = {
    "plain": {},
    "ledger": {"per_user": True},
    "exposed": {"per_user": True, "exposure": "display", "lateness_seconds": 1e6},
}
COUNT, GONE = 6000, 4500
CUT = EPOCH + GONE + 2  # the later of the three partitions' first remaining events


def varied_events(count, start=EPOCH):
    for index, event in enumerate(events(count, start, tuple(KINDS), users=900, start=start)):
        number = int(event["user_id"][1:])
        event["country"] = "FR" if number % 3 else "DE"
        if index % 17 == 0:
            event |= {"user_id": "robot", "variant": "A"}
        elif number % 23 == 0:
            event["anonymous_id"] = event.pop("user_id")
        elif number % 7 == 0:
            event["variant"] = "C"
        yield event


class Aged:
    """A replica that has counted `COUNT` events, of which the first `GONE` have left the log."""

    def __init__(self, cluster, start_replica):
        self.cluster, self.topic = cluster, cluster.create_topic("events")
        self.kafka = cluster.kafka_section(self.topic, ledger_partitions=2)
        self.records = list(varied_events(COUNT))
        cluster.produce(self.topic, self.records)
        self.replica = start_replica(self.config())
        self.assert_serves({0: self.config()})
        for partition in range(3):
            cluster.delete_records(self.topic, GONE // 3, partition)

    def config(self, *, reading=None, **settings):
        settings["correction"] = "none"  # or each further metric would widen the others
        experiments = {name: experiment(**kind | settings) for name, kind in KINDS.items()}
        config = service_config(self.kafka, **experiments) | {"events": reading or {}}
        config["metrics"]["orders"] = {"numerator": "orders", "denominator": "displays"}
        config["measures"]["orders"] = {"event": "purchase"}
        return config

    def produce_more(self, count=600):
        more = list(varied_events(count, EPOCH + len(self.records)))
        self.cluster.produce(self.topic, more)
        self.records += more

    def assert_serves(self, configs):
        expected = fold_edited(configs, self.records)
        return [assert_serves(self.replica, expected, name) for name in KINDS]

    def plan(self, config):
        path = self.replica.write(config, self.replica.config_path.with_name("next.yaml"))
        command = [*ABMONITOR, "state", "plan", "-c", path]
        return subprocess.run(command, capture_output=True, text=True, timeout=90)


@pytest.fixture
def aged(cluster, start_replica):
    return Aged(cluster, start_replica)


def test_the_log_is_counted_again_and_the_rest_stays_until_the_edit_is_undone(aged):
    first = aged.config()
    for edit in (
        {"reading": {"ignore_users": ["robot"]}, "only": "plain"},
        {"reading": {"fields": {"user": ["user_id", "anonymous_id"]}}},
        {"variants": {"A": 3, "B": 3, "C": 1}},
        {"where": {"country": "FR"}},
        {"start": EPOCH + 100},
    ):
        names = [edit.pop("only")] if "only" in edit else KINDS
        aged.replica.reload(edited := aged.config(**edit))
        aged.produce_more()
        expected = fold_edited({0: first, CUT: edited}, aged.records)
        for name in names:
            served = assert_serves(aged.replica, expected, name)
            assert (served["edit_since"], served["coverage"]["history_truncated"]) == (CUT, False)
        aged.replica.reload(first)
        assert [served["edit_since"] for served in aged.assert_serves({0: first})] == [None] * 3
    assert aged.replica.series("abmonitor_edit_since_timestamp_seconds") == []


def test_an_end_or_a_phase_that_is_still_in_the_log_is_exact(aged, start_replica):
    ramp = {"from": EPOCH + 5000, "variants": {"A": 1, "B": 1}}
    ended = aged.config(end=EPOCH + 5500, phases=[ramp])
    plan = aged.plan(ended)
    assert plan.returncode == 0
    assert "  recounts ctr, revenue from 2026-01-01T01:15:02Z; earlier events stay" in plan.stdout
    assert aged.replica.stop() == 0
    aged.replica = start_replica(ended)
    assert [served["edit_since"] for served in aged.assert_serves({0: ended})] == [None] * 3


def test_a_ledger_forgets_an_ignored_user_outright(aged):
    aged.replica.reload(config := aged.config(reading={"ignore_users": ["robot"]}))
    for name in ("ledger", "exposed"):
        expected = fold_offline(config, aged.records).report().experiment(name)
        aged.replica.wait_until(
            lambda e=expected: aged.replica.experiment(e.name)["coverage"]["lag"] == 0,
            "the recount",
        )
        assert_same_intervals(aged.replica, expected)


def test_a_new_metric_covers_the_log_and_leaves_the_others_alone(aged):
    first, wider = aged.config(), aged.config(metrics=["ctr", "revenue", "orders"])
    assert "  counts orders from 2026-01-01T01:15:02Z\n" in aged.plan(wider).stdout
    aged.replica.reload(wider)
    aged.produce_more()
    assert [s["metric_since"] for s in aged.assert_serves({0: first})] == [{"orders": CUT}] * 3
    assert aged.replica.series("abmonitor_metric_since_timestamp_seconds") == [CUT] * 3

    late = fold_edited({CUT: aged.config(metrics=["orders"])}, aged.records).report()
    for name in ("plain", "ledger"):
        assert_same_intervals(aged.replica, late.experiment(name))
    # Users who were exposed earlier are still known, so their later orders count.
    silenced = [
        r | {"event": "x"} if r["timestamp"] < CUT and r["event"] == "purchase" else r
        for r in aged.records
    ]
    orders = fold_offline(wider, silenced).report().experiment("exposed").measures["orders"]
    assert aged.replica.experiment("exposed")["measures"]["orders"] == orders

    before = aged.replica.results()["results"]
    aged.replica.reload(aged.config(metrics=["ctr"]))
    aged.replica.wait_until(
        lambda: all(e["coverage"]["lag"] == 0 for e in aged.replica.results()["experiments"]), "it"
    )
    after = aged.replica.results()["results"]
    fixed = [r for r in before if r["metric"] == "ctr" and r["method"] == "bootstrap_clt"]
    assert [r for r in after if r["method"] == "bootstrap_clt"] == fixed


def test_topics_come_and_go_with_their_history(aged):
    other, extra = aged.cluster.create_topic("more", 2), list(varied_events(900, EPOCH + COUNT))
    aged.cluster.produce(other, extra)
    aged.records += extra
    for topics in ([aged.topic, other], [other]):
        aged.kafka = aged.kafka | {"topics": topics}
        aged.replica.reload(aged.config())
        aged.assert_serves({0: aged.config()})
    assert f"keeps what it counted in topic {aged.topic}" in aged.replica.log


def test_a_loss_is_announced_and_can_be_undone(aged):
    afresh = aged.config(replicates=128)
    plan = aged.plan(afresh)
    assert plan.returncode == 1
    assert plan.stdout.count("has left the log: replicates changed") == 3
    assert aged.plan(aged.config(control="B", confidence=0.9)).returncode == 0

    aged.replica.reload(afresh)
    expected = fold_offline(afresh, aged.records[GONE:])
    for name in KINDS:
        assert assert_serves(aged.replica, expected, name)["coverage"]["history_truncated"]
    assert "Experiment plain loses what was counted of ctr, revenue" in aged.replica.log
    assert "no longer reached back" in aged.replica.get("/api/page")[1]

    read = aged.replica.results()["records"]["read"]
    aged.replica.reload(restored := aged.config(control="B", confidence=0.9))
    aged.assert_serves({0: restored})
    assert aged.replica.results()["records"]["read"] == read
    assert aged.replica.series("abmonitor_history_truncated") == [0] * 3


def test_history_that_was_never_there_is_named_with_or_without_a_start(cluster, start_replica):
    topic, day = cluster.create_topic("events", 1), 86_400
    early = list(events(1000, experiments=("open", "dated")))
    cluster.produce(topic, [*early, *events(300, experiments=("young",), start=EPOCH + day)])
    cluster.delete_records(topic, 400)
    experiments = {"open": experiment(), "dated": experiment(start=EPOCH), "young": experiment()}
    replica = start_replica(service_config(cluster.kafka_section(topic), **experiments))
    served = [replica.wait_for_events(name, 300) for name in experiments]
    assert [each["coverage"]["history_truncated"] for each in served] == [True, True, False]
    assert "Experiment open: the log no longer reached back to its first records" in replica.log


def test_a_new_experiment_begins_where_all_of_its_topics_do(cluster, start_replica):
    displays, others = cluster.create_topic("displays", 1), cluster.create_topic("others", 1)
    records = list(events(9000))
    clicks = [record for record in records if record["event"] != "display"]
    cluster.produce(displays, [record for record in records if record["event"] == "display"])
    cluster.produce(others, clicks)
    cluster.delete_records(others, 1500)
    config, since = (
        service_config(cluster.kafka_section(displays, others)),
        clicks[1500]["timestamp"],
    )
    served = assert_serves(start_replica(config), fold_edited({since: config}, records), "ranker")
    assert served["metric_since"] == {"ctr": since, "revenue": since}
