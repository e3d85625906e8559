"""100 experiments x 5 metrics x 3 variants on 32 partitions, with every snapshot changing."""

import time
from statistics import median

from benchmarks.speed import live, workload
from benchmarks.speed.rig import Rig, cpu_seconds, drain, peak_megabytes, scrape

_SHAPE = {"experiments": 100, "variants": 3, "kinds": 4}
_PARTITIONS = 32
_RATE = 20_000
_SECONDS = 90


def run(rig: Rig, _rounds: int) -> None:
    topic = rig.filled(rig.scaled(5_000_000), _PARTITIONS, **_SHAPE)
    config = workload.config(rig.kafka_section(topic.name), experiments=100, wide=True)
    with rig.replica(config) as replica:
        print(f"backfill at {drain(replica, topic):,.0f} records/s")
        with live.traffic(rig.address, topic.name, _PARTITIONS, _RATE, **_SHAPE):
            time.sleep(6)
            first, cpu, began = scrape(replica), cpu_seconds(replica.process.pid), time.monotonic()
            refreshes, scrapes = [], []
            while time.monotonic() - began < _SECONDS * min(1, rig.scale):
                time.sleep(3)
                asked = time.monotonic()
                text = replica.get("/metrics")[1]
                scrapes.append(time.monotonic() - asked)
                refreshes.append(
                    float(text.split("\nabmonitor_refresh_duration_seconds ")[1].split()[0])
                )
            last, elapsed = scrape(replica), time.monotonic() - began
            cores = (cpu_seconds(replica.process.pid) - cpu) / elapsed
        written = (last["snapshot_bytes_total"] - first["snapshot_bytes_total"]) / elapsed
        print(
            f"at {_RATE:,} records/s: "
            f"refresh median {median(refreshes):.2f} s, worst {max(refreshes):.2f} s"
        )
        series = text.count("\nabmonitor_")
        print(f"scrape median {median(scrapes):.2f} s for {series:,} series")
        print(f"state topic {written / 1e6:.1f} MB/s before compression")
        print(f"{cores:.2f} cores, peak resident {peak_megabytes(replica.process.pid):.0f} MB")
    began = time.monotonic()
    with rig.replica(config) as replica:
        replica.wait_until(lambda: replica.get("/readyz")[0] == 200, "readiness", timeout=300)
        print(f"restart to ready {time.monotonic() - began:.1f} s")
