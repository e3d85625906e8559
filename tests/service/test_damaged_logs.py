"""Input topics that lose, gain or take back records."""

import json
import shutil
import signal

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import NewPartitions

from monitor.config import parse_config
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import Cluster, OffsetAndEpoch
from monitor.kafka.input_reader import find_cuts
from testbed.tools import wait_for
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

NAMES = ("plain", "ledger")


def both_kinds(kafka):
    return service_config(
        kafka | {"ledger_partitions": 2}, plain=experiment(), ledger=experiment(per_user=True)
    )


def assert_both_serve(replica, config, records):
    expected = fold_offline(config, records)
    return [assert_serves(replica, expected, name)["coverage"] for name in NAMES]


def test_records_lost_to_retention_while_down_are_counted_as_missed(cluster, start_replica):
    topic = cluster.create_topic("events", partitions=1)
    config, records = both_kinds(cluster.kafka_section(topic)), list(events(3000, 0, NAMES))
    cluster.produce(topic, records[:1000])
    first = start_replica(config)
    assert_both_serve(first, config, records[:1000])
    first.stop()
    cluster.produce(topic, records[1000:])
    cluster.delete_records(topic, before=1700)
    # A partition that came while the service was down has no snapshot to show its loss.
    cluster.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
    wait_for(lambda: len(cluster.ends(topic)) == 2, "the new partition")
    cluster.produce(topic, records[:100], partition=1)
    cluster.delete_records(topic, before=40, partition=1)

    second = start_replica(config)
    assert_both_serve(second, config, records[:1000] + records[1700:] + records[40:100])
    assert second.series("abmonitor_missed_records") == [740, 740]
    assert "missed 700 records: offsets 1000 to 1699" in second.log


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_recreated_and_then_widened_topic_is_counted_once(cluster, start_replica, protocol):
    topic = cluster.create_topic("events", partitions=2)
    client = {"group.protocol": protocol, "topic.metadata.refresh.interval.ms": 500}
    config = both_kinds(cluster.kafka_section(topic, client=client))
    records = list(events(6000, 0, NAMES))
    cluster.produce(topic, records[:1000])
    replica = start_replica(config)
    assert_both_serve(replica, config, records[:1000])

    # Frozen, it cannot see the topic go, and finds a new one that is longer than its offsets.
    with replica.frozen():
        cluster.delete_topics(topic)
        wait_for(lambda: topic not in cluster.admin.list_topics(timeout=30).topics, "the deletion")
        cluster.produce(cluster.create_topic("events", partitions=2), records[1000:4000])
    for coverage in assert_both_serve(replica, config, records[:4000]):
        assert (coverage["recreated_topics"], coverage["missed_records"]) == (1, 0)
    assert "a topic was deleted and created again" in replica.log

    cluster.admin.create_partitions([NewPartitions(topic, 5)])[topic].result()
    wait_for(lambda: len(cluster.ends(topic)) == 5, "the new partitions")
    cluster.produce(topic, records[4000:])
    assert_both_serve(replica, config, records)
    assert "now has 5 partitions" in replica.log


def test_aborted_transactions_are_not_counted_and_markers_are_no_lag(cluster, start_replica):
    topic = cluster.create_topic("events", partitions=2)
    config, records = both_kinds(cluster.kafka_section(topic)), list(events(4000, 0, NAMES))
    replica = start_replica(config)
    producer = cluster.producer(**{"transactional.id": cluster.name("upstream")})
    producer.init_transactions(60)
    for start in range(0, 4000, 1000):
        producer.begin_transaction()
        for record in records[start : start + 1000]:
            producer.produce(topic, json.dumps(record), record["user_id"])
        producer.flush(30)
        (producer.abort_transaction if start % 2000 else producer.commit_transaction)(30)
    for coverage in assert_both_serve(replica, config, records[:1000] + records[2000:3000]):
        assert (coverage["lag"], coverage["missed_records"]) == (0, 0)

    asked = ConsumerGroupTopicPartitions(config["kafka"]["group"])

    def group_offsets():
        answer = cluster.admin.list_consumer_group_offsets([asked])[asked.group_id].result(60)
        return {tp.partition: tp.offset for tp in answer.topic_partitions if tp.topic == topic}

    replica.wait_until(lambda: group_offsets() == cluster.ends(topic), "offsets for lag tools")


@pytest.mark.parametrize("meanwhile", ["stopped", "frozen"])
def test_a_log_that_was_cut_and_has_grown_again_is_counted_from_the_cut(
    own_broker, own_cluster, start_replica, tmp_path, meanwhile
):
    topic = own_cluster.create_topic("events", partitions=1)
    config, records = both_kinds(own_cluster.kafka_section(topic)), list(events(3000, 0, NAMES))
    log, backup = own_broker.data / f"{topic}-0", tmp_path / "backup"
    own_cluster.produce(topic, records[:700])
    backup.mkdir()
    for name in ("00000000000000000000.log", "leader-epoch-checkpoint", "partition.metadata"):
        shutil.copy(log / name, backup)
    own_cluster.produce(topic, records[700:1000])
    replica = start_replica(config)
    assert_both_serve(replica, config, records[:1000])

    if meanwhile == "stopped":
        replica.stop()
    with replica.frozen():
        own_broker.stop(signal.SIGTERM)
        shutil.rmtree(log)
        backup.rename(log)
        own_broker.start()
        assert own_cluster.ends(topic) == {0: 700}
        own_cluster.produce(topic, records[1000:])
    # The client's second question about a partition must be answered like its first.
    clients = Clients(parse_config(config).kafka)
    [source] = (admin := Cluster(clients)).topics([topic])[topic].sources
    cuts = {admin.ends_and_epochs([source])[source]: None, (1000, 0): 700, (700, 0): None}
    answers = {(source, OffsetAndEpoch(*seen)): cut for seen, cut in cuts.items()}
    assert find_cuts(clients, answers.keys()) == answers

    replica = start_replica(config) if meanwhile == "stopped" else replica
    assert_both_serve(replica, config, records)
    assert replica.series("abmonitor_missed_records") == [300, 300]
    assert "cut back to offset 700, before the 1000 already counted" in replica.log
