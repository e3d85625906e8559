"""One replica's work, as the steps that the loop takes."""

import logging
import secrets
from collections.abc import Callable, Collection
from dataclasses import replace

from monitor.config import Config
from monitor.editions.running import ActiveConfig, Planner
from monitor.events.formats.messages import MessageDecoder
from monitor.kafka.clients import Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import Cluster, Source
from monitor.kafka.membership import Membership
from monitor.report import Cause, ExperimentReport, Health, Report
from monitor.service.counting import Counting, Engine
from monitor.service.coverage import LogEnds
from monitor.service.ledger.engine import LedgerEngine
from monitor.service.ledger.owned_parts import OwnedParts
from monitor.service.peers import Peers
from monitor.service.reading.inputs import slot_of
from monitor.service.results import Results
from monitor.service.sketches import Sketches
from monitor.service.sums import SumsEngine
from monitor.service.topics import Topics
from monitor.service.totals import Totals
from monitor.state.position import Checkpoint, Position, Progress
from monitor.state.store import StateStore

log = logging.getLogger(__name__)

_LAST_WRITE_SECONDS = 5


class Worker:
    """Each public method is one step, which the loop tries again if Kafka cannot serve it."""

    def __init__(self, config: Config, beat: Callable[[], None]) -> None:
        require_readable_topics(config)
        clients = Clients(config.require_kafka())
        cluster, ends = Cluster(clients), LogEnds(config.refresh_seconds)
        # One request in flight keeps each partition's records in order through retries.
        producer = clients.producer(max_in_flight=1, message_timeout_ms=30_000)
        self._active = active = ActiveConfig(config)
        self._store = store = StateStore(clients, cluster, producer, active)
        self._planner = Planner(clients, cluster, store, active)
        self._membership = Membership(clients)
        self._totals = totals = Totals(store.catalog)
        isolation, topics = active.isolation, Topics(config, clients, cluster, store)
        parts = OwnedParts(clients, cluster, store, isolation, topics, self._membership, beat)
        replica = secrets.token_hex(6)
        self._sums = SumsEngine(store, isolation, totals.served, Sketches(store, replica))
        self._ledgers = LedgerEngine(parts, store.catalog, isolation, producer, topics, ends)
        engines: dict[type[Position], Engine] = {Progress: self._sums, Checkpoint: self._ledgers}
        self._counting = Counting(config, clients, cluster, topics, ends, isolation, engines)
        self._peers = Peers(replica, store, active, self._sums, totals)
        self._results = Results(store.catalog, isolation, totals.served, ends)
        self._strays: str | None = None
        self.is_ready = False

    @property
    def config(self) -> Config:
        return self._active.config

    def load(self) -> bool:
        """Read some of the state topic. True once all is read and the config is running."""
        self._counting.topics.update()
        if not self._store.load():
            return False
        self.configure(self.config)
        self._totals.replay = self._peers.served_before(self._sums.editions)
        self._counting.measure_logs()
        return True

    def reload(self, config: Config) -> None:
        """Run this config, and try again all that this replica has set aside."""
        is_same = repr(config) == repr(self.config) and config == self.config  # in order too
        if (set_aside := list(self._active.isolation.own)) or not is_same:
            self.configure(config, retried=set_aside)

    def configure(self, config: Config, retried: Collection[str] = ()) -> None:
        """Build, validate and swap in a config. If that raises, the earlier one still runs."""
        active, counting = self._active, self._counting
        require_readable_topics(config)
        topics = counting.topics.for_config(config)
        if topics.has_ledger:
            self._ledgers.parts.connect()
        if counting.editions:  # the plan is made from the snapshots, so they must hold all
            counting.settle()
            self._sums.update_snapshots()
        candidate = self._planner.build(config, topics.sources, retried)
        active.validate(candidate)

        self._reassign()  # what was set aside must be let go of before it is tried again
        active.swap(candidate, retried)
        counting.assign(config, topics, candidate.all_editions)
        self._totals.retain(candidate.in_use)
        counting.outcomes.forget_findings()

    def poll(self) -> None:
        """Serve the clients, and let go of partitions that the group has taken away."""
        self._counting.topics.poll()
        self._store.writer.poll()
        self._store.follow()
        self._ledgers.parts.release(self._membership.poll())
        self._counting.close(set(self._counting.inputs.sources) - self._wanted())
        # After `follow`, so that an unreadable snapshot is seen before anything is written over it.
        self._store.send_some()

    def drop_set_aside(self) -> None:
        """Free what is held for experiments that were set aside. The others are opened again."""
        if self._counting.has_set_aside:
            self._counting.settle()
            self._reassign()

    def open_ledgers(self) -> None:
        """Restore newly owned parts. It is a step of its own, so that a wait holds up no other."""
        self._ledgers.parts.open_owned()

    def open_partitions(self) -> None:
        """Begin or resume the input partitions that should be read and are not."""
        counting = self._counting
        self._membership.subscribe(counting.topics.shared)
        if counting.can_open_more:
            counting.settle()
            self._reassign()
        if not (wanted := self._wanted() - set(counting.inputs.sources)):
            return
        # State first: judged against an old snapshot, the log would seem to have lost records.
        self._store.catch_up()
        if self._planner.are_overtaken((extents := counting.extents(wanted)).firsts):
            self.configure(self.config)
            extents = counting.extents(wanted)  # since that has read more state
        counting.prepare(extents)
        counting.update_topics()
        if wanted <= set(counting.topics.sources):
            counting.open(extents, self._peers.served_before(counting.editions))
        if silent := wanted - set(extents.sources):
            raise KafkaUnavailableError(f"{min(silent)} does not answer")

    def read(self) -> None:
        """Take a batch from the repartition topic, and one from the input."""
        self._ledgers.parts.read()
        self._counting.read()

    def settle_if_due(self) -> None:
        self._counting.settle_if_due()

    def refresh(self, serve: Callable[[], None]) -> None:
        """Count all that has been read, store it and serve it. This is the commit order."""
        counting, peers, membership = self._counting, self._peers, self._membership
        try:
            # 1. Confirm the topics' ids, store the dead letters, and fold or forward the rows.
            counting.settle()
        finally:
            # 2. Measure the logs. A replica that cannot count must see itself fall behind.
            ends = counting.measure_logs()
            self._store.follow()
            peers.listen(membership.owned)
            # 3. Store how far the sums reach. A successor replays that far before it is ready.
            peers.announce(membership.owned)
            # 4. Only then may they enter the totals.
            self._advance_totals(self._sums)
            self._totals.update_replay(
                self._sums.editions, counting.topics.sources, counting.ends.now
            )
            self.is_ready = not self._totals.replay
        try:
            # 5. Store each ledger's rows, sums and offset in one transaction.
            counting.checkpoint(ends)
            # 6. Post the report.
            serve()
        finally:
            # 7. Queue subtotals for the other replicas, and the snapshots that are due.
            if self.is_ready:  # until then it may be reading partitions that others own
                peers.share()
            self._planner.write_back()
            counting.queue_snapshots(self.config.refresh_seconds)
            membership.commit({slot_of(s): at for s, at in counting.inputs.lead_offsets.items()})

    def tidy(self) -> None:
        """Do what is due about once a refresh, but need not come before its report."""
        counting, store, isolation = self._counting, self._store, self._active.isolation
        told, self._strays = self._strays, store.catalog.strays()
        if self._strays and self._strays != told:
            log.warning("%s", self._strays[0].upper() + self._strays[1:])
        if self._planner.are_outranked or isolation.is_retry_due:
            self.configure(self.config, retried=isolation.repaired)
        store.delete(store.reader.fragments.take_dead())
        self._peers.forget_the_departed(counting.editions)
        owned = self._membership.owned
        elsewhere = [source for source in counting.topics.sources if slot_of(source) not in owned]
        self._peers.look_for_uncounted(elsewhere)

    def results(self) -> tuple[ExperimentReport, ...]:
        """Each experiment's report from the newest totals; none until this replica is ready."""
        if not self.is_ready:
            return ()
        self._advance_totals(self._ledgers)  # their snapshots are stored before they are known here
        editions, topics = self._active.running.editions, self._counting.topics
        findings = self._counting.outcomes.findings
        return self._results.reports(self.config, editions, topics.by_name, findings)

    def report(self, health: Health, experiments: tuple[ExperimentReport, ...]) -> Report:
        """The whole report. `health` comes with what the loop knows, and is completed here."""
        counting, store = self._counting, self._store
        problems = health.problem, counting.topics.problem, counting.inputs.registry_problem
        replaying = "replaying to where its totals had been" if self._totals.replay else None
        health = replace(
            health,
            caught_up=self.is_ready,
            problem=next(filter(None, (*problems, self._peers.problem, replaying)), None),
            refresh_seconds=self.config.refresh_seconds,
            assigned_partitions=len(self._membership.owned),
            rebalances=self._membership.rebalances,
            snapshots_written=store.written,
            snapshots_failed=store.failed,
            snapshot_bytes=store.writer.bytes_written,
            dead_letters=counting.outcomes.dead_letters,
            stray_records=self._strays,
        )
        return Report(counting.outcomes.counts, experiments, health)

    def finish(self) -> None:
        """Store all that has been read, for a clean stop."""
        try:
            self.refresh(serve=lambda: None)
        finally:
            self._counting.close(self._counting.inputs.sources)
            if self._store.flush(_LAST_WRITE_SECONDS):
                self._peers.leave()
                self._store.flush(1)

    def close(self) -> None:
        own = [self._membership.consumer, self._store.reader.log.consumer]
        close_all([*own, *self._counting.inputs.consumers, *self._ledgers.parts.consumers])

    def _reassign(self) -> None:
        """Open the same editions again, without those that have been set aside."""
        self._counting.assign(self.config, self._counting.topics, self._counting.editions)

    def _advance_totals(self, engine: Engine) -> None:
        sources, ends = self._counting.topics.sources, self._counting.ends.now
        for live in engine.editions:
            with self._active.isolation.step(live.name, Cause.FOLDING):
                self._totals.advance(live, sources, ends, engine.subtotal(live))

    def _wanted(self) -> set[Source]:
        """The partitions to read. A starting replica does not wait for the group to replay."""
        sources = self._counting.topics.sources
        owned = {source for source in sources if slot_of(source) in self._membership.owned}
        return owned.union(*self._totals.replay.values()) & set(sources)


def require_readable_topics(config: Config) -> None:
    """Raise `ConfigError` if a topic cannot be decoded as the config says."""
    topics = config.require_kafka().topics
    config.events.require_users(topics)
    for topic in topics:
        MessageDecoder(config.events, topic, ())
