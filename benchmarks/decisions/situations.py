"""Experiments whose truth is known, each with the outcomes that would be wrong."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.decisions.traffic import (
    Events,
    arrivals,
    feed,
    orders,
    real_feed,
    returns,
    scaled,
    together,
)
from benchmarks.decisions.watching import DAY, START

LEDGER: dict[str, Any] = {"per_user": True, "exposure": "see"}
PLAIN: dict[str, Any] = {"count_every_event": True}
PLAN: dict[str, Any] = {"expected_lift": 0.1, "power": 0.8}
_WEEK: dict[str, Any] = {"min_duration": "7d"}
_RAMP = {
    "variants": {"A": 9, "B": 1},
    "phases": [{"from": START + 4 * DAY, "variants": {"A": 1, "B": 1}}],
}

_ANY = frozenset({"ship", "roll_back", "inconclusive", "attention", "wait"})
SHIPS, ROLLS_BACK = frozenset({"ship"}), frozenset({"roll_back"})
DECIDES = SHIPS | ROLLS_BACK
ALARMS = DECIDES | {"attention"}
GOES_ON = _ANY - {"roll_back", "attention"}

Traffic = Callable[[Generator], Events]


class Situation(NamedTuple):
    name: str
    description: str
    settings: dict[str, Any]
    traffic: Traffic
    wrong: frozenset[str]
    allowed: float = 0.05
    """The share of runs that may end wrong."""


def shop(random: Generator, lift: float = 0, users: int = 30_000, share: float = 0.5) -> Events:
    """A fifth of users buy."""
    seen = arrivals(random, users, share)
    return together(seen, orders(random, seen, 0.2, lift))


def sooner(random: Generator, lift: float = -0.05) -> Events:
    seen = arrivals(random, 20_000)
    bought = orders(random, seen, 0.2, lift)
    delays = random.random(len(bought.users)) * bought.by_arm(7, 1)
    return together(seen, bought._replace(days=bought.days + delays))


def clicks_and_revenue(random: Generator, revenue: float, rate: float = 0.3) -> Events:
    events = scaled(random, feed(random, 40_000), click=1.05)
    seen = events.take(events.names == 0)
    return together(events.take(events.names != 1), orders(random, seen, rate, revenue))


def regulars(random: Generator, first_day: float, later: float) -> Events:
    """Users who come back about every other day, and buy at 30% of their visits."""
    first = arrivals(random, 60_000)
    seen = together(first, returns(random, first, 0.5))
    ages = seen.days - first.days[seen.users - first.users[0]]
    return together(seen, orders(random, seen, 0.3, np.where(ages < 1, first_day, later)))


def with_a_past(random: Generator, before: float, after: float) -> Events:
    """Orders in the week before the start, whose number foretells that of the later ones."""
    seen = arrivals(random, 20_000)
    habits = random.gamma(1, 1.5, len(seen.users))
    past, later = (
        seen.take(np.arange(len(habits)).repeat(random.poisson(habits * seen.by_arm(1, 1 + lift))))
        for lift in (before, after)
    )
    past = past.named("buy")._replace(days=random.uniform(-7, 0, len(past.users)))
    return together(past, seen, later.named("buy", after=random.uniform(0, 0.01, len(later.users))))


def losing_users(random: Generator, lost: float, lift: float, users: int) -> Events:
    """The treatment's visits go unlogged for some users, none of whom would have bought."""
    seen = arrivals(random, users)
    bought = orders(random, seen, 0.2, lift)
    is_at_risk = seen.is_treated & ~np.isin(seen.users, bought.users)
    return together(seen.some(random, 1 - is_at_risk * lost / (0.8 - 0.2 * lift)), bought)


def crashing(
    random: Generator,
    share: float,
    rates: tuple[float, float],
    lift: float = 0,
    users: int = 40_000,
) -> Events:
    events = shop(random, lift, users, share)
    seen = events.take(events.names == 0)
    return together(events, seen.some(random, seen.by_arm(*rates)).named("crash"))


def skewed(random: Generator, sigma: float) -> Events:
    seen = arrivals(random, 40_000, 0.05)
    return together(seen, seen.named("buy", random.lognormal(0, sigma, len(seen.users))))


def with_latency(random: Generator, slower: float) -> Events:
    events = shop(random, 0.15)
    seen = events.take(events.names == 0)
    loads = seen.take(np.arange(len(seen.users)).repeat(3))
    whole = np.round(random.lognormal(2.3, 0.2, len(loads.users)) * loads.by_arm(1, 1 + slower))
    return together(events, loads.named("load", whole))


def with_a_bot(random: Generator) -> Events:
    events = scaled(random, feed(random, 10_000), click=0.5)
    bot = events.take(events.names == 1).some(random, 0.12 / 0.88)
    users, arm = np.full(len(bot.users), 7), np.full(len(bot.users), random.random() < 0.5)
    return together(events, bot._replace(users=users, is_treated=arm))


