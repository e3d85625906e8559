"""The state topic: how it is made, and what happens when it cannot be trusted."""

import subprocess

import pytest
from confluent_kafka.admin import ConfigResource

from monitor.state.encoding import FORMAT_VERSION, decode_key
from testbed.replica import ABMONITOR
from testbed.tools import wait_for
from tests.support.traffic import (
    assert_same_tally,
    assert_serves,
    events,
    experiment,
    fold_offline,
    service_config,
    stored_tally,
)

NAMES = ("plain", "ledger")


def last_snapshot(cluster):
    return [r for r in cluster.read(cluster.name("state")) if decode_key(r.key()).is_snapshot][-1]


def remedy(replica):
    """Once the replica has set its experiment aside."""
    fault = replica.wait_until(lambda: (replica.experiment("ranker") or {}).get("set_aside"), "why")
    return fault["remedy"]


@pytest.fixture
def running(cluster, start_replica):
    """A replica that has stored 500 events of one partition."""
    topic = cluster.create_topic("events", partitions=1)
    config = service_config(cluster.kafka_section(topic, state_topic=cluster.name("state")))
    cluster.produce(topic, events(500))
    replica = start_replica(config)
    replica.wait_for_events("ranker", 500)
    wait_for(lambda: stored_tally(cluster, config, "ranker").events == 500, "the snapshot")
    return replica, config


def test_it_is_compacted_with_small_segments_and_survives_stale_writes(cluster, running):
    _, config = running
    resource = ConfigResource("topic", cluster.name("state"))
    settings = cluster.admin.describe_configs([resource])[resource].result()
    assert settings["cleanup.policy"].value == "compact"
    assert int(settings["segment.bytes"].value) <= 16 << 20

    old = last_snapshot(cluster)
    cluster.produce(cluster.name("events"), events(300, seed=1))
    wait_for(lambda: stored_tally(cluster, config, "ranker").events == 800, "the snapshot")
    # Compaction would keep a zombie's late write, unless the owner writes again after it.
    cluster.produce(cluster.name("state"), [old.value()], key=old.key())
    wait_for(lambda: stored_tally(cluster, config, "ranker").events == 800, "the repair")
    assert running[0].experiment("ranker")["events"] == 800


def test_a_deleted_state_topic_is_written_back_from_memory(cluster, running):
    replica, config = running
    cluster.delete_topics(cluster.name("state"))
    replica.wait_for_log("writing the state back from memory")
    wait_for(lambda: stored_tally(cluster, config, "ranker").events, "the snapshot")
    expected = fold_offline(config, events(500))
    actual = stored_tally(cluster, config, "ranker")
    assert_same_tally(actual, expected.tally("ranker"), expected.definitions["ranker"])


def test_state_larger_than_a_record_is_split_and_its_old_fragments_deleted(cluster, start_replica):
    topic, records = cluster.create_topic("events", partitions=1), list(events(2000, 0, NAMES))
    kafka = cluster.kafka_section(topic, state_topic=cluster.name("state"), ledger_partitions=1)
    large = experiment(replicates=40_000)
    config = service_config(kafka, plain=large, ledger=large | {"per_user": True})
    for count in (1000, 2000):
        cluster.produce(topic, records[count - 1000 : count])
        replica = start_replica(config)
        for name in NAMES:
            assert_serves(replica, fold_offline(config, records[:count]), name)
        assert replica.results()["records"]["read"] == 1000
        assert replica.stop() == 0

    def live_fragments():
        last = {record.key(): record.value() for record in cluster.read(cluster.name("state"))}
        return {
            key.rsplit(b"/", 1)[0] for key, value in last.items() if value and b"@fragment" in key
        }

    start_replica(config).wait_until(lambda: len(live_fragments()) == 2, "one set for each")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda value: value[:-20] + b"\xff" + value[-19:], "state prune -c FILE --unreadable"),
        (
            lambda value: value[:4] + bytes([FORMAT_VERSION + 1]) + value[5:],
            "run the newer release",
        ),
    ],
    ids=["corrupt", "newer"],
)
def test_an_unreadable_snapshot_is_never_written_over(
    cluster, start_replica, running, damage, message
):
    replica, config = running
    last = last_snapshot(cluster)
    damaged = damage(last.value())
    cluster.produce(cluster.name("state"), [damaged], key=last.key())
    assert message in remedy(replica)
    cluster.produce(cluster.name("events"), events(100, seed=1))
    assert replica.stop() == 0
    restarted = start_replica(config)
    assert message in remedy(restarted)
    assert last_snapshot(cluster).value() == damaged

    prune = ["state", "prune", "-c", replica.config_path, "--unreadable", "--yes"]
    pruned = subprocess.run([*ABMONITOR, *prune], check=True, capture_output=True, text=True)
    assert "ranker loses nothing" in pruned.stdout
    expected = fold_offline(config, [*events(500), *events(100, seed=1)])
    assert assert_serves(restarted, expected, "ranker")["warnings"] == []


