"""A ramp that is declared late, and a final look, through Kafka."""

import json

import pytest

from monitor.export.json_results import as_json, history_json
from tests.support.traffic import EPOCH, experiment, fold_offline, service_config


def ramp():
    """A new user every second: a fifth in B and then half, with a higher baseline. B wins."""
    for user in range(4000):
        is_late = user >= 2000
        is_treated = user % (2 if is_late else 5) == 0
        event = {"user_id": user, "experiment": "ranker", "variant": "AB"[is_treated]}
        yield event | {"event": "display", "timestamp": EPOCH + user}
        if user // 10 % 20 < 5 + 5 * is_late + is_treated:
            yield event | {"event": "click", "timestamp": EPOCH + user}


@pytest.mark.parametrize("per_user", [False, True])
def test_a_forgotten_ramp_is_found_declared_and_decided(cluster, start_replica, per_user):
    topic, records = cluster.create_topic("events", partitions=2), list(ramp())
    kafka = cluster.kafka_section(topic, ledger_partitions=2)
    settings = experiment(metrics=["ctr"], variants={"A": 4, "B": 1}, per_user=per_user)
    cluster.produce(topic, records)
    replica = start_replica(service_config(kafka, ranker=settings))
    replica.wait_for_events("ranker", len(records))
    suggested = replica.experiment("ranker")["suggested_phase"]
    assert suggested["start"] == pytest.approx(EPOCH + 2000, abs=30)

    phases = [{"from": EPOCH + 2000, "variants": suggested["shares"]}]
    declared = settings | {"phases": phases, "end": EPOCH + 4000, "final_look": True}
    config = service_config(kafka, ranker=declared)
    replica.reload(config)
    replica.wait_until(lambda: replica.experiment("ranker")["ended"], "the final look")
    report = fold_offline(config, records).report()
    served, expected = replica.results(), as_json(report)
    assert served["decisions"] == expected["decisions"]
    assert served["decisions"][0]["decision"] == "ship"
    assert served["results"] == [pytest.approx(row) for row in expected["results"]]

    history = json.loads(replica.get("/api/history?experiment=ranker")[1])
    assert history["series"] == history_json(report.experiments[0])["series"]
    replica.stop()
    restarted = start_replica(config)
    restarted.wait_for_events("ranker", len(records))
    assert json.loads(restarted.get("/api/history?experiment=ranker")[1]) == history
