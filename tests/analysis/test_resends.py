"""Events that were sent again under new ids, and honest ones that look like them."""

import random

import numpy as np
import pytest

from monitor.counting.ledger import Ledger, resends
from tests.analysis.test_participants import CONFIG, DAY, event, result_of
from tests.counting.ledger.reference import HOUR, NOW, START, Event, as_rows, definition, fed
from tests.counting.ledger.test_recount import recounted

SHOP = CONFIG | {
    "events": {"fields": {"experiment": None, "id": "id"}},
    "measures": CONFIG["measures"] | {"orders": {"event": "order"}},
    "metrics": CONFIG["metrics"]
    | {"orders": {"numerator": "orders", "denominator": "users"}}
    | {"basket": {"numerator": "revenue", "denominator": "orders"}},
}


def notices(orders_of, *metrics, shares=(1, 1), users=3000):
    """`orders_of` gives a user's orders, as (seconds, amount), from a generator and their arm."""
    generator, events = random.Random(0), []
    for user in range(users):
        (variant,) = generator.choices("AB", shares)
        events.append(event("seen", user, 0, variant=variant))
        for seconds, amount in orders_of(generator, variant):
            events.append(event("order", user, seconds, amount=amount, id=len(events)))
    variants = dict(zip("AB", shares, strict=True))
    result = result_of(events, None, SHOP, metrics=metrics, variants=variants)
    return [each for each in result.notices if each.code == "events_resent"]


def resent(chances, seconds=None):
    def orders_of(generator, variant):
        order = seconds or generator.randrange(1, DAY), generator.randint(5, 90)
        return [order] * (generator.random() < 0.4) * (1 + (generator.random() < chances[variant]))

    return orders_of


@pytest.mark.parametrize("arm", "AB")
def test_resends_in_one_arm_hold_only_the_metrics_that_they_move(arm):
    (notice,) = notices(resent({"A": 0, "B": 0, arm: 0.3}), "revenue", "buyers", "basket")[:1]
    assert (notice.severity, notice.variant, notice.metric) == ("error", "B", "revenue")
    assert notice.holds == ("ship", "roll_back")
    assert "sent again" in notice.text
    found = notices(resent({"A": 0, "B": 0, arm: 0.3}), "buyers", "basket")
    assert not any(each.holds for each in found)


def test_resends_in_both_arms_are_a_warning():
    (notice,) = notices(resent({"A": 0.3, "B": 0.3}), "revenue")
    assert (notice.severity, notice.holds) == ("warning", ())


@pytest.mark.parametrize("midnight", [DAY, DAY - 19_800])
def test_dates_with_no_time_of_day_are_passed_over(midnight):
    assert not notices(resent({"A": 0, "B": 0.5}, seconds=midnight), "revenue")


def clicks_by_the_second(generator, variant):
    return [(generator.randrange(1, 12), 1) for _ in range(2 if variant == "A" else 6)]


def more_equal_items(generator, variant):
    return [(7, 20)] * generator.randint(1, 2 if variant == "A" else 3)


def one_robot(generator, variant):
    return [(7, 20)] * (500 if variant == "B" and generator.random() < 0.001 else 1)


@pytest.mark.parametrize("orders_of", [clicks_by_the_second, more_equal_items, one_robot])
def test_honest_look_alikes_hold_nothing(orders_of):
    assert not any(each.holds for each in notices(orders_of, "revenue", "orders"))


def test_a_few_by_chance_in_a_small_arm_say_nothing():
    assert not notices(resent({"A": 0.01, "B": 0.01}), "revenue", shares=(49, 1))


def test_a_sample_of_users_bounds_the_memory_and_still_gives_the_share(monkeypatch):
    monkeypatch.setattr(resends, "MOST_KEYS", 2000)
    ledger = Ledger(spec := definition(variants="AB"))
    for first in range(0, 20_000, 1000):
        events = [Event(user, "AB"[user % 2], 1.01, y=1) for user in range(first, first + 1000)]
        ledger.add(as_rows(spec, events + events[1::4]), NOW)
        assert all(each._seen.size <= 2 * 2000 for each in ledger._resends._samples.values())
    events, repeats, _ = ledger.tally.resends[0, :, spec.columns["y"]].T
    np.testing.assert_allclose(events, [10_000, 15_000], rtol=0.1)
    np.testing.assert_allclose(repeats, [0, 5000], rtol=0.15)


def test_a_rare_measure_is_watched_whole_beside_a_common_one(monkeypatch):
    monkeypatch.setattr(resends, "MOST_KEYS", 500)
    spec, events = definition(), [Event(user, "A", 1.01) for user in range(5000)]
    rows, rare = as_rows(spec, events + events[:10]), spec.columns["y"]
    rows.marks[100:5000, rare] = 0
    (ledger := Ledger(spec)).add(rows, NOW)
    assert ledger.tally.resends[0, 0, rare].tolist() == [110, 10, 10]


def test_live_the_old_events_make_room_and_the_sample_stays_whole(monkeypatch):
    monkeypatch.setattr(resends, "MOST_KEYS", 500)
    ledger = Ledger(spec := definition(variants="AB", duplicate_window="1h"))
    for hour in range(30):
        events = [Event(100 * hour + user, "A", hour + 0.01, y=1) for user in range(100)]
        ledger.add(as_rows(spec, events + events[:3]), NOW)
        ledger.advance(START + hour * HOUR)
    assert ledger.tally.resends[0, 0, 0].tolist() == [3090, 90, 90]


def test_a_recount_takes_back_those_that_an_id_now_tells_and_keeps_those_that_left_the_log():
    events = [Event(user, "A", hour, y=1, id=user) for user, hour in ((1, 1.01), (2, 20.01))] * 2
    was, spec = definition(), definition(["ids"])
    ledger = recounted(fed(was, events), spec, events)
    assert ledger.tally.resends[0, 0, 0].tolist() == [3, 1, 1]
