"""With `per_user`, blank tests replay the users and totals that `analyze` counts."""

import numpy as np
import pytest

import monitor
from monitor.calibration.history import history_of, read_rows
from monitor.config import define, parse_config
from monitor.errors import InputError
from monitor.files import data_sources
from tests.stats.runs import assert_share

DAY, MARCH_1 = 86_400, 1_772_323_200
BOTH, ONLY_A = {"A": 1, "B": 1}, {"A": 1, "B": 0}
RAMPS = {
    "no_ramp": {"variants": BOTH},
    "from_zero": {"variants": ONLY_A, "phases": [{"from": "2026-03-04", "variants": BOTH}]},
    "closed": {"variants": BOTH, "phases": [{"from": "2026-03-06", "variants": ONLY_A}]},
    "paused": {
        "variants": BOTH,
        "phases": [
            {"from": "2026-03-04", "variants": {"B": 1}},
            {"from": "2026-03-06", "variants": {"A": 1, "B": 3}},
        ],
    },
}


def config_of(**settings):
    experiment = {"control": "A", "metrics": ["spend", "bought", "median"], "per_user": True}
    return parse_config(
        {
            "events": {"fields": {"experiment": None, "id": "id"}},
            "measures": {
                "amount": {"event": "order", "value": "amount"},
                "buyers": {"event": "order", "cap": 1, "within": "2d"},
            },
            "metrics": {
                "spend": {"numerator": "amount", "denominator": "users"},
                "bought": {"numerator": "buyers", "denominator": "users"},
                "median": {"quantile": 0.5, "of": "amount"},
            },
            "segments": {"os": {"field": "os", "values": ["ios", "android"]}},
            "experiments": {"test": experiment | {"segments": "os", "replicates": 64} | settings},
        }
    )


def events(count=12_000, days=9):
    """In no order, and a tenth of them sent twice."""
    random = np.random.default_rng(0)
    rows = [
        {
            "id": f"e{number}",
            "user_id": (user := int(random.integers(count // 4))),
            "variant": "AB"[user % 2],
            "event": ("seen", "order")[random.integers(2)],
            "timestamp": MARCH_1 + int(random.integers(days * DAY)),
            "amount": float(random.gamma(4)),
            "os": ("ios", "android")[random.integers(2)],
        }
        for number in range(count)
    ]
    return rows + rows[::10]


def history_from(config, rows):
    definition = define(config, "test")
    return history_of(definition, read_rows(definition, data_sources(config, rows))[0])


@pytest.mark.parametrize("ramp", RAMPS)
@pytest.mark.parametrize("more", [{}, {"exposure": "seen", "start": "2026-03-02", "cuped": "1d"}])
def test_blank_tests_have_the_participants_of_a_real_one_and_cover(ramp, more):
    config, rows, tests = config_of(**RAMPS[ramp], **more), events(), 200
    document = monitor.as_json(monitor.analyze(config, rows))["experiments"][0]
    columns, totals = define(config, "test").columns, history_from(config, rows).totals().values
    for name in ("amount", "buyers", "users"):
        expected = sum(document["measures"][name].values())
        assert totals[:, columns[name]].sum() == pytest.approx(expected)

    found = monitor.calibrate(config, rows, tests=tests, looks=4, segments=True)
    assert (found.users, found.warnings) == (len(totals), ())
    for metric in found.ready:
        assert_share(found.coverage_of(metric).observed, 0.95, tests)


def test_a_users_segment_is_the_ledgers_when_their_first_events_tie():
    rows = [
        {"user_id": 1, "variant": "A", "event": "seen", "timestamp": MARCH_1, "os": os}
        for os in ("android", "ios")
    ]
    config = config_of(variants=BOTH)
    assert history_from(config, rows).segments.tolist() == [[0], [0]]
    assert history_from(config, rows[::-1]).segments.tolist() == [[0], [0]]


def test_data_in_which_nobody_joins():
    orders = [row | {"event": "order"} for row in events(100)]
    with pytest.raises(InputError, match="no user has the exposure event 'seen'"):
        monitor.calibrate(
            config_of(variants=BOTH, exposure="seen", start="2026-03-02", cuped="1d"), orders
        )
    with pytest.raises(InputError, match="ignored as outside_window"):
        monitor.calibrate(config_of(**RAMPS["from_zero"]), events(100, days=3))
