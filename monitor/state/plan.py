"""Plans and editions as they are stored, and the note that is left when they are pruned.

An edition is one set of an experiment's sums under one definition, which never changes. A plan
lists the editions that serve one config.
"""

import secrets
import time
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from msgspec import Struct

from monitor.config import Definition, define, parse_config
from monitor.config.identity import breakdowns, digest, selection
from monitor.errors import ConfigError
from monitor.kafka.cluster import Source
from monitor.state.encoding import (
    LEDGER,
    LOSS,
    PLAN,
    Count,
    StateKey,
    UnreadableError,
    header_of,
    pack,
)
from monitor.state.position import Checkpoint, Position, Progress


class Extent(Struct, frozen=True, array_like=True):
    """The offsets that a partition held when an edition was planned."""

    source: Source
    first: Count
    end: Count


class Edition(Struct, frozen=True, omit_defaults=True, dict=True):
    """One set of an experiment's sums: what they count, and what they took over.

    Times are event times in microseconds.
    """

    experiment: str
    id: str
    config: dict[str, Any]
    metrics: tuple[str, ...]
    segments: tuple[str, ...] = ()
    serves: tuple[str, ...] = ()
    """The digests of its breakdowns."""
    since: Count | None = None
    """It counts no earlier event."""
    origin: "Edition | None" = None
    """The edition that it goes on from."""
    keeps_totals: bool = True
    """Otherwise it takes from its origin only who was exposed."""
    recount_from: Count | None = None
    """From this time on, what the origin counted is taken back and counted again."""
    extents: tuple[Extent, ...] = ()
    """What it has to read to be right. If retention takes that first, it is planned again."""
    edit_since: Count | None = None
    whole_since: Count | None = None
    """From when the logs were whole when counting began, if they had lost records."""
    covariates_since: Count = 0
    """The same for the period before the start, if an edit asked for more of it."""
    lacks_history: bool = False
    """Earlier editions counted events that this one cannot."""
    compacted_topics: tuple[str, ...] = ()
    format: Count = 2
    """The format that was current when it began, whose rules of counting it follows."""
    stems_from_format_1: bool = False
    format_1_ids: dict[str, str] = {}
    """For state of format 1: each topic's fingerprint, which stands in for the id."""

    @cached_property
    def definition(self) -> Definition:
        return define(
            parse_config(self.config),
            self.experiment,
            metrics=self.metrics,
            segments=self.segments,
            since=self.since,
            has_format_2_rules=self.format <= 2,
        )

    @cached_property
    def position_kind(self) -> type[Position]:
        """The kind of position that its snapshots hold, which decides the engine that counts it."""
        return Checkpoint if self.definition.settings.per_user else Progress

    @cached_property
    def parts(self) -> list[StateKey]:
        """The keys of its ledger's parts, if it has a ledger."""
        count = self.definition.config.require_kafka().ledger_partitions
        numbers = range(count if self.position_kind is Checkpoint else 0)
        return [self.key(Source(LEDGER, "-", number)) for number in numbers]

    @property
    def ids(self) -> set[str]:
        """The ids that its snapshots are stored under: its own, or format 1's fingerprints."""
        return set(self.format_1_ids.values()) or {self.id}

    @property
    def is_upgrade(self) -> bool:
        """Whether it continues state of format 1 without counting anything again."""
        return bool(self.origin and self.origin.format_1_ids) and self.recount_from is None

    def progress(self, positions: Mapping[Source, Position]) -> dict[Source, Progress]:
        """How far it has got in each input partition, given its snapshots' positions."""
        return self.position_kind.combined(positions, len(self.parts))

    def key(self, source: Source) -> StateKey:
        """The key of its snapshot of an input partition, or of a ledger's part."""
        return StateKey(self.experiment, self.format_1_ids.get(source.topic, self.id), source)


class LiveEdition(NamedTuple):
    """An edition, with the names and the settings of the running config."""

    edition: Edition
    definition: Definition

    @property
    def id(self) -> str:
        return self.edition.id

    @property
    def name(self) -> str:
        return self.edition.experiment

    @property
    def earlier(self) -> Definition | None:
        """The origin's definition, if a recount takes back what was counted under it."""
        edition = self.edition
        is_retracted = edition.keeps_totals and edition.recount_from is not None
        return edition.origin.definition if edition.origin and is_retracted else None


class Plan(Struct, frozen=True):
    """The editions that serve one experiment under the configs that have this fingerprint."""

    experiment: str
    fingerprint: str
    revision: Count
    id: str
    editions: tuple[Edition, ...]
    """Those that reach furthest back come first."""

    @property
    def key(self) -> StateKey:
        return StateKey(self.experiment, self.fingerprint, Source(PLAN, self.id, self.revision))

    @property
    def names(self) -> set[tuple[str, str]]:
        """The experiment and edition ids with which the keys of its state begin."""
        ids = (self.fingerprint, LOSS, *(edition.id for edition in self.editions))
        return {(self.experiment, each) for each in ids}

    @property
    def rank(self) -> tuple[int, str]:
        """All replicas follow the plan of lowest rank: the first stored of the latest revision."""
        return -self.revision, self.id


class Loss(Struct, frozen=True):
    """The note that `state prune` leaves when it deletes sums that may be counted again.

    Without it, a partition that is rebuilt from a shortened log would look like one that is new.
    """

    experiment: str
    id: str
    """From `new_id`, so that it can be compared in time with those of editions."""
    pruned_at: float
    firsts: list[tuple[Source, Count]]
    """The offset from which the deleted sums had counted each partition; 0 if it is not known."""
    compacted_topics: list[str]
    was_in_use: bool
    """Whether the config ran on those sums. If not, they matter only if an edit is undone."""

    @property
    def key(self) -> StateKey:
        return StateKey(self.experiment, LOSS, Source(LOSS, self.id, 0))

    def reached_before(self, source: Source, offset: int) -> bool:
        """Whether the deleted sums had counted a partition from before this offset."""
        return any(own == source and first < offset for own, first in self.firsts)


def share_of(whole: Definition, keys: Collection[str], since: int | None) -> Definition:
    """An experiment's definition, cut down to the breakdowns whose digests are `keys`."""
    served = [
        breakdown for key, own in breakdowns(whole).items() if key in keys for breakdown in own
    ]
    metrics = [name for name in whole.metrics if any(name == metric for metric, _ in served)]
    segments = list({segment for _, segment in served if segment})
    return define(whole.config, whole.name, metrics=metrics, segments=segments, since=since)


def plan_fingerprint(definition: Definition) -> str:
    """A digest that is equal for configs which one plan can serve."""
    return digest([selection(definition), sorted(breakdowns(definition))])


def new_id() -> str:
    """A unique id. Later ones sort after earlier ones."""
    return f"{time.time_ns() // 1_000_000:011x}{secrets.token_hex(3)}"


def encode_plan(plan: Plan) -> bytes:
    return pack(plan.key.encode(), plan, {})


def decode_plan(key: StateKey, value: bytes) -> Plan:
    plan = header_of(key.encode(), value, Plan)
    try:
        editions = [*plan.editions, *(e.origin for e in plan.editions if e.origin)]
        if plan.key == key and editions and all(edition.definition for edition in editions):
            return plan
    except (ConfigError, KeyError):
        pass
    raise UnreadableError("is corrupt, or holds a config that this release cannot read")


def encode_loss(loss: Loss) -> bytes:
    return pack(loss.key.encode(), loss, {})


def decode_loss(key: StateKey, value: bytes) -> Loss:
    return header_of(key.encode(), value, Loss)
