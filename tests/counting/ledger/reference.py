"""Random events, and what a plain group-by-user makes of them."""

from collections import Counter, defaultdict
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.counting.sums import tally_arrays, tally_from_arrays
from monitor.events.rows import NO_VARIANT, Rows, has_ids, id_columns
from monitor.events.values import user_hashes
from monitor.kafka.cluster import Source
from monitor.state.changelog import next_entry, restore
from monitor.state.position import Checkpoint, Sweep
from monitor.state.snapshot import Snapshot, StateKey
from monitor.stats.weights import poisson_weights, user_seeds

START, HOUR, NOW = 1_700_000_000 * 10**6, 3600 * 10**6, 2e9
REPLICATES, RAMP = 8, 12
KEY = StateKey("e", "f", Source("@ledger", "-", 0))
FEATURES = {
    "exposure": {"exposure": "seen"},
    "windows": {},
    "first": {"mixed_users": "first"},
    "cuped": {"cuped": "10h", "start": 0},
    "phases": {},
    "ids": {},
    "breakdowns": {"segments": ["os"]},
}


class Event(NamedTuple):
    user: int
    variant: str | None
    hour: float
    x: float = 0
    y: float = 0
    os: int = 0
    id: int = 0


def moment(hour):
    return datetime.fromtimestamp((START + hour * HOUR) / 1e6, UTC)


def definition(features=(), *, variants="ABC", cap=3, ignore=(), lower=False, **extra):
    measures = {"x": {"value": "x", "cap": cap}, "y": {"value": "y"}}
    metrics = {"m": {"numerator": "x", "denominator": "y"}}
    settings = {"control": "A", "variants": dict.fromkeys(variants, 1), "per_user": True}
    for feature in features:
        settings |= FEATURES[feature]
    if "windows" in features:
        measures["x"] |= {"within": "9h"}
        measures["y"] |= {"after": "2h", "within": "20h"}
    if "phases" in features:
        settings["phases"] = [{"from": moment(RAMP), "variants": settings["variants"] | {"A": 2}}]
    if "breakdowns" in features:
        metrics["median"] = {"quantile": 0.5, "of": "y"}
    settings |= {"metrics": list(metrics), "replicates": REPLICATES} | extra
    settings |= {key: moment(settings[key]) for key in ("start", "end") if key in settings}
    fields = {"id": "id"} if "ids" in features else {}
    config = {
        "events": {"fields": fields, "ignore_users": list(ignore), "lowercase_users": lower},
        "measures": measures,
        "metrics": metrics,
        "segments": {"os": {"field": "os", "values": ["a", "b"]}},
        "experiments": {"e": settings},
    }
    return define(parse_config(config), "e")


def some_features(generator):
    return [feature for feature in FEATURES if generator.random() < 0.5]


def random_events(generator, features, count=300, users=40):
    """In order of time, which no two share unless one is a retry."""
    events, lowest = [], generator.choice([0, -2])
    earliest = -10 if "cuped" in features else 0
    for number, tick in enumerate(sorted(generator.sample(range(earliest * 64, 40 * 64), count))):
        user = generator.randrange(users)
        variant = "ABC"[(user + (generator.random() < 0.06) * generator.randint(1, 2)) % 3]
        if tick < 0 or ("exposure" in features and generator.random() < 0.7):
            variant = None
        x, y = generator.randint(lowest, 4), generator.randint(lowest, 4)
        event = Event(user, variant, tick / 64, x, y, generator.randrange(3), number + 1)
        events += [event] * (1 + ("ids" in features and generator.random() < 0.2))
    return events


def read_by(spec, events):
    """Those that a definition selects."""
    end = spec.settings.end
    return [
        event
        for event in events
        if (event.variant is None or event.variant in spec.variants)
        and not (end and moment(event.hour) >= end)
        and not (event.hour < 0 and not spec.settings.cuped)
        and str(event.user) not in spec.config.events.ignore_users
    ]


def hashes(users):
    return user_hashes([str(user) for user in users])[0]


def as_rows(spec, events):
    def column(name, dtype):
        return np.array([getattr(event, name) for event in events], dtype)

    values = np.zeros((len(events), 2))
    for name in "xy":
        values[:, spec.columns[name]] = column(name, float)
    variants = [spec.variants.index(e.variant) if e.variant else NO_VARIANT for e in events]
    return Rows(
        np.arange(len(events)),
        hashes(event.user for event in events),
        np.array(variants, np.int64),
        START + (column("hour", float) * HOUR).astype(np.int64),
        values,
        segments=column("os", np.uint8)[:, None][:, : len(spec.segments)],
        ids=column("id", np.uint64)[:, None].repeat(id_columns(spec), axis=1),
    )


def batches(generator, items, most=60):
    items = list(items)
    while items:
        size = generator.randint(1, most)
        yield items[:size]
        items = items[size:]


def fed(spec, events, **options):
    ledger = Ledger(spec, **options)
    ledger.add(as_rows(spec, events), NOW)
    return ledger


