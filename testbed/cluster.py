"""Topics and records on the test broker, under names that no other test uses."""

import json
import uuid

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from testbed.tools import wait_for


class Cluster:
    def __init__(self, address):
        self.address = address
        self.prefix = f"test-{uuid.uuid4().hex[:8]}"
        self.client = {"bootstrap.servers": address, "log_level": 0}
        self.admin = AdminClient(self.client)

    def name(self, suffix):
        return f"{self.prefix}-{suffix}"

    def create_topic(self, suffix, partitions=3, config=None):
        name = self.name(suffix)
        self.admin.create_topics([NewTopic(name, partitions, config=config or {})])[name].result()
        wait_for(lambda: len(self.ends(name)) == partitions, f"topic {name}")
        return name

    def delete_topics(self, *names):
        for deletion in self.admin.delete_topics(list(names)).values():
            deletion.result()

    def delete_records(self, topic, before, partition=0):
        """As retention would."""
        for deletion in self.admin.delete_records(
            [TopicPartition(topic, partition, before)]
        ).values():
            deletion.result(60)

    def clean_up(self):
        topics = self.admin.list_topics(timeout=30).topics
        if ours := [name for name in topics if name.startswith(self.prefix)]:
            self.delete_topics(*ours)

    def producer(self, **settings):
        return Producer(self.client | {"enable.idempotence": True} | settings)

    def produce(self, topic, records, **options):
        """Dicts go as JSON; bytes and None as they are. Partitions take turns unless given."""
        producer, failures = self.producer(), []
        partitions = len(self.ends(topic))
        for index, record in enumerate(records):
            value = record if record is None or isinstance(record, bytes) else json.dumps(record)
            while len(producer) > 50_000:
                producer.poll(0.05)
            producer.produce(
                topic,
                value,
                on_delivery=lambda error, _: error and failures.append(error),
                **{"partition": index % partitions} | options,
            )
        assert producer.flush(60) == 0
        assert not failures

    def ends(self, topic):
        """Each partition's end offset, once all have leaders."""
        return wait_for(lambda: self._ends_if_known(topic), f"the leaders of {topic}")

    def _ends(self, topic):
        metadata = self.admin.list_topics(timeout=30).topics.get(topic)
        if not (metadata and metadata.partitions):
            return {}
        request = {TopicPartition(topic, p): OffsetSpec.latest() for p in metadata.partitions}
        answers = self.admin.list_offsets(request, request_timeout=30)
        ends = {tp.partition: answer.result(10).offset for tp, answer in answers.items()}
        return ends if min(ends.values()) >= 0 else {}

    def read(self, topic):
        """Every committed record now in a topic."""
        consumer = Consumer(
            self.client
            | {"group.id": self.name("reader"), "enable.partition.eof": True}
            | {"enable.auto.commit": False, "fetch.wait.max.ms": 20}
        )
        unfinished, records = set(self.ends(topic)), []
        consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unfinished])

        def drained():
            for message in consumer.consume(100_000, 0.05):
                if message.error() is None:
                    records.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
            return not unfinished

        wait_for(drained, f"the end of {topic}", interval=0)
        consumer.close()
        return records

    def kafka_section(self, *topics, **settings):
        """The `kafka` section of a config, with quick failure detection."""
        client = {"bootstrap.servers": self.address} | settings.pop("client", {})
        if client.get("group.protocol") != "consumer":
            client = {"session.timeout.ms": 4000, "heartbeat.interval.ms": 300} | client
        return {"topics": list(topics), "group": self.name("group"), "client": client} | settings

    def _ends_if_known(self, topic):
        try:
            return self._ends(topic)
        except (KafkaException, TimeoutError):
            return {}
