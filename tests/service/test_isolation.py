"""A fault in one experiment changes no other, and costs that one no record."""

import json
import signal
import subprocess
import sys

import pytest

from monitor.state.encoding import decode_key
from testbed.replica import ABMONITOR, Replica
from tests.service.faulty import STEPS
from tests.support.traffic import (
    EPOCH,
    assert_same_tally,
    assert_serves,
    events,
    experiment,
    fold_offline,
    service_config,
    stored_tally,
)

SOUND = ("sound", "user-sound")


@pytest.fixture
def switch(tmp_path):
    """The faults happen while this file exists."""
    return tmp_path / "faults"


@pytest.fixture
def start_faulty(tmp_path, switch):
    replicas = []

    def start(config):
        command = [sys.executable, "-m", "tests.service.faulty", switch]
        replicas.append(Replica(tmp_path, config, command=command))
        return replicas[-1]

    yield start
    for replica in replicas:
        replica.stop(signal.SIGKILL)


def config_of(cluster, topic, names):
    kafka = cluster.kafka_section(topic, state_topic=cluster.name("state"), ledger_partitions=2)
    return service_config(kafka, **{n: experiment(per_user=n.startswith("user")) for n in names})


def causes(replica):
    entries = (replica.results() or {"experiments": []})["experiments"]
    return {e["name"]: e["set_aside"]["cause"] for e in entries if e.get("set_aside")}


def wait_for_causes(replica, expected):
    replica.wait_until(lambda: causes(replica) == expected, f"set-asides {expected}")


def assert_withheld(replica, name, cause):
    """Returns why."""
    results, entry = replica.results(), replica.experiment(name)
    rows = {
        key: [row for row in results[key] if row["experiment"] == name]
        for key in ("decisions", "verdicts", "results")
    }
    assert [(row["decision"], row["reasons"]) for row in rows["decisions"]] == [
        ("wait", ["set_aside"])
    ]
    assert (rows["verdicts"], rows["results"], entry["events"]) == ([], [], None)
    assert replica.series("abmonitor_experiment_set_aside", experiment=name, cause=cause) == [1]
    assert replica.series("abmonitor_decision", experiment=name, decision="wait") == [1]
    assert replica.series("abmonitor_events", experiment=name) == []
    return entry["set_aside"]


def prune(replica, *options, answer=""):
    command = [*ABMONITOR, "state", "prune", "-c", replica.config_path, *options]
    return subprocess.run(command, input=answer, check=True, capture_output=True, text=True).stdout


def flip_a_bit(cluster, chosen):
    """In the last snapshot whose key is chosen."""
    records = [r for r in cluster.read(cluster.name("state")) if r.key().count(b"/") == 4]
    last = [r for r in records if (key := decode_key(r.key())).is_snapshot and chosen(key)][-1]
    value = bytearray(last.value())
    value[-20] ^= 1
    cluster.produce(cluster.name("state"), [bytes(value)], key=last.key())


def wait_until_stored(cluster, replica, config, name, count):
    replica.wait_until(lambda: stored_tally(cluster, config, name).events == count, "snapshots")


def test_a_fault_in_any_step_changes_no_other_experiment_and_costs_no_record(
    cluster, start_faulty, start_replica, switch
):
    topic, names = cluster.create_topic("events", 2), (*STEPS, *SOUND)
    config, size = config_of(cluster, topic, names), 100 * len(names)
    records = list(events(4 * size, experiments=names))
    batches = iter(range(0, len(records), size))

    def send():
        cluster.produce(topic, records[(first := next(batches)) : first + size])
        return fold_offline(config, records[: first + size])

    expected, replica = send(), start_faulty(config)
    for name in names:
        assert_serves(replica, expected, name)

    switch.touch()
    expected, failing = send(), {name: cause for name, (cause, *_) in STEPS.items()}
    wait_for_causes(replica, {n: cause for n, cause in failing.items() if n != "planning"})
    replica.reload(config)  # with the faults still there
    expected = send()
    wait_for_causes(replica, failing)
    for name in SOUND:
        assert_serves(replica, expected, name)
    for name, cause in failing.items():
        fault = assert_withheld(replica, name, cause)
        assert "ZeroDivisionError in " in fault["text"]
    assert "a private value" in replica.log
    assert "a private value" not in replica.get("/api/results")[1]
    assert replica.get("/readyz")[0] == 200
    for name in ("selecting", "seeding", "folding", "storing", "user-counting", "user-storing"):
        assert stored_tally(cluster, config, name).events <= 100

    switch.unlink()
    replica.reload(config)
    expected = send()
    wait_for_causes(replica, {})
    for name in names:
        assert_serves(replica, expected, name)
    assert replica.stop() == 0
    for name, definition in expected.definitions.items():
        assert_same_tally(stored_tally(cluster, config, name), expected.tally(name), definition)


