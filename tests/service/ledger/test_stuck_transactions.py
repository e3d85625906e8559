"""Transactions that expire, stay open, or outlive their replica's place in the group."""

import re
import signal
import struct
import sys

import pytest
from confluent_kafka import Consumer, IsolationLevel, TopicPartition
from confluent_kafka.admin import OffsetSpec

from testbed.broker import Broker
from testbed.cluster import Cluster
from testbed.node import BRIEF_LIFE
from testbed.tools import wait_for
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

pytestmark = pytest.mark.slow

NAMES = ("plain", "ledger")
RECORDS = list(events(3000, 0, NAMES))

# Freezes after the producer's call that the file in the first argument names. For an abort,
# the checkpoint fails as if the group had refused it.
FREEZING = """
import os, signal, sys
from pathlib import Path
from confluent_kafka import KafkaError, KafkaException
from monitor.cli import main
from monitor.kafka import clients

gate = Path(sys.argv.pop(1))

def is_due(call):
    return gate.exists() and gate.read_text() == call

def freeze_if_due(call):
    if is_due(call):
        gate.unlink()
        print("Freezing", flush=True)
        os.kill(os.getpid(), signal.SIGSTOP)

class Producer(clients.Producer):
    def send_offsets_to_transaction(self, *arguments):
        if is_due("abort"):
            raise KafkaException(KafkaError(KafkaError.ILLEGAL_GENERATION, txn_requires_abort=True))
        super().send_offsets_to_transaction(*arguments)
        freeze_if_due("offsets")

    def commit_transaction(self, timeout):
        super().commit_transaction(timeout)
        freeze_if_due("commit")

    def abort_transaction(self, timeout):
        super().abort_transaction(timeout)
        freeze_if_due("abort")

clients.Producer = Producer
sys.exit(main())
"""


def both_kinds(cluster, **client):
    """The input topic, and a config."""
    topic = cluster.create_topic("events", 1)
    kafka = cluster.kafka_section(
        topic, state_topic=cluster.name("state"), ledger_partitions=1, client=client
    )
    return topic, service_config(kafka, plain=experiment(), ledger=experiment(per_user=True))


def assert_both_serve(replica, config, count):
    expected = fold_offline(config, RECORDS[:count])
    for name in NAMES:
        assert_serves(replica, expected, name)


def open_transaction(cluster):
    """To a client, one that outlasts the test is the same as one that a broker has forgotten."""
    producer = cluster.producer(
        **{"transactional.id": cluster.name("stuck"), "transaction.timeout.ms": 900_000}
    )
    producer.init_transactions(60)
    producer.begin_transaction()
    return producer


def lose_last_marker(folder):
    """Cuts a stopped broker's log of one segment before its last marker."""
    [segment] = folder.glob("*.log")
    data, at, markers = segment.read_bytes(), 0, []
    while at < len(data):
        length, attributes = struct.unpack_from(">8xi9xh", data, at)
        markers += [at] if attributes & 0x20 else []
        at += 12 + length
    segment.write_bytes(data[: markers[-1]])
    for derived in (*folder.glob("*index"), *folder.glob("*.snapshot")):
        derived.unlink()


def assert_chunks_are_written_once(cluster):
    records = cluster.read(cluster.name("state-changelog"))
    keys = [record.key() for record in records if record.value()]
    assert len(keys) == len(set(keys))


def test_a_transaction_whose_markers_are_lost_ends_as_it_was_meant_to(tmp_path, start_replica):
    """Two installations share the broker's restart. One has just committed, and one aborted."""
    with Broker(tmp_path, java_options=BRIEF_LIFE) as broker:
        runs = []
        for ending in ("commit", "abort"):
            cluster, gate = Cluster(broker.address), tmp_path / ending
            topic, config = both_kinds(cluster)
            cluster.produce(topic, RECORDS[:1000])
            replica = start_replica(config, command=[sys.executable, "-c", FREEZING, gate])
            assert_both_serve(replica, config, 1000)
            gate.write_text(ending)
            cluster.produce(topic, RECORDS[1000:2000])
            replica.wait_for_log("Freezing")
            runs.append((cluster, topic, config, replica))

        logs = [c.name(name) for c, *_ in runs for name in ("state", "state-changelog")]

        def open_logs():
            asked = {TopicPartition(name, 0): OffsetSpec.latest() for name in logs}
            ends = {name: cluster.ends(name)[0] for name in logs}
            stable = cluster.admin.list_offsets(
                asked, isolation_level=IsolationLevel.READ_COMMITTED
            )
            return {
                at.topic for at, end in stable.items() if end.result(60).offset < ends[at.topic]
            }

        wait_for(lambda: not open_logs(), "the markers")
        broker.stop(signal.SIGTERM)
        (broker.data / ".kafka_cleanshutdown").unlink()  # so that it reads the logs again
        for name in logs:
            lose_last_marker(broker.data / f"{name}-0")
        broker.start()
        assert open_logs() == set(logs)

        for cluster, topic, config, replica in runs:
            replica.process.send_signal(signal.SIGCONT)
            cluster.produce(topic, RECORDS[2000:])
            assert_both_serve(replica, config, 3000)
            assert "Ended a ledger's transaction" in replica.log
            replica.stop()
            assert_both_serve(start_replica(config), config, 3000)
            assert_chunks_are_written_once(cluster)


