"""Transactions that expire, stay open, or outlive their replica's place in the group."""

import re
import signal
import sys

import pytest
from confluent_kafka import Consumer, TopicPartition

from testbed.broker import Broker
from testbed.cluster import Cluster
from testbed.tools import wait_for
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

pytestmark = pytest.mark.slow

NAMES = ("plain", "ledger")
RECORDS = list(events(3000, 0, NAMES))

# Freezes once the group has accepted a checkpoint, if the file in the first argument exists.
FREEZING = """
import os, signal, sys
from monitor.cli import main
from monitor.kafka import clients

gate = sys.argv.pop(1)

class Producer(clients.Producer):
    def send_offsets_to_transaction(self, *arguments):
        super().send_offsets_to_transaction(*arguments)
        if os.path.exists(gate):
            os.unlink(gate)
            print("Freezing", flush=True)
            os.kill(os.getpid(), signal.SIGSTOP)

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


def test_ledgers_are_stored_after_the_transactional_id_has_expired(tmp_path, start_replica):
    settings = {
        "transactional.id.expiration.ms": 2000,
        "transaction.remove.expired.transaction.cleanup.interval.ms": 200,
    }
    with Broker(tmp_path, settings=settings) as broker:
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
    gate.touch()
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

    keys = [
        record.key() for record in cluster.read(cluster.name("state-changelog")) if record.value()
    ]
    assert len(keys) == len(set(keys))  # no chunk has two authors
