"""Checks for outcomes that miss their exposure: through its time, or through the user's id.

No finding quotes an id, and none is kept.
"""

import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.events.diagnosis.sample import Finding, Sample, edition_of, name_of
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE
from monitor.events.times import spelled
from monitor.report import EventCode

_DAY = 86_400 * 10**6
_SKEW_SECONDS = 600
_DATE_ONLY_SHARE = 0.05  # times rounded to the hour stay below it
_LONGEST_TAIL = 30 * _DAY

DEVICE_IDS = (
    *("anonymousId", "anonymous_id", "device_id", "deviceId", "visitor_id", "domain_userid"),
    *("user_pseudo_id", "person_id"),
)
"""Where tracking tools put an id that outlasts a sign-in."""
MAX_REMEMBERED = 50_000
_LONG_ID = 12  # shorter random ids differ only by case now and then, by chance


@dataclass(slots=True)
class _Times:
    definition: Definition
    outcomes: Ints
    at_midnight: Ints
    """Both are counts by measure."""
    has_clocked_exposure: bool = False
    future_exposures: int = 0
    last_exposure: int = 0
    last_outcome: int = 0

    def add(self, rows: Rows) -> None:
        is_exposure = rows.variants != NO_VARIANT
        is_midnight = rows.times % _DAY == 0
        exposed = rows.times[is_exposure]
        self.has_clocked_exposure |= bool((is_exposure & ~is_midnight & (rows.times > 0)).any())
        self.future_exposures += int(
            np.count_nonzero(exposed > (time.time() + _SKEW_SECONDS) * 1e6)
        )
        self.last_exposure = int(exposed.max(initial=self.last_exposure))
        is_outcome = ~is_exposure & (rows.times != AFTER_EVERY_EXPOSURE)
        self.last_outcome = int(rows.times[is_outcome].max(initial=self.last_outcome))
        for at, marks in enumerate(rows.marks.T):
            taken = is_outcome & (marks > 0)
            self.outcomes[at] += np.count_nonzero(taken)
            self.at_midnight[at] += np.count_nonzero(taken & is_midnight)


class Clocks:
    """Times that put outcomes before the exposure that led to them."""

    def __init__(self, *, is_live: bool) -> None:
        self._is_live = is_live
        self._times: dict[Hashable, _Times] = {}

    def add(self, sample: Sample) -> None:
        for definition, rows in sample.rows():
            if definition.settings.exposure:
                none = np.zeros(len(definition.measures), np.int64)
                blank = _Times(definition, none, none.copy())
                self._times.setdefault(edition_of(definition), blank).add(rows)

    def findings(self) -> Iterator[Finding]:
        for times in self._times.values():
            name = times.definition.name
            yield from _date_only(times)
            last, tail = spelled(times.last_exposure), times.last_exposure - times.last_outcome
            if times.future_exposures:
                problem = (
                    f"{times.future_exposures:,} exposures are dated in the future, up to {last}"
                )
            elif times.last_outcome and tail > _LONGEST_TAIL and not self._is_live:
                problem = f"exposures run to {last}, {tail // _DAY:,} days past the last outcome"
            else:
                continue
            yield Finding(
                EventCode.EXPOSURES_TOO_LATE,
                name,
                [name],
                f"{problem}. Such users count, but their outcomes seem to come before the "
                "exposure and go unclaimed, which dilutes every metric",
                "point events.fields.time at a server's clock, or set end to leave them out",
                heading=f"{name}: ",
            )


def _date_only(times: _Times) -> Iterator[Finding]:
    definition = times.definition
    is_common = times.at_midnight > _DATE_ONLY_SHARE * times.outcomes
    for at in np.flatnonzero(is_common & times.has_clocked_exposure).tolist():
        measure = name_of(definition.measures[at], definition)
        yield Finding(
            EventCode.OUTCOMES_WITHOUT_TIME,
            (definition.name, measure),
            [definition.name],
            f"{times.at_midnight[at]:,} of {times.outcomes[at]:,} outcomes of "
            f"measure {measure} have a date only, with no time of day. They are read as midnight, "
            "so those on the day of the exposure come before it and go unclaimed",
            "give outcomes a clock time, or give exposures only their date too",
            heading=f"{definition.name}: ",
        )


