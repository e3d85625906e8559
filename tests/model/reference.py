"""The manual made executable: what a config makes of a list of events, in dicts and loops.

It holds every event, and imports nothing from `monitor`, so that a mistake there cannot hide here.
It knows nothing of partitions, replicates or speed. A config is the dict that YAML would give, with
times in seconds and durations in days. Events are dicts with the default field names, as they came.
"""

from collections import Counter, defaultdict
from copy import copy
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf
from typing import NamedTuple

MOST_MISSING = MOST_MOVED = 0.01
STRAYS = 10
PARTS = ("numerator", "denominator", "of")


class Counted(NamedTuple):
    """An event that an experiment takes."""

    user: str
    time: float
    variant: str | None
    """None unless it puts its user in a variant."""
    values: dict
    """By measure, for those that take it: a number, or None if the value is absent or bad."""
    segments: dict
    repeat_key: tuple | None
    is_before_start: bool = False


@dataclass
class Participant:
    """Without `per_user`, a user has one of these for each place that they were seen in."""

    user: str
    phase: int
    variant: str
    segments: dict
    totals: Counter = field(default_factory=Counter)
    """By measure, after the cap."""
    events: Counter = field(default_factory=Counter)
    missing: Counter = field(default_factory=Counter)
    """By measure: the events that it takes, and those of them that lack their value."""
    times: list = field(default_factory=list)
    joined: float = -inf
    counts_until: float = inf
    """The end of their phase, if a ramp moved its users."""


