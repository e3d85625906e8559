"""Who is compared, and with which of their events, where several features meet."""

import json
import random

import pytest

from monitor import analyze
from monitor.analysis import report_experiment
from monitor.analysis.offline import OfflineRun
from monitor.config import parse_config
from monitor.counting.ledger import Ledger
from monitor.events.formats.payloads import PayloadDecoder

START, HOUR, DAY = 1_772_323_200, 3600, 86_400  # 2026-03-01
CONFIG = {
    "events": {"fields": {"experiment": None}},
    "measures": {
        "revenue": {"event": "order", "value": "amount"},
        "net": {"event": ["order", "refund"], "value": "amount"},
        "buyers": {"event": "order", "cap": 1},
    },
    "metrics": {
        name: {"numerator": name, "denominator": "users"} for name in ("revenue", "net", "buyers")
    },
}


def result_of(events, metric, config=CONFIG, **settings):
    shop = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": [metric]}
    shop |= {"per_user": True, "exposure": "seen"} | settings
    return analyze(config | {"experiments": {"shop": shop}}, events).experiment("shop")


def event(name, user, seconds, **fields):
    return {"event": name, "user_id": user, "timestamp": START + seconds, **fields}


def shoppers(buyers, since=0, users=1000, prefix=""):
    """A second apart in each arm. `buyers` gives how many of every ten order, a minute later."""
    for number in range(users):
        for variant, tenths in buyers.items():
            user, time = f"{prefix}{variant}{number}", since + number
            yield event("seen", user, time, variant=variant)
            if number % 10 < tenths:
                yield event("order", user, time + 60, amount=10 + number % 7, id=f"order{number}")


def strangers(count, seconds=0, **fields):
    return [event("order", f"stranger{number}", seconds, **fields) for number in range(count)]


def test_the_orders_of_strangers_do_not_hide_an_arm_s_missing_values():
    events = list(shoppers({"A": 4, "B": 4}))
    for order in [e for e in events if "amount" in e and e["user_id"].startswith("A")][::3]:
        del order["amount"]
    result = result_of(events + strangers(20_000, amount=10), "revenue")
    assert result.comparison("revenue", "B").reasons == ("values_missing",)


def test_the_missing_values_of_strangers_hold_nothing_back():
    result = result_of([*shoppers({"A": 4, "B": 8}), *strangers(50)], "revenue")
    assert (result.decision("B").action, result.values_missing) == ("ship", {})


@pytest.mark.parametrize("per_user", [False, True])
def test_a_small_arm_s_missing_values_are_not_lost_among_the_control_s(per_user):
    events = [
        event("order", number, number, variant="AB"[number % 20 == 0], amount=10 + number % 7)
        for number in range(10_000)
    ]
    for order in events[::120]:
        del order["amount"]
    config = {"events": CONFIG["events"], "measures": {"revenue": CONFIG["measures"]["revenue"]}}
    config["metrics"] = {"revenue": {"numerator": "revenue"}}
    settings = {"variants": {"A": 95, "B": 5}, "per_user": per_user, "exposure": None}
    result = result_of(events, "revenue", config, **settings)
    assert result.comparison("revenue", "B").reasons == ("values_missing",)


@pytest.mark.parametrize("user", ["stranger", "A0"])
def test_an_old_order_does_not_serve_min_duration(user):
    events = [event("order", user, -7 * DAY, amount=5), *shoppers({"A": 4, "B": 8})]
    decision = result_of(events, "buyers", min_duration="7d").decision("B")
    assert (decision.reasons, decision.duration) == (("min_duration",), pytest.approx(1057, abs=3))


def test_a_refund_with_its_order_s_id_is_no_repeat():
    events = list(shoppers({"A": 5, "B": 5}))
    orders = [each for each in events if "amount" in each]
    refunds = [
        order | {"event": "refund", "amount": -order["amount"]}
        for order in orders
        if order["user_id"].startswith("B")
    ]
    config = CONFIG | {"events": {"fields": {"experiment": None, "id": "id"}}}
    result = result_of(events + refunds + orders[:7] + refunds[:4], "net", config)
    assert result.measures["net"] == {"A": sum(order["amount"] for order in orders) / 2, "B": 0}
    assert result.duplicates == 11


@pytest.mark.parametrize("mixed_users", ["exclude", "first"])
def test_users_join_once_two_arms_are_open(mixed_users):
    launched = list(shoppers({"A": 4, "B": 2}, since=DAY))
    before = [
        each | {"timestamp": each["timestamp"] - DAY, "variant": "A"}
        for each in launched
        if each["user_id"].endswith(("0", "1"))
    ]
    ramp = {"variants": {"A": 1, "B": 0}, "mixed_users": mixed_users}
    ramp["phases"] = [{"from": START + DAY, "variants": {"A": 1, "B": 1}}]
    result = result_of(before + launched, "buyers", **ramp)
    assert (result.users, result.mixed_users) == ({"A": 1000, "B": 1000}, 0)
    assert result.metric_values["buyers"] == pytest.approx({"A": 0.4, "B": 0.2})


def test_users_who_go_back_to_the_control_when_their_arm_closes_stay_in_theirs():
    events = list(shoppers({"A": 4, "B": 2}))
    events += [event("seen", f"B{number}", 2 * DAY, variant="A") for number in range(500)]
    events += [
        event("order", "B9", 2 * DAY + 60, amount=1),
        event("seen", "new", 2 * DAY, variant="A"),
    ]
    result = result_of(events, "buyers", phases=[{"from": START + DAY, "variants": {"A": 1}}])
    assert (result.users, result.mixed_users) == ({"A": 1000, "B": 1000}, 0)
    # The one who buys after the closing does so under the control, so that no longer counts.
    assert result.measures["buyers"] == {"A": 400, "B": 200}


