"""Planning an edit: which stored editions go on, and what that keeps, counts again and loses.

These are pure functions of a definition, the stored editions and the logs. A breakdown is a metric,
whole or by one segment; each is served by one edition.
"""

from collections.abc import Hashable, Iterator, Sequence
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from msgspec.structs import replace

from monitor.config import Definition
from monitor.config.definition import described
from monitor.config.identity import (
    Breakdown,
    breakdowns,
    discontinuity,
    fingerprint,
    holds,
    own_config,
    selection,
)
from monitor.config.measures import USERS
from monitor.editions.history import Logs, StoredEdition, can_be_rebuilt, common_start, horizon
from monitor.state.encoding import FORMAT_VERSION
from monitor.state.plan import Edition, Extent, new_id, share_of


class Proposal(NamedTuple):
    """The editions that a new plan would list."""

    editions: tuple[Edition, ...]
    whole_since: int | None
    """The event time from which the logs are whole, if they lack any."""


class Verb(StrEnum):
    """What an edit does to some of an experiment's history."""

    KEEP = "keeps"
    RECOUNT = "recounts"
    COUNT = "counts"
    LACK = "lacks"
    """History that was never counted, or that the config asks to leave out."""
    LOSE = "loses"
    REDEFINE = "redefines"
    """A meaning that the edit changes without saying so."""


class Change(NamedTuple):
    """One line of `state plan`: a verb, and the rest of its sentence."""

    verb: Verb
    text: str


def propose(definition: Definition, stored: Sequence[StoredEdition], logs: Logs) -> Proposal:
    """Choose the editions that keep the most history under `definition`."""
    return _Chooser(definition, stored, logs).proposal()


def changes_of(
    definition: Definition,
    proposal: Proposal,
    stored: Sequence[StoredEdition],
    logs: Logs,
    *,
    has_format_1: bool,
) -> Iterator[Change]:
    """Say in words what following a proposal would keep, count again and lose."""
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