def test_the_other_replica_gives_no_verdict_from_its_share(
    cluster, start_faulty, start_replica, switch
):
    topic, victims = cluster.create_topic("events", 4), ("folding", "user-forwarding")
    config = config_of(cluster, topic, (*victims, *SOUND))
    records = list(events(12_040, experiments=(*victims, *SOUND)))
    cluster.produce(topic, records[:12_000])
    faulty, sound = start_faulty(config), start_replica(config)
    for replica in (faulty, sound):
        replica.wait_until(
            lambda own=replica: own.series("abmonitor_assigned_partitions") == [3], "its share"
        )
        replica.wait_for_events("user-forwarding", 3000)
    assert any(row["ready"] for row in sound.results()["verdicts"] if row["experiment"] in victims)

    # Too few records for any partition to seem behind.
    switch.touch()
    for partition in range(4):
        cluster.produce(topic, records[12_000 + 10 * partition :][:10], partition=partition)
    expected, failing = fold_offline(config, records), {name: STEPS[name][0] for name in victims}
    for replica in (faulty, sound):
        wait_for_causes(replica, failing)
        for name in SOUND:
            assert_serves(replica, expected, name)
    for name, cause in failing.items():
        assert assert_withheld(sound, name, cause)["text"].startswith("on '")

    faulty.stop(signal.SIGKILL)
    wait_for_causes(sound, {})
    for name in victims:
        assert_serves(sound, expected, name)


def test_a_flipped_bit_stops_one_experiment_and_its_rebuild_says_what_it_lacks(
    cluster, start_replica
):
    topic, victims = cluster.create_topic("events", 2), ("plain", "user-ledger", "rebuilt")
    names = (*victims, "sound")
    config = config_of(cluster, topic, names)
    # The log will begin two days before the victims' next events, as if they had started then.
    records = list(events(2400, experiments=names))
    records = [
        record | {"timestamp": EPOCH + 2 * 86_400 * (n >= 804)} for n, record in enumerate(records)
    ]
    for record in records[800:804]:
        record |= {"experiment": "sound", "timestamp": EPOCH + 60}  # after all that is deleted
    # They fill half of what is left of the log, or they would be taken for late uploads.
    records[800:800] = records[800:804] * 100
    for partition, own in enumerate((records[:-1200], records[-1200:])):
        cluster.produce(topic, own, partition=partition)
    expected, first = fold_offline(config, records), start_replica(config)
    for name in names:
        assert_serves(first, expected, name)
    assert first.stop() == 0
    cluster.delete_records(topic, 800)
    for name in victims[:2]:
        flip_a_bit(cluster, lambda key, n=name: (key.experiment, key.source.partition) == (n, 0))
    cluster.produce(cluster.name("state"), [b"hello"], key=b"test")
    options = ("--experiment", "rebuilt")
    assert f"up to 800 records of topic {topic}, partition 0" in prune(first, *options, "--yes")

    second = start_replica(config)
    wait_for_causes(second, dict.fromkeys(victims[:2], "unreadable_state"))
    assert_serves(second, expected, "sound")
    fault = assert_withheld(second, "plain", "unreadable_state")
    assert "its checksum does not match" in fault["text"]
    assert "state prune -c FILE --unreadable" in fault["remedy"]
    second.wait_until(lambda: second.results()["health"]["stray_records"], "the stray's mention")
    assert "b'test'" in json.loads(second.get("/api/page")[1])["warnings"][0]

    asked = prune(second, "--unreadable")
    assert "Nothing was deleted" in asked
    for name in victims[:2]:
        assert f"{name} would LOSE" in asked
    prune(second, "--unreadable", "--yes")
    wait_for_causes(second, {})

    def assert_told(replica):
        assert_serves(replica, expected, "sound")
        assert replica.experiment("sound")["warnings"] == []
        for name in ("plain", "rebuilt"):
            replica.wait_for_events(name, 399)
        replica.wait_until(
            lambda: replica.experiment("user-ledger")["coverage"]["lag"] == 0, "the ledger"
        )
        assert 399 < replica.experiment("user-ledger")["events"] < 599
        for name in victims:
            assert "stored state was pruned" in replica.experiment(name)["warnings"][-1]
            assert replica.series("abmonitor_history_truncated", experiment=name) == [1]
        # Only one that was rebuilt whole covers the same period in every partition.
        verdicts = replica.results()["verdicts"]
        held = {each["experiment"] for each in verdicts if "partly_pruned" in each["reasons"]}
        assert held == {"plain", "user-ledger"}
        assert replica.results()["health"]["stray_records"] is None

    assert_told(second)
    assert second.stop() == 0
    assert "Nothing to delete" in prune(second, "--yes")
    assert_told(third := start_replica(config))

    # The warning's own remedy.
    for name in victims:
        config["experiments"][name]["start"] = "2026-01-02T00:00:00Z"
    third.reload(config)
    for name in victims:
        assert assert_serves(third, fold_offline(config, records), name)["warnings"] == []


