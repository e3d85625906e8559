"""The faults of a cluster of brokers, on top of those of the replicas."""

import signal
import threading
import time
from contextlib import contextmanager

from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType

from testbed.brokers import BROKERS
from tests.service.faults import SESSION_SECONDS, FaultRun


class ClusterFaultRun(FaultRun):
    """A node that was killed is started again at once, and the next fault does not wait for it.

    Only the next fault of the cluster does, so that no more fails than Kafka promises to survive.
    """

    slowness = 2.5  # six JVMs leave the replicas less of two cores

    def __init__(self, brokers, *arguments):
        self._flowing = threading.Lock()
        self._cut_off = []
        super().__init__(brokers, *arguments)
        self.brokers = brokers
        for topic in self.compacted:
            self._keep_markers(topic)

    def cluster_weights(self):
        return {
            self.kill_leader: 6,
            self.kill_group_coordinator: 3,
            self.kill_transaction_coordinator: 3,
            self.kill_active_controller: 3,
            self.rolling_restart: 1,
            self.too_few_in_sync: 2,
        }

    def weights(self):
        single = (self.restart_broker, self.crash_broker)
        inherited = {fault: n for fault, n in super().weights().items() if fault not in single}
        return inherited | self.cluster_weights()

    def first_faults(self):
        return [*self.cluster_weights(), self.edit_and_kill]

    def counted_records(self):
        return super().counted_records() + self._cut_off

    def kill_leader(self):
        topic = self.random.choice([*self.topics, *self.compacted])
        self.brokers.heal()
        partition = self.random.choice(sorted(self.cluster.ends(topic)))
        self._crash("a partition's leader", self.brokers.leader(topic, partition))

    def kill_group_coordinator(self):
        self.brokers.heal()
        self._crash("the group's coordinator", self.brokers.leader("__consumer_offsets"))

    def kill_transaction_coordinator(self):
        self.brokers.heal()
        self._crash("the transactions' coordinator", self.brokers.leader("__transaction_state"))

    def kill_active_controller(self):
        self.brokers.heal()
        self._crash("the active controller", self.brokers.active_controller())

    def rolling_restart(self):
        for broker in self.random.sample(BROKERS, len(BROKERS)):
            self.brokers.heal()
            self.brokers.nodes[broker].stop(signal.SIGTERM)
        self.brokers.launch_stopped()
        self.faults["rolling restart"] += 1

    def too_few_in_sync(self):
        """For longer than a session or a transaction lasts, no write is acknowledged."""
        self.brokers.heal()
        for broker in self.random.sample(BROKERS, 2):
            self.brokers.nodes[broker].stop(signal.SIGKILL)
            self.brokers.wait_until_out_of_sync(broker)
        time.sleep(SESSION_SECONDS + self.random.uniform(0, 2))
        self.brokers.heal()
        self.faults["too few in-sync replicas"] += 1

    def unclean_election(self):
        """Cuts records that the service has counted off an input log, and then crashes it.

        The stale replica is the last one alive when the partition is given to it. The service's
        own topics wait for the others to return, as they would in production.
        """
        self.brokers.heal()
        topic = self.random.choice(self.topics)
        partition = self.random.choice(sorted(self.cluster.ends(topic)))
        stale, *others = self.random.sample(BROKERS, len(BROKERS))
        self.brokers.nodes[stale].stop(signal.SIGTERM)
        self.brokers.wait_until_out_of_sync(stale)
        end = self.cluster.ends(topic)[partition]
        self.replicas[0].wait_until(
            lambda: self.cluster.ends(topic)[partition] > end + 100, "records that it lacks"
        )
        with self.paused():
            self.verify()
            before = [
                record for record in self.cluster.read(topic) if record.partition() == partition
            ]
            for broker in others:
                self.brokers.nodes[broker].stop(signal.SIGTERM)
            self.brokers.nodes[stale].start()
            self.brokers.elect_uncleanly(topic, partition)
            assert self.brokers.leader(topic, partition) == stale
            self.brokers.heal()
            cut = self.cluster.ends(topic)[partition]
            lost = [record.value() for record in before if record.offset() >= cut]
            assert len(lost) >= 100
            self._cut_off += lost
            self.missed_records += len(lost)
            # An idempotent producer stops for good once acknowledged records are gone.
            self._producer = self.cluster.producer(**{"sticky.partitioning.linger.ms": 0})
        self.faults["unclean election"] += 1
        # The log grows past its old end again, so only its epochs show the cut.
        self._await_report_of_cut()
        self._await_progress()
        self.kill()
        self._await_progress()

    @contextmanager
    def paused(self):
        with self._flowing:
            yield

    def _await_report_of_cut(self):
        def reported():
            missed = replica.series("abmonitor_missed_records")
            return missed and set(missed) == {self.missed_records}

        for replica in self.replicas:
            replica.wait_until(reported, f"{self.missed_records} missed records in each experiment")
        assert any("cut back" in replica.log for replica in self.replicas)

    def _keep_markers(self, topic):
        """Kafka's default. A broker that is away for longer than this misses tombstones and the
        markers that end transactions, and its log then differs from the others'."""
        day = ConfigEntry(
            "delete.retention.ms", "86400000", incremental_operation=AlterConfigOpType.SET
        )
        resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[day])
        self.cluster.admin.incremental_alter_configs([resource])[resource].result(60)

    def _crash(self, role, node):
        self.brokers.nodes[node].stop(signal.SIGKILL)
        # Sometimes it is back before its session ends, and sometimes after.
        time.sleep(self.random.uniform(0, 2))
        self.brokers.launch_stopped()
        self.faults[f"kill -9 {role}"] += 1

    def _send(self):
        with self._flowing:
            super()._send()
