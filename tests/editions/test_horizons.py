"""Edits after retention, when the log's first remaining records mislead or cannot be looked up."""

import json
import subprocess
import time

import numpy as np
import pytest

from monitor.editions.horizons import whole_since
from testbed.replica import ABMONITOR
from tests.support.traffic import EPOCH, experiment, service_config

DAY = 86_400
KEPT = {"retention.ms": "-1"}  # or the broker would delete records with old stamps at any moment
KINDS = {"plain": {}, "ledger": {"per_user": True}}


def event(kind, user, seconds, **fields):
    named = {"user_id": f"u{user}", "variant": "AB"[user % 2]}
    return named | {"event": kind, "timestamp": seconds} | fields


def displays(days, start=EPOCH):
    """400 a day."""
    return [event("display", n % 500, start + n * 216) for n in range(400 * days)]


def config_of(kafka, kinds=KINDS, ignored=(), **settings):
    settings = {"metrics": ["ctr"]} | settings
    config = service_config(kafka, **{n: experiment(**k | settings) for n, k in kinds.items()})
    config["events"] = {"fields": {"experiment": None}, "ignore_users": list(ignored)}
    config["measures"] |= {
        "orders": {"event": "purchase"},
        "quick": {"event": "purchase", "within": "1h"},
    }
    config["metrics"] |= {
        "order_rate": {"numerator": "orders", "denominator": "displays"},
        "orders": {"numerator": "orders", "denominator": "users"},
        "quick": {"numerator": "quick", "denominator": "users"},
    }
    config["segments"] = {"country": {"field": "country", "values": ["DE", "FR"]}}
    return config


def settled(replica, name):
    def served():
        found = replica.experiment(name)
        coverage = found and found["coverage"]
        return found and coverage["lag"] == 0 == coverage["partitions_missing"] and found

    return replica.wait_until(served, f"the end of the log in {name}")


def state_plan(replica, config):
    path = replica.write(config, replica.config_path.with_name("next.yaml"))
    command = [*ABMONITOR, "state", "plan", "-c", path]
    return subprocess.run(command, capture_output=True, text=True, timeout=90)


CUT, HOUR = EPOCH * 10**6, 3600 * 10**6


def traffic(seed, count=2500):
    """From `CUT` on, about one event a minute, in microseconds."""
    return CUT + np.random.default_rng(seed).exponential(60e6, count).cumsum().astype(int)