def test_a_reload_that_needs_unreadable_state_is_refused_and_changes_nothing(
    cluster, start_replica
):
    topic, records = cluster.create_topic("events", 1), list(events(900))
    original = config_of(cluster, topic, ["ranker"])
    edited = original | {"events": {"ignore_users": ["robot"]}}
    cluster.produce(topic, records[:500])
    replica = start_replica(original)
    wait_until_stored(cluster, replica, original, "ranker", 500)
    old = {decode_key(record.key()).edition for record in cluster.read(cluster.name("state"))}
    replica.reload(edited)
    replica.wait_for_events("ranker", 500)
    flip_a_bit(cluster, lambda key: key.edition in old)

    replica.write(original)
    replica.process.send_signal(signal.SIGHUP)
    problem = replica.wait_until(lambda: replica.results()["health"]["reload_problem"], "refusal")
    assert "state prune -c FILE --unreadable" in problem
    cluster.produce(topic, records[500:])
    assert_serves(replica, fold_offline(edited, records), "ranker")


def test_a_window_is_changed_after_retention_under_traffic(cluster, start_replica):
    """The new window gets an edition of its own, with other measures than the first."""
    topic = cluster.create_topic("events", 1)

    def config(within):
        own = service_config(
            cluster.kafka_section(topic, ledger_partitions=1),
            ranker=experiment(per_user=True, exposure="display", metrics=["conversion", "ctr"]),
        )
        own["measures"]["buyers"]["within"] = within
        return own

    batches = (list(events(500, seed, start=EPOCH + 500 * seed)) for seed in range(100))
    for _ in range(2):
        cluster.produce(topic, next(batches))
    replica = start_replica(config("1h"))
    replica.wait_until(lambda: (replica.experiment("ranker") or {}).get("events"), "results")
    replica.wait_until(lambda: replica.experiment("ranker")["coverage"]["lag"] == 0, "the end")
    cluster.delete_records(topic, 500)
    replica.reload(config("2h"))

    def is_counted_again():
        cluster.produce(topic, next(batches))
        ranker = replica.experiment("ranker")
        return ranker["metric_since"] and not ranker["coverage"]["partitions_missing"]

    replica.wait_until(is_counted_again, "the new window")
    cluster.produce(topic, next(batches))
    replica.wait_until(lambda: replica.experiment("ranker")["coverage"]["lag"] == 0, "the end")
    assert "failed" not in replica.log
