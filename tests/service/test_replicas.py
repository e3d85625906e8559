"""What replicas tell each other, and what a restarted one serves."""

import signal
import sys

from monitor.state.encoding import SUBTOTAL, decode_key
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

# A backfill that lasts for as long as the file in the first argument exists.
GATED = """
import os, sys
from monitor.cli import main
from monitor.kafka.input_reader import InputReader

gate, start = sys.argv.pop(1), InputReader.start
InputReader.start = lambda reader, offsets: start(
    reader, {slot: at for slot, at in offsets.items() if at or not os.path.exists(gate)}
)
sys.exit(main())
"""


def test_a_crashed_replica_replays_before_it_is_ready_and_tells_nobody_when_alone(
    cluster, start_replica
):
    topic, records = cluster.create_topic("events"), list(events(30_000, users=20_000))
    # The group waits a minute for a crashed member, and snapshots are far apart.
    kafka = cluster.kafka_section(topic, client={"session.timeout.ms": 60_000})
    config = service_config(kafka) | {"refresh_seconds": 3}
    first = start_replica(config)
    first.wait_for_log("owns 3 partitions")
    cluster.produce(topic, records)
    first.wait_for_events("ranker", 30_000)  # and the input has not rested for a refresh yet
    first.stop(signal.SIGKILL)
    kinds = {decode_key(r.key()).source.topic for r in cluster.read(f"{kafka['group']}-state")}
    assert SUBTOTAL not in kinds

    second = start_replica(config)
    served = second.wait_until(second.results, "readiness")
    assert (served["experiments"][0]["events"], served["health"]["assigned_partitions"]) == (
        30_000,
        0,
    )
    assert_serves(second, fold_offline(config, records), "ranker")


def test_a_group_member_with_another_state_topic_is_named(cluster, start_replica):
    topic = cluster.create_topic("events", 2)
    cluster.produce(topic, events(100))
    kafkas = (cluster.kafka_section(topic, state_topic=cluster.name(name)) for name in "ab")
    for replica in [start_replica(service_config(kafka)) for kafka in kafkas]:
        replica.wait_for_log("has another state topic")
        assert "give each its own kafka.group" in replica.log


def test_a_backfill_holds_up_no_other_experiment(cluster, start_replica, tmp_path):
    topic, names = cluster.create_topic("events", 1), ("ranker", "banner")
    kafka, records = cluster.kafka_section(topic), list(events(60_000, experiments=names))
    cluster.produce(topic, records[:-2])
    gate = tmp_path / "gate"
    replica = start_replica(service_config(kafka), command=[sys.executable, "-c", GATED, gate])
    replica.wait_for_events("ranker", 29_999)
    gate.touch()
    replica.reload(both := service_config(kafka, ranker=experiment(), banner=experiment()))
    cluster.produce(topic, records[-2:])
    replica.wait_for_events("ranker", 30_000)
    assert replica.experiment("banner")["events"] == 0
    gate.unlink()
    assert_serves(replica, fold_offline(both, records), "banner")
    cluster.produce(topic, records[:2])
    assert_serves(replica, fold_offline(both, records + records[:2]), "banner")