@dataclass(slots=True)
class _Splits:
    """Finds keys that go with more than one value, among the first keys seen."""

    is_live: bool
    count: int = 0
    keys: int = 0
    experiments: set[str] = field(default_factory=set)
    """Those with events in a batch where a key showed its second value."""
    _firsts: dict[int, int | None] = field(default_factory=dict)

    def add(self, key: str, value: str) -> bool:
        """True when the key is first seen with a second value."""
        hashed = hash(key)
        if hashed not in self._firsts:
            if len(self._firsts) >= MAX_REMEMBERED and self.is_live:
                self._firsts.clear()  # recent users are the likeliest to be seen again
            if len(self._firsts) < MAX_REMEMBERED:
                self._firsts[hashed] = hash(value)
                self.keys += 1
        elif self._firsts[hashed] not in (None, hash(value)):
            self._firsts[hashed] = None
            self.count += 1
            return True
        return False


class CaseTwins:
    """Ids that differ only by letter case, as one UUID does between iOS and a server."""

    def __init__(self, *, is_live: bool) -> None:
        self._splits = _Splits(is_live)
        self._has_long_twin = False

    def add(self, sample: Sample) -> None:
        per_user = [each.name for each, _ in sample.rows() if each.settings.per_user]
        if not per_user:
            return
        for user in dict.fromkeys(filter(None, sample.texts(sample.fields.user_paths))):
            lower = user.lower()
            spelling = lower if sample.extractor.reading.lowercase_users else user
            if lower != user.upper() and self._splits.add(lower, spelling):
                self._has_long_twin |= len(user) >= _LONG_ID
                self._splits.experiments.update(per_user)

    def findings(self) -> Iterator[Finding]:
        splits = self._splits
        if self._has_long_twin or splits.count > splits.keys / 1000:
            yield Finding(
                EventCode.IDS_DIFFER_BY_CASE,
                None,
                splits.experiments,
                f"{splits.count:,} of {splits.keys:,} sampled user ids also appear in another "
                "letter case. Each spelling counts as a user, and outcomes under one go unclaimed "
                "by an exposure under the other",
                "if they are one user, set events.lowercase_users: true",
            )


class ChangingIds:
    """Users whose id changes, while another field shows that they are the same."""

    def __init__(self, *, is_live: bool) -> None:
        self._is_live = is_live
        self._splits: dict[tuple[str, str, bool], _Splits] = {}

    def add(self, sample: Sample) -> None:
        first, *fallbacks = paths = sample.fields.user_paths
        is_stable = first in DEVICE_IDS or sample.fields.user is None
        unread = [] if is_stable else [p for p in DEVICE_IDS if p not in paths]
        for path in (*fallbacks, *unread):
            if not any(others := sample.texts((path,))):
                continue
            is_fallback = path in fallbacks
            splits = self._splits.setdefault((first, path, is_fallback), _Splits(self._is_live))
            known = splits.count
            for other, user in zip(others, sample.texts(paths), strict=True):
                if other and user:
                    # Of a fallback, it matters only whether it stands in: one account may well
                    # have two devices.
                    splits.add(other, str(user == other) if is_fallback else user.lower())
            if splits.count > known:
                splits.experiments.update(sample.experiments)

    def findings(self) -> Iterator[Finding]:
        for (first, path, is_fallback), splits in self._splits.items():
            if splits.count <= splits.keys / (1000 if is_fallback else 100):
                continue
            how = f"both with and without {first}" if is_fallback else f"with more than one {first}"
            remedy = (
                f"send {first} with every event"
                if first in DEVICE_IDS
                else f"if variants are assigned by {path}, put it first in events.fields.user"
            )
            yield Finding(
                EventCode.USER_ID_CHANGES,
                (first, path),
                splits.experiments,
                f"{splits.count:,} of {splits.keys:,} sampled values of {path} appear {how}, as "
                "when an id changes at sign-in. Each such person counts as two users, and their "
                "later outcomes go unclaimed, which can fake an effect",
                remedy,
            )