def group_by_user(spec, events, joined_by=np.inf):
    """The sums, moments and counts that the events must give, for users who joined by an hour."""
    settings, by_user = spec.settings, defaultdict(list)
    distinct = list(dict.fromkeys(events)) if has_ids(spec) else events
    for event in distinct:
        by_user[event.user].append(event)
    sums = np.zeros((spec.phases, len(spec.variants), spec.width, 1 + REPLICATES))
    moments, counts, segments = np.zeros((*sums.shape[:3], spec.width)), Counter(), Counter()
    for user, own in by_user.items():
        assigning = sorted((event for event in own if event.variant), key=lambda e: e.hour)
        since = assigning[0].hour if assigning else np.inf
        counts["unclaimed"] += sum(0 <= event.hour < since for event in own)
        is_mixed = len({event.variant for event in assigning}) > 1
        if is_mixed and spec.phases > 1 and settings.mixed_users == "exclude":
            other = next(e.hour for e in assigning if e.variant != assigning[0].variant)
            is_mixed = not since < RAMP <= other
            counts["moved"] += not is_mixed
        counts["mixed"] += is_mixed
        if not assigning or (is_mixed and settings.mixed_users == "exclude") or since > joined_by:
            continue
        totals = np.ones(spec.width)
        for name in "xy":
            measure, column = spec.config.measures[name], spec.columns[name]
            after, within = (measure.after or 0) / 3600, (measure.within or np.inf) / 3600
            held = [getattr(e, name) for e in own if after <= e.hour - since < within]
            totals[column] = min(measure.cap or np.inf, sum(held))
            counts[f"events of {name}"] += len(held)
            if settings.cuped:
                earlier = sum(getattr(event, name) for event in own if event.hour < 0)
                totals[column + 2] = min(measure.cap or np.inf, earlier)
        counts["with history"] += bool(totals[2:-1].any())
        cell = int(spec.phases > 1 and since >= RAMP), spec.variants.index(assigning[0].variant)
        weights = poisson_weights(user_seeds(hashes([user]), spec.salt), REPLICATES)[0]
        sums[cell] += np.outer(totals, [1, *weights.tolist()])
        moments[cell] += np.outer(totals, totals)
        segments[assigning[0].os] += 1
    counts["duplicates"] = len(events) - len(distinct)
    counts["events"] = sum(event.hour >= 0 for event in distinct)
    return SimpleNamespace(sums=sums, moments=moments, counts=counts, segments=segments)


def assert_counts(ledger, events):
    """The ledger has what a group-by gives, and the breakdowns of one that got all at once."""
    spec, tally = ledger.definition, ledger.tally
    expected = group_by_user(spec, events)
    np.testing.assert_array_equal(tally.sums, expected.sums)
    np.testing.assert_array_equal(tally.moments, expected.moments)
    assert tally.mixed_users == expected.counts["mixed"]
    assert tally.users_with_history == expected.counts["with history"]
    at_once = fed(spec, events).tally.breakdowns.arrays()
    np.testing.assert_equal(tally.breakdowns.arrays(), at_once)
    assert_closed_windows(spec, tally, events, lambda window: ledger._clock.time_for(window))
    if spec.keeps_moved_users:
        assert tally.moved_users.sum() == expected.counts["moved"]
        assert_as_if_ended_at_the_ramp(ledger, events)
    return expected.counts


def assert_closed_windows(spec, tally, events, clock):
    for window, closed in tally.closed.items():
        joined_by = (clock(window) - window - START) / HOUR
        expected = group_by_user(spec, events, joined_by)
        np.testing.assert_array_equal(closed.sums, expected.sums)
        np.testing.assert_array_equal(closed.moments, expected.moments)
        assert closed.breakdowns.histograms.rows[:, :1].sum() == (
            expected.counts["events of y"] if spec.histograms else 0
        )


def assert_as_if_ended_at_the_ramp(ledger, events):
    spec, cut = ledger.definition, ledger.tally.until_phase_end
    before = [event for event in events if event.hour < RAMP]
    ended = fed(spec, before).tally
    for name in ("sums", "moments", "late_moments", "missing_by_arm"):
        np.testing.assert_array_equal(getattr(cut, name), getattr(ended, name), name)
    for name in ("totals", "histograms"):
        own, expected = (getattr(each.breakdowns, name) for each in (cut, ended))
        np.testing.assert_array_equal(own.keys, expected.keys)
        # Where a value lies within its bucket may be taken from an event after the ramp.
        np.testing.assert_array_equal(*(c.rows[:, : 1 + REPLICATES] for c in (own, expected)))
    ramp = START + RAMP * HOUR
    assert_closed_windows(spec, cut, before, lambda w: min(ledger._clock.time_for(w), ramp))


def assert_values_are_counted(ledger, counts):
    """The events whose values the share of missing ones is taken among."""
    for name in "xy":
        by_arm = ledger.tally.missing_by_arm[:, :, ledger.definition.columns[name], 0]
        assert by_arm.sum() == counts[f"events of {name}"]


class Changelog:
    """A compacted topic and a snapshot, for one ledger."""

    def __init__(self):
        self.chunks, self.sweep = {}, Sweep()

    def checkpoint(self, ledger):
        entry = next_entry(KEY, ledger, self.sweep)
        self.chunks = {k: v for k, v in self.chunks.items() if k not in entry.dead}
        self.chunks |= dict(entry.chunks)
        self.sweep, self.tally = entry.sweep, tally_arrays(ledger.tally)
        ledger.mark_stored()

    def restarted(self, ledger, without=()):
        """`without` begins the names of the tally's arrays that an earlier release left out."""
        self.checkpoint(ledger)
        self.tally = {name: own for name, own in self.tally.items() if not name.startswith(without)}
        spec, checkpoint = ledger.definition, Checkpoint(1, "id", 0, sweep=self.sweep)
        snapshot = Snapshot(tally_from_arrays(spec, self.tally), checkpoint)
        records = (
            SimpleNamespace(key=lambda key=key: key, value=lambda value=value: value)
            for key, value in self.chunks.items()
        )
        restore(restored := Ledger(spec), KEY, snapshot, records)
        return restored

    def now_and_then(self, generator, ledger):
        """The ledger itself, checkpointed or not, or its restored self."""
        if (chance := generator.random()) < 0.25:
            return self.restarted(ledger)
        if chance < 0.6:
            self.checkpoint(ledger)
        return ledger