def ramped_by_hash(random: Generator, lift: float) -> Events:
    """The treatment's range of hashes grows from a tenth to a half, and takes returning users."""
    first = arrivals(random, 16_000)
    seen = together(first, returns(random, first, 0.3))
    hashes = random.random(len(first.users))[seen.users - first.users[0]]
    seen = seen._replace(is_treated=hashes < np.where(seen.days < 4, 0.1, 0.5))
    return together(seen, orders(random, seen, 0.15, lift))


def _feeds(name: str, log: Traffic, kind: str) -> Iterator[Situation]:
    def moved(**factors: float) -> Traffic:
        return lambda random: scaled(random, log(random), **factors)

    ctr = PLAIN | {"metrics": ["ctr"]}
    for key, description, traffic, wrong in (
        ("fewer_displays", "Displays -20%, clicks -10%", moved(display=0.8, click=0.9), SHIPS),
        ("more_displays", "Displays +25%, clicks +10%", moved(display=1.25, click=1.1), ROLLS_BACK),
        ("gain_ctr", "Plain gain: clicks +15%", moved(click=1.15), _ANY - SHIPS),
        ("blank_ctr", "No effect on the click rate", moved(), ALARMS),
    ):
        yield Situation(f"{key}{name}", f"{description}{kind}", ctr, traffic, wrong)


def situations(data: Path | None = None) -> dict[str, Situation]:
    """With the folder of public data, some are also run on the real click log."""
    found = [*_from_the_field(), *_feeds("", partial(feed, users=12_000), ""), *_plain_ones()]
    found += _feeds("_real", partial(real_feed, data=data), ", real log") if data else ()
    return {each.name: each for each in found}


def _from_the_field() -> Iterator[Situation]:
    week, buyers = LEDGER | {"metrics": ["buyers_7d"]}, LEDGER | {"metrics": ["buyers"]}
    text = "B makes people buy sooner, and loses 5% of buyers"
    yield Situation("sooner", f"{text}; `within: 7d`", week, sooner, SHIPS)
    final = week | {
        "start": START,
        "end": START + 14 * DAY,
        "final_look": True,
        "min_duration": "14d",
    }
    yield Situation("sooner_final", "The same, at a final look", final, sooner, SHIPS)
    goals = LEDGER | {"metrics": ["clicks", "revenue"]}
    for name, buying, rate in (("two_goals", "30%", 0.3), ("two_goals_noisy", "10%", 0.1)):
        text, traffic = (
            f"Goals: clicks +5%, revenue -10%; {buying} buy",
            partial(clicks_and_revenue, revenue=-0.1, rate=rate),
        )
        yield Situation(name, text, goals, traffic, SHIPS)
    text, habit = "+15% on a user's first day, fading to -3%", LEDGER | {"metrics": ["orders"]}
    yield Situation(
        "fading", text, habit | _WEEK, partial(regulars, first_day=0.15, later=-0.03), SHIPS
    )
    text, cuped = "CUPED, with B live before `start` and 10% worse", {"start": START, "cuped": "7d"}
    yield Situation(
        "live_before",
        f"{text} until then",
        habit | cuped,
        partial(with_a_past, before=-0.1, after=0),
        SHIPS,
    )
    plain = PLAIN | {"metrics": ["order_rate"]}
    traffic = partial(losing_users, lost=0.05, lift=0, users=200_000)
    yield Situation("lost_users", "No `per_user`; B loses 5% of its users", plain, traffic, SHIPS)
    text, traffic = (
        "No `per_user`; the split is 49/51",
        partial(shop, lift=0.1, users=300_000, share=0.51),
    )
    yield Situation("uneven", f"{text}, and a gain after a week", plain | _WEEK, traffic, SHIPS)
    guarded = buyers | {"guardrails": {"crashed": 0.05}}
    for share in (0.01, 0.1, 0.5):
        split = {"variants": {"A": 1 - share, "B": share}}
        traffic = partial(crashing, share=share, rates=(0.002, 0.2), users=round(600 / share))
        text = f"A {share:.0%} canary crashes for a fifth of its users"
        yield Situation(
            f"canary_{share * 100:.0f}", text, guarded | split, traffic, _ANY - ROLLS_BACK
        )
    traffic = partial(crashing, share=0.5, rates=(0.3, 0.345), users=60_000)
    text, wide = (
        "A guardrail's harm is three quarters of its margin",
        {"guardrails": {"crashed": 0.2}},
    )
    yield Situation("within_margin", text, buyers | wide, traffic, ROLLS_BACK, 0.1)
    canary = LEDGER | {"metrics": ["revenue"], "variants": {"A": 95, "B": 5}}
    yield Situation(
        "skewed",
        "Log-normal revenue at 95/5, no effect",
        canary,
        partial(skewed, sigma=1.5),
        ROLLS_BACK,
        0.025,
    )
    text, traffic = "No effect, a million users; `power` for 2%", partial(shop, users=1_000_000)
    yield Situation(
        "million", text, plain | PLAN | {"expected_lift": 0.02}, traffic, _ANY - {"inconclusive"}
    )
    text, traffic = (
        "A gain, and a crash guardrail with no events",
        partial(crashing, share=0.5, rates=(0, 0), lift=0.15),
    )
    absolute = buyers | {"guardrails": {"crashed": {"absolute": 0.001}}}
    yield Situation("no_crash", f"{text}; absolute margin", absolute, traffic, _ANY - SHIPS)
    yield Situation(
        "no_crash_relative", f"{text}; relative margin", guarded, traffic, _ANY - {"attention"}
    )
    fast = plain | {"guardrails": {"p95": 0.05}}
    text = "A gain, and an unchanged p95 in whole milliseconds"
    yield Situation("whole_ms", text, fast, partial(with_latency, slower=0), _ANY - SHIPS)
    yield Situation(
        "slower_ms",
        "The same, with a p95 that is 7% slower",
        fast,
        partial(with_latency, slower=0.07),
        SHIPS,
    )
    text = "One bot has 12% of the displays; B halves the click rate"
    yield Situation("bot", text, PLAIN | {"metrics": ["ctr"]}, with_a_bot, GOES_ON)
    text = "A ramp by hash, with `per_user`"
    yield Situation(
        "ramp",
        f"{text}; orders +25%",
        habit | _RAMP,
        partial(ramped_by_hash, lift=0.25),
        _ANY - SHIPS,
    )
    yield Situation(
        "blank_ramp", f"{text}; no effect", habit | _RAMP, partial(ramped_by_hash, lift=0), ALARMS
    )
    text, traffic = (
        "A fifth of B's users lost, and conversion halved",
        partial(losing_users, lost=0.2, lift=-0.5, users=30_000),
    )
    yield Situation("broken", text, buyers, traffic, GOES_ON)
    only = LEDGER | {"guardrails": {"crashed": {"absolute": 0.002}}}
    text, traffic = (
        "Guardrails alone; crashes rise by just the margin",
        partial(crashing, share=0.5, rates=(0.0002, 0.0022)),
    )
    yield Situation("at_the_margin", text, only, traffic, SHIPS)
    text, traffic = (
        "A 1% canary; 0.2% crash in both arms",
        partial(crashing, share=0.01, rates=(0.002, 0.002), users=100_000),
    )
    yield Situation(
        "blank_canary", text, guarded | {"variants": {"A": 99, "B": 1}}, traffic, ALARMS
    )


