"""Faults inflicted on real replicas while traffic flows, and the check that follows."""

import json
import random
import signal
import threading
import time
from collections import Counter
from contextlib import contextmanager

import pytest

from monitor import as_json
from testbed.tools import wait_for
from tests.service.fault_traffic import (
    EDITS,
    INSENSITIVE_EVENTS,
    LATE_METRIC,
    fault_config,
    fault_events,
)
from tests.support.traffic import (
    assert_same_tally,
    assert_serves,
    fold_offline,
    stored_tally,
)

SESSION_SECONDS = 4
# Small enough that segments roll, and so are compacted, within seconds.
EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "1500",
    "min.cleanable.dirty.ratio": "0.01",
    "delete.retention.ms": "1000",
}


class Background:
    """Calls `step` again and again in a thread, and raises its failure on leaving."""

    def __init__(self, step, interval):
        self._step, self._interval = step, interval
        self._stop, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        if self._failure:
            raise self._failure

    def _run(self):
        try:
            while not self._stop.wait(self._interval):
                self._step()
        except BaseException as failure:
            self._failure = failure


class TotalsWatch:
    """No replica may serve a total below its own last one, or one served before it started.

    An edit may lower totals until it has been counted, so it begins a new era.
    """

    def __init__(self):
        self.looks, self._era, self._floors = 0, object(), {}

    def started(self, start):
        era = self._era
        floors = [floor for (_, own), floor in list(self._floors.items()) if own is era]
        replica = start()
        self._floors[replica, era] = {
            key: max(floor.get(key, 0) for floor in floors) for key in set().union(*floors)
        }
        return replica

    @contextmanager
    def editing(self):
        self._era = None
        yield
        self._era = object()

    def look(self, replica):
        if (era := self._era) and (results := replica.results()) and era is self._era:
            floor = dict(self._floors.get((replica, era), {}))
            for experiment in results["experiments"]:
                coverage, name = experiment["coverage"], experiment["name"]
                totals = {(name, "events"): experiment["events"]}
                if name == "plain":
                    totals |= {(name, v): n for v, n in experiment["measures"]["clicks"].items()}
                assert all(total >= floor.get(key, 0) for key, total in totals.items()), (
                    totals,
                    floor,
                )
                if not (coverage["partitions_recounting"] or coverage["partitions_missing"]):
                    floor |= totals
            self._floors[replica, era] = floor
            self.looks += 1


def await_new_events(replica):
    def events(results):
        return {e["name"]: e["events"] for e in results["experiments"]}

    lowest = events(replica.wait_until(replica.results, "readiness"))

    def have_grown():
        if not (results := replica.results()):
            return False
        now = events(results)
        lowest.update({name: min(count, now[name]) for name, count in lowest.items()})
        return all(now[name] > count for name, count in lowest.items())

    replica.wait_until(have_grown, "new events in every experiment", timeout=180)


