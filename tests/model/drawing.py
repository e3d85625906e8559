"""Configs and events that are drawn together, so that features meet.

Hypothesis draws which features are on, and a seed. The bulk of the events comes from that seed.
"""

import random
from copy import deepcopy
from itertools import accumulate

from hypothesis import strategies as st

from tests.model.reference import phase_of, phases

HOUR, DAY = 3600, 86_400
START = 1_767_225_600  # 2026-01-01
LENGTH = 8 * DAY
NAME = "shop"
ROBOT = "Robot"

MEASURES = {
    "views": {"event": ["view"]},
    "orders": {"event": ["order"]},
    "revenue": {"event": ["order"], "value": "amount"},
    "net": {"event": ["order", "refund"], "value": "amount", "default": 0},
    "ios_orders": {"event": ["order"], "where": {"os": ["ios"]}},
}
LEDGER_MEASURES = {
    "buyers": {"event": ["order"], "cap": 1},
    "capped": {"event": ["order", "refund"], "value": "amount", "cap": 60},
    "early": {"event": ["order"], "value": "amount", "within": "1d"},
    "returns": {"event": ["view"], "cap": 1, "after": "1d", "within": "3d"},
}
METRICS = {
    "order_rate": {"numerator": "orders", "denominator": "views"},
    "basket": {"numerator": "revenue", "denominator": "orders"},
    "revenue": {"numerator": "revenue"},
    "net": {"numerator": "net"},
    "ios_rate": {"numerator": "ios_orders", "denominator": "views"},
}
LEDGER_METRICS = {name: {"numerator": name, "denominator": "users"} for name in LEDGER_MEASURES}
LEDGER_METRICS["big_spender"] = {"quantile": 0.8, "of": "revenue", "over": "users"}
LEDGER_METRICS["early_spender"] = {"quantile": 0.9, "of": "early", "over": "users"}
LEDGER_METRICS["early_per_view"] = {"numerator": "early", "denominator": "views"}