def regulars(generator, ahead, lift=0.0):
    """Users who order now and then, before their exposure too. B's exposures are `ahead`."""
    for number in range(3000):
        variant, time = generator.choice("AB"), generator.uniform(DAY, 5 * DAY)
        yield event("seen", number, time + ahead * (variant == "B"), variant=variant)
        if generator.random() < 0.2 + lift * (variant == "B"):
            yield event("order", number, time + generator.expovariate(1 / 1800))
        if generator.random() < 0.3:
            yield event("order", number, time + generator.uniform(-DAY, DAY))


@pytest.mark.parametrize("ahead", [HOUR, -HOUR * 12, 900])
def test_exposures_that_are_dated_late_in_one_arm_give_no_verdict(ahead):
    events = list(regulars(random.Random(0), abs(ahead)))
    result = result_of(events, "buyers", control="A" if ahead > 0 else "B")
    (decision,) = result.decisions
    assert result.comparisons[0].reasons == ("outcomes_before_exposure",)
    assert (decision.action, "clock" in decision.explanation) == ("wait", True)


@pytest.mark.parametrize("seed", range(10))
def test_orders_from_before_the_exposure_in_both_arms_hold_nothing_back(seed):
    """Each run is held with a chance of at most 0.0005."""
    result = result_of(list(regulars(random.Random(seed), 0, lift=0.2)), "buyers")
    assert result.decision("B").action == "ship"


def test_an_event_that_comes_before_every_exposure_does_not_hide_late_ones():
    events = list(regulars(random.Random(0), HOUR))
    events += [
        event("page", each["user_id"], each["timestamp"] - START - 2)
        for each in events
        if each["event"] == "seen"
    ]
    config = CONFIG | {"measures": CONFIG["measures"] | {"pages": {"event": "page"}}}
    config["metrics"] = CONFIG["metrics"] | {"pages": {"numerator": "pages"}}
    result = result_of(events, "buyers", config, guardrails={"pages": 0.1})
    assert result.comparison("buyers", "B").reasons == ("outcomes_before_exposure",)


@pytest.mark.parametrize(("buyers", "action"), [(6, "ship"), (2, "roll_back")])
def test_orders_that_are_dated_to_the_minute_in_both_arms_hold_nothing_back(buyers, action):
    """A third of them then seem to come before their exposure, and the better arm has more."""
    events = list(shoppers({"A": 4, "B": buyers}, users=6000))
    for order in (each for each in events if each["event"] == "order"):
        order["timestamp"] -= 90 * (int(order["user_id"][1:]) % 3 == 0)
    assert result_of(events, "buyers").decision("B").action == action


@pytest.mark.parametrize("dated_late", [0, 3 * HOUR])
def test_exposures_that_arrive_after_their_outcomes_have_expired_give_no_verdict(dated_late):
    shop = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["buyers"]}
    config = CONFIG | {"experiments": {"shop": shop | {"per_user": True, "exposure": "seen"}}}
    run = OfflineRun(parse_config(config))
    ledger, extractor = Ledger(definition := run.definitions["shop"]), run.extractor()
    events = list(shoppers({"A": 4, "B": 4}))
    late = [each for each in events if each.get("variant") == "B"]
    late = [each | {"timestamp": each["timestamp"] + dated_late} for each in late]
    for batch in ([each for each in events if each.get("variant") != "B"], late):
        decoded = PayloadDecoder(extractor.paths(), None).decode(
            [json.dumps(e).encode() for e in batch]
        )
        ledger.add(extractor.extract(decoded).rows["shop"], START + DAY)
        ledger.advance((START + 3 * HOUR) * 10**6)
    (comparison,) = report_experiment(definition, ledger.tally).comparisons
    assert (comparison.value, comparison.reasons) == (0, ("outcomes_before_exposure",))


def test_users_who_all_joined_on_the_first_day_serve_min_duration_by_returning():
    events = list(shoppers({"A": 4, "B": 8}))
    for day in range(1, 9):
        events += shoppers({"A": 0, "B": 0}, since=day * DAY)
    assert result_of(events, "buyers", min_duration="7d").decision("B").action == "ship"


def test_rounded_times_hold_nothing_back_where_more_users_buy_and_spend_less():
    events = list(shoppers({"A": 4, "B": 6}, users=6000))
    for order in (each for each in events if each["event"] == "order"):
        order["timestamp"] -= 90 * (int(order["user_id"][1:]) % 3 == 0)
        order["amount"] *= 0.4 if order["user_id"].startswith("B") else 1
    assert result_of(events, "revenue").decision("B").action == "roll_back"


def test_an_early_outcome_that_could_never_have_counted_holds_nothing_back():
    events = list(shoppers({"A": 4, "B": 2}))
    for order in (each for each in events if each["event"] == "order"):
        order["timestamp"] += 2 * DAY
    events += [event("order", f"B{number}", number - 1) for number in range(1000)]
    later = {"buyers": {"event": "order", "cap": 1, "after": "1d"}}
    config = CONFIG | {"measures": CONFIG["measures"] | later}
    assert result_of(events, "buyers", config).decision("B").action == "roll_back"
