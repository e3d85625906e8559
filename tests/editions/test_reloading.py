"""Reading the config again while the service runs."""

import signal

import pytest

from monitor.config import parse_config
from monitor.editions.config_file import restart_keys
from tests.support.traffic import assert_serves, events, experiment, fold_offline, service_config

NAMES = ("ranker", "banner")


def test_a_swapped_symlink_is_followed_and_a_refused_file_changes_nothing(cluster, start_replica):
    topic, records = cluster.create_topic("events"), list(events(3000, experiments=NAMES))
    kafka = cluster.kafka_section(topic, ledger_partitions=2)
    cluster.produce(topic, records[:2000])
    replica = start_replica(service_config(kafka))
    replica.wait_for_events("ranker", 1000)

    def swap(config, name):
        """As the kubelet updates a ConfigMap's volume."""
        link = replica.config_path.with_name("next")
        link.symlink_to(replica.write(config, replica.config_path.with_name(name)))
        link.replace(replica.config_path)

    def problem():
        return replica.results()["health"]["reload_problem"]

    both = service_config(kafka, ranker=experiment(), banner=experiment(per_user=True))
    swap(both, "first.yaml")
    assert_serves(replica, fold_offline(both, records[:2000]), "banner")

    for number, (config, cause) in enumerate(
        [
            (service_config(kafka, ranker=experiment(control="Z")), "'Z' is not a variant"),
            (
                both | {"kafka": kafka | {"group": "another"}},
                "kafka.group: a change takes a restart",
            ),
        ]
    ):
        swap(config, f"refused-{number}.yaml")
        replica.wait_until(lambda cause=cause: cause in (problem() or ""), "the refusal")
        assert cause in replica.log
        assert replica.series("abmonitor_config_last_reload_successful") == [0]
    replica.config_path.unlink()
    replica.process.send_signal(signal.SIGHUP)
    replica.wait_until(lambda: "cannot read the config" in problem(), "the missing file")
    cluster.produce(topic, records[2000:])
    for name in NAMES:
        assert_serves(replica, fold_offline(both, records), name)

    replica.reload(service_config(kafka, banner=experiment(per_user=True)))
    assert replica.series("abmonitor_config_last_reload_successful") == [1]
    assert replica.experiment("ranker") is None


@pytest.mark.parametrize(
    ("change", "keys"),
    [
        ({"topics": ["a", "b"], "idle_seconds": 5, "clock_skew_seconds": 1}, []),
        ({"client": {"sasl.password": "new"}}, ["kafka.client"]),
        (
            {"state_topic": "s", "ledger_partitions": 2},
            ["kafka.state_topic", "kafka.ledger_partitions"],
        ),
    ],
)
def test_the_keys_that_need_a_restart_are_named(change, keys):
    running = parse_config(service_config({"topics": ["a"]}))
    edited = service_config({"topics": ["a"]} | change)
    assert restart_keys(running, parse_config(edited)) == keys
    assert restart_keys(running, parse_config(edited | {"http": {"port": 1}})) == [
        "http.port",
        *keys,
    ]
