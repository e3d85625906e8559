"""Brokers that do not report topics' ids, and input topics that are compacted."""

import re
import subprocess
import sys

import pytest

from testbed.replica import ABMONITOR
from testbed.tools import wait_for
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

NAMES = ("plain", "ledger")
# As a client sees a broker that has no ids, for as long as the file in the first argument exists.
WITHOUT_IDS = """
import os, sys
from monitor.cli import main
from monitor.kafka.cluster import NO_TOPIC_ID, Cluster

flag, topics = sys.argv.pop(1), Cluster.topics
Cluster.topics = lambda *arguments: {
    name: topic._replace(id=NO_TOPIC_ID) if os.path.exists(flag) else topic
    for name, topic in topics(*arguments).items()
}
sys.exit(main())
"""


@pytest.mark.parametrize("has_ids_at_first", [False, True])
def test_ids_that_come_or_go_leave_a_topic_the_same(
    cluster, start_replica, tmp_path, has_ids_at_first
):
    topic, flag = cluster.create_topic("events", 2), tmp_path / "no-ids"
    kafka, records = cluster.kafka_section(topic, ledger_partitions=1), list(events(1600, 0, NAMES))
    config = service_config(kafka, plain=experiment(), ledger=experiment(per_user=True))
    command = [sys.executable, "-c", WITHOUT_IDS, flag]

    def counts_on(replica, count):
        cluster.produce(topic, records[count - 400 : count])
        served = [assert_serves(replica, fold_offline(config, records[:count]), n) for n in NAMES]
        return {each["coverage"]["recreated_topics"] for each in served}

    if not has_ids_at_first:
        flag.touch()
    replica = start_replica(config, command=command)
    counts_on(replica, 400)
    flag.touch() if has_ids_at_first else flag.unlink()
    assert counts_on(replica, 800) == {0}
    assert replica.stop() == 0
    assert "deleted" not in replica.log
    replica = start_replica(config, command=command)
    assert counts_on(replica, 1200) == {0}

    if not has_ids_at_first:  # from now on a topic that is created again can be told
        assert replica.stop() == 0
        cluster.delete_topics(topic)
        wait_for(lambda: topic not in cluster.admin.list_topics(timeout=30).topics, "the deletion")
        cluster.create_topic("events", 2)
        assert counts_on(start_replica(config), 1600) == {1}


def test_a_backfill_of_a_compacted_topic_says_so_and_an_edit_keeps_what_was_dropped(
    cluster, start_replica
):
    settings = {
        "cleanup.policy": "compact",
        "segment.ms": "100",
        "min.cleanable.dirty.ratio": "0.01",
    }
    topic, records = cluster.create_topic("orders", 1, settings), list(events(1200, 0, NAMES))
    kafka = cluster.kafka_section(topic)
    replica = start_replica(service_config(kafka, plain=experiment()))
    replica.wait_for_log("owns 1 partitions")
    for start in range(0, 1200, 300):
        cluster.produce(topic, records[start : start + 300], key=b"one order")
        replica.wait_for_events("plain", (start + 300) // 2)
    wait_for(lambda: len(cluster.read(topic)) < 1200, "compaction")
    assert replica.series("abmonitor_compacted_topics") == [0]

    edited = service_config(kafka, plain=experiment(end="2030-01-01"), ledger=experiment())
    replica.reload(edited)
    assert_serves(replica, fold_offline(edited, records), "plain")
    assert replica.series("abmonitor_compacted_topics") == [0, 1]
    assert re.search(r"\bledger\b.*: the past was read from a compacted topic", replica.log)
    check = subprocess.run(
        [*ABMONITOR, "check", "-c", replica.config_path], capture_output=True, text=True
    )
    assert "compacted" in check.stdout
