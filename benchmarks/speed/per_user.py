"""Ten million users, with windows and CUPED on three measures: bytes a user, and the rate."""

import multiprocessing
from collections.abc import Iterator
from datetime import UTC, datetime
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.speed import workload
from benchmarks.speed.memory import _resident
from benchmarks.speed.rig import Filled, Rig, drain, peak_megabytes
from monitor.arrays import Ints
from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.events.rows import NO_VARIANT, Rows

USERS = 10_000_000
_START, _WEEK = 1_767_225_600_000, 7 * 86_400_000  # milliseconds
_BLOCK, _PARTITIONS = 20_000, 4
_MEASURES = {
    "displays": {"event": "display", "within": "7d"},
    "clicks": {"event": "click", "within": "3d"},
    "buyers": {"event": "purchase", "cap": 1, "after": "1d", "within": "7d"},
}
_KINDS, _SHARES = (b"display", b"click", b"purchase"), (0.8, 0.15, 0.05)
_RECORD = b'{"user_id":"u%08d","experiment":"exp000","variant":"%b","event":"%b","timestamp":%d}'


class Block(NamedTuple):
    users: Ints
    kinds: Ints
    times: Ints


def config(kafka: dict[str, Any]) -> dict[str, Any]:
    metrics = {
        "ctr": {"numerator": "clicks", "denominator": "displays"},
        "conversion": {"numerator": "buyers", "denominator": "users"},
    }
    settings = {
        "control": "control",
        "variants": {"control": 1, "treatment": 1},
        "metrics": list(metrics),
        "per_user": True,
        "exposure": "display",
        "start": datetime.fromtimestamp(_START / 1000, UTC).isoformat(),
        "cuped": "7d",
    }
    experiments = {"exp000": settings}
    service = {"kafka": kafka, "refresh_seconds": 3}
    return service | {"measures": _MEASURES, "metrics": metrics, "experiments": experiments}


def blocks(users: int) -> Iterator[Block]:
    """A week with half an event a user; then two in which each is exposed, and has one more."""
    generator, places = np.random.default_rng(0), np.arange(_BLOCK)
    for start in range(-users // 2, 2 * users, _BLOCK):
        kinds, order = generator.choice(3, _BLOCK, p=_SHARES), start + places
        who = generator.integers(0, users if start < 0 else order // 2 + 1, _BLOCK)
        if start >= 0:
            who[::2], kinds[::2] = order[::2] // 2, 0
        yield Block(who, kinds, _START + order * _WEEK // (users // 2 if start < 0 else users))


def records(users: int) -> Iterator[tuple[bytes, int]]:
    """Each with 1 if it is a click inside its user's window."""
    arms = (b"control", b"treatment")
    for who, kinds, times in blocks(users):
        ages = times - (_START + 2 * who * _WEEK // users)
        counts = (kinds == 1) & (ages >= 0) & (ages < 3 * _WEEK // 7)
        columns = (column.tolist() for column in (who, kinds, times, counts))
        for user, kind, time, clicks in zip(*columns, strict=True):
            yield _RECORD % (user, arms[user % 2], _KINDS[kind], time), clicks


def filled(rig: Rig, users: int) -> Filled:
    name = rig.cluster.create_topic(rig.new_name("events"), _PARTITIONS)
    return Filled(
        name, _PARTITIONS, **workload.fill(rig.address, name, _PARTITIONS, records(users))
    )


def run(rig: Rig, rounds: int) -> None:
    users = max(1, rig.scaled(USERS) // (2 * _BLOCK)) * 2 * _BLOCK
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        arrays, resident = pool.apply(bytes_per_user, (users,))
    print(f"a ledger of {users:,} users: {arrays:.0f} bytes a user, {resident:.0f} resident")
    measure(rig, users, filled(rig, users), rounds)


def measure(rig: Rig, users: int, topic: Filled, rounds: int) -> None:
    limits, rates, own = [], [], topic._replace(records=2 * users)
    for _ in range(rounds):
        limits.append(rig.limit(topic))
        with rig.replica(config(rig.kafka_section(topic.name))) as replica:
            # The earlier period's records are read too, but are no events of the experiment.
            rates.append(drain(replica, own) * topic.records / own.records)
            peak = peak_megabytes(replica.process.pid)
        print(f"the service peaks at {peak:.0f} MB, {peak * 1e6 / users:.0f} bytes a user in all")
    limit, rate = median(limits), median(rates)
    print(f"{topic.records:,} records: {rate:,.0f} a second, {rate / limit:.2f} of {limit:,.0f}")


def bytes_per_user(users: int) -> tuple[float, float]:
    """Of the ledger's arrays, and by the growth of the process."""
    definition = define(parse_config(config({"topics": ["t"]})), "exp000")
    columns = np.eye(3)[[definition.columns[name] for name in _MEASURES]]
    ledger, before = Ledger(definition), _resident()
    for who, kinds, times in blocks(users):
        variants = np.where((kinds == 0) & (times >= _START), who % 2, NO_VARIANT)
        ledger.add(Rows(who, who.astype(np.uint64), variants, times * 1000, columns[kinds]), 2e9)
        ledger.advance(times.item(-1) * 1000)
    if ledger.tally.sums[..., -1, 0].sum() != users:
        raise RuntimeError("the ledger lost users")
    return ledger.table.nbytes / users, (_resident() - before) / users
