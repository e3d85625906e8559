"""What a plan is made from: the editions that are stored, and what the logs hold."""

from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import NamedTuple

from msgspec.structs import replace

from monitor.config import Definition
from monitor.config.identity import own_config
from monitor.errors import ConfigError
from monitor.kafka.cluster import Source
from monitor.state import format_1
from monitor.state.catalog import Catalog
from monitor.state.keys import LEDGER
from monitor.state.plan import Edition
from monitor.state.progress import Progress

_KEYS_SINCE_FORMAT_2 = (
    "cuped",
    "duplicate_window",
    "guardrails",
    "mixed_users",
    "phases",
    "segments",
)


class Log(NamedTuple):
    """One input partition as it is now."""

    first: int
    end: int
    whole_since: int | None = None
    """The event time from which it lacks nothing; None if it has lost no record, or has none."""
    early_experiments: frozenset[str] = frozenset()
    """If it has lost records: the experiments that its first remaining ones belong to."""
    is_compacted: bool = False
    emptied_by: int | None = None
    """The present time, if its whole topic is empty."""


Logs = Mapping[Source, Log]


class Stored(NamedTuple):
    """An edition, and how far it has got."""

    edition: Edition
    progress: dict[Source, Progress]
    newest_times: dict[Source, int]
    events: int
    has_all_parts: bool
    oldest_time: int = 0
    """That of its first event, or 0 if it is not known."""

    def is_recounting(self, sources: Collection[Source]) -> bool:
        """Whether it has yet to take something over from its origin, or to count it again."""
        if self.edition.origin is None:
            return False
        due = [extent.source for extent in self.edition.extents if extent.source in sources]
        return not self.has_all_parts or any(
            source not in self.progress or self.progress[source].is_recounting for source in due
        )

    def is_overtaken(self, firsts: Mapping[Source, int]) -> bool:
        """Whether retention took what it was planned to read, before it held anything unique."""
        has_lost = False
        for extent in self.edition.extents:
            first, progress = firsts.get(extent.source, 0), self.progress.get(extent.source)
            offset = progress.next_offset if progress else extent.first
            if min(offset, first) > extent.end:
                return False
            has_lost |= max(offset, extent.first) < min(first, extent.end)
        return has_lost

    def unread_and_gone(self, logs: Logs) -> dict[Source, int]:
        """How many offsets have left each log since this edition last read it."""
        gaps = {
            s: logs[s].first - max(p.next_offset, p.recount[1])
            for s, p in self.progress.items()
            if s in logs
        }
        return {source: gap for source, gap in gaps.items() if gap > 0}


def stored_editions(catalog: Catalog, definition: Definition) -> list[Stored]:
    """Every edition of an experiment that has a plan or, in format 1, fits this config."""
    plans = sorted(catalog.plans[definition.name].values(), key=lambda plan: plan.id)
    editions = {edition.id: edition for plan in plans for edition in plan.editions}
    released = (progress_of(catalog, edition) for edition in _format_1(catalog, definition))
    planned = [progress_of(catalog, edition) for edition in editions.values()]
    return [stored for stored in released if stored.progress] + planned


def progress_of(catalog: Catalog, edition: Edition) -> Stored:
    outlines = catalog.outlines(edition)
    events = sum(outline.events for outline in outlines.values())
    oldest = min((o.oldest_time for o in outlines.values() if o.events), default=0)
    kind = edition.position_kind
    positions = {s: o.position for s, o in outlines.items() if isinstance(o.position, kind)}
    times = kind.newest_times(positions, {s: o.newest_time for s, o in outlines.items()})
    has_all_parts = len(positions) >= len(edition.parts)
    return Stored(edition, edition.progress(positions), times, events, has_all_parts, oldest)


def _format_1(catalog: Catalog, definition: Definition) -> Iterator[Edition]:
    """Format 1 stored no config, so its state is recognised only by the one that wrote it."""
    if not catalog.has_format_1(definition.name):
        return
    config = deepcopy(own_config(definition))
    settings = config["experiments"][definition.name]
    for key in _KEYS_SINCE_FORMAT_2:
        settings.pop(key, None)
    goals = [
        metric for metric in definition.settings.metrics if metric in definition.summed_metrics
    ]
    # A metric may have become a guardrail with the upgrade.
    for metrics in dict.fromkeys((tuple(goals), definition.summed_metrics)):
        edition = Edition(definition.name, "format-1", config, metrics, stems_from_format_1=True)
        try:
            released = edition.definition
        except ConfigError:
            continue
        topics = released.config.require_kafka().topics
        if released.settings.per_user:
            ids = {LEDGER: format_1.ledger_fingerprint(released)}
        else:
            ids = {topic: format_1.fingerprint(released, topic) for topic in topics}
        yield replace(edition, format_1_ids=ids)
