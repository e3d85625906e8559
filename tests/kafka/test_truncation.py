"""Asking a leader where its log was cut."""

from confluent_kafka import KafkaError, KafkaException

from monitor.config import Kafka
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.input_reader import find_cuts


class SlowToAssign:
    """A consumer that refuses to seek until it has fetched, as one that is still assigning does."""

    def __init__(self, consumer):
        self._consumer, self._has_fetched = consumer, False

    def __getattr__(self, name):
        return getattr(self._consumer, name)

    def consume(self, *arguments):
        messages = self._consumer.consume(*arguments)
        self._has_fetched |= bool(messages)
        return messages

    def seek(self, partition):
        if not self._has_fetched:
            raise KafkaException(KafkaError(KafkaError._STATE))
        self._consumer.seek(partition)


class SlowClients(Clients):
    def reader(self, **options):
        return SlowToAssign(super().reader(**options))


def log_of_700(cluster):
    topic = cluster.create_topic("events", 1)
    cluster.produce(topic, [b"{}"] * 700)
    return Kafka(topics=[topic], client={"bootstrap.servers": cluster.address}), Source(
        topic, "", 0
    )


def test_a_question_that_the_client_is_not_ready_for_is_put_again(cluster):
    kafka, source = log_of_700(cluster)
    answers = {(source, OffsetAndEpoch(1000, 0)): 700, (source, OffsetAndEpoch(700, 0)): None}
    assert find_cuts(SlowClients(kafka), answers.keys()) == answers


def test_a_fetch_that_fails_is_no_answer(cluster):
    kafka, source = log_of_700(cluster)
    cluster.delete_records(source.topic, before=600)
    assert find_cuts(Clients(kafka), [(source, OffsetAndEpoch(500, 0))]) == {}


def test_a_log_whose_epochs_began_again_is_left_to_its_offsets(cluster):
    kafka, source = log_of_700(cluster)
    question = source, OffsetAndEpoch(500, 7)
    assert find_cuts(Clients(kafka), [question]) == {question: None}
