"""One replica's work, as the steps that the loop takes."""

import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from monitor.config import Config
from monitor.events.formats.messages import MessageDecoder
from monitor.kafka.clients import Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import Cluster, Source
from monitor.kafka.membership import Membership
from monitor.report import Cause, ExperimentReport, Health, Report
from monitor.service.counting import Counting
from monitor.service.coverage import Ends, LogEnds
from monitor.service.edits.plans import Plans
from monitor.service.ledger.forwarding import Forwarder
from monitor.service.ledger.owned_parts import OwnedParts
from monitor.service.peers import Peers
from monitor.service.reading.inputs import Inputs
from monitor.service.reading.lane import slot_of
from monitor.service.reading.outcomes import Outcomes
from monitor.service.reading.resuming import LogExtents
from monitor.service.results import Results
from monitor.service.sums.folding import PartitionSums
from monitor.service.sums.totals import Totals
from monitor.service.topics import Topics
from monitor.state.plan import LiveEdition
from monitor.state.store import StateStore

log = logging.getLogger(__name__)

_LAST_WRITE_SECONDS = 5


class Worker:
    def __init__(self, config: Config, beat: Callable[[], None]) -> None:
        require_readable_topics(config)
        self.config = config
        self._clients = clients = Clients(config.require_kafka())
        self._cluster = cluster = Cluster(clients)
        # One request in flight keeps each partition's records in order through retries.
        producer = clients.producer(max_in_flight=1, message_timeout_ms=30_000)
        self._store = store = StateStore(clients, cluster, producer)
        self._isolation = isolation = store.catalog.isolation
        self._topics = Topics(config, clients, cluster, store)
        self._membership = Membership(clients)
        self._ends = LogEnds(config.refresh_seconds)
        self._plans = Plans(clients, cluster, store)
        self._totals = Totals(store.catalog)
        self._results = Results(store.catalog, self._totals.served, self._ends)
        self._outcomes = Outcomes(clients)
        self._inputs = Inputs(clients, self._outcomes, len(config.experiments), isolation)
        self._sums = PartitionSums(store.catalog, self._totals.served)
        self._peers = Peers(clients.kafka, store, self._sums, self._totals)
        self._forwarder = Forwarder(store.catalog, producer, self._topics, self._ends)
        self._counting = Counting(self._inputs, self._outcomes, self._sums, self._forwarder, store)
        self._ledgers = OwnedParts(clients, cluster, store, self._topics, self._membership, beat)
        self._editions: list[LiveEdition] = []
        self._replay: dict[str, dict[Source, int]] = {}
        """How far editions were served before this replica started, where it is still short."""
        self._strays: str | None = None
        self.is_ready = False

    def load(self) -> bool:
        """One step of reading the state topic. True once the config's plans are running."""
        self._topics.update()
        if not self._store.load():
            return False
        self.configure(self.config)
        self._replay = self._peers.served_before(self._sums.editions)
        self._measure_logs()
        return True

    def reload(self, config: Config) -> None:
        """Run by this config, and try again all that this replica has set aside."""
        is_same = repr(config) == repr(self.config) and config == self.config  # in order too
        if self._isolation.own or not is_same:
            self.configure(config, retried=list(self._isolation.own))

    def configure(self, config: Config, retried: Collection[str] = ()) -> None:
        """Run by this config. If that is refused, the earlier one is still running."""
        require_readable_topics(config)
        topics = Topics(config, self._clients, self._cluster, self._store)
        topics.update()
        if topics.has_ledger:
            self._ledgers.connect()
        if self._editions:
            self._count_pending()
            self._sums.update_snapshots()
        prepared = self._plans.prepare(config, topics.sources, self._isolation.remaining(retried))
        self._plans.require_harmless(config, prepared)

        # What was set aside must be let go of before it is tried again.
        self._run(self._editions)
        self._isolation.lift({*retried, *self._isolation.own.keys() - config.experiments.keys()})
        self._plans.follow(config, prepared)
        self.config, self._topics = config, topics
        self._forwarder.topics = self._ledgers.topics = topics
        self._run([live for own in self._plans.editions.values() for live in own])
        self._totals.retain()
        self._outcomes.forget_findings()
        self._ends.refresh_seconds = self._peers.refresh_seconds = config.refresh_seconds

    def poll(self) -> None:
        """Serve the clients, and let go of partitions that the group has taken away."""
        self._cluster.admin.poll(0)
        self._store.writer.poll()
        self._store.follow()
        self._ledgers.release(self._membership.poll())
        self._counting.close(set(self._inputs.sources) - self._wanted())
        # After `follow`, so that an unreadable snapshot is seen before anything is written over it.
        self._store.send_some()

    def drop_set_aside(self) -> None:
        """Free what is held for experiments that were set aside. The others are opened again."""
        if len(self._isolation.running(self._editions)) < len(self._editions):
            self._count_pending()
            self._run(self._editions)

    def open_ledgers(self) -> None:
        """A step of its own, so that a ledger that must wait holds up no other experiment."""
        self._ledgers.open_owned()

    def open_partitions(self) -> None:
        kafka, topics = self._topics.kafka, self._topics
        shared = [*kafka.topics, *([kafka.repartition_topic] if topics.has_ledger else [])]
        self._membership.subscribe(topic for topic in shared if topic in topics.by_name)
        counted = len(self._counting.editions)
        if counted < len(self._editions) and counted < len(countable := self._countable()):
            self._count_pending()
            self._counting.configure(self.config, countable)
        if not (wanted := self._wanted() - set(self._inputs.sources)):
            return
        # State first: judged against an old snapshot, the log would seem to have lost records.
        self._store.catch_up()
        measure = partial(LogExtents, self._clients, self._cluster, topics, sorted(wanted))
        if self._plans.are_overtaken((extents := measure()).firsts):
            self.configure(self.config)
            extents = measure()  # since that has read more state
        self._counting.prepare(extents)
        self._survey()
        if wanted <= set(self._topics.sources):
            self._counting.open(extents, self._peers.served_before(self._editions))
        if silent := wanted - set(extents.sources):
            raise KafkaUnavailableError(f"{min(silent)} does not answer")

    def read(self) -> None:
        self._ledgers.read()
        self._counting.read()

    def settle_if_due(self) -> None:
        if self._inputs.is_full:
            self._count_pending()
        elif self._counting.is_forwarding_due:
            self._confirm_pending()
            self._counting.forward()

    def refresh(self, serve: Callable[[], None]) -> None:
        """Count all that has been read, store it and serve it. The order makes it safe."""
        sums, store, topics = self._sums, self._store, self._topics
        try:
            # 1. Confirm the topics' ids, store the dead letters, and fold or forward the rows.
            self._count_pending()
        finally:
            # 2. Measure the logs. A replica that cannot count must see itself fall behind.
            ends = self._measure_logs()
            store.follow()
            self._peers.listen(self.config.experiments, self._membership.owned)
            # 3. Store how far the sums reach. A successor replays that far before it is ready.
            self._peers.announce(self._plans.running, self._membership.owned)
            # 4. Only then may they enter the totals.
            for live in sums.editions:
                with self._isolation.step(live.name, Cause.FOLDING):
                    self._totals.advance(live, topics.sources, self._ends.now, sums.subtotal(live))
            due = {live.id: self._replay.get(live.id, {}) for live in sums.editions}
            self._replay = self._totals.short_of(due, topics.sources, self._ends.now)
            self.is_ready = not self._replay
        try:
            # 5. Store each ledger's rows, sums and offset in one transaction.
            self._ledgers.checkpoint(ends)
            # 6. Post the report.
            serve()
        finally:
            # 7. Queue subtotals for the other replicas, and the snapshots that are due.
            if self.is_ready:  # until then it may be reading partitions that others own
                self._peers.share()
            self._plans.write_back()
            store.publish(sums.due_keys(set(topics.sources), self.config.refresh_seconds))
            self._membership.commit({slot_of(s): at for s, at in self._inputs.lead_offsets.items()})

    def tidy(self) -> None:
        """What is due about once a refresh, but need not come before its report."""
        told, self._strays = self._strays, self._store.catalog.strays()
        if self._strays and self._strays != told:
            log.warning("%s", self._strays[0].upper() + self._strays[1:])
        if self._plans.are_outranked or self._isolation.is_retry_due:
            self.configure(self.config, retried=self._isolation.repaired)
        self._store.delete(self._store.reader.fragments.take_dead())
        self._peers.forget_the_departed(self._editions)
        elsewhere = [s for s in self._topics.sources if slot_of(s) not in self._membership.owned]
        self._peers.look_for_strangers(self._plans.running, elsewhere)

    def results(self) -> tuple[ExperimentReport, ...]:
        """From the newest totals; none until this replica is ready."""
        if not self.is_ready:
            return ()
        # A ledger's snapshots are stored before they are known here.
        for live in self._isolation.running(live for live in self._editions if live.edition.parts):
            with self._isolation.step(live.name, Cause.FOLDING):
                self._totals.advance(live, self._topics.sources, self._ends.now)
        return self._results.reports(
            self.config, self._plans.editions, self._topics.by_name, self._outcomes.findings
        )

    def report(self, health: Health, experiments: tuple[ExperimentReport, ...]) -> Report:
        """`health` has what the loop knows."""
        problems = health.problem, self._topics.problem, self._inputs.registry_problem
        replaying = "replaying to where its totals had been" if self._replay else None
        health = replace(
            health,
            caught_up=self.is_ready,
            problem=next(filter(None, (*problems, self._peers.problem, replaying)), None),
            refresh_seconds=self.config.refresh_seconds,
            assigned_partitions=len(self._membership.owned),
            rebalances=self._membership.rebalances,
            snapshots_written=self._store.written,
            snapshots_failed=self._store.failed,
            snapshot_bytes=self._store.writer.bytes_written,
            dead_letters=self._outcomes.dead_letters,
            stray_records=self._strays,
        )
        return Report(self._outcomes.counts, experiments, health)

    def finish(self) -> None:
        """Store all that has been read, for a clean stop."""
        try:
            self.refresh(serve=lambda: None)
        finally:
            self._counting.close(self._inputs.sources)
            if self._store.flush(_LAST_WRITE_SECONDS):
                self._peers.leave()
                self._store.flush(1)

    def close(self) -> None:
        own = [self._membership.consumer, self._store.reader.log.consumer]
        close_all([*own, *self._inputs.consumers, *self._ledgers.consumers])

    def _run(self, editions: list[LiveEdition]) -> None:
        """Count those of these that are not set aside, and hold nothing of any other."""
        self._editions = self._isolation.running(editions)
        self._counting.configure(self.config, self._countable())
        self._ledgers.configure([live for live in self._editions if live.edition.parts])

    def _survey(self) -> None:
        """Learn the topics as they are now, and drop what was read from one since replaced."""
        self._topics.update()
        self._counting.close(set(self._inputs.sources) - set(self._topics.sources))

    def _confirm_pending(self) -> None:
        """Rows count only once their topic is known to be the same and their rejects are stored."""
        self._survey()
        self._outcomes.flush()

    def _count_pending(self) -> None:
        self._confirm_pending()
        self._counting.settle()

    def _measure_logs(self) -> Ends:
        return self._ends.measure(self._cluster, self._topics.sources)

    def _wanted(self) -> set[Source]:
        """The partitions to read. A starting replica does not wait for the group to replay."""
        owned = {s for s in self._topics.sources if slot_of(s) in self._membership.owned}
        return owned.union(*self._replay.values()) & set(self._topics.sources)

    def _countable(self) -> list[LiveEdition]:
        return [live for live in self._editions if self._forwarder.can_open(live)]


def require_readable_topics(config: Config) -> None:
    """Raises `ConfigError` if a topic cannot be decoded as the config says."""
    topics = config.require_kafka().topics
    config.events.require_users(topics)
    for topic in topics:
        MessageDecoder(config.events, topic, ())
