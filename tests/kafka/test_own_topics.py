from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from monitor.config import Kafka
from monitor.kafka import own_topics
from monitor.kafka.own_topics import Replication, best_replication, weaknesses

SAFE = {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}


def test_a_clusters_stronger_defaults_are_kept():
    defaults = {"default.replication.factor": "5", "min.insync.replicas": "3"}
    assert best_replication(6, defaults) == (5, 3)
    assert best_replication(3, {"default.replication.factor": "1"}) == (3, 2)


@pytest.mark.parametrize(
    ("replicas", "brokers", "settings", "words"),
    [
        (1, 1, {"min.insync.replicas": "1", "unclean.leader.election.enable": "true"}, None),
        (3, 9, SAFE, None),
        (1, 3, SAFE, "replication factor 1 where 3 is possible"),
        (3, 3, SAFE | {"min.insync.replicas": "1"}, "min.insync.replicas=2"),
        (3, 3, SAFE | {"unclean.leader.election.enable": "true"}, "election.enable=false"),
    ],
)
def test_only_what_the_cluster_could_do_better_is_a_weakness(replicas, brokers, settings, words):
    found = weaknesses("state", replicas, brokers, settings)
    assert [words in weakness for weakness in found] == ([True] if words else [])


def test_a_policy_against_small_segments_costs_no_durability():
    created = []

    def create_topics(requests, **_):
        [request], result = requests, Future()
        if int(request.config.get("segment.bytes", 1 << 30)) < 50 << 20:
            result.set_exception(KafkaException(KafkaError(KafkaError.POLICY_VIOLATION)))
        else:
            result.set_result(created.append(request))
        return {request.topic: result}

    cluster = SimpleNamespace(admin=SimpleNamespace(create_topics=create_topics))
    [state] = own_topics.own_topics(Kafka(topics="t"), has_ledger=False)
    own_topics._create(cluster, state, Replication(3, 2))
    [request] = created
    assert request.replication_factor == 3
    assert request.config == {
        "cleanup.policy": "compact",
        "segment.bytes": "52428800",
        "min.insync.replicas": "2",
    }
