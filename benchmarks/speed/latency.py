"""From produce to gauge, at half the top rate."""

import json
import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from benchmarks.speed import live, throughput, workload
from benchmarks.speed.rig import Rig, scrape

_PARTITIONS = 4
_SECONDS = 60
_PROBE_SECONDS = 0.1
_PROBE = {"user_id": "probe", "experiment": "exp000", "variant": "control", "event": "display"}


def run(rig: Rig, _rounds: int) -> None:
    rate = throughput.service_rate(rig, rig.filled(rig.scaled(throughput.RECORDS))) / 2
    for count in (1, 2):
        topic = rig.cluster.create_topic(rig.new_name("live"), _PARTITIONS)
        config = workload.config(rig.kafka_section(topic))
        # One measure a partition, since probes keep their order only within a partition.
        for partition in range(_PARTITIONS):
            config["measures"][f"probe{partition}"] = {"event": f"probe{partition}"}
            config["metrics"][f"probe{partition}"] = {"numerator": f"probe{partition}"}
        config["experiments"]["exp000"]["metrics"] = list(config["metrics"])
        with ExitStack() as stack:
            replicas = [stack.enter_context(rig.replica(config)) for _ in range(count)]
            while any(
                scrape(r).get("assigned_partitions") != _PARTITIONS / count for r in replicas
            ):
                time.sleep(0.5)
            sent = stack.enter_context(live.traffic(rig.address, topic, _PARTITIONS, rate))
            began, before = time.monotonic(), sent.value
            delays = _delays(rig, topic, replicas)
            achieved = (sent.value - before) / (time.monotonic() - began)
        p50, p99, worst = np.quantile(delays, [0.5, 0.99, 1])
        print(
            f"{count} replica(s), {achieved:,.0f} records/s of {rate:,.0f} asked, "
            f"{len(delays)} delays: p50 {p50:.2f} s, p99 {p99:.2f} s, worst {worst:.2f} s"
        )


def _delays(rig: Rig, topic: str, replicas: list[Any]) -> list[float]:
    """For each probe and replica, the time until a scrape showed the probe."""
    producer, delays = rig.cluster.producer(), list[float]()
    sent_at: list[list[float]] = [[] for _ in range(_PARTITIONS)]
    shown = {(replica, p): 0 for replica in replicas for p in range(_PARTITIONS)}
    stop_at, probes = time.monotonic() + _SECONDS * min(1, rig.scale), 0
    while time.monotonic() < stop_at or len(delays) < probes * len(replicas):
        if time.monotonic() < stop_at:
            partition, probes = probes % _PARTITIONS, probes + 1
            sent_at[partition].append(time.monotonic())
            producer.produce(
                topic, json.dumps(_PROBE | {"event": f"probe{partition}"}), None, partition
            )
        for replica in replicas:
            text, now = replica.get("/metrics")[1], time.monotonic()
            for partition, times in enumerate(sent_at):
                label = f'measure="probe{partition}",variant="control"}} '
                count = int(float(text.split(label)[1].split()[0]))
                delays += (now - then for then in times[shown[replica, partition] : count])
                shown[replica, partition] = count
        time.sleep(_PROBE_SECONDS)
    return delays
