"""How far back the logs reach."""

from collections.abc import Sequence

from monitor.config import Definition
from monitor.config.times import microseconds
from monitor.editions.history import Logs, Stored
from monitor.kafka.cluster import Source

_SAME_RETENTION_MICROSECONDS = 3600 * 10**6


def earliest_needed(definition: Definition) -> int | None:
    """The time of the first event that can count, if the experiment has a start."""
    start, earlier_seconds = definition.settings.start, definition.settings.cuped or 0
    return microseconds(start) - round(earlier_seconds * 1e6) if start else None


def horizon(definition: Definition, stored: Sequence[Stored], logs: Logs) -> int | None:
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
    """Where a new experiment must begin, so that no topic's events stand without another's."""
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
    stored: Stored, definition: Definition, logs: Logs, whole_since: int | None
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


def _counted_from(stored: Stored) -> int:
    """An edition has counted no event before this time."""
    return max(earliest_needed(stored.edition.definition) or 0, stored.oldest_time)


def _has_lost_records(stored: Stored, logs: Logs) -> bool:
    """Whether the logs lack offsets that an edition has counted."""
    return bool(stored.events) and any(
        own.first_offset < min(logs[source].first, max(own.next_offset, own.recount[1]))
        if source in logs
        else stored.newest_times.get(source, 0) > 0
        for source, own in stored.progress.items()
    )


def is_same_format(earlier: Definition, definition: Definition, topic: str) -> bool:
    """If not, neither can read the other's records, and so nothing is to be taken back."""
    formats = {each.config.events.for_topic(topic).format for each in (earlier, definition)}
    return len(formats) == 1 or formats == {"json", "json_schema"}