class FaultRun:
    """Experiments of every kind, on unkeyed topics with different partition counts.

    With an odd seed, events have ids and every experiment has a ledger.
    """

    slowness = 1
    """Stretches the intervals between events, refreshes and looks."""

    def __init__(self, broker, cluster, start_replica, protocol, seed):
        self.broker, self.cluster, self._start_replica = broker, cluster, start_replica
        self.random = random.Random(f"{protocol}-{seed}")
        self.topics = cluster.create_topic("exposures", 2), cluster.create_topic("outcomes", 5)
        self.compacted = [
            cluster.create_topic("state", 1, EAGER_COMPACTION),
            cluster.create_topic("state-changelog", 3, EAGER_COMPACTION),
        ]
        client = {"group.protocol": protocol, "transaction.timeout.ms": 3000}
        self._kafka = cluster.kafka_section(
            *self.topics, client=client, state_topic=self.compacted[0], ledger_partitions=3
        )
        self._edits, self._has_ids = set(), seed % 2 == 1
        self.config = self._config(self._edits)
        self.faults, self.missed_records = Counter(), 0
        self._watch = TotalsWatch()
        self.replicas, self.frozen = [self.start_replica(self.config)], None
        self._producer = cluster.producer(**{"sticky.partitioning.linger.ms": 0})
        self._events = fault_events(seed)
        self._deleted = self._outlive_retention()
        self.traffic = Background(self._send, 0.05 * self.slowness)
        self.watcher = Background(self._look, 0.1 * self.slowness)

    def start_replica(self, config):
        return self._watch.started(lambda: self._start_replica(config))

    def first_faults(self):
        """Those that every run has."""
        return [
            self.kill,
            self.kill,
            self.edit,
            self.edit_and_kill,
            self.freeze,
            self.restart_broker,
        ]

    def weights(self):
        weights = {self.kill: 10, self.freeze: 4, self.roll: 2, self.restart_broker: 1}
        weights |= {self.edit: 3, self.edit_and_kill: 3}
        return weights | {
            self.crash_broker: 1,
            self.shrink_and_grow: 1,
            self.restore_after_compaction: 1,
        }

    def inflict(self, count):
        """Every kind of fault, and then random ones until there have been `count`."""
        self._await_progress()
        self.scale_up(), self.scale_up()
        kinds, weights = self.first_faults(), self.weights()
        self._inflict_all(self.random.sample(kinds, len(kinds)))
        while self.faults.total() < count - 3:
            self._inflict_all(self.random.choices(list(weights), list(weights.values())))
        self.scale_down(), self.scale_down()
        self._inflict_all([self.restore_after_compaction])
        self._await_progress()

    def edit(self):
        """Make or undo an edit. The replicas reload one by one, so that their configs differ."""
        self._edits ^= {self.random.choice(EDITS) if self._edits else "where"}
        self.config = self._config(self._edits)
        with self._watch.editing():
            for replica in self.random.sample(self.replicas, len(self.replicas)):
                replica.reload(self.config)
                time.sleep(self.random.uniform(0, 1))
        self.faults["edit and reload"] += 1

    def edit_and_kill(self):
        """While the recount is under way."""
        self.edit()
        self.kill()

    def kill(self):
        self._replace(signal.SIGKILL)
        self.faults["kill -9"] += 1

    def roll(self):
        self._replace(signal.SIGTERM)
        self.faults["SIGTERM"] += 1

    def freeze(self):
        self._await_progress()
        self.frozen = self.random.choice(self.replicas)
        with self.frozen.frozen():
            time.sleep(SESSION_SECONDS + self.random.uniform(1, 3))
        self.frozen = None
        self.faults["SIGSTOP past the session"] += 1

    def restart_broker(self, how=signal.SIGTERM):
        self.broker.stop(how)
        self.broker.start()
        self._await_progress()
        self.faults[f"broker restart by {how.name}"] += 1

    def crash_broker(self):
        self.restart_broker(signal.SIGKILL)

    def scale_up(self):
        self.replicas.append(self.start_replica(self.config))
        self.faults["scale up"] += 1

    def scale_down(self):
        self._await_progress()
        assert self.replicas.pop(self.random.randrange(len(self.replicas))).stop() == 0
        self.faults["scale down"] += 1

    def shrink_and_grow(self):
        self.scale_down(), self.scale_down()
        self._await_progress()
        self.scale_up(), self.scale_up()

    def restore_after_compaction(self):
        for topic in self.compacted:
            self._await_compaction(topic)
        for replica in self.replicas:
            replica.stop(signal.SIGKILL)
        self.replicas = [self.start_replica(self.config) for _ in self.replicas]
        self.faults["kill all, restore after compaction"] += 1

    def counted_records(self):
        return self._deleted + [
            r.value() for topic in self.topics for r in self.cluster.read(topic)
        ]

    def verify(self):
        assert self._producer.flush(60) == 0
        self.records = self.counted_records()
        # A metric that was added late covers less, and leaves the others as they are.
        expected = fold_offline(self._config(self._edits - {"metric"}), self.records)
        segments = as_json(expected.report())["segments"]
        self.replicas.append(self.start_replica(self.config))
        for name, definition in expected.definitions.items():
            tally = expected.tally(name)
            for replica in self.replicas:
                served = assert_serves(replica, expected, name)
                assert served["coverage"]["missed_records"] == self.missed_records
            stored = self._stored(name, tally.events)
            assert_same_tally(stored, tally, definition)
            assert stored.attribution == tally.attribution
            if definition.settings.per_user:
                assert tally.mixed_users > 0
                assert (tally.duplicates > 0) == self._has_ids
        for replica in self.replicas:
            served = [row for row in replica.results()["segments"] if row["metric"] != LATE_METRIC]
            assert served == [
                {
                    k: pytest.approx(v, rel=1e-6) if isinstance(v, float) else v
                    for k, v in row.items()
                }
                for row in segments
            ]

    def summary(self):
        counts = f"{self.faults.total()} faults, {len(self.records):,} records"
        return f"{counts}, {self._watch.looks:,} looks at totals: {dict(self.faults)}"

    def _config(self, edits):
        config = fault_config(self._kafka, edits, self._has_ids)
        return config | {"refresh_seconds": 0.3 * self.slowness}

    def _outlive_retention(self):
        """Count some records and delete them, so that no edit can start again from the log."""
        for _ in range(INSENSITIVE_EVENTS // 2 // 40):
            self._send()
        assert self._producer.flush(60) == 0
        records = [record.value() for topic in self.topics for record in self.cluster.read(topic)]
        expected = fold_offline(self.config, records)
        for name in expected.definitions:
            self._stored(name, expected.tally(name).events)
        for topic in self.topics:
            for partition, end in self.cluster.ends(topic).items():
                self.cluster.delete_records(topic, end, partition)
        return records

    def _inflict_all(self, faults):
        for fault in faults:
            time.sleep(self.random.uniform(0.2, 3))
            fault()
            if self.random.random() < 0.5:
                self._await_progress()

    def _replace(self, how):
        self.replicas.pop(self.random.randrange(len(self.replicas))).stop(how)
        self.replicas.append(self.start_replica(self.config))

    def _stored(self, name, events):
        def complete():
            tally = stored_tally(self.cluster, self.config, name)
            return tally if tally.events == events else None

        return wait_for(complete, "the last snapshots")

    def _await_progress(self):
        for replica in self.replicas:
            await_new_events(replica)

    def _await_compaction(self, topic):
        """Until a record that is in the topic now has been removed from it."""

        def places():
            return {(record.partition(), record.offset()) for record in self.cluster.read(topic)}

        before = wait_for(places, f"records in {topic}")
        wait_for(lambda: before - places(), f"compaction of {topic}", timeout=180, interval=0.5)

    def _send(self):
        for _ in range(40):
            event = next(self._events)
            is_exposure = event["event"] in ("exposure", "display")
            self._producer.produce(self.topics[not is_exposure], json.dumps(event))
        self._producer.poll(0)

    def _look(self):
        for replica in list(self.replicas):
            if replica is not self.frozen:
                self._watch.look(replica)
