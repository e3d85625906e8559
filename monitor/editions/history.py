"""The history that a plan can draw on: the stored editions, and how far back the logs reach."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import NamedTuple

from msgspec.structs import replace

from monitor.config import Definition
from monitor.config.base import microseconds
from monitor.config.identity import own_config
from monitor.errors import ConfigError
from monitor.kafka.cluster import Source
from monitor.state import format_1
from monitor.state.catalog import Catalog
from monitor.state.encoding import LEDGER
from monitor.state.plan import Edition
from monitor.state.position import Progress

_KEYS_SINCE_FORMAT_2 = (
    "cuped",
    "duplicate_window",
    "exposure_end",
    "guardrails",
    "mixed_users",
    "phases",
    "secondary",
    "segments",
)

_SAME_RETENTION_MICROSECONDS = 3600 * 10**6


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


class StoredEdition(NamedTuple):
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
        """Whether retention deleted records that it was planned to read and has not.

        False once it has counted past its planned extent and those records are gone too, since it
        then holds sums that no new plan could rebuild.
        """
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


def stored_editions(catalog: Catalog, definition: Definition) -> list[StoredEdition]:
    """Every edition of an experiment that has a plan or, in format 1, fits this config."""
    plans = sorted(catalog.plans[definition.name].values(), key=lambda plan: plan.id)
    editions = {edition.id: edition for plan in plans for edition in plan.editions}
    of_format_1 = (progress_of(catalog, edition) for edition in _format_1(catalog, definition))
    planned = [progress_of(catalog, edition) for edition in editions.values()]
    return [stored for stored in of_format_1 if stored.progress] + planned


def progress_of(catalog: Catalog, edition: Edition) -> StoredEdition:
    """How far an edition has got, from the headers of its snapshots."""
    headers = catalog.headers(edition)
    events = sum(header.events for header in headers.values())
    oldest = min((h.oldest_time for h in headers.values() if h.events), default=0)
    kind = edition.position_kind
    positions = {s: h.position for s, h in headers.items() if isinstance(h.position, kind)}
    times = kind.newest_times(positions, {s: h.newest_time for s, h in headers.items()})
    has_all_parts = len(positions) >= len(edition.parts)
    return StoredEdition(edition, edition.progress(positions), times, events, has_all_parts, oldest)


def earliest_needed(definition: Definition) -> int | None:
    """The time of the first event that can count, if the experiment has a start."""
    start, earlier_seconds = definition.settings.start, definition.settings.cuped or 0
    return microseconds(start) - round(earlier_seconds * 1e6) if start else None


def horizon(definition: Definition, stored: Sequence[StoredEdition], logs: Logs) -> int | None:
    """The event time from which every log is whole; None if none lacks an event that can count."""
    newest: dict[Source, int] = {}
    for each in stored:
        newest |= {s: max(time, newest.get(s, -1)) for s, time in each.newest_times.items()}
    times = [log.whole_since for log in logs.values() if log.whole_since is not None]
    # Of an emptied partition, and of one that is no longer read, only the state can tell.
    for source in newest.keys() | logs.keys():
        log = logs.get(source)
        if source in newest and (log is None or (log.first and log.whole_since is None)):
            times.append(newest[source] + 1)
        elif log and log.first and log.emptied_by:
            times.append(max(newest.values(), default=log.emptied_by) + 1)
    latest, needed = max(times, default=0), earliest_needed(definition) or 0
    if latest > needed:
        return latest
    # Offsets outweigh times. Only a horizon among the counted events, and before a start that has
    # been moved past them, shows that what is gone is no longer wanted.
    begins = [_counted_from(each) for each in stored if _has_lost_records(each, logs)]
    if doubtful := [time for time in begins if time >= latest]:
        return max(latest, min(needed, *doubtful)) or None
    return None


def common_start(definition: Definition, logs: Logs) -> int | None:
    """When a new experiment must begin, if one of its topics reaches back less than another."""
    reaches, cuts = dict[str, int](), []
    for source, log in logs.items():
        if log.first < log.end:
            reaches[source.topic] = max(reaches.get(source.topic, 0), log.whole_since or 0)
        if definition.name in log.early_experiments:
            cuts.append(source.topic)
    cut = max((reaches.get(topic, 0) for topic in cuts), default=0)
    start = definition.settings.start
    others_from = max(min(reaches.values(), default=0), microseconds(start) if start else 0)
    return cut if cut > others_from + _SAME_RETENTION_MICROSECONDS else None


def can_be_rebuilt(
    stored: StoredEdition, definition: Definition, logs: Logs, whole_since: int | None
) -> bool:
    """Whether counting the logs from zero would find every event that this edition has."""
    if not stored.events:
        return True
    is_all_wanted = (earliest_needed(definition) or 0) <= _counted_from(stored)
    if is_all_wanted and _has_lost_records(stored, logs):
        return False
    earlier = stored.edition.definition
    for source in stored.progress.keys() & logs.keys():
        if logs[source].is_compacted or not is_same_format(earlier, definition, source.topic):
            return False
    return whole_since is None or (
        stored.edition.origin is None
        and stored.progress.keys() == logs.keys()
        and all(logs[s].first <= own.first_offset for s, own in stored.progress.items())
    )


def is_same_format(earlier: Definition, definition: Definition, topic: str) -> bool:
    """Whether two definitions can decode the same records of a topic, as a recount needs."""
    formats = {each.config.events.for_topic(topic).format for each in (earlier, definition)}
    return len(formats) == 1 or formats == {"json", "json_schema"}


def _format_1(catalog: Catalog, definition: Definition) -> Iterator[Edition]:
    """The editions that format 1 would have stored for this config.

    Format 1 stored no config, so its state is recognised only by the config that wrote it.
    """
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
            earlier = edition.definition
        except ConfigError:
            continue
        topics = earlier.config.require_kafka().topics
        if earlier.settings.per_user:
            ids = {LEDGER: format_1.ledger_fingerprint(earlier)}
        else:
            ids = {topic: format_1.fingerprint(earlier, topic) for topic in topics}
        yield replace(edition, format_1_ids=ids)


def _counted_from(stored: StoredEdition) -> int:
    """The event time before which an edition has counted nothing."""
    return max(earliest_needed(stored.edition.definition) or 0, stored.oldest_time)


def _has_lost_records(stored: StoredEdition, logs: Logs) -> bool:
    """Whether the logs lack offsets that an edition has counted."""
    return bool(stored.events) and any(
        own.first_offset < min(logs[source].first, max(own.next_offset, own.recount[1]))
        if source in logs
        else stored.newest_times.get(source, 0) > 0
        for source, own in stored.progress.items()
    )
