"""The estimate of an experiment's memory, beside what a replica takes: python -m benchmarks.size"""

import os
import signal
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.speed.rig import peak_megabytes
from monitor.config import define, parse_config
from monitor.counting.size import MIB, least_mebibytes, size_of
from testbed.broker import Broker
from testbed.cluster import Cluster
from testbed.replica import Replica
from tests.support.sizes import Shape

_EVENTS = 6000
_CASES: tuple[tuple[Any, int], ...] = (
    (Shape(), 1),
    (Shape(variants=8, replicates=32768), 1),
    (Shape(variants=8, replicates=32768), 8),
    (Shape(variants=8, replicates=2048, values=50), 1),
    (Shape(variants=8, replicates=2048, values=50), 8),
    (Shape(variants=4, replicates=1024, values=20, has_quantile=True), 1),
    (Shape(variants=8, replicates=1024, values=20, per_user=True), 1),
    (Shape(variants=8, replicates=10400, values=50, is_sparse=True), 1),
)


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        address = os.environ.get("ABMONITOR_TEST_BROKER")
        cluster = Cluster(address or stack.enter_context(Broker(folder)).address)
        stack.callback(cluster.clean_up)
        peaks = []
        for place, (shape, partitions) in enumerate(_CASES):
            topic = cluster.create_topic(f"events-{place}", partitions)
            kafka = cluster.kafka_section(topic, group=cluster.name(f"group-{place}"))
            config = shape.config() | {"kafka": kafka, "refresh_seconds": 1}
            peaks.append(_peak(cluster, topic, shape, Replica(folder, config)))
            definition = define(parse_config(config), "test")
            print(
                f"{shape}, {partitions} partitions: at least {least_mebibytes(definition)} MiB, "
                f"filled {size_of(definition).mebibytes(partitions)} MiB; peak resident "
                f"{peaks[-1]:.0f} MiB, which is {peaks[-1] - peaks[0]:.0f} more than the first",
                flush=True,
            )


def _peak(cluster: Any, topic: str, shape: Any, replica: Any) -> float:
    """Over a backfill and two more batches, each with a scrape."""
    try:
        for batch in range(1, 4):
            cluster.produce(topic, shape.events(_EVENTS))
            replica.wait_for_events("test", batch * _EVENTS)
            replica.get("/metrics")
        return peak_megabytes(replica.process.pid) * 1e6 / MIB
    finally:
        replica.stop(signal.SIGKILL)


if __name__ == "__main__":
    main()
