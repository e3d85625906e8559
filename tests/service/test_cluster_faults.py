"""The fault test on three brokers. It takes the same variables as the one on a single broker.

By default each kind of the cluster's faults comes once, under the newer group
protocol. With a count there are that many faults, under each protocol.
"""

import pytest
from confluent_kafka.admin import ConfigResource, ConfigSource, NewTopic, ResourceType

from testbed.brokers import Brokers
from testbed.cluster import Cluster
from tests.service.cluster_faults import ClusterFaultRun
from tests.service.test_faults import FAULTS, SEED
from tests.support.traffic import service_config

RUNS = [("classic", SEED), ("consumer", SEED + 1)]
WARNING = "can lose records when a broker fails"


@pytest.fixture
def brokers(tmp_path):
    with Brokers(tmp_path) as brokers:
        yield brokers


@pytest.mark.parametrize(("protocol", "seed"), RUNS if FAULTS else RUNS[1:])
def test_every_record_counts_once_on_a_cluster(brokers, start_replica, protocol, seed):
    cluster = Cluster(brokers.address)
    run = ClusterFaultRun(brokers, cluster, start_replica, protocol, seed)
    with run.traffic, run.watcher:
        run.inflict(FAULTS)
        run.unclean_election()
    run.verify()
    print(run.summary())

    # The cluster takes long to start, so these ride along.
    assert_is_durable(cluster, f"{run.compacted[0]}-repartition")
    assert not any(WARNING in replica.log for replica in run.replicas)
    weak = NewTopic(cluster.name("weak"), 1, 1, config={"cleanup.policy": "compact"})
    cluster.admin.create_topics([weak])[weak.topic].result(60)
    kafka = cluster.kafka_section(run.topics[0], state_topic=weak.topic, group=weak.topic)
    start_replica(service_config(kafka)).wait_for_log(f"Topic {weak.topic} {WARNING}")


def assert_is_durable(cluster, topic):
    """By its own settings, whatever the cluster's defaults."""
    partitions = cluster.admin.list_topics(topic, 30).topics[topic].partitions.values()
    assert {len(partition.replicas) for partition in partitions} == {3}
    [answer] = cluster.admin.describe_configs([ConfigResource(ResourceType.TOPIC, topic)]).values()
    source = ConfigSource.DYNAMIC_TOPIC_CONFIG.value
    own = {name: entry.value for name, entry in answer.result(60).items() if entry.source == source}
    assert (own["min.insync.replicas"], own["unclean.leader.election.enable"]) == ("2", "false")
