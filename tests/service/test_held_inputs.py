"""Input that cannot be read yet: behind an open transaction, or in a topic that does not exist."""

import json

from tests.service.ledger.test_attribution import attributed, exposure, purchase
from tests.support.traffic import (
    EPOCH,
    assert_serves,
    events,
    experiment,
    fold_offline,
    service_config,
)


def wait_for_refreshes(replica, count):
    for _ in range(count):
        last = replica.results()["health"]["refreshed_at"]
        replica.wait_until(
            lambda last=last: replica.results()["health"]["refreshed_at"] > last, "a refresh"
        )


def test_records_behind_an_open_transaction_are_lag_and_are_waited_for(cluster, start_replica):
    exposures, orders = cluster.create_topic("exposures", 1), cluster.create_topic("orders", 1)
    kafka = cluster.kafka_section(exposures, orders, ledger_partitions=1, idle_seconds=1)
    config = attributed(kafka, lateness_seconds=60)
    seen = [exposure(user, 10 * user) for user in range(1200)]
    bought = [purchase(user, 10 * user + 5) for user in range(1200)]
    cluster.produce(exposures, seen[:600])
    cluster.produce(orders, bought[:600])
    replica = start_replica(config)
    replica.wait_for_events("e", 1200)
    assert replica.series("abmonitor_ready", metric="revenue") == [1]

    other = cluster.producer(
        **{"transactional.id": cluster.name("other"), "transaction.timeout.ms": 600_000}
    )
    other.init_transactions(60)
    other.begin_transaction()
    other.produce(exposures, json.dumps(seen[600]))
    assert other.flush(60) == 0
    cluster.produce(exposures, seen[601:])
    cluster.produce(orders, bought[600:])
    replica.wait_until(lambda: replica.series("abmonitor_events") == [1800], "the orders")
    wait_for_refreshes(replica, 15)  # in which an idle partition would be passed over
    served = replica.experiment("e")
    assert (served["coverage"]["lag"], served["attribution"]["expired"]) == (600, 0)
    assert replica.series("abmonitor_not_ready", metric="revenue", reason="partition_behind") == [1]
    assert served["coverage"]["open_transactions"] == [f"topic {exposures}, partition 0"]
    assert "commit or abort" in replica.get("/api/page")[1]

    other.commit_transaction(60)
    served = assert_serves(replica, fold_offline(config, [*seen, *bought]), "e")
    assert served["coverage"]["open_transactions"] == []
    assert replica.series("abmonitor_ready", metric="revenue") == [1]


def test_a_mistyped_topic_is_named_and_the_others_are_counted(cluster, start_replica):
    topic, absent = cluster.create_topic("events", 1), cluster.name("absent")

    def config(*topics):
        kafka = cluster.kafka_section(*topics, ledger_partitions=1)
        return service_config(kafka, ranker=experiment(per_user=True, start=EPOCH))

    records = list(events(3000))
    cluster.produce(topic, records[:1000])
    replica = start_replica(config(topic))
    replica.wait_for_events("ranker", 1000)
    cluster.delete_records(topic, 500)
    replica.reload(config(topic, absent))
    cluster.produce(topic, records[1000:2000])
    expected = fold_offline(config(topic), records[:2000]).report().experiment("ranker")
    replica.wait_until(
        lambda: replica.experiment("ranker")["users"] == expected.users, "the totals", timeout=40
    )
    coverage = replica.experiment("ranker")["coverage"]
    assert (coverage["lag"], coverage["missing_topics"]) == (None, [absent])
    assert f"{absent} does not exist, so" in replica.get("/api/page")[1]

    cluster.produce(cluster.create_topic("absent", 1), records[2000:])
    served = assert_serves(replica, fold_offline(config(topic), records), "ranker")
    assert served["coverage"]["missing_topics"] == []