@pytest.mark.parametrize("seed", range(20))
def test_no_run_of_old_events_makes_the_horizon_early(seed):
    generator, times = np.random.default_rng([1, seed]), traffic(seed)
    for count in (1, 3, 150, 1200):
        scattered = CUT - generator.integers(24 * HOUR, 300 * HOUR, count)
        replayed = traffic(seed, count) - (24 + count // 50) * HOUR
        for head in (np.full(count, 5), scattered, np.sort(scattered), replayed):
            assert times[0] <= whole_since(np.append(head, times))[1] <= times[1250]
    for length in (1, 2, 3, 10):
        assert whole_since(np.append(CUT - 24 * HOUR, times[:length]))[1] >= times[0]


@pytest.mark.parametrize("place", [0, 1, 100, 199, 600])
def test_one_odd_event_moves_the_horizon_little(place):
    times = traffic(place)
    assert whole_since(times)[1] == times[0]
    assert whole_since(np.insert(times, place, CUT + 100 * HOUR))[1] == times[0]
    assert times[0] <= whole_since(np.insert(times, place, 5))[1] <= times[200]


def test_nights_are_not_taken_for_the_end_of_a_replay():
    times = traffic(0, 4000) + np.arange(4000) // 500 * 14 * HOUR
    assert whole_since(times)[1] == times[0]


@pytest.mark.parametrize(
    "head",
    [[event("display", 1, 5)], displays(12, EPOCH - 12 * DAY)],
    ids=["a clock in 1970", "a replay that is longer than the rest"],
)
def test_an_edit_that_touches_no_event_changes_nothing(cluster, start_replica, head):
    topic, records = cluster.create_topic("events", 1), displays(21)
    cluster.produce(topic, [*records[:5600], *head, *records[5600:]])
    kafka = cluster.kafka_section(topic, ledger_partitions=1)
    replica = start_replica(first := config_of(kafka, start=EPOCH))
    before = {name: replica.wait_for_events(name, 8400) for name in KINDS}
    cluster.delete_records(topic, 5600)

    plan = state_plan(replica, config_of(kafka, start=EPOCH, replicates=128))
    for config in (
        config_of(kafka, start=EPOCH, ignored=["nobody"]),
        config_of(kafka, start=EPOCH - 60),
        first,
    ):
        replica.reload(config)
        for name in KINDS:
            served = settled(replica, name)
            for key in ("measures", "users", "events"):
                assert served[key] == before[name][key]
    assert (plan.returncode, plan.stdout.count("LOSES")) == (1, 2)


@pytest.mark.parametrize("late", [1, 5000], ids=["one late upload", "a flood of them"])
def test_a_late_upload_does_not_lengthen_the_shorter_log(cluster, start_replica, late):
    views, orders = (cluster.create_topic(name, 1, KEPT) for name in ("views", "orders"))
    start = int(time.time()) - 11 * DAY
    shown = [event("display", n % 500, start + n * 27) for n in range(32_000)]
    cut, producer = shown[25_600]["timestamp"], cluster.producer()
    uploads = [(event("display", 1, cut - 4 * DAY + n), cut) for n in range(late)]
    stamped = [(each, each["timestamp"]) for each in shown]
    for each, arrival in [*stamped[:25_600], *uploads, *stamped[25_600:]]:
        producer.produce(views, json.dumps(each), timestamp=arrival * 1000)
    assert producer.flush(60) == 0
    cluster.produce(orders, [each | {"event": "purchase"} for each in shown[::5]])
    kafka, kinds = cluster.kafka_section(views, orders), {"plain": {}}
    replica = start_replica(config_of(kafka, kinds))
    replica.wait_for_events("plain", 32_000 + late)
    cluster.delete_records(views, 25_600)

    replica.reload(config_of(kafka, kinds, metrics=["ctr", "order_rate"]))
    served = settled(replica, "plain")
    assert served["metric_values"]["order_rate"] == pytest.approx({"A": 0.2, "B": 0.2})
    assert served["metric_since"] == {"order_rate": cut}


def test_a_start_that_the_broker_cannot_look_up_is_read_from_the_logs_beginning(
    cluster, start_replica
):
    # The broker searches only the first segment with a late enough stamp. Here that segment's
    # remaining record is too old, and its others are deleted.
    topic = cluster.create_topic("events", 1, KEPT | {"segment.ms": str(DAY * 1000)})
    cluster.produce(topic, displays(1), timestamp=EPOCH * 1000)
    cluster.produce(topic, [event("display", 1, EPOCH - DAY)], timestamp=(EPOCH - DAY) * 1000)
    shown = displays(1, EPOCH + 2 * DAY)
    later = [e for each in shown for e in (each, each | {"event": "purchase"})]
    cluster.produce(topic, later, timestamp=(EPOCH + 2 * DAY) * 1000)
    kafka = cluster.kafka_section(topic, ledger_partitions=1)
    replica = start_replica(config_of(kafka, start=EPOCH))
    for name in KINDS:
        replica.wait_for_events(name, 800)
    cluster.delete_records(topic, 400)

    replica.reload(config_of(kafka, start=EPOCH, metrics=["ctr", "order_rate"]))
    for name in KINDS:
        assert settled(replica, name)["measures"]["orders"] == {"A": 200, "B": 200}


def test_what_is_added_late_does_not_depend_on_what_comes_with_it(cluster, start_replica):
    def visits(users, start):
        countries = {user: "FR" if user % 4 < 2 else "DE" for user in users}
        return [event("display", u, start + u, country=countries[u]) for u in users]

    # 600 users are exposed before the cut and 600 after it. A third of the later ones order.
    later = visits(range(600, 1200), EPOCH)
    orders = [event("purchase", user, EPOCH + 1200) for user in range(600, 1200, 3)]
    topic = cluster.create_topic("events", 1)
    cluster.produce(topic, [*visits(range(600), EPOCH), *later, *orders])
    kafka = cluster.kafka_section(topic, ledger_partitions=1)

    def config(ignored=(), **edits):
        exposed = {"per_user": True, "exposure": "display"}
        names = ("alone", "windowed", "segmented")
        added = {name: exposed | {"metrics": ["ctr"]} | edits.get(name, {}) for name in names}
        return config_of(kafka, {}, ignored) | {
            "experiments": {name: experiment(**own) for name, own in added.items()}
        }

    replica = start_replica(config())
    for name in config()["experiments"]:
        replica.wait_for_events(name, 1200)
    cluster.delete_records(topic, 600)
    edits = {
        "alone": {"metrics": ["ctr", "orders"]},
        "windowed": {"metrics": ["ctr", "orders", "quick"]},
        "segmented": {"metrics": ["ctr", "orders"], "segments": ["country"]},
    }
    for ignored in ([], ["nobody"]):  # the next edit must leave each where it is
        replica.reload(config(ignored, **edits))
        served = {name: settled(replica, name) for name in edits}
        for each in served.values():
            assert each["metric_values"]["orders"] == pytest.approx({"A": 1 / 6, "B": 1 / 6})
        assert served["windowed"]["metric_values"]["quick"] == pytest.approx(
            {"A": 1 / 3, "B": 1 / 3}
        )
        users = {
            value: replica.series("abmonitor_segment_users", value=value)
            for value in ("DE", "FR", "other")
        }
        assert users == {"DE": [150, 150], "FR": [150, 150], "other": [0, 0]}
