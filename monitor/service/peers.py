"""The other replicas: who they are, what they are told, and what they have served."""

import logging
import socket
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

from monitor.editions.running import ActiveConfig
from monitor.kafka.cluster import Source
from monitor.kafka.membership import Slot
from monitor.kafka.throttle import ThrottledLog
from monitor.service.reading.inputs import slot_of
from monitor.service.sums import SumsEngine
from monitor.service.totals import Totals
from monitor.state.encoding import SUBTOTAL, StateKey
from monitor.state.plan import LiveEdition, Plan
from monitor.state.presence import Presence, encode_presence, presence_key
from monitor.state.snapshot import Subtotal, encode_subtotal
from monitor.state.store import StateStore
from monitor.text import excerpt

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 10
_ROLLOUT_SECONDS = 10  # before a partition that another config owns is worth a word
_FORGET_SECONDS = 3600
_DEFAULT_SESSION_MILLISECONDS = 45_000


class Peers:
    """Exchanges presence records and subtotals with the other replicas, through the state topic."""

    def __init__(
        self,
        replica: str,
        store: StateStore,
        active: ActiveConfig,
        sums: SumsEngine,
        totals: Totals,
    ) -> None:
        """`replica` is this one's id."""
        self.problem: str | None = None
        self._store, self._active, self._sums, self._totals = store, active, sums, totals
        self._kafka = active.config.require_kafka()
        self._catalog = store.catalog
        self._id = replica
        self._announced: tuple[Presence | None, float] = None, 0.0
        self._told: dict[StateKey, object] = {}
        self._audience: set[str] = set()
        self._uncounted_since: dict[tuple[str, Slot], float] = {}
        self._log = ThrottledLog(log)

    def served_before(self, editions: Sequence[LiveEdition]) -> dict[str, dict[Source, int]]:
        """How far any replica, running or not, has served each edition's totals."""
        furthest: dict[str, dict[Source, int]] = {live.id: {} for live in editions}
        for presence, _ in self._catalog.presences.values():
            for edition in furthest.keys() & presence.served.keys():
                own = furthest[edition]
                own |= {s: max(at, own.get(s, 0)) for s, at in presence.served[edition].items()}
        return furthest

    def announce(self, owned: Collection[Slot]) -> None:
        """Store how far this replica has counted, so that no successor serves less."""
        served = {}
        for live in self._sums.editions:
            stored = self._catalog.snapshots(live.edition).items()
            progress = {source: own.progress for source, own in stored} | dict(
                self._sums.progress(live)
            )
            served[live.id] = {source: at.next_offset for source, at in progress.items()}
        presence = Presence(
            host=socket.gethostname(),
            owned=sorted(owned),
            plans={name: plan.fingerprint for name, plan in self._active.plans.items()},
            served=served,
            set_aside=dict(self._active.isolation.own),
        )
        (last, at), now, key = self._announced, time.monotonic(), presence_key(self._id)
        if presence != last or (now > at + _HEARTBEAT_SECONDS and self._others()):
            self._store.writer.store({key: encode_presence(key, presence)})
            self._announced = presence, now

    def listen(self, owned: Collection[Slot]) -> None:
        """Set aside the experiments that the owners of the other partitions have set aside."""
        others, presences = self._others(), self._catalog.presences
        # A replica that has crashed still claims the partitions that others have claimed since.
        by_age = sorted(others, key=lambda replica: presences[replica][1])
        owners = {slot: r for r in by_age for slot in others[r].owned if slot not in owned}
        self._active.isolation.hear(
            {
                name: replace(fault, text=f"on {excerpt(others[replica].host)}, {fault.text}")
                for replica in sorted(set(owners.values()))
                for name, fault in others[replica].set_aside.items()
                if name in self._active.config.experiments
            }
        )

    def share(self) -> None:
        """Queue each edition's subtotal, if anyone is there to read it."""
        audience, told = set(self._others()), dict[StateKey, object]()
        if audience - self._audience:
            self._told = dict.fromkeys(self._told)
        for live in self._sums.editions if audience else ():
            if (mine := self._sums.subtotal(live)).progress:
                key = live.edition.key(Source(SUBTOTAL, self._id, 0))
                told[key] = mine.progress
                if mine.progress != self._told.get(key):
                    self._store.put(key, partial(self._encoded_news, key, live, mine))
        if audience:
            self._store.delete(self._told.keys() - told.keys())
            self._told = told
        self._audience = audience

    def forget_the_departed(self, editions: Sequence[LiveEdition]) -> None:
        """Delete silent replicas' records, once the snapshots have overtaken them."""
        in_log, others, now = self._catalog.in_log, self._others(), time.monotonic()
        running = {live.id: live.edition for live in editions}
        for replica, (presence, heard_at) in self._catalog.presences.items():
            if replica != self._id and replica not in others:
                is_overtaken = all(
                    edition in running
                    and in_log.get(running[edition].key(source), (0, -1))[1] >= at
                    for edition, own in presence.served.items()
                    for source, at in own.items()
                )
                if is_overtaken or now > heard_at + _FORGET_SECONDS:
                    self._store.delete(
                        [*self._catalog.subtotal_keys(replica), presence_key(replica)]
                    )

    def leave(self) -> None:
        """Delete this replica's presence and subtotals, after its last snapshots are stored."""
        told = {*self._told, *self._catalog.subtotal_keys(self._id)}
        self._store.delete([*told, presence_key(self._id)])

    def look_for_uncounted(self, elsewhere: Collection[Source]) -> None:
        """Set `problem` if partitions that other replicas own have long gone uncounted."""
        self.problem, plans = None, self._active.plans
        if self._long_uncounted(plans, elsewhere):
            self._store.catch_up()  # an open transaction would hide what the others have told
            if found := self._long_uncounted(plans, elsewhere):
                self.problem = self._why_uncounted(*found)
                self._log.warning("stranger", "%s", self.problem[0].upper() + self.problem[1:])

    def _long_uncounted(
        self, plans: Mapping[str, Plan], elsewhere: Collection[Source]
    ) -> tuple[str, Slot, Presence | None] | None:
        """An experiment, a partition in which nobody is known to count it, and its owner."""
        owners = {slot: p for p in self._others().values() for slot in p.owned}
        now = time.monotonic()
        uncounted = [
            (name, slot)
            for slot in map(slot_of, elsewhere)
            for name, plan in plans.items()
            if slot not in owners or owners[slot].plans.get(name) != plan.fingerprint
        ]
        self._uncounted_since = {each: self._uncounted_since.get(each, now) for each in uncounted}
        session = self._kafka.client.get("session.timeout.ms", _DEFAULT_SESSION_MILLISECONDS)
        for (name, slot), since in self._uncounted_since.items():
            # A replica that crashed keeps its partitions until its session ends.
            if now - since > _ROLLOUT_SECONDS + (0 if slot in owners else float(session) / 1000):
                return name, slot, owners.get(slot)
        return None

    def _why_uncounted(self, experiment: str, slot: Slot, owner: Presence | None) -> str:
        if owner is None:
            who = "has another state topic, or runs an older release"
        else:
            lack = "defines it otherwise" if experiment in owner.plans else "lacks it"
            who = f"runs on {excerpt(owner.host)} with a config that {lack}"
        return (
            f"experiment {experiment} is not counted in topic {slot[0]}, partition {slot[1]}: the "
            f"member of group {self._kafka.group} that owns it {who}. That passes when a rollout "
            "ends; if it is another installation that shares the group, give each its own "
            "kafka.group"
        )

    def _others(self) -> dict[str, Presence]:
        heard_after = time.monotonic() - 3 * max(
            _HEARTBEAT_SECONDS, self._active.config.refresh_seconds
        )
        presences = self._catalog.presences.items()
        return {
            r: presence for r, (presence, at) in presences if r != self._id and at > heard_after
        }

    def _encoded_news(self, key: StateKey, live: LiveEdition, mine: Subtotal) -> bytes:
        return encode_subtotal(key, self._totals.news(live, mine))