def _plain_ones() -> Iterator[Situation]:
    """Sound experiments, which show what the checks cost."""
    buyers, habit = LEDGER | {"metrics": ["buyers"]}, LEDGER | {"metrics": ["orders"]}
    guards = {"guardrails": {"crashed": 0.5, "crash_rate": 0.5, "revenue": 0.2}}
    cuped, goals = (
        habit | {"start": START, "cuped": "7d"},
        LEDGER | {"metrics": ["clicks", "revenue"]},
    )
    kinds: list[tuple[str, str, dict[str, Any], Callable[[float], Traffic]]] = [
        ("buyers", "conversion", buyers, lambda by: partial(shop, lift=by, users=50_000)),
        (
            "uneven",
            "revenue at 90/10",
            LEDGER | {"metrics": ["revenue"], "variants": {"A": 9, "B": 1}},
            lambda by: partial(shop, lift=2 * by, users=60_000, share=0.1),
        ),
        (
            "guarded",
            "conversion, with three guardrails",
            buyers | guards,
            lambda by: partial(crashing, share=0.5, rates=(0.05, 0.05), lift=by, users=50_000),
        ),
        (
            "regulars",
            "orders of returning users, for a week",
            habit | _WEEK,
            lambda by: partial(regulars, first_day=by, later=by),
        ),
        ("cuped", "orders, with CUPED", cuped, lambda by: partial(with_a_past, before=0, after=by)),
    ]
    for name, text, settings, traffic in kinds:
        yield Situation(f"gain_{name}", f"Plain gain: {text}", settings, traffic(0.1), _ANY - SHIPS)
        yield Situation(f"blank_{name}", f"No effect: {text}", settings, traffic(0), ALARMS)
    for name, text, by in (
        ("gain_goals", "both goals", 0.05),
        ("gain_one_goal", "one goal of two", 0),
    ):
        yield Situation(
            name,
            f"Plain gain: {text}",
            goals,
            partial(clicks_and_revenue, revenue=by),
            _ANY - {"ship", "wait"},  # the users often run out before the gain in clicks shows
        )
    yield Situation(
        "planned_gain",
        "`power: 0.8`, and just the expected lift",
        buyers | PLAN,
        partial(shop, lift=0.1, users=20_000),
        _ANY - SHIPS,
        0.2,
    )
    yield Situation(
        "planned_blank",
        "`power: 0.8`, and no effect",
        buyers | PLAN,
        partial(shop, users=20_000),
        _ANY - {"inconclusive"},
    )