class Experiment:
    """One experiment's results.

    After an edit, `counted_by` lists the config that each event stands under, or None if none.
    """

    def __init__(self, config, name, events, counted_by=None):
        self.config, self.settings = config, config["experiments"][name]
        self.control = self.settings["control"]
        self.mixed_users, self.moved_users, self.times = 0, Counter(), []
        configs = [config] * len(events) if counted_by is None else counted_by
        taken = [own and read(own, name, event) for own, event in zip(configs, events, strict=True)]
        taken = [event for event in taken if event]
        distinct = _without_repeats(taken)
        self.duplicates = len(taken) - len(distinct)
        during = [event for event in distinct if not event.is_before_start]
        if self.settings.get("per_user"):
            self.participants = self._one_place_each(during)
        else:
            self.participants = self._wherever_seen(during)

    @property
    def variants(self):
        return list(dict.fromkeys(v for _, shares in phases(self.settings) for v in shares))

    @property
    def treatments(self):
        return [v for v in self.variants if v != self.control and self.shared_phases(v)]

    def shared_phases(self, treatment):
        """Those in which it and the control are both open."""
        return [
            phase
            for phase, (_, shares) in enumerate(phases(self.settings))
            if shares.get(self.control) and shares.get(treatment)
        ]

    def among(self, variant=None, in_phases=None, **segments):
        return [
            each
            for each in self.participants
            if variant in (None, each.variant)
            and (in_phases is None or each.phase in in_phases)
            and segments.items() <= each.segments.items()
        ]

    def users(self, variant=None, in_phases=None, **segments):
        return len({each.user for each in self.among(variant, in_phases, **segments)})

    def total(self, measure, variant, in_phases=None, **segments):
        if measure == "users":
            return self.users(variant, in_phases, **segments)
        return sum(each.totals[measure] for each in self.among(variant, in_phases, **segments))

    def values(self, metric, treatment, **segments):
        """The control's and the treatment's: means over their phases, with the same weights."""
        if "quantile" in self.config["metrics"][metric]:
            return self._quantiles_over_users(self.config["metrics"][metric], treatment, segments)
        weights, control, treated = 0, 0, 0
        for phase in self.shared_phases(treatment):
            (x, y), (other_x, other_y) = (
                self._fraction(metric, variant, phase, segments)
                for variant in (self.control, treatment)
            )
            if y and other_y:
                weight = abs(y * other_y) / (abs(y) + abs(other_y))
                weights += weight
                control += weight * x / y
                treated += weight * other_x / other_y
        return (control / weights, treated / weights) if weights else None

    def values_missing(self, measure):
        return sum(each.missing[measure] for each in self.participants)

    def missing_share(self, measure, variant, in_phases):
        arm = self.among(variant, in_phases)
        events = sum(each.events[measure] for each in arm)
        return sum(each.missing[measure] for each in arm) / events if events else 0

    def lacks_values(self, metric, treatment):
        """Whether either arm lacks too many of the values that the metric needs."""
        parts, shared = self.config["metrics"][metric], self.shared_phases(treatment)
        return any(
            self.missing_share(parts.get(part), variant, shared) > MOST_MISSING
            for part in PARTS
            for variant in (self.control, treatment)
        )

    def duration(self, treatment, without_last_users=0):
        """The seconds for which both arms were open and had traffic."""
        plans, shared = phases(self.settings), self.shared_phases(treatment)
        edges = [start for start, _ in plans] + [inf]
        begins, ends = -inf, inf
        for variant in (self.control, treatment):
            visits = sorted(
                (time, each.user, _share(plans[phase][1], variant))
                for each in self.among(variant)
                for time in each.times
                if (phase := phase_of(self.settings, time)) in shared
            )
            last_seen = sorted({user: time for time, user, _ in visits}.values())
            last = last_seen[-1 - without_last_users :][:1]
            if not (visits := [visit for visit in visits if visit[0] <= last[0]]):
                return 0
            backwards = [(-time, user, share) for time, user, share in reversed(visits)]
            ends = min(ends, -_after_the_trickle(backwards, 10))
            begins = max(begins, _after_the_trickle(visits, max(100, self.users(variant) / 100)))
        if self.settings.get("exposure_end", inf) - ends <= min(3 * 86_400, 0.6 * (ends - begins)):
            ends = self.settings.get("end", max(self.times))
        return sum(max(0, min(ends, edges[p + 1]) - max(begins, edges[p])) for p in shared)

    def window(self, *measures):
        """The seconds until these measures' windows have closed, or None if they have none."""
        own = (self.config["measures"].get(measure, {}) for measure in measures)
        lengths = (each.get("within", each.get("after")) for each in own)
        return max(map(seconds, filter(None, lengths)), default=None)

    def clock_in_files(self, window):
        """The time of the newest event of anyone who joined, but for a few strays."""
        times = sorted(self.times, reverse=True)
        most = min(max(STRAYS, len(times) // 100), (len(times) - 1) // 2)
        leaps = [n for n in range(1, most + 1) if times[n - 1] - times[n] > window / 10]
        return times[max(leaps, default=0)] if times else -inf

    def closed(self, window, clock):
        """The same, over the users whose window has closed. Any `end` is taken to have passed."""
        end, closed = self.settings.get("end", inf), copy(self)
        clock = end if end - clock <= window / 10 else clock
        closed.participants = [
            each
            for each in self.participants
            if each.joined + window <= min(clock, each.counts_until)
        ]
        return closed

    def _quantiles_over_users(self, metric, treatment, segments):
        """Each phase has the same weight in both arms, which its users share."""
        weighted = {self.control: [], treatment: []}
        for phase in self.shared_phases(treatment):
            arms = {variant: self.among(variant, [phase], **segments) for variant in weighted}
            a, b = map(len, arms.values())
            for variant, arm in arms.items() if a and b else ():
                weight = a * b / (a + b) / len(arm)
                weighted[variant] += [(each.totals[metric["of"]], weight) for each in arm]
        if weighted[treatment]:
            return tuple(_quantile(arm, metric["quantile"]) for arm in weighted.values())
        return None

    def _fraction(self, metric, variant, phase, segments):
        parts, shares = self.config["metrics"][metric], phases(self.settings)[phase][1]
        x = self.total(parts["numerator"], variant, [phase], **segments)
        if "denominator" in parts:
            return x, self.total(parts["denominator"], variant, [phase], **segments)
        if not self.users(variant, [phase], **segments):
            return 0, 0
        everyone = self.among(None, [phase], **segments)
        in_open_arms = {each.user for each in everyone if shares.get(each.variant)}
        return x, _share(shares, variant) * len(in_open_arms)

    def _wherever_seen(self, events):
        places = {}
        for event in events:
            phase = phase_of(self.settings, event.time)
            place = event.user, phase, event.variant, *event.segments.values()
            if place not in places:
                places[place] = Participant(event.user, phase, event.variant, event.segments)
            _credit(places[place], event, event.values)
        return list(places.values())

    def _one_place_each(self, events):
        by_user, participants = defaultdict(list), []
        for event in events:
            by_user[event.user].append(event)
        for own in by_user.values():
            if each := self._placed(own):
                participants.append(each)
        for phase, ((_, shares), (ends, _)) in enumerate(pairwise(phases(self.settings))):
            joined = [each for each in participants if each.phase == phase]
            arms = Counter(each.variant for each in joined)
            most = MOST_MOVED * min(arms[v] for v in shares if shares[v])
            if self.moved_users[phase] > most or self._is_moved_unseen(phase):
                for each in joined:
                    each.counts_until = ends
        for each in participants:
            for event in by_user[each.user]:
                if (age := event.time - each.joined) >= 0:
                    measures = event.values if event.time < each.counts_until else ()
                    _credit(each, event, [m for m in measures if self._is_within(m, age)])
            for measure, total in each.totals.items():
                each.totals[measure] = min(total, self.config["measures"][measure].get("cap", inf))
        return participants

    def _is_moved_unseen(self, phase):
        """Whether one of its arms shrinks later, while exposures are ignored."""
        (_, own), *later = phases(self.settings)[phase:]
        return self.settings.get("mixed_users", "exclude") == "exclude" and any(
            _share(shares, variant) < _share(own, variant)
            for start, shares in later
            if sum(map(bool, shares.values())) < 2
            or start >= self.settings.get("exposure_end", inf)
            for variant in own
        )

    def _placed(self, events):
        """One user as a participant with no totals yet, or None if they are none."""
        assigning = sorted((event for event in events if event.variant), key=lambda e: e.time)
        if not assigning:
            return None
        first, excludes = assigning[0], self.settings.get("mixed_users", "exclude") == "exclude"
        phase = phase_of(self.settings, first.time)
        self.times += [event.time for event in events if event.time >= first.time]
        if other := next((event for event in assigning if event.variant != first.variant), None):
            if excludes and phase_of(self.settings, other.time) > phase:
                self.moved_users[phase] += 1
            else:
                self.mixed_users += 1
                if excludes:
                    return None
        return Participant(first.user, phase, first.variant, first.segments, joined=first.time)

    def _is_within(self, measure, age):
        window = self.config["measures"][measure]
        return seconds(window.get("after", "0d")) <= age < seconds(window.get("within", "infd"))


def seconds(duration):
    return float(duration.removesuffix("d")) * 86_400


def phases(settings):
    """Each one's start, and its shares."""
    later = [(phase["from"], phase["variants"]) for phase in settings.get("phases", ())]
    return [(-inf, settings["variants"]), *later]


def phase_of(settings, time):
    return sum(start <= time for start, _ in phases(settings)) - 1


def metrics_of(settings):
    return list(dict.fromkeys([*settings["metrics"], *settings.get("guardrails", ())]))


def measures_of(config, name):
    metrics = (config["metrics"][metric] for metric in metrics_of(config["experiments"][name]))
    used = {metric.get(part) for metric in metrics for part in PARTS}
    return {name: measure for name, measure in config["measures"].items() if name in used}


def read(config, name, event):
    """The event as one experiment takes it, or None."""
    settings, reading = config["experiments"][name], config.get("events", {})
    spell = str.lower if reading.get("lowercase_users") else str
    user, time = spell(event["user_id"]), event["timestamp"]
    if user in map(spell, reading.get("ignore_users", ())):
        return None
    start = settings.get("start", -inf)
    is_before_start = start - seconds(settings.get("cuped", "0d")) <= time < start
    if not (is_before_start or start <= time < settings.get("end", inf)):
        return None

    values = {
        label: _value(measure, event)
        for label, measure in measures_of(config, name).items()
        if _takes(measure, event)
    }
    segments = {s: _label(config["segments"][s], event) for s in settings.get("segments", ())}
    has_id = reading.get("fields", {}).get("id") and event.get("id")
    key = (user, event["id"], event["event"]) if has_id else None
    counted = Counted(user, time, None, values, segments, key, is_before_start)
    if is_before_start:
        is_kept = "exposure" in settings or _passes(settings.get("where", {}), event)
        return counted if values and is_kept else None
    if "exposure" in settings and event["event"] != settings["exposure"]:
        return counted if values and event.get("experiment") in (None, name) else None
    if not _can_assign(config, name, event, values):
        return None
    open_arms = sum(map(bool, phases(settings)[phase_of(settings, time)][1].values()))
    if settings.get("per_user") and (open_arms < 2 or time >= settings.get("exposure_end", inf)):
        return counted if values else None
    return counted._replace(variant=event["variant"])


def _can_assign(config, name, event, values):
    settings = config["experiments"][name]
    return (
        event.get("experiment") == name
        and any(event.get("variant") in shares for _, shares in phases(settings))
        and _passes(settings.get("where", {}), event)
        and ("exposure" in settings or values or _counts_every_event(config, name))
    )


def _counts_every_event(config, name):
    """By the table in "Who counts as a user"."""
    settings, measures = config["experiments"][name], config["measures"]
    if "count_every_event" in settings:
        return settings["count_every_event"]
    for metric in map(config["metrics"].get, metrics_of(settings)):
        below = measures.get(metric.get("denominator"), {"event": ()})
        if not set(below["event"]) <= set(
            measures[metric.get("numerator") or metric["of"]]["event"]
        ):
            return False
    return True


def _takes(measure, event):
    return event["event"] in measure["event"] and _passes(measure.get("where", {}), event)


def _passes(where, event):
    return all(event.get(key) in allowed for key, allowed in where.items())


def _value(measure, event):
    if "value" not in measure:
        return 1
    value = event.get(measure["value"], measure.get("default"))
    return value if isinstance(value, int | float) else None


def _label(segment, event):
    return value if (value := event.get(segment["field"])) in segment["values"] else "other"


def _without_repeats(events):
    seen, distinct = set(), []
    for event in events:
        if event.repeat_key is None or event.repeat_key not in seen:
            distinct.append(event)
        seen.add(event.repeat_key)
    return distinct


def _credit(participant, event, measures):
    participant.times.append(event.time)
    for measure in measures:
        value = event.values[measure]
        participant.totals[measure] += value or 0
        participant.events[measure] += 1
        participant.missing[measure] += value is None


def _quantile(weighted, quantile):
    """The least of some (value, weight) pairs' values that has this share at or below it."""
    wanted, so_far = quantile * sum(weight for _, weight in weighted), 0
    for value, weight in sorted(weighted):
        if (so_far := so_far + weight) >= wanted * (1 - 1e-9):
            return value
    raise AssertionError("the weights do not add up")


def _share(shares, variant):
    return shares.get(variant, 0) / sum(shares.values())


def _after_the_trickle(visits, most_users):
    """When an arm's traffic begins, given its (time, user, planned share) in order of time."""

    def users(some):
        return len({user for _, user, _ in some})

    def rates(some, seconds):
        """Of users and of events, as if the arm had all the traffic."""
        events = sum(1 / share for _, _, share in some) / max(seconds, 1e-9)
        return events * users(some) / len(some), events

    begins, most = 0, min(most_users, users(visits) / 4)
    for place in range(1, len(visits)):
        if users(visits[:place]) > most:
            break
        few, rest = visits[begins:place], visits[place:]
        before, after = rates(few, rest[0][0] - few[0][0]), rates(rest, rest[-1][0] - rest[0][0])
        if 20 * before[0] < after[0] and 4 * before[1] < after[1]:
            begins = place
    return visits[begins][0]
