"""Two segments of ten values and a quantile, beside the plain experiment on the same records."""

from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.speed import throughput, workload
from benchmarks.speed.rig import Filled, Rig, cpu_seconds, drain, peak_megabytes
from monitor.arrays import Floats
from monitor.config import define, parse_config
from monitor.counting.sums import empty_tally, seeded, tally_arrays, with_rows
from monitor.events.rows import COUNTED, Rows

_VALUES = 10
_PARTITIONS = 4
_BLOCK = 50_000
_FIELDS = b'%b,"country":"c%d","browser":"b%d","millis":%.1f}'


class _Run(NamedTuple):
    rate: float
    cpu_rate: float
    """Records for each second of the processor, once the replica has started."""
    peak_megabytes: float


def run(rig: Rig, rounds: int) -> None:
    records = rig.scaled(throughput.RECORDS)
    # Drawn at random, so of as many users as there are records, ten sixteenths appear.
    topic = _filled(rig, records, users=records // 16)
    runs: dict[bool, list[_Run]] = {False: [], True: []}
    for _ in range(rounds):
        for is_broken_down, own in runs.items():
            own.append(_drained(rig, topic, is_broken_down))
    plain, ours = (_Run._make(map(median, zip(*own, strict=True))) for own in runs.values())
    print(f"{records:,} records of {topic.bytes / records:.0f} bytes")
    for name, each in (("plain", plain), ("segments and a quantile", ours)):
        rates = f"{each.rate:11,.0f} a second,{each.cpu_rate:11,.0f} a CPU second"
        print(f"{name:24}{rates}, peak resident {each.peak_megabytes:.0f} MB")
    print(f"ratio {ours.rate / plain.rate:.2f}, by CPU time {ours.cpu_rate / plain.cpu_rate:.2f}")
    more = _drained(rig, _filled(rig, records, users=records), is_broken_down=True)
    print(f"with ten times the users: peak resident {more.peak_megabytes:.0f} MB")
    for users in (records // 10, records):
        print(f"a tally of {users:,} users, in kB: {_state_kilobytes(users)}")


def _drained(rig: Rig, topic: Filled, is_broken_down: bool) -> _Run:
    with rig.replica(_config(rig.kafka_section(topic.name), is_broken_down)) as replica:
        replica.wait_for_log("now owns")
        pid = replica.process.pid
        starting = cpu_seconds(pid)
        rate = drain(replica, topic)
        measured = _Run(rate, topic.records / (cpu_seconds(pid) - starting), peak_megabytes(pid))
        rows = replica.results()["segments"]
    if is_broken_down and sum(row["ready"] for row in rows) != 2 * _VALUES * 3 * 4:
        raise RuntimeError("some segment value was not ready on some metric")
    return measured


def _config(kafka: dict[str, Any], is_broken_down: bool) -> dict[str, Any]:
    config = workload.config(kafka)
    if is_broken_down:
        config["measures"]["latency"] = {"event": "display", "value": "millis"}
        config["metrics"]["slow"] = {"quantile": 0.95, "of": "latency", "better": "lower"}
        config["segments"] = {
            field: {"field": field, "values": [f"{field[0]}{n}" for n in range(_VALUES)]}
            for field in ("country", "browser")
        }
        settings = {"guardrails": {"slow": 0.02}, "segments": list(config["segments"])}
        config["experiments"]["exp000"] |= settings
    return config


def _filled(rig: Rig, records: int, users: int) -> Filled:
    topic = rig.cluster.create_topic(rig.new_name("events"), _PARTITIONS)
    written = workload.fill(rig.address, topic, _PARTITIONS, _payloads(records, users))
    return Filled(topic, _PARTITIONS, **written)


def _payloads(records: int, users: int) -> Iterator[tuple[bytes, int]]:
    """The usual records, with their user's two segment values and a latency."""
    generator = np.random.default_rng(1)
    millis = _latencies(generator, _BLOCK).tolist()
    for index, record in enumerate(workload.payloads(records, users=users)):
        user = int(record[13:21]) // 2
        values = user % _VALUES, user // _VALUES % _VALUES
        yield _FIELDS % (record[:-1], *values, millis[index % _BLOCK]), b'"click"' in record


def _latencies(generator: np.random.Generator, count: int) -> Floats:
    return generator.lognormal(5, 0.8, count)


def _state_kilobytes(users: int) -> dict[str, int]:
    """By the kind of array, before compression, after one event of each user."""
    definition = define(parse_config(_config({"topics": ["t"]}, is_broken_down=True)), "exp000")
    tally, generator = empty_tally(definition), np.random.default_rng(2)
    for start in range(0, users, _BLOCK):
        ids, values = np.arange(start, start + _BLOCK), np.ones((_BLOCK, definition.width))
        values[:, definition.columns["latency"]] = _latencies(generator, _BLOCK)
        rows = Rows(ids, ids.astype(np.uint64), ids % 2, ids * 0, values)._replace(
            marks=np.full(values.shape, COUNTED, np.int8),
            segments=generator.integers(_VALUES, size=(_BLOCK, 2), dtype=np.uint8),
        )
        tally = with_rows(definition, tally, seeded(rows, definition.salt), now=0)
    sizes = dict.fromkeys(("histograms", "segments", "segment samples", "the rest"), 0)
    for name, array in tally_arrays(tally).items():
        kind = "segment samples" if "/segment/" in name else name.split("/")[0]
        sizes[kind if kind in sizes else "the rest"] += array.nbytes
    return {kind: round(size / 1000) for kind, size in sizes.items()}
