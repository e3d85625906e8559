"""Times that put outcomes before the exposure that led to them."""

import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from monitor.arrays import Ints
from monitor.config import Definition
from monitor.events.diagnosis.sample import Note, Sample, edition_of, name_of
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.selection import AFTER_EVERY_EXPOSURE
from monitor.events.times import spelled

_DAY = 86_400 * 10**6
_SKEW_SECONDS = 600
_DATE_ONLY_SHARE = 0.05  # times rounded to the hour stay below it
_LONGEST_TAIL = 30 * _DAY


@dataclass(slots=True)
class _Times:
    definition: Definition
    outcomes: Ints
    """By measure, as is the next."""
    at_midnight: Ints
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
    def __init__(self, *, is_live: bool) -> None:
        self._is_live = is_live
        self._times: dict[Hashable, _Times] = {}

    def add(self, sample: Sample) -> None:
        for definition, rows in sample.rows():
            if definition.settings.exposure:
                none = np.zeros(len(definition.measures), np.int64)
                blank = _Times(definition, none, none.copy())
                self._times.setdefault(edition_of(definition), blank).add(rows)

    def notes(self) -> Iterator[Note]:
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
            yield (
                (name, "future"),
                f"{name}: {problem}. Such users count, but their outcomes seem to come before the "
                "exposure and go unclaimed, which dilutes every metric; point events.fields.time "
                "at a server's clock, or set end to leave them out",
            )


def _date_only(times: _Times) -> Iterator[Note]:
    definition = times.definition
    is_common = times.at_midnight > _DATE_ONLY_SHARE * times.outcomes
    for at in np.flatnonzero(is_common & times.has_clocked_exposure).tolist():
        measure = name_of(definition.measures[at], definition)
        yield (
            (definition.name, measure, "dates"),
            f"{definition.name}: {times.at_midnight[at]:,} of {times.outcomes[at]:,} outcomes of "
            f"measure {measure} have a date only, with no time of day. They are read as midnight, "
            "so those on the day of the exposure come before it and go unclaimed; give outcomes a "
            "clock time, or give exposures only their date too",
        )
