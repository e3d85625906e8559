"""Changing the config: backfills, rolling updates, and `abmonitor state`."""

import subprocess
import time

import pytest

from testbed.replica import ABMONITOR
from tests.support.traffic import (
    EPOCH,
    assert_serves,
    events,
    experiment,
    fold_offline,
    service_config,
)

NAMES = ("ranker", "banner")


def state(replica, *arguments, answer=""):
    command = [*ABMONITOR, "state", *arguments, "-c", replica.config_path]
    run = subprocess.run(command, input=answer, capture_output=True, text=True, timeout=90)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.parametrize("per_user", [False, True])
def test_a_rolling_update_backfills_the_new_experiment_alone(cluster, start_replica, per_user):
    topic = cluster.create_topic("events", partitions=4)
    kafka = cluster.kafka_section(topic, ledger_partitions=4)
    ranker = experiment(per_user=per_user)
    window = {"start": "2026-01-01T00:10:00", "end": EPOCH + 5000}
    old = service_config(kafka, ranker=ranker)
    new = service_config(kafka, ranker=ranker, banner=experiment(per_user=per_user, **window))
    records = list(events(8000, experiments=NAMES))
    cluster.produce(topic, records[:4000])
    leaving = start_replica(old)
    leaving.wait_for_events("ranker", 2000)

    joining = start_replica(new)
    joining.wait_until(
        lambda: joining.series("abmonitor_assigned_partitions") == [4 if per_user else 2],
        "half of the partitions",
    )
    cluster.produce(topic, records[4000:])
    expected = fold_offline(new, records)
    assert_serves(leaving, expected, "ranker")
    assert_serves(joining, expected, "ranker")
    assert joining.series("abmonitor_ready", experiment="banner") == [0, 0]
    assert joining.experiment("banner")["coverage"]["partitions_missing"] > 0
    if not per_user:  # two installations that share a group stay like this
        joining.wait_for_log("with a config that lacks it")
        joining.wait_until(lambda: "its own kafka.group" in joining.get("/api/page")[1], "the page")

    leaving.stop()
    assert assert_serves(joining, expected, "banner")["events"] == (5000 - 600) // 2
    assert_serves(joining, expected, "ranker")


def test_a_backfill_skips_records_from_long_before_its_start(cluster, start_replica):
    topic, now = cluster.create_topic("events", partitions=1), int(time.time())
    day_ago = now - 86_400
    cluster.produce(topic, events(300, start=day_ago), timestamp=day_ago * 1000)
    cluster.produce(topic, events(200, start=now - 700), timestamp=(now - 700) * 1000)
    replica = start_replica(
        service_config(cluster.kafka_section(topic), ranker=experiment(start=now - 600))
    )
    replica.wait_for_events("ranker", 100)
    records = replica.results()["records"]
    assert records == {"read": 200, "rejected": {}, "ignored": {"outside_window": 100}}


def test_prune_shows_asks_and_deletes_only_what_is_unused(cluster, start_replica):
    topic = cluster.create_topic("events")
    kafka = cluster.kafka_section(topic, ledger_partitions=2)
    records = list(events(2000, experiments=NAMES))
    cluster.produce(topic, records)
    both = service_config(kafka, ranker=experiment(), banner=experiment(per_user=True))
    first = start_replica(both)
    first.wait_for_events("banner", 1000)
    first.stop()
    second = start_replica(service_config(kafka))

    banner, ranker = state(second, "list").splitlines()[1:]
    assert banner.split()[2:5] + banner.split()[-1:] == ["@ledger", "2", "1,000", "unused"]
    assert ranker.split()[2:5] + ranker.split()[-2:] == [topic, "3", "1,000", "in", "use"]
    assert "Nothing was deleted" in state(second, "prune", answer="")
    shown = state(second, "prune", answer="y\n")
    assert "banner" in shown
    assert "ranker" not in shown
    assert "banner" not in state(second, "list")
    chunks = {r.key(): r.value() for r in cluster.read(f"{kafka['group']}-state-changelog")}
    assert set(chunks.values()) == {None}
    second.stop()

    again = start_replica(both)
    for name in NAMES:
        assert_serves(again, fold_offline(both, records), name)
