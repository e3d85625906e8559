"""Measures and metrics for the events and amounts in some samples, the likeliest goals first."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from monitor.config import USERS
from monitor.events import guessing
from monitor.events.guessing import Field
from monitor.starter.document import Line, guess, one_or_list
from monitor.starter.reading import Reading

_MAX_EVENTS, _AMOUNTS_PER_EVENT, _AMOUNTS_PER_TABLE = 12, 2, 8


@dataclass(slots=True)
class Metrics:
    measures: dict[str, Line] = field(default_factory=dict)
    metrics: dict[str, Line] = field(default_factory=dict)

    def add(self, name: str, measure: Line, metric: str, denominator: str | None) -> None:
        """A metric on a new measure. `metric` is its name, with {} for the measure's."""
        stem = re.sub(r"\W+", "_", name).strip("_").lower()[:60] or "event"
        names = (stem + (f"_{number}" if number > 1 else "") for number in range(1, 1000))
        name = next(name for name in names if name not in (*self.measures, USERS))
        self.measures[name] = measure
        ratio = {"numerator": name} | ({"denominator": denominator} if denominator else {})
        self.metrics[metric.format(name)] = Line(ratio)


def metrics_of_events(
    readings: Sequence[Reading], names: Sequence[Sequence[str | None]], exposures: Collection[str]
) -> Metrics:
    """Each event's conversion and amounts, per user."""
    counts = Counter(name for own in names for name in own if name)
    unfit = {*exposures, *(name for reading in readings for name in reading.tool.not_outcomes)}
    outcomes = [name for name in counts if name not in unfit]
    # With an exposure, an experiment's own filter passes over the outcomes.
    tool = readings[0].tool
    where = {"where": tool.where} if exposures and tool.filters_outcomes and tool.where else {}
    outcomes.sort(key=lambda n: (bool(guessing.ROUTINE.search(n)) - _is_goal(n), -counts[n]))
    found = Metrics()
    for event in outcomes[:_MAX_EVENTS] or list(counts)[:1]:
        seen = f"seen {counts[event]:,} times" if counts[event] > 1 else "seen once"
        if guessing.ROUTINE.search(event) or not outcomes:
            found.add(event, Line({"event": event} | where, seen), "{}_per_user", USERS)
        else:
            once = Line({"event": event, "cap": 1} | where, f"{seen}; each user counts once")
            found.add(event, once, "{}_rate", USERS)
        for reading, own in zip(readings, names, strict=True):
            rows = {at for at, name in enumerate(own) if name == event}
            for amount, measure in list(_amounts(reading, rows))[:_AMOUNTS_PER_EVENT]:
                name = f"{event}_{'_'.join(amount.words)}"
                found.add(name, _noted({"event": event} | measure | where), "{}_per_user", USERS)
    return found


def metrics_of_rows(reading: Reading) -> Metrics:
    """Each amount's mean over the rows, for data that names no events or no users."""
    found = Metrics(measures={"rows": Line({}, "counts every row")})
    amounts = list(_amounts(reading, set(range(len(reading.events))), least_score=-1))
    for amount, measure in amounts[:_AMOUNTS_PER_TABLE]:
        metric = "{}_rate" if amount.is_boolean else "mean_{}"
        found.add(amount.path.rpartition(".")[2], _noted(measure), metric, "rows")
    counts = Counter(filter(None, reading.labels(reading.paths.get("event", ()))))
    for name, count in counts.most_common(_MAX_EVENTS)[::-1]:
        found.add(name, Line({"event": name}, f"seen {count:,} times"), "{}_share", "rows")
    if not found.metrics:
        found.metrics["rows"] = guess({"numerator": "rows"}, "no amount or event name was found")
    return found


def _is_goal(event: str) -> bool:
    return bool(guessing.GOAL.search(event))


def _amounts(
    reading: Reading, rows: set[int], least_score: float = 1
) -> Iterator[tuple[Field, dict[str, Any]]]:
    """The amounts of some events. A number that only they have is likely to be one."""
    candidates = []
    for amount in reading.unused_fields():
        own = len(rows & amount.values.keys())
        if own and (score := guessing.as_amount(amount)) > guessing.NO:
            is_theirs = own == len(amount.values) and amount.coverage < 1
            is_zero = all(amount.texts[at] == "0" for at in rows & amount.values.keys())
            is_constant = len(amount.counts) == 1 and own > 5 and score < 2 and not is_theirs
            score += 1.5 * is_theirs + 20 * (amount.path in reading.tool.amounts)
            is_listed = bool(re.search(r"\.\d+(\.|$)", amount.path))  # one item is not the total
            if score >= least_score and not (is_zero or is_constant or is_listed):
                candidates.append((score, amount))
    amounts = [amount for _, amount in sorted(candidates, key=lambda candidate: -candidate[0])]
    own_forms = [a for path in reading.tool.amounts for a in amounts if a.path == path]
    for forms in filter(None, [own_forms, *([a] for a in amounts if a not in own_forms)]):
        has_gaps = bool(rows.difference(*(form.values for form in forms)))
        value = one_or_list([form.path for form in forms])
        yield forms[0], {"value": value} | ({"default": 0} if has_gaps else {})


def _noted(measure: dict[str, Any]) -> Line:
    gaps = ", and 0 where it is absent" * ("default" in measure)
    return guess(measure, f"a number worth adding up{gaps}")
