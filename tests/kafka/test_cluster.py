from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import OFFSET_END, OFFSET_INVALID
from confluent_kafka.admin import ListOffsetsResultInfo

from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Topic
from monitor.kafka.log_reader import log_ends

TOPIC = Topic("t", "id", 2)
ALIVE, OTHER = TOPIC.sources


def cluster_that_lists(*offsets):
    def list_offsets(asked, **_):
        answers = {partition: Future() for partition in asked}
        for future, offset in zip(answers.values(), offsets, strict=True):
            future.set_result(ListOffsetsResultInfo(offset, -1, -1))
        return answers

    admin = SimpleNamespace(list_offsets=list_offsets, list_topics=lambda **_: None)
    return Cluster(SimpleNamespace(admin=lambda: admin))


def test_a_leader_that_dies_while_it_is_asked_has_not_answered():
    cluster = cluster_that_lists(100, OFFSET_INVALID)
    assert cluster.first_offsets(TOPIC.sources) == {ALIVE: 100}
    assert cluster.end_offsets(TOPIC.sources, committed=True) == {ALIVE: 100}
    assert cluster.ends_and_epochs(TOPIC.sources) == {ALIVE: (100, -1)}
    assert cluster.offsets_at(TOPIC.sources, 5) == {ALIVE: 100}
    with pytest.raises(KafkaUnavailableError, match="does not answer"):
        log_ends(cluster, TOPIC)


def test_no_record_from_a_time_on_is_an_answer():
    assert cluster_that_lists(100, OFFSET_END).offsets_at(TOPIC.sources, 5)[OTHER] == OFFSET_END
