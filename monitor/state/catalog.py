"""What the state topic holds, decoded and indexed in memory."""

import time
from collections import defaultdict
from collections.abc import Mapping, Set
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

from monitor.config import Definition
from monitor.counting.sketch import UserSketch
from monitor.errors import StateError, kind_and_place
from monitor.kafka.cluster import NO_TOPIC_ID, Source, Topic
from monitor.report import Cause, SetAside
from monitor.state.encoding import (
    ALIAS,
    LEDGER,
    LOSS,
    PLAN,
    REPLICA,
    SKETCH,
    SUBTOTAL,
    NewerFormatError,
    StateKey,
    UnreadableError,
    format_of,
)
from monitor.state.plan import Edition, Loss, Plan, decode_loss, decode_plan
from monitor.state.presence import Presence, decode_presence
from monitor.state.sketch import decode_piece
from monitor.state.snapshot import (
    Snapshot,
    SnapshotHeader,
    Subtotal,
    decode_header,
    decode_snapshot,
    decode_subtotal,
)
from monitor.state.topic import MissingFragmentError, StateRecord
from monitor.stats.user_sample import UserSample
from monitor.text import excerpt

Rank = tuple[int, int]
EditionName = tuple[str, str]
"""An experiment, and one of its editions' ids."""


class UnreadableStateError(StateError):
    """Some of one experiment's stored state cannot be read."""

    def __init__(self, what: str, problem: Exception, remedy: str) -> None:
        cause = Cause.UNREADABLE_STATE
        if isinstance(problem, NewerFormatError):
            cause = Cause.NEWER_STATE
            remedy = f"run the newer release of abmonitor that wrote it. If none has run, {remedy}"
        self.fault = SetAside(cause, f"{what} {problem}", remedy)
        super().__init__(str(self.fault))


class StateListener:
    """Whoever runs on the stored state. It is asked what it uses, and told of damage to that.

    This base runs nothing, which suits a command that only looks at the state.
    """

    @property
    def in_use(self) -> Set[EditionName]:
        return frozenset()

    def is_set_aside(self, experiment: str) -> bool:
        return False

    def on_unreadable(self, experiment: str, error: UnreadableStateError) -> None:
        """Called for a record that is in use and cannot be read."""

    def on_repair(self, experiment: str) -> None:
        """Called when a record of the experiment is deleted, or an unreadable one replaced."""

    def storing(self, experiment: str) -> AbstractContextManager[None]:
        """The context in which a record of the experiment is encoded and sent."""
        return nullcontext()


class _Undecoded(NamedTuple):
    header: SnapshotHeader
    record: StateRecord


class _EditionRecords:
    """The records under one edition's id. They are decoded once its definition is known."""

    def __init__(self) -> None:
        self.definition: Definition | None = None
        self.is_format_1 = False
        self.snapshots: dict[Source, Snapshot] = {}
        self.undecoded: dict[Source, _Undecoded] = {}
        self.logged_samples: dict[Source, Mapping[str, UserSample]] = {}
        self.subtotals: dict[str, Subtotal | bytes] = {}
        self.sketch: UserSketch | None = None
        self.pieces: dict[StateKey, bytes | None] = {}
        """The sketch's records in the topic. A value is None once it has been merged."""
        self.erased_pieces: set[StateKey] = set()


