"""Adding users to the editions' sketches, and storing those.

An edition's new registers are queued before its snapshots. So a crash loses only users whose
records are read again. Any other fault of a sketch shows against the user sample, and costs the
sample-ratio test some power but never its validity.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from monitor.arrays import Ints
from monitor.counting.sketch import UserSketch
from monitor.counting.sums.axes import projection
from monitor.counting.sums.samples import EVERYONE, by_phase
from monitor.events.rows import Rows
from monitor.kafka.cluster import Source
from monitor.state.encoding import StateKey
from monitor.state.plan import LiveEdition
from monitor.state.sketch import SLOTS, encode_piece, replica_and_phase, sketch_key
from monitor.state.snapshot import Subtotal
from monitor.state.store import StateStore
from monitor.stats.user_sketch import add_users

_MOST_RISEN = 20_000  # beyond this, the whole phase is written


@dataclass(slots=True)
class _Unsaved:
    """What this replica has yet to store of one phase."""

    slot: int = 0
    """Of its next record. In slot 0 goes the whole phase."""
    risen: list[Ints] = field(default_factory=list)
    count: int = 0
    is_due: bool = False

    def note(self, places: Ints) -> None:
        self.count, self.is_due = self.count + len(places), True
        if self.slot and self.count <= _MOST_RISEN:
            self.risen.append(places)
        else:
            self.start_over()

    def start_over(self) -> None:
        self.slot, self.risen, self.is_due = 0, [], True


class Sketches:
    """Keeps a sketch for each experiment's first edition.

    A later one sees only the users who were active since it began, whose number a treatment may
    rightly change.
    """

    def __init__(self, store: StateStore, replica: str) -> None:
        self._store, self._catalog = store, store.catalog
        self._replica = replica
        self._unsaved: dict[str, dict[int, _Unsaved]] = {}
        """By the edition's id, and phase."""
        self._completed: set[str] = set()

    def assign(self, editions: Sequence[LiveEdition]) -> None:
        firsts = {live.name: live.id for live in reversed(editions)}.values()
        self._unsaved = {edition: self._unsaved.get(edition, {}) for edition in firsts}
        self._completed.intersection_update(firsts)

    def add(self, live: LiveEdition, rows: Rows) -> None:
        """Add the users of `seeded` rows."""
        if live.id in self._unsaved:
            for phase, places in self._catalog.sketch(live.edition).add(rows).items():
                self._of(live, phase).note(places)

    def queue(self, live: LiveEdition) -> None:
        """Queue what the state topic lacks of an edition's sketch."""
        if live.id not in self._unsaved:
            return
        sketch = self._catalog.sketch(live.edition)
        stored = set(map(replica_and_phase, self._catalog.sketch_keys(live.edition)))
        erased = set(map(replica_and_phase, self._catalog.take_erased_sketches(live.edition)))
        for replica, phase in erased:
            # Another replica's go when it has left, but then a whole record has come first.
            if replica == self._replica or all(phase != other for _, other in stored):
                self._of(live, phase).start_over()
        for phase, unsaved in self._unsaved[live.id].items():
            if unsaved.is_due and phase in sketch.phases:
                self._queue_phase(live, sketch, phase, unsaved)

    def complete(
        self, live: LiveEdition, total: Subtotal | None, sources: Collection[Source]
    ) -> None:
        """Once its total is whole, add the users that an edition took over and did not read.

        A sample that is not full names them all. Otherwise the origin's sketch has them, but may
        also have users that a recount took back or moved. It is taken unless that adds errors.
        """
        if live.id in self._completed or live.id not in self._unsaved or total is None:
            return
        if any(s not in total.progress or total.progress[s].is_recounting for s in sources):
            return
        self._completed.add(live.id)
        definition, origin = live.definition, live.edition.origin
        sketch, offered = self._catalog.sketch(live.edition), UserSketch(definition)
        if origin and live.edition.keeps_totals:
            onto = projection(origin.definition, definition, total.tally.newest_time)
            offered = self._catalog.sketch(origin).projected(definition, onto)
        for phase, sample in enumerate(by_phase(total.tally.samples, EVERYONE, definition.phases)):
            if sample.is_complete and len(sample.seeds):
                users, variants = sample.counts.nonzero()
                offered.phases.pop(phase, None)
                add_users(offered.registers(phase), sample.seeds[users], variants)
            elif sample.is_complete or phase not in offered.phases:
                continue
            else:
                if phase in sketch.phases:
                    offered.merge(phase, slice(None), sketch.phases[phase].reshape(-1))
                errors = [own.checked(phase, sample).differing.sum() for own in (offered, sketch)]
                if errors[0] > errors[1]:
                    continue
            before = sketch.revision
            sketch.merge(phase, slice(None), offered.phases[phase].reshape(-1))
            if sketch.revision > before:
                self._of(live, phase).start_over()

    def _of(self, live: LiveEdition, phase: int) -> _Unsaved:
        return self._unsaved[live.id].setdefault(phase, _Unsaved())

    def _queue_phase(
        self, live: LiveEdition, sketch: UserSketch, phase: int, unsaved: _Unsaved
    ) -> None:
        key = sketch_key(live.edition, self._replica, phase, unsaved.slot)
        replaced, risen = list[StateKey](), None
        if unsaved.slot:
            risen = np.unique(np.concatenate(unsaved.risen))
        else:
            # This record holds all of theirs, so those of replicas that have left can go.
            for other in self._catalog.sketch_keys(live.edition):
                replica, own_phase = replica_and_phase(other)
                has_left = replica != self._replica and replica not in self._catalog.presences
                if own_phase == phase and has_left:
                    replaced.append(other)
        value = encode_piece(key, sketch.phases[phase], risen)
        unsaved.slot, unsaved.risen = (unsaved.slot + 1) % SLOTS, []
        unsaved.count, unsaved.is_due = 0, False
        self._store.put(key, lambda: value, partial(self._on_sent, unsaved, replaced))

    def _on_sent(self, unsaved: _Unsaved, replaced: Iterable[StateKey], is_stored: bool) -> None:
        if is_stored:
            self._store.delete(replaced)
        else:
            unsaved.start_over()
