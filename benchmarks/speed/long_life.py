"""90 days of event time a round, with daily retention, a weekly ramp or edit, and pruning."""

import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import workload
from benchmarks.speed.rig import Rig
from testbed.replica import ABMONITOR

_DAYS, _DAY = 90, 86_400
_FIRST_DAY = 1_767_225_600
_PARTITIONS = 4
_RECORDS_A_DAY = 20_000
_USERS = 100_000
_REPORT_DAYS = 15
_NAMES = ("exp000", "exp001")


def run(rig: Rig, rounds: int) -> None:
    topic = rig.cluster.create_topic(rig.new_name("events"), _PARTITIONS)
    config = workload.config(rig.kafka_section(topic), experiments=2)
    config["refresh_seconds"] = 0.1
    config["kafka"]["ledger_partitions"] = 2
    config["experiments"]["exp001"]["per_user"] = True
    sent, yesterday = 0, dict[int, int]()
    print("day    events  ledger's users  resident MB   state kB  changelog kB  pruned kB  start s")
    # One process throughout, since a restart would hide a leak.
    with rig.replica(config) as replica:
        replica.wait_until(replica.results, "readiness")
        for day in range(1, _DAYS * rounds + 1):
            ends, records = rig.cluster.ends(topic), _day(day, rig.scaled(_RECORDS_A_DAY))
            sent += workload.fill(rig.address, topic, _PARTITIONS, records)["records"]
            if day % 7 == 0:
                _edit(config, day)
                replica.reload(config)
            replica.wait_until(lambda n=sent: _counted(replica) == n, f"day {day}")
            for partition, offset in yesterday.items():
                rig.cluster.delete_records(topic, offset, partition)
            yesterday = ends
            if day % _REPORT_DAYS == 0:
                print(f"{day:3} {sent:9,} {_pruned_and_measured(rig, config, replica)}", flush=True)


def _pruned_and_measured(rig: Rig, config: dict[str, Any], replica: Any) -> str:
    resident, users = _resident_megabytes(replica), replica.experiment("exp001")["users"]
    topics = [f"{config['kafka']['group']}-state{own}" for own in ("", "-changelog")]
    before = sum(_compacted_bytes(rig, topic) for topic in topics)
    prune = [*ABMONITOR, "state", "prune", "-c", replica.config_path, "--yes"]
    subprocess.run(prune, check=True, capture_output=True)
    state, changelog = (_compacted_bytes(rig, topic) for topic in topics)
    began = time.monotonic()
    with rig.replica(config) as another:
        another.wait_until(another.results, "readiness")
        start = time.monotonic() - began
    return (
        f"{sum(users.values()):15,} {resident:12.0f} {state / 1e3:10,.0f} {changelog / 1e3:13,.0f} "
        f"{(before - state - changelog) / 1e3:10,.0f} {start:8.1f}"
    )


def _day(day: int, count: int) -> Iterator[tuple[bytes, int]]:
    generator = np.random.default_rng(day)
    for index, user in enumerate(generator.integers(0, _USERS, count).tolist()):
        event = {
            "user_id": user,
            "experiment": _NAMES[index % 2],
            "variant": ("control", "treatment")[user % 2],
            "event": "click" if generator.random() < 0.1 else "display",
            "timestamp": _FIRST_DAY + (day - 1 + index / count) * _DAY,
        }
        yield json.dumps(event).encode(), 0


def _edit(config: dict[str, Any], day: int) -> None:
    """Three ramps, and then edits that need a recount and leave every event in."""
    for name in _NAMES:
        settings = config["experiments"][name]
        if day <= 21:
            phase = {"from": _FIRST_DAY + (day - 1) * _DAY, "variants": settings["variants"]}
            settings["phases"] = [*settings.get("phases", ()), phase]
        else:
            settings["where"] = {"agent": {"not": f"robot {day}"}}


def _counted(replica: Any) -> int:
    experiments = replica.results()["experiments"]
    is_read = all(
        e["coverage"]["lag"] == 0 and not e["coverage"]["missed_records"] for e in experiments
    )
    return sum(e["events"] for e in experiments) if is_read else -1


def _compacted_bytes(rig: Rig, topic: str) -> int:
    return sum({r.key(): len(r.value() or b"") for r in rig.cluster.read(topic)}.values())


def _resident_megabytes(replica: Any) -> float:
    status = Path(f"/proc/{replica.process.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6
