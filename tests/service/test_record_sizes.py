"""The service's topics need room for no larger a record than the manual says."""

import pytest

from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

PROMISED_BYTES = 258 << 10


def own_topics(cluster, **limits):
    """The state topic's name. `limits` are by the ends of the topics' names."""
    for end, policy in (("", "compact"), ("changelog", "compact"), ("repartition", "delete")):
        limit = str(limits.get(end, PROMISED_BYTES))
        settings = {"cleanup.policy": policy, "max.message.bytes": limit}
        cluster.create_topic(f"state-{end}".rstrip("-"), 1, settings)
    return cluster.name("state")


@pytest.mark.parametrize(
    "client",
    [{}, {"batch.size": 1_000_000, "message.max.bytes": 100_000, "socket.timeout.ms": 60_000}],
    ids=["defaults", "tuned"],
)
def test_records_and_batches_keep_to_the_promised_size(cluster, start_replica, client):
    topic, names = cluster.create_topic("events", 2), ("ledger",) * 5 + ("plain",)
    kafka = cluster.kafka_section(
        topic,
        state_topic=own_topics(cluster),
        ledger_partitions=1,
        client={"compression.type": "none", "linger.ms": 50} | client,
    )
    config = service_config(
        kafka, plain=experiment(replicates=4096), ledger=experiment(per_user=True, replicates=4096)
    )
    records = list(events(60_000, 0, names, users=10**6))
    cluster.produce(topic, records)
    expected = fold_offline(config, records)
    for _ in ("counted", "restored"):
        replica = start_replica(config)
        for name in set(names):
            assert_serves(replica, expected, name)
        assert replica.stop() == 0
        assert "too large" not in replica.log


@pytest.mark.parametrize("end", ["changelog", "repartition"])
def test_a_ledgers_topic_with_less_room_is_refused(cluster, start_replica, end):
    state = own_topics(cluster, **{end: PROMISED_BYTES - 1})
    kafka = cluster.kafka_section("events", state_topic=state, ledger_partitions=1)
    replica = start_replica(service_config(kafka, ledger=experiment(per_user=True)))
    assert replica.process.wait(60) == 1
    assert f"--topic {state}-{end} --add-config max.message.bytes={PROMISED_BYTES}" in replica.log