def test_a_running_replica_writes_back_what_was_corrupt_and_has_left_the_log(cluster, running):
    replica, config = running
    last = last_snapshot(cluster)
    cluster.delete_records(cluster.name("events"), 300)
    cluster.produce(cluster.name("state"), [last.value()[:-1]], key=last.key())
    assert "--unreadable" in remedy(replica)
    prune = ["state", "prune", "-c", replica.config_path, "--unreadable", "--yes"]
    subprocess.run([*ABMONITOR, *prune], check=True, capture_output=True)
    assert assert_serves(replica, fold_offline(config, events(500)), "ranker")["warnings"] == []
    wait_for(lambda: stored_tally(cluster, config, "ranker").events == 500, "the snapshot")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cleanup.policy": "delete"}, "cleanup.policy=delete, which would delete state"),
        ({"cleanup.policy": "compact,delete"}, "--add-config cleanup.policy=compact"),
        ({"cleanup.policy": "compact", "max.message.bytes": "9000"}, "max.message.bytes=9000"),
    ],
)
def test_an_unfit_state_topic_is_refused(cluster, start_replica, settings, message):
    state = cluster.create_topic("state", config=settings)
    replica = start_replica(service_config(cluster.kafka_section("events", state_topic=state)))
    assert replica.process.wait(60) == 1
    assert message in replica.log


def test_a_ledger_with_a_lost_changelog_is_never_read_as_empty(cluster, start_replica):
    topic = cluster.create_topic("events")
    kafka = cluster.kafka_section(topic, state_topic=cluster.name("state"), ledger_partitions=2)
    config = service_config(kafka, ranker=experiment(per_user=True))
    cluster.produce(topic, events(500))
    first = start_replica(config)
    first.wait_for_events("ranker", 500)
    first.stop()
    cluster.delete_topics(cluster.name("state-changelog"))

    second = start_replica(config)
    assert "state prune -c FILE --experiment ranker" in remedy(second)
    assert "lacks chunk" in second.log
    prune = ["state", "prune", "-c", second.config_path, "--experiment", "ranker", "--yes"]
    subprocess.run([*ABMONITOR, *prune], check=True, capture_output=True)
    assert_serves(second, fold_offline(config, events(500)), "ranker")


@pytest.mark.parametrize("loss", ["topic deleted", "pruned"])
def test_a_ledger_deleted_under_a_running_replica_is_written_back(cluster, start_replica, loss):
    topic = cluster.create_topic("events")
    kafka = cluster.kafka_section(topic, state_topic=cluster.name("state"), ledger_partitions=1)
    config, records = service_config(kafka, ranker=experiment(per_user=True)), list(events(3000))
    cluster.produce(topic, records[:2000])
    first = start_replica(config)
    first.wait_for_events("ranker", 2000)
    if loss == "pruned":
        prune = ["state", "prune", "-c", first.config_path, "--experiment", "ranker", "--yes"]
        subprocess.run([*ABMONITOR, *prune], check=True, capture_output=True)
    else:
        cluster.delete_topics(cluster.name("state-changelog"))
    first.wait_for_log("writing it back")
    cluster.produce(topic, records[2000:2010])
    first.wait_for_events("ranker", 2010)
    first.stop()

    cluster.produce(topic, records[2010:])
    assert_serves(start_replica(config), fold_offline(config, records), "ranker")


def test_a_transaction_that_stays_open_is_named_as_the_cause(cluster, start_replica, running):
    first, config = running
    stuck = cluster.producer(**{"transactional.id": cluster.name("stuck")})
    stuck.init_transactions(60)
    stuck.begin_transaction()
    stuck.produce(cluster.name("state"), b"", b"never committed")
    assert stuck.flush(60) == 0
    second = start_replica(config)
    second.wait_for_log("Waiting for a transaction that is open at offset")
    assert "kafka-transactions.sh" in second.get("/readyz")[1]
    stuck.abort_transaction(60)
    for replica in (first, second):
        replica.wait_for_events("ranker", 500)