def test_ledgers_are_stored_after_the_transactional_id_has_expired(tmp_path, start_replica):
    settings = {
        "transactional.id.expiration.ms": 2000,
        "transaction.remove.expired.transaction.cleanup.interval.ms": 200,
    }
    with Broker(tmp_path, settings=settings, java_options=BRIEF_LIFE) as broker:
        cluster = Cluster(broker.address)
        topic, config = both_kinds(cluster)
        replica = start_replica(config)

        def has_expired():
            return not any(
                {r.key(): r.value() for r in cluster.read("__transaction_state")}.values()
            )

        for count in (1000, 2000, 3000):
            cluster.produce(topic, RECORDS[count - 1000 : count])
            assert_both_serve(replica, config, count)
            replica.wait_until(has_expired, "the transactional id to expire")
        replica.stop(signal.SIGKILL)
        assert_both_serve(start_replica(config), config, 3000)


def test_a_transaction_that_hangs_in_the_groups_offsets_holds_up_nothing(cluster, start_replica):
    topic, config = both_kinds(cluster)
    cluster.produce(topic, RECORDS[:1000])
    assert_both_serve(first := start_replica(config), config, 1000)
    first.stop()
    stuck = open_transaction(cluster)
    outsider = Consumer(cluster.client | {"group.id": config["kafka"]["group"]})
    offsets = [TopicPartition(cluster.name("state-repartition"), 0, 0)]
    stuck.send_offsets_to_transaction(offsets, outsider.consumer_group_metadata(), 60)
    outsider.close()

    cluster.produce(topic, RECORDS[1000:])
    assert_both_serve(start_replica(config), config, 3000)
    stuck.abort_transaction(60)


def test_one_that_hangs_in_the_changelog_is_named_and_holds_up_only_ledgers(cluster, start_replica):
    topic, config = both_kinds(cluster)
    cluster.produce(topic, RECORDS[:500])
    assert_both_serve(first := start_replica(config), config, 500)
    stuck, changelog = open_transaction(cluster), cluster.name("state-changelog")
    offset = cluster.ends(changelog)[0]
    stuck.produce(changelog, b"", b"never committed", 0)
    assert stuck.flush(60) == 0
    cluster.produce(topic, RECORDS[500:1000])
    assert_both_serve(first, config, 1000)
    first.stop()

    cluster.produce(topic, RECORDS[1000:])
    second = start_replica(config)
    assert_serves(second, fold_offline(config, RECORDS), "plain")
    assert second.experiment("ledger")["events"] == 500
    problem = second.wait_until(lambda: second.results()["health"]["problem"], "a problem")
    assert f"abort --topic {changelog} --partition 0 --start-offset {offset}" in problem
    stuck.abort_transaction(60)
    assert_both_serve(second, config, 3000)


def test_a_new_owner_waits_for_a_checkpoint_that_the_group_had_accepted(
    cluster, start_replica, tmp_path
):
    topic, config = both_kinds(cluster, **{"transaction.timeout.ms": 300_000})
    gate = tmp_path / "gate"
    cluster.produce(topic, RECORDS[:1000])
    # Both run before the freeze, since a replica that starts waits for the state topic anyway.
    command = [sys.executable, "-c", FREEZING, gate]
    replicas = [start_replica(config, command=command) for _ in range(2)]
    for replica in replicas:
        assert_both_serve(replica, config, 1000)
    gate.write_text("offsets")
    cluster.produce(topic, RECORDS[1000:2000])
    [old] = wait_for(lambda: [r for r in replicas if "Freezing" in r.log], "a checkpoint")
    [new] = set(replicas) - {old}
    seen = len(new.log)
    new.wait_until(
        lambda: re.search("Restored|Waiting for a transaction", new.log[seen:]), "the handover"
    )
    assert "Restored" not in new.log[seen:]
    cluster.produce(topic, RECORDS[2000:])
    old.process.send_signal(signal.SIGCONT)
    for replica in replicas:
        assert_both_serve(replica, config, 3000)
    assert_chunks_are_written_once(cluster)