EVEN, ONLY_A = {"A": 1, "B": 1}, {"A": 1, "B": 0}
RAMPS = {
    "none": [EVEN],
    "uneven": [{"A": 3, "B": 1}],
    "three arms": [{"A": 1, "B": 1, "C": 1}],
    "up": [{"A": 3, "B": 1}, EVEN],
    "from zero": [ONLY_A, EVEN],
    "closed again": [EVEN, ONLY_A],
    "paused": [EVEN, ONLY_A, EVEN],
    "late arm": [EVEN, {"A": 1, "B": 1, "C": 1}],
    "lost arm": [{"A": 1, "B": 1, "C": 1}, EVEN],
    "up twice": [{"A": 4, "B": 1}, {"A": 2, "B": 1}, EVEN],
}
SETTINGS = {
    "start": {"start": START + DAY // 2},
    "end": {"end": START + LENGTH - DAY},
    "where": {"where": {"os": ["ios", "android"]}},
    "segments": {"segments": ["os"]},
    "every event": {"count_every_event": True},
}
LEDGER_SETTINGS = {
    "exposure": {"exposure": "seen"},
    "exposure_end": {"exposure_end": START + LENGTH - 2 * DAY},
    "first": {"mixed_users": "first"},
    "cuped": {"start": START + DAY // 2, "cuped": "2d"},
}
READINGS = {
    "lowercase": {"lowercase_users": True},
    "ignore": {"ignore_users": [ROBOT]},
}
QUIRKS = (
    "outsiders",
    "testers",
    "missing",
    "missing in B",
    "resends",
    "switchers",
    "by hash",
    "better B",
)


class Case:
    def __init__(self, config, events):
        self.config, self.events = config, events

    def __repr__(self):
        return f"Case({self.config['events']}, {self.settings}, {len(self.events)} events)"

    @property
    def settings(self):
        return self.config["experiments"][NAME]


def config_of(*, per_user, ramp="none", metrics=("order_rate",), features=()):
    first, *later = RAMPS[ramp]
    settings = {"control": "A", "variants": first, "metrics": list(metrics), "replicates": 16}
    if later:
        starts = (START + LENGTH * (n + 1) // (len(later) + 1) for n in range(len(later)))
        settings["phases"] = [
            {"from": start, "variants": shares} for start, shares in zip(starts, later, strict=True)
        ]
    reading = {"fields": {"id": "id"}} if "ids" in features else {}
    for feature in features:
        settings |= (SETTINGS | LEDGER_SETTINGS).get(feature, {})
        reading |= READINGS.get(feature, {})
    return deepcopy(
        {
            "events": reading,
            "measures": MEASURES | (LEDGER_MEASURES if per_user else {}),
            "metrics": METRICS | (LEDGER_METRICS if per_user else {}),
            "segments": {"os": {"field": "os", "values": ["ios", "android"]}},
            "experiments": {NAME: settings | {"per_user": per_user}},
        }
    )


def traffic(settings, generator, quirks=(), users=150, name=NAME):
    """A shop's events in order of time, which no two share unless one is a resend."""
    events = []
    for number in range(users):
        user = ROBOT if number == 0 else f"User{number}"
        begins = START + generator.randrange(-DAY, LENGTH)
        events += _visits(settings, generator, quirks, user, begins, name)
    if "testers" in quirks:
        events += _visits(settings, generator, (), "Tester", START - 40 * DAY, name)[:3]
    if "outsiders" in quirks:
        events += outsiders(settings, generator)
    # The index makes the times distinct, so that no tie needs settling.
    events.sort(key=lambda event: event["timestamp"])
    for index, event in enumerate(events):
        event["timestamp"] += index
    if "resends" in quirks:
        events += [dict(event) for event in events if generator.random() < 0.1]
    return sorted(events, key=lambda event: event["timestamp"])


def outsiders(settings, generator, count=60):
    """Orders of people who are in no variant, some long ago and some with no amount."""
    return [
        {
            "user_id": f"outsider{generator.randrange(20)}",
            "event": "order",
            "timestamp": START + generator.randrange(-20 * DAY, LENGTH + 20 * DAY),
            "id": f"outside{number}",
            "os": "ios",
        }
        | ({} if "exposure" in settings else {"experiment": "other", "variant": "A"})
        | ({"amount": 30} if generator.random() < 0.5 else {})
        for number in range(count)
    ]


def _visits(settings, generator, quirks, user, time, name):
    """One user's events. They keep their variant while it is open, unless it goes by a hash."""
    events, variant, os = [], None, generator.choice(["ios", "android", "web"])
    bucket = generator.random()
    for _ in range(generator.randint(1, 4)):
        shares = phases(settings)[phase_of(settings, time)][1]
        is_new = variant is None or not shares.get(variant) or shares.keys() == {"A"}
        if "by hash" in quirks:
            edges = accumulate(share / sum(shares.values()) for share in shares.values())
            variant, is_new = list(shares)[sum(edge < bucket for edge in edges)], False
        if is_new or ("switchers" in quirks and generator.random() < 0.1):
            (variant,) = generator.choices(list(shares), list(shares.values()))
        spelling = user.upper() if generator.random() < 0.1 else user
        order = f"{user}/{time}"
        buys = 0.9 if variant == "B" and "better B" in quirks else 0.35
        for kind, chance in (("seen", 0.8), ("view", 0.9), ("order", buys), ("refund", 0.15)):
            time += generator.randrange(1, HOUR)
            if generator.random() >= chance:
                continue
            event = {"user_id": spelling, "event": kind, "timestamp": time, "os": os, "id": order}
            if kind == "seen" or "exposure" not in settings:
                event |= {"experiment": name, "variant": variant}
            if kind in ("order", "refund"):
                event |= _amount(generator, quirks, variant, -1 if kind == "refund" else 1)
            events.append(event)
        time += generator.randrange(2 * DAY)
    return events


def _amount(generator, quirks, variant, sign):
    is_lossy = "missing" in quirks or ("missing in B" in quirks and variant == "B")
    if is_lossy and generator.random() < 0.03:
        return generator.choice([{}, {"amount": "free"}])
    return {"amount": sign * generator.randint(1, 200) / 4}


def _some_of(names):
    return st.lists(st.booleans(), min_size=len(names), max_size=len(names)).map(
        lambda chosen: [name for name, is_on in zip(names, chosen, strict=True) if is_on]
    )


@st.composite
def cases(draw, per_user=None, quirks=(), users=150):
    per_user = draw(st.booleans()) if per_user is None else per_user
    features = [*SETTINGS, *READINGS, *([*LEDGER_SETTINGS, "ids"] if per_user else ())]
    metrics = [*METRICS, *(LEDGER_METRICS if per_user else ())]
    config = config_of(
        per_user=per_user,
        ramp=draw(st.sampled_from(list(RAMPS))),
        metrics=draw(st.lists(st.sampled_from(metrics), min_size=1, max_size=4, unique=True)),
        features=draw(_some_of(features)),
    )
    generator = random.Random(draw(st.integers(0, 2**32)))
    quirks = [*quirks, *draw(_some_of(QUIRKS))]
    return Case(config, traffic(config["experiments"][NAME], generator, quirks, users))
