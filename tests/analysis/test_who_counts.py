"""A lift must not pass for a sample-ratio mismatch, nor buyers for users."""

import pytest

from tests.support.traffic import experiment, fold_offline

MEASURES = {
    "displays": {"event": "display"},
    "clicks": {"event": "click"},
    "orders": {"event": "purchase"},
    "revenue": {"event": "purchase", "value": "amount"},
}
METRICS = {
    "revenue": {"numerator": "revenue"},
    "basket": {"numerator": "revenue", "denominator": "orders"},
    "orders_per_click": {"numerator": "orders", "denominator": "clicks"},
    "ctr": {"numerator": "clicks", "denominator": "displays"},
}


def funnel():
    """1,000 users an arm. 200 click and buy in A, and 400 in B."""
    for user in range(2000):
        base = {"user_id": user, "experiment": "e", "variant": "AB"[user % 2], "amount": 10}
        acts = user // 2 < (200, 400)[user % 2]
        for name in ("display", "click", "purchase")[: 3 if acts else 1]:
            yield base | {"event": name}


@pytest.mark.parametrize(
    ("settings", "users"),
    [
        ({"metrics": ["revenue"]}, [1000, 1000]),
        ({"metrics": ["revenue", "basket"]}, [1000, 1000]),
        ({"metrics": ["revenue", "ctr"]}, [1000, 1000]),
        ({"metrics": ["orders_per_click"]}, [200, 400]),
        ({"metrics": ["orders_per_click"], "count_every_event": True}, [1000, 1000]),
        ({"metrics": ["revenue"], "count_every_event": False}, [200, 400]),
    ],
)
def test_who_counts_as_a_user(settings, users):
    config = {
        "measures": MEASURES,
        "metrics": METRICS,
        "experiments": {"e": experiment(**settings)},
    }
    report = fold_offline(config, funnel()).report().experiment("e")
    assert list(report.users.values()) == users
    assert report.sample_ratio_mismatch == (users[0] != users[1])
