"""A proposal in words: what it keeps, counts again and loses."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from monitor.config import Definition
from monitor.config.identity import breakdowns, discontinuity
from monitor.editions.choosing import Proposal
from monitor.editions.history import Logs, Stored
from monitor.editions.reach import can_be_rebuilt
from monitor.state.plan import Edition


class Verb(StrEnum):
    KEEP = "keeps"
    RECOUNT = "recounts"
    COUNT = "counts"
    LACK = "lacks"
    """History that was never counted, or that the config asks to leave out."""
    LOSE = "loses"
    REDEFINE = "redefines"
    """A meaning that the edit changes without saying so."""


class Change(NamedTuple):
    verb: Verb
    text: str


def changes_of(
    definition: Definition,
    proposal: Proposal,
    stored: Sequence[Stored],
    logs: Logs,
    *,
    has_format_1: bool,
) -> Iterator[Change]:
    by_id = {each.edition.id: each for each in stored}
    is_cut = proposal.whole_since is not None
    # What was left behind in a move to other topics is lost by that edit, and not by later ones.
    here = [each for each in stored if each.events and each.progress.keys() & logs.keys()]
    irreplaceable = [
        s for s in here or stored if not can_be_rebuilt(s, definition, logs, proposal.whole_since)
    ]
    yield from _change_of_users(definition, proposal.editions[0], stored)
    for edition in proposal.editions:
        names = _names(definition, edition)
        origin = edition.origin if edition.keeps_totals else None
        if earlier := by_id.get(edition.id) or (origin and by_id.get(origin.id)):
            yield from _going_on(names, edition, earlier, logs)
            continue
        begins = edition.since or proposal.whole_since
        yield Change(Verb.COUNT, f"{names} from {_when(begins) if begins else 'the beginning'}")
        if cause := _cause_of_loss(definition, edition, irreplaceable):
            yield Change(Verb.LOSE, f"what was counted of {names} and has left the log: {cause}")
        elif has_format_1 and not stored and is_cut:
            yield Change(
                Verb.LOSE,
                "what an earlier release counted under another config. Upgrade with the config "
                "unchanged, and edit it afterwards",
            )
        elif begins:
            yield Change(Verb.LACK, f"any events of {names} before then, which have left the log")
            if definition.settings.exposure and edition.since and not edition.origin:
                yield Change(Verb.LACK, f"the exposures from before then in {names}")
        for topic in edition.compacted_topics:
            yield Change(Verb.LACK, f"the records that compaction has dropped from topic {topic}")


def _change_of_users(
    definition: Definition, edition: Edition, stored: Sequence[Stored]
) -> Iterator[Change]:
    """Unless the config says who counts as a user, an edit of the metrics can change it."""
    whole = [each for each in stored if each.events and each.edition.since is None]
    reaches = [sum(at.next_offset for at in each.progress.values()) for each in whole]
    latest = [each for each, reach in zip(whole, reaches, strict=True) if reach == max(reaches)]
    before = {_sees_everyone(each.edition.definition) for each in latest}
    now = _sees_everyone(edition.definition)
    if now is None or before != {not now} or definition.settings.count_every_event is not None:
        return
    who = "everyone with any event" if now else "only those with an event that a measure takes"
    # `false` is no way back: with the metric on displays gone, it would leave only the buyers.
    remedy = "leave the metrics alone" if now else "set count_every_event: true"
    yield Change(
        Verb.REDEFINE,
        f"its users: with these metrics they are {who}, which can move every result. To keep "
        f"them as they were, {remedy}",
    )


def _sees_everyone(definition: Definition) -> bool | None:
    """Whether any event makes a user. None where an exposure decides that."""
    if definition.settings.exposure:
        return None
    return definition.counts_every_event or any(m.takes_every_event for m in definition.measures)


def _going_on(names: str, edition: Edition, earlier: Stored, logs: Logs) -> Iterator[Change]:
    yield Change(Verb.KEEP, f"{names}, over {earlier.events:,} events")
    if gone := sum(earlier.unread_and_gone(logs).values()):
        yield Change(Verb.LOSE, f"{gone:,} records that have left the log since it last counted")
    if edition.id == earlier.edition.id:
        return
    if (since := edition.recount_from) is not None:
        rest = "; earlier events stay as they were counted" if since else ""
        yield Change(
            Verb.RECOUNT, f"{names} from {_when(since) if since else 'the beginning'}{rest}"
        )
    before, now = earlier.edition.definition, edition.definition
    added, removed = (set(a.variants) - set(b.variants) for a, b in ((now, before), (before, now)))
    for variant in sorted(removed):
        # Beside a new one it has probably been renamed, which stored sums cannot follow.
        verb = Verb.LOSE if added else Verb.LACK
        yield Change(verb, f"variant {variant}, which is no longer listed; a phase can close it")
    topics = [set(each.config.require_kafka().topics) for each in (before, now)]
    for topic in sorted(topics[0] - topics[1]):
        yield Change(Verb.KEEP, f"what it counted in topic {topic}, which is no longer read")


def _cause_of_loss(
    definition: Definition, edition: Edition, stored: Sequence[Stored]
) -> str | None:
    """Why a new edition cannot go on from those that have counted under the same names."""
    served = [b for key in edition.serves for b in breakdowns(definition)[key]]
    for earlier in (each.edition.definition for each in reversed(stored)):
        reported = [b for own in breakdowns(earlier).values() for b in own]
        if edition.lacks_history or set(served) & set(reported):
            return discontinuity(earlier, definition) or "a measure or a segment has a new meaning"
    return None


def _names(definition: Definition, edition: Edition) -> str:
    served = [b for key in edition.serves for b in breakdowns(definition)[key]]
    whole = [metric for metric, segment in served if segment is None]
    parts = [f"{metric} by {segment}" for metric, segment in served if metric not in whole]
    return ", ".join(whole + parts)


def _when(microseconds: int) -> str:
    return f"{datetime.fromtimestamp(microseconds // 10**6, UTC):%Y-%m-%dT%H:%M:%S}Z"
