"""Resident memory of the service, and of a ledger's rows."""

import multiprocessing
import os
import time
from pathlib import Path

import numpy as np

from benchmarks.speed import throughput, workload
from benchmarks.speed.rig import Rig, drain, peak_megabytes
from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.events.rows import Rows

_BATCH = 20_000


def run(rig: Rig, _rounds: int) -> None:
    base = rig.scaled(throughput.RECORDS)
    for records, per_user in ((base, False), (10 * base, False), (base, True)):
        topic = rig.filled(records)
        config = workload.config(rig.kafka_section(topic.name), per_user=per_user)
        with rig.replica(config) as replica:
            drain(replica, topic)
            peak = peak_megabytes(replica.process.pid)
        print(f"{records:,} records, per_user {per_user}: peak resident {peak:.0f} MB")
        if per_user:
            began = time.monotonic()
            with rig.replica(config) as replica:
                replica.wait_for_log("Restored")
                print(f"  restarted with its ledger restored in {time.monotonic() - began:.1f} s")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for users in (rig.scaled(10**6), rig.scaled(10**7)):
            arrays, resident = pool.apply(_bytes_per_user, (users,))
            print(f"ledger of {users:,} users: {arrays:.0f} bytes a user, {resident:.0f} resident")


def _bytes_per_user(users: int) -> tuple[float, float]:
    config = workload.config({"topics": ["t"]}, per_user=True)
    config["metrics"]["clicks"]["numerator"] = "purchases"  # a third measure
    ledger, before = Ledger(define(parse_config(config), "exp000")), _resident()
    for start in range(0, users, _BATCH):
        ids = np.arange(start, start + _BATCH)
        ledger.add(Rows(ids, ids.astype(np.uint64), ids % 2, ids, np.ones((_BATCH, 3))), now=0)
    return ledger.table.nbytes / ledger.table.size, (_resident() - before) / ledger.table.size


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