class _Chooser:
    """Finds, for each of an experiment's breakdowns, the stored edition to go on from."""

    def __init__(self, definition: Definition, stored: Sequence[StoredEdition], logs: Logs) -> None:
        firsts = {source: log.first for source, log in logs.items()}
        self._definition, self._logs = definition, logs
        self._breakdowns = breakdowns(definition)
        self._has_predecessor = any(each.events for each in stored)
        self._kin = [
            each
            for each in stored
            if each.progress
            and not discontinuity(each.edition.definition, definition)
            and not each.is_overtaken(firsts)
        ]
        self._origins = [each for each in self._kin if not each.is_recounting(logs)]
        self._ranked = ranked = sorted(self._origins, key=self._preference)
        self._groups: dict[int | None, list[str]] = {}
        """The breakdowns' digests, by the rank of the best edition that holds them."""
        for key, (breakdown, *_) in self._breakdowns.items():
            self._groups.setdefault(self._best_place(key, breakdown), []).append(key)
        self._chosen = {place: ranked[place] for place in self._groups if place is not None}
        here = [each for each in stored if each.progress.keys() & logs.keys()]
        witnesses = list(self._chosen.values()) or self._kin or here
        self._whole_since = horizon(definition, witnesses, logs)

    def proposal(self) -> Proposal:
        groups, chosen, whole_since = self._groups, self._chosen, self._whole_since
        # Late editions of one age differ in who their users are, so none stands in for another.
        are_siblings = len(chosen) > 1 and all(each.edition.since for each in chosen.values())
        if not are_siblings and (same := self._same_as(list(self._breakdowns), chosen)):
            editions = [same]
        elif all(
            can_be_rebuilt(s, self._definition, self._logs, whole_since) for s in chosen.values()
        ):
            editions = self._afresh(is_rebuilt=bool(chosen))
        else:
            editions = [self._going_on(chosen[place], groups[place]) for place in sorted(chosen)]
            if None in groups:
                editions += self._late(groups[None])
        return Proposal(tuple(sorted(editions, key=self._precedence)), whole_since)

    def _precedence(self, edition: Edition) -> tuple[int, int]:
        """Orders a plan's editions: a metric is reported from the first one that sums it."""
        served = [breakdown for key in edition.serves for breakdown in self._breakdowns[key]]
        wholes = {metric for metric, segment in served if segment is None}
        return edition.since or 0, len({metric for metric, _ in served} - wholes)

    def _best_place(self, key: str, breakdown: Breakdown) -> int | None:
        """The rank of the best edition that holds a breakdown."""
        holders = [
            (place, each)
            for place, each in enumerate(self._ranked)
            if holds(each.edition.definition, self._definition, breakdown)
        ]
        if not holders:
            return None
        # Among late editions of one age, it stays with the one whose users it has had so far.
        place, best = holders[0]
        for sibling_place, sibling in holders if best.edition.since else ():
            is_sibling = self._preference(sibling)[:4] == self._preference(best)[:4]
            if is_sibling and self._has_served(sibling.edition, key, breakdown):
                return sibling_place
        return place

    def _has_served(self, edition: Edition, key: str, breakdown: Breakdown) -> bool:
        """Whether an edition served a breakdown, perhaps before a cap or a path was edited."""
        earlier, now = edition.definition, share_of(self._definition, [key], None)
        return key in edition.serves or any(
            holds(share_of(earlier, [own], None), now, breakdown) and holds(now, earlier, served)
            for own, (served, *_) in breakdowns(earlier).items()
            if own in edition.serves
        )

    def _preference(self, stored: StoredEdition) -> tuple[int, ...]:
        """Orders stored editions as origins, the best first."""
        edition, earlier = stored.edition, stored.edition.definition
        needed = [breakdown for breakdown, *_ in self._breakdowns.values()]
        return (
            edition.since or 0,
            self._is_superseded(stored),
            selection(earlier) != selection(self._definition),
            edition.edit_since or 0,
            -sum(holds(earlier, self._definition, breakdown) for breakdown in needed),
            bool(edition.format_1_ids),
            -sum(progress.next_offset for progress in stored.progress.values()),
        )

    def _is_superseded(self, stored: StoredEdition) -> bool:
        """Whether another edition has counted records that this one no longer can."""
        return any(
            other.progress[source].next_offset > stored.progress[source].next_offset
            for source in stored.unread_and_gone(self._logs)
            for other in self._origins
            if source in other.progress and other.edition.since == stored.edition.since
        )

    def _same_as(self, keys: list[str], chosen: dict[int, StoredEdition]) -> Edition | None:
        """A stored edition with exactly these sums, if one reaches as far back as `chosen`."""
        since = min((each.edition.since or 0 for each in chosen.values()), default=None)
        wanted = fingerprint(share_of(self._definition, keys, None))
        for each in sorted(self._kin, key=self._preference):
            edition = each.edition
            is_as_old = since is None or (edition.since or 0) <= since
            is_usable = not edition.format_1_ids and is_as_old and not self._is_superseded(each)
            if is_usable and fingerprint(edition.definition) == wanted:
                return replace(edition, serves=tuple(keys))
        of_format_1 = [each for each in chosen.values() if each.edition.format_1_ids]
        if of_format_1 and fingerprint(of_format_1[0].edition.definition) == wanted:
            return self._amended(of_format_1[0].edition, keys)
        return None

    def _going_on(self, stored: StoredEdition, keys: list[str]) -> Edition:
        """The stored edition itself if its sums are unchanged, or else one that takes over."""
        edition = stored.edition
        is_same = fingerprint(edition.definition) == fingerprint(
            share_of(self._definition, keys, edition.since)
        )
        if is_same and not edition.format_1_ids:
            return replace(edition, serves=tuple(keys))
        return self._same_as(keys, {0: stored}) or self._amended(edition, keys)

    def _amended(self, origin: Edition, keys: list[str]) -> Edition:
        """A new edition that takes over from `origin`, with a recount if the edit needs one."""
        earlier, definition = origin.definition, share_of(self._definition, keys, origin.since)
        since = max(self._whole_since or 0, origin.edit_since or 0)
        is_read_alike = _uncapped(earlier) >= _uncapped(definition)
        needs_recount = not is_read_alike or selection(earlier) != selection(definition)
        before, now = selection(earlier, since), selection(definition, since)
        if definition.settings.per_user and not origin.stems_from_format_1:
            # A ledger works these out from its rows, however old.
            for chosen in (before, now):
                chosen |= {"phases": None, "mixed_users": None}
        if not definition.keeps_moved_users:
            before.pop("moves_at", None)  # the totals over all phases are whole either way
        needs_more_before = (definition.settings.cuped or 0) > (earlier.settings.cuped or 0)
        is_exact = since <= (origin.since or 0) or (is_read_alike and before == now)
        return replace(
            self._edition(keys, origin.since),
            origin=_as_origin(origin),
            recount_from=since if needs_recount else None,
            extents=self._extents(),
            edit_since=origin.edit_since if is_exact else since,
            whole_since=origin.whole_since,
            covariates_since=since if needs_more_before else origin.covariates_since,
            lacks_history=origin.lacks_history,
            compacted_topics=origin.compacted_topics,
            stems_from_format_1=origin.stems_from_format_1,
        )

    def _late(self, keys: list[str]) -> list[Edition]:
        """New editions, counted from the horizon on, for breakdowns that no stored one holds.

        Breakdowns share an edition only if their users are the same, so that a metric's value does
        not depend on what else is added with it.
        """
        since, groups = self._whole_since, dict[tuple[bool, Hashable], list[str]]()
        for key in keys:
            groups.setdefault((self._can_inherit(key), self._users_of(key)), []).append(key)
        editions = []
        for (inherits, _), own in sorted(groups.items(), key=lambda group: not group[0][0]):
            edition = replace(self._edition(own, since), extents=self._extents())
            if inherits:
                origin = _as_origin(self._ranked[0].edition)
                edition = replace(edition, origin=origin, keeps_totals=False, recount_from=since)
            editions.append(edition)
        return editions

    def _can_inherit(self, key: str) -> bool:
        """Whether a new breakdown can count the users who were exposed before the horizon.

        It cannot with a window, which would lack its beginning, nor with a new segment, whose
        values for those users are unknown.
        """
        if not (self._whole_since and self._ranked and self._definition.settings.exposure):
            return False
        share, origin = share_of(self._definition, [key], None), self._ranked[0].edition.definition
        has_window = any(measure.has_window for measure in share.measures)
        return not has_window and _segments(share) <= _segments(origin)

    def _users_of(self, key: str) -> Hashable:
        """A key that is equal for new breakdowns that have the same users, or need none."""
        definition, metric = self._definition, self._breakdowns[key][0].metric
        if definition.settings.exposure or not self._whole_since:
            return None
        whole = Breakdown(metric, None)
        if any(holds(each.edition.definition, definition, whole) for each in self._ranked):
            return "those of the earlier metrics"
        share = share_of(definition, [key], None)
        if share.counts_every_event or any(each.takes_every_event for each in share.measures):
            return "everyone"
        metrics = [definition.config.metrics[name] for name in share.metrics]
        are_ratios = all(each.denominator not in (None, USERS) for each in metrics)
        if are_ratios and not definition.settings.per_user:
            return None
        return tuple(map(described, share.measures))

    def _afresh(self, *, is_rebuilt: bool) -> list[Edition]:
        """Editions that count the logs from zero."""
        keys, lacks_history = list(self._breakdowns), self._has_predecessor and not is_rebuilt
        lacks_history &= self._whole_since is not None
        if lacks_history and self._kin:
            return [replace(edition, lacks_history=True) for edition in self._late(keys)]
        since = common_start(self._definition, self._logs)
        edition = replace(
            self._edition(keys, since),
            extents=self._extents() if since or is_rebuilt else (),
            lacks_history=lacks_history or since is not None,
        )
        return [edition]

    def _edition(self, keys: list[str], since: int | None) -> Edition:
        share, logs = share_of(self._definition, keys, since), self._logs.items()
        return Edition(
            experiment=share.name,
            id=new_id(),
            config=own_config(share),
            metrics=share.metrics,
            segments=share.segments,
            serves=tuple(keys),
            since=since,
            format=FORMAT_VERSION,
            whole_since=self._whole_since,
            compacted_topics=tuple({s.topic: 0 for s, log in logs if log.is_compacted and log.end}),
        )

    def _extents(self) -> tuple[Extent, ...]:
        return tuple(Extent(source, log.first, log.end) for source, log in self._logs.items())


def _uncapped(definition: Definition) -> set[str]:
    return {described(measure.model_copy(update={"cap": None})) for measure in definition.measures}


def _segments(definition: Definition) -> set[str]:
    return {described(definition.config.segments[name]) for name in definition.segments}


def _as_origin(edition: Edition) -> Edition:
    return replace(edition, origin=None, extents=())


def _change_of_users(
    definition: Definition, edition: Edition, stored: Sequence[StoredEdition]
) -> Iterator[Change]:
    """Warn if an edit of the metrics changes who counts as a user."""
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


def _going_on(names: str, edition: Edition, earlier: StoredEdition, logs: Logs) -> Iterator[Change]:
    """The changes for an edition that continues a stored one."""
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
    definition: Definition, edition: Edition, stored: Sequence[StoredEdition]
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
    segmented = [f"{metric} by {segment}" for metric, segment in served if metric not in whole]
    return ", ".join(whole + segmented)


def _when(microseconds: int) -> str:
    return f"{datetime.fromtimestamp(microseconds // 10**6, UTC):%Y-%m-%dT%H:%M:%S}Z"