class Catalog:
    """The latest record under each key of the state topic.

    It also holds the snapshots that this replica has made and may not have written yet. A snapshot
    is only ever replaced by one whose position has a higher rank.
    """

    def __init__(self, listener: StateListener | None = None) -> None:
        self._listener = listener or StateListener()
        self.plans: dict[str, dict[StateKey, Plan]] = defaultdict(dict)
        self.presences: dict[str, tuple[Presence, float]] = {}
        """By replica, with the monotonic time at which it was read."""
        self.aliases: dict[str, str] = {}
        """By topic: the id of the one whose state is filed as of unknown id."""
        self._topic_ids: dict[str, dict[str, None]] = defaultdict(dict)
        """By topic: the ids that state is filed under, in the order they were met."""
        self.in_log: dict[StateKey, Rank] = {}
        """For each plan and snapshot, the rank of its last record in the topic."""
        self._erased: set[StateKey] = set()
        """Snapshots that were deleted from the topic while they were in use here."""
        self.losses: dict[str, dict[StateKey, Loss]] = defaultdict(dict)
        """By experiment."""
        self.unreadable: dict[bytes | None, StateRecord] = {}
        """By raw key, where that is the key's last record. None is ever written over."""
        self._editions: dict[str, dict[str, _EditionRecords]] = defaultdict(
            lambda: defaultdict(_EditionRecords)
        )

    def best_plan(self, experiment: str, fingerprint: str) -> Plan | None:
        """The plan that all replicas follow for configs with this fingerprint, if one is stored."""
        fitting = (p for p in self.plans[experiment].values() if p.fingerprint == fingerprint)
        return min(fitting, key=lambda plan: plan.rank, default=None)

    def snapshots(self, edition: Edition) -> Mapping[Source, Snapshot]:
        """An edition's snapshots. The first call decodes them."""
        if not edition.format_1_ids:
            return self._opened(edition, edition.id).snapshots
        return {
            s: v for id_ in edition.ids for s, v in self._opened(edition, id_).snapshots.items()
        }

    def headers(self, edition: Edition) -> dict[Source, SnapshotHeader]:
        """The headers of an edition's snapshots, which need no decoding of their sums."""
        found: dict[Source, SnapshotHeader] = {}
        for records in (self._editions[edition.experiment][id_] for id_ in edition.ids):
            found |= {source: stored.header for source, stored in records.undecoded.items()}
            found |= {source: snapshot.header for source, snapshot in records.snapshots.items()}
        return found

    def logged_samples(self, edition: Edition) -> Mapping[Source, Mapping[str, UserSample]]:
        """By partition, the user samples in the topic, which every replica therefore knows."""
        return self._opened(edition, edition.id).logged_samples

    def subtotals(self, edition: Edition) -> dict[str, Subtotal]:
        """The subtotals of an edition that replicas have shared, by replica."""
        own, found = self._editions[edition.experiment][edition.id].subtotals, {}
        for replica, value in own.items():
            with suppress(UnreadableError):  # it only brings news sooner than the snapshots do
                if isinstance(value, bytes):
                    key = edition.key(Source(SUBTOTAL, replica, 0))
                    value = own[replica] = decode_subtotal(key, value, edition.definition)
                found[replica] = value
        return found

    def subtotal_keys(self, replica: str) -> list[StateKey]:
        return [
            StateKey(experiment, edition, Source(SUBTOTAL, replica, 0))
            for experiment, editions in self._editions.items()
            for edition, records in editions.items()
            if replica in records.subtotals
        ]

    def sketch(self, edition: Edition) -> UserSketch:
        """The union of an edition's stored sketches, and of what this replica has added to it."""
        records = self._editions[edition.experiment][edition.id]
        if records.sketch is None:
            records.sketch = UserSketch(edition.definition)
        for key, value in records.pieces.items():
            if value is not None:
                records.pieces[key] = None
                with suppress(UnreadableError):  # the user sample shows what is lacking
                    records.sketch.merge(*decode_piece(key, value, edition.definition))
        return records.sketch

    def sketch_keys(self, edition: Edition) -> list[StateKey]:
        """The keys of the records in the topic that `sketch` has merged."""
        pieces = self._editions[edition.experiment][edition.id].pieces
        return [key for key, value in pieces.items() if value is None]

    def take_erased_sketches(self, edition: Edition) -> set[StateKey]:
        """The keys of a sketch that were deleted while it was in use. Each is told once."""
        records = self._editions[edition.experiment][edition.id]
        erased, records.erased_pieces = records.erased_pieces, set()
        return erased

    def filed_id(self, topic: Topic) -> str:
        """The id that a topic's state is filed under. A broker reports all zeros for unknown.

        So a topic stays the same one when its broker begins to report ids, or ceases to.
        """
        known = list(self._topic_ids[topic.name])
        real = [each for each in known if each != NO_TOPIC_ID]
        if topic.id == NO_TOPIC_ID:
            return real[-1] if real else NO_TOPIC_ID
        alias = self.aliases.get(topic.name, topic.id if known and not real else None)
        return NO_TOPIC_ID if topic.id == alias else topic.id

    def note_alias(self, topic: Topic) -> None:
        """Know an alias that was just stored, without waiting to read it back."""
        self.aliases[topic.name] = topic.id

    def note_topic_replaced(self) -> None:
        """The state topic was deleted, so none of what is known here is in the log any more."""
        self.in_log.clear()
        for editions in self._editions.values():
            for records in editions.values():
                records.erased_pieces.update(records.pieces)
                records.pieces = {key: value for key, value in records.pieces.items() if value}

    def take_erased(self, key: StateKey) -> bool:
        """Whether a snapshot was deleted while in use. Each deletion is told once."""
        is_erased = key in self._erased
        self._erased.discard(key)
        return is_erased

    def has_format_1(self, experiment: str) -> bool:
        editions = self._editions[experiment].values()
        return any(own.is_format_1 and (own.snapshots or own.undecoded) for own in editions)

    def get(self, key: StateKey) -> Snapshot | None:
        """One snapshot, if there is one and `snapshots` has been called for its edition."""
        return self._records_of(key).snapshots.get(key.source)

    def keep(self, key: StateKey, snapshot: Snapshot) -> None:
        """Hold a snapshot, unless one that reaches as far is held already."""
        snapshots = self._records_of(key).snapshots
        known = snapshots.get(key.source)
        if known is None or snapshot.position.revision:  # a ledger may have met new topics
            self._note_topic_ids(key, snapshot.header)
        if known is None or snapshot.position.rank > known.position.rank:
            snapshots[key.source] = snapshot

    def read(self, record: StateRecord) -> None:
        """Take in the topic's next record. The listener hears of an unreadable one that it uses."""
        key, was_unreadable = record.key, self.unreadable.pop(record.message.key(), None)
        try:
            if record.problem:
                raise record.problem
            if key and record.value is None:
                self._forget(key, was_unreadable=bool(was_unreadable))
            elif key and record.value is not None:
                self._file(key, record.value, record)
        except Exception as error:
            lacks_fragment = isinstance(error, MissingFragmentError)
            if lacks_fragment and key in self.in_log and self._listener.in_use:
                return  # compaction overtook this reader, so a later head is on its way
            if key is None or _is_lasting(key):
                self._note_unreadable(record, error)
        else:
            if key and _is_lasting(key) and (was_unreadable or record.value is None):
                self._listener.on_repair(key.experiment)

    @property
    def lacks_fragments(self) -> bool:
        return any(isinstance(r.problem, MissingFragmentError) for r in self.unreadable.values())

    def require_readable(self, experiment: str, plan: Plan | None = None) -> None:
        """Raise `UnreadableStateError` unless all that the plan needs can be read.

        With no plan, that is all of the experiment's state.
        """
        for edition in plan.editions if plan else ():
            for opened in filter(None, (edition, edition.origin)):
                self.snapshots(opened)
        for record in self.unreadable.values():
            key = record.key
            if key and key.experiment == experiment and (not plan or self._needs(plan, key)):
                raise _refusal(record)

    def strays(self) -> str | None:
        """A warning of the unreadable records that no experiment needs, if there are any."""
        strays = [
            record
            for record in self.unreadable.values()
            if not record.key or not self._listener.is_set_aside(record.key.experiment)
        ]
        if not strays:
            return None
        others = f", as are {len(strays) - 1:,} more" * (len(strays) > 1)
        return (
            f"{_described(strays[0])} {strays[0].problem}. No running experiment needs it, so it "
            f"is passed over{others}. Check that kafka.state_topic names the right topic; "
            "`abmonitor state prune -c FILE --unreadable` deletes such records"
        )

    def _needs(self, plan: Plan, key: StateKey) -> bool:
        return key[:2] in plan.names or any(
            edition.origin
            and key.edition in edition.origin.ids
            and key.source not in self.snapshots(edition)
            for edition in plan.editions
        )

    def _note_unreadable(self, record: StateRecord, error: Exception) -> None:
        if not isinstance(error, UnreadableError):
            error = UnreadableError(f"cannot be decoded ({kind_and_place(error)})")
        record = self.unreadable[record.message.key()] = record._replace(problem=error)
        if record.key and record.key[:2] in self._listener.in_use:
            self._listener.on_unreadable(record.key.experiment, _refusal(record))

    def _file(self, key: StateKey, value: bytes, record: StateRecord) -> None:
        kind, name, _ = key.source
        if key.is_snapshot:
            self._file_snapshot(key, _Undecoded(decode_header(key, value), record))
        elif kind == PLAN:
            self.plans[key.experiment][key], self.in_log[key] = decode_plan(key, value), (0, 0)
        elif kind == SUBTOTAL:
            self._records_of(key).subtotals[name] = value
        elif kind == SKETCH:
            self._records_of(key).pieces[key] = value
        elif kind == REPLICA:
            self.presences[name] = decode_presence(key, value), time.monotonic()
        elif kind == ALIAS:
            self.aliases[key.edition] = name
        elif kind == LOSS:
            self.losses[key.experiment][key] = decode_loss(key, value)

    def _file_snapshot(self, key: StateKey, stored: _Undecoded) -> None:
        records = self._records_of(key)
        rank, value = stored.header.position.rank, stored.record.value
        assert value is not None
        if records.definition:
            snapshot = decode_snapshot(key, value, records.definition)
            self.keep(key, snapshot)
            kept = records.snapshots[key.source]
            same = kept if kept.position.rank == rank else snapshot  # one copy is enough
            records.logged_samples[key.source] = same.tally.samples
        else:
            self._note_topic_ids(key, stored.header)
            if rank >= records.undecoded.get(key.source, stored).header.position.rank:
                records.undecoded[key.source] = stored
        records.is_format_1, self.in_log[key] = format_of(value) == 1, rank

    def _forget(self, key: StateKey, *, was_unreadable: bool) -> None:
        """Apply a tombstone. What is in use stays in memory, to be written back."""
        kind, name, _ = key.source
        # Pruning an experiment that is set aside is a repair, and so is not undone. But a sound
        # copy of a corrupt record is worth keeping, unless its ledger's rows have gone with it.
        is_set_aside = self._listener.is_set_aside(key.experiment)
        is_kept = not is_set_aside or (was_unreadable and kind != LEDGER)
        self.in_log.pop(key, None)
        if kind == SUBTOTAL:
            self._records_of(key).subtotals.pop(name, None)
        elif kind == SKETCH:
            records = self._records_of(key)
            records.pieces.pop(key, None)
            if key[:2] in self._listener.in_use and is_kept:
                records.erased_pieces.add(key)
            elif not records.pieces:
                records.sketch = None
        elif kind == REPLICA:
            self.presences.pop(name, None)
        elif kind == LOSS:
            self.losses[key.experiment].pop(key, None)
        elif key[:2] in self._listener.in_use and is_kept:
            self._erased.add(key)
        elif kind == PLAN:
            self.plans[key.experiment].pop(key, None)
        else:
            records = self._records_of(key)
            for held in (records.snapshots, records.undecoded, records.logged_samples):
                held.pop(key.source, None)

    def _records_of(self, key: StateKey) -> _EditionRecords:
        return self._editions[key.experiment][key.edition]

    def _opened(self, edition: Edition, edition_id: str) -> _EditionRecords:
        records = self._editions[edition.experiment][edition_id]
        if records.definition is None:
            records.definition = edition.definition
            undecoded, records.undecoded = records.undecoded, {}
            for source, stored in undecoded.items():
                key = edition.key(source)
                last_rank = self.in_log[key]
                try:
                    self._file_snapshot(key, stored)
                except Exception as error:
                    self._note_unreadable(stored.record, error)
                self.in_log[key] = last_rank
        return records

    def _note_topic_ids(self, key: StateKey, stored: SnapshotHeader) -> None:
        for source in [key.source, *stored.position.by_input(key.source)]:
            self._topic_ids[source.topic][source.topic_id] = None


def _is_lasting(key: StateKey) -> bool:
    """Whether a record is state. The other kinds only pass news between replicas."""
    return key.is_snapshot or key.source.topic in (PLAN, LOSS)


def _described(record: StateRecord) -> str:
    message = record.message
    return (
        f"the record {excerpt(message.key(), 300)} in topic {message.topic()}, partition "
        f"{message.partition()}, offset {message.offset()}"
    )


def _refusal(record: StateRecord) -> UnreadableStateError:
    assert record.problem is not None
    remedy = (
        "run `abmonitor state prune -c FILE --unreadable`, which says what would be lost before "
        "it deletes the record; that part is then counted again from what the input topics hold"
    )
    return UnreadableStateError(_described(record), record.problem, remedy)
