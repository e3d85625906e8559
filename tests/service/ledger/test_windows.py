"""Windows close in the service: on idle partitions, past `end`, and for every replica."""

from tests.model.comparing import settled
from tests.support.traffic import EPOCH, experiment, service_config

DAY = 86_400


def test_they_close_when_the_input_passes_the_end_and_stay_closed(cluster, start_replica):
    topic = cluster.create_topic("events", partitions=2)
    settings = {"per_user": True, "exposure": "display", "metrics": ["conversion"]}
    settings |= {"exposure_end": EPOCH + 10 * DAY, "end": EPOCH + 15 * DAY}
    kafka = cluster.kafka_section(topic, ledger_partitions=2, idle_seconds=0.3)
    config = service_config(kafka, ranker=experiment(**settings))
    config["measures"]["buyers"]["within"] = "7d"

    def exposures(days):
        return [
            {"user_id": f"{variant}{day}", "variant": variant, "timestamp": EPOCH + day * DAY}
            | {"experiment": "ranker", "event": "display"}
            for day in days
            for variant in "AB"
        ]

    def await_open(share):
        for replica in replicas:
            settled(replica, "ranker")
            replica.wait_until(
                lambda r=replica: (
                    r.experiment("ranker")["open_windows"] == {"buyers": dict.fromkeys("AB", share)}
                ),
                f"{share:.0%} to be open",
            )

    # The second partition stays empty, and the first one's median trails its newest event.
    cluster.produce(topic, exposures(range(10)), partition=0)
    replicas = [start_replica(config) for _ in range(2)]
    await_open(0.7)
    # These give no rows. The window of day 9 is cut by the end, and never closes.
    cluster.produce(topic, exposures(range(15, 20)), partition=0)
    await_open(0.1)

    cluster.delete_records(topic, 30, partition=0)
    config["events"] = {"ignore_users": ["A0", "B0", "A1", "B1"]}
    for replica in replicas:
        replica.reload(config)
    await_open(0.125)
