"""The sketch of users in the service: replicas, crashes, edits, pruning and the last release."""

import signal
import subprocess

import numpy as np

from monitor.counting.sums.samples import EVERYONE
from monitor.state.catalog import Catalog
from monitor.state.encoding import SKETCH, decode_key
from monitor.state.sketch import replica_and_phase
from monitor.state.topic import StateRecord
from monitor.stats.user_sketch import places_of, ranks_of
from testbed.replica import ABMONITOR
from tests.editions.test_upgrade import COMMITS, command_of
from tests.support.traffic import EPOCH, experiment, fold_offline, service_config, stored_plans

DISPLAY = {"experiment": "ranker", "event": "display"}


def displays(users, first=0, in_b=52):
    """One for each user, a second apart. Of every 100 users, `in_b` are in B."""
    return [
        DISPLAY
        | {"user_id": n, "variant": "AB"[n * 37 % 100 < in_b], "timestamp": EPOCH + first + at}
        for at, n in enumerate(users)
    ]


def split_of(replica):
    served = replica.experiment("ranker") or {}
    return [served.get(key) for key in ("users", "sample_ratio_mismatch", "sample_ratio_p_value")]


def assert_agree(replicas, config, records):
    """With one offline pass, to the last digit of the p-value."""
    expected = fold_offline(config, records).report().experiment("ranker")
    wanted = [expected.users, expected.sample_ratio_mismatch, expected.sample_ratio_p_value]
    for replica in replicas:
        replica.wait_for_events("ranker", expected.events)
        replica.wait_until(lambda own=replica: split_of(own) == wanted, f"the split {wanted}", 30)
    return expected


def codes_of(replica):
    return {notice["code"] for notice in replica.results()["notices"]}


def sketch_keys(cluster, kafka):
    last = {r.key(): r.value() for r in cluster.read(f"{kafka['group']}-state")}
    keys = (decode_key(key) for key, value in last.items() if value)
    return [key for key in keys if key.source.topic == SKETCH]


def assert_no_crash_could_lose_users(cluster, config):
    """Wherever the state topic might have ended, its sketch has its snapshots' sampled users."""
    [edition], catalog = stored_plans(cluster, config)[1]["ranker"].editions, Catalog()
    checked = 0
    for record in cluster.read(f"{config['kafka']['group']}-state"):
        catalog.read(StateRecord(record, key := decode_key(record.key()), record.value()))
        if key.is_snapshot and (sample := catalog.snapshots(edition)[key.source].tally.samples):
            users, variants = sample[EVERYONE].counts.nonzero()
            seeds, registers = sample[EVERYONE].seeds[users], catalog.sketch(edition).registers(0)
            assert np.all(registers[variants, places_of(seeds)] >= ranks_of(seeds))
            checked += len(seeds)
    assert checked > 4096


def test_a_small_mismatch_is_found_by_every_replica_through_crashes_and_edits(
    cluster, start_replica
):
    topic, records = cluster.create_topic("events", 2), displays(range(40_000))
    kafka = cluster.kafka_section(topic)
    config = service_config(kafka)
    replicas = [start_replica(config) for _ in range(2)]
    for replica in replicas:
        replica.wait_until(
            lambda own=replica: own.series("abmonitor_assigned_partitions") == [1], "a partition"
        )
    for first, end in ((0, 30_000), (30_000, 39_000), (39_000, 40_000)):
        cluster.produce(topic, records[first:end])
        expected = assert_agree(replicas, config, records[:end])
    assert expected.sample_ratio_mismatch
    assert abs(expected.users["B"] / 20_800 - 1) < 0.01 > abs(expected.users["A"] / 19_200 - 1)

    replicas[0].stop(signal.SIGKILL)
    assert replicas[1].stop() == 0
    assert_no_crash_could_lose_users(cluster, config)
    earlier = {replica_and_phase(key) for key in sketch_keys(cluster, kafka)}
    assert len(earlier) == 2
    replica = start_replica(config)
    cluster.produce(topic, more := displays(range(40_000, 40_500), 40_000))
    assert_agree([replica], config, records := records + more)
    replica.wait_until(
        lambda: not earlier <= set(map(replica_and_phase, sketch_keys(cluster, kafka))),
        "a departed replica's records to be replaced",
    )

    # The recount reads a twentieth of the users, and the origin's sketch has the others.
    for partition in range(2):
        cluster.delete_records(topic, 19_000, partition)
    replica.reload(edited := config | {"events": {"ignore_users": ["nobody"]}})
    replica.wait_for_log("has been counted again")
    assert_agree([replica], edited, records)
    replica.wait_until(lambda: len({k.edition for k in sketch_keys(cluster, kafka)}) == 2, "it")
    assert replica.stop() == 0
    prune = [*ABMONITOR, "state", "prune", "--yes", "-c", replica.config_path]
    subprocess.run(prune, check=True, capture_output=True, timeout=90)
    assert len({key.edition for key in sketch_keys(cluster, kafka)}) == 1
    assert_agree([replica := start_replica(edited)], edited, records)

    cluster.delete_topics(f"{kafka['group']}-state")
    replica.wait_for_log("writing the state back from memory")
    replica.wait_until(lambda: sketch_keys(cluster, kafka), "the sketch to be written back")


def test_state_without_a_sketch_gives_no_false_alarm_and_the_last_release_reads_on(
    cluster, start_replica, tmp_path
):
    topic, records = cluster.create_topic("events", 1), displays(range(12_000), in_b=50)
    config = service_config(cluster.kafka_section(topic), ranker=experiment())
    cluster.produce(topic, records)
    released = start_replica(config, command=(command := command_of(COMMITS[2], tmp_path)))
    released.wait_for_events("ranker", 12_000)
    assert released.stop() == 0

    # B brings more of its users back, and only those reach the sketch.
    back = [r for r in records if r["user_id"] < (10_000 if r["variant"] == "B" else 7000)]
    cluster.produce(topic, back)
    replica = start_replica(config)
    replica.wait_for_events("ranker", 12_000 + len(back))
    assert "sketch_incomplete" in codes_of(replica)
    assert "sample_ratio_mismatch" not in codes_of(replica)
    assert replica.stop() == 0
    assert sketch_keys(cluster, config["kafka"])
    served = start_replica(config, command=command).wait_for_events("ranker", 12_000 + len(back))
    assert not served["sample_ratio_mismatch"]
