import json

import numpy as np
import pytest

from monitor.export.json_results import as_json, history_json
from monitor.report import Report
from tests.support.tallies import DAY, START, day, phase, report_of, rows_of

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("per_user", [False, True], ids=["constant_memory", "per_user"])


def traffic(events, days, users=None, treated=0.5):
    """In time order. Without `users`, no one returns; otherwise each keeps a habit."""
    random = np.random.default_rng(0)
    who = random.integers(users, size=events) if users else np.arange(events)
    variants = (random.random(events) < treated)[who]
    x = 2 + (random.normal(size=events)[who] + random.normal(size=events))
    return rows_of(who, variants, np.linspace(0, days, events, endpoint=False), x)


def until(rows, seconds):
    return rows.take(rows.times <= round(seconds * 1e6))


@both
@pytest.mark.parametrize("days", [60 / DAY, 30])
@pytest.mark.parametrize("metric", ["ratio", "sum"])
def test_the_history_is_what_was_reported_then(per_user, days, metric):
    rows = traffic(12_000, days, users=3000)
    settings = {
        "per_user": per_user,
        "metrics": [metric, "cost"],
        "phases": [phase(days / 3, A=1, B=1)],
    }
    history = report_of(rows, **settings).history(metric, "B")
    assert len(history) > 8
    assert history[-1].time == rows.times[-1] / 1e6
    for point in history[2::3]:
        then = report_of(until(rows, point.time), **settings).comparison(metric, "B")
        sequential = then.interval(method="sequential")
        assert point.estimate == pytest.approx(sequential.estimate)
        width = point.sequential_upper - point.sequential_lower
        assert width == pytest.approx(sequential.upper - sequential.lower, rel=0.3)


@both
@pytest.mark.parametrize("users", [None, 20_000])
def test_the_forecast_comes_true_whether_or_not_users_return(per_user, users):
    rows, settings = traffic(60_000, 40, users), {"per_user": per_user, "expected_lift": 0.04}
    (early,) = report_of(until(rows, START + 4 * DAY), **settings).comparisons
    sooner, later = (
        report_of(until(rows, START + 4 * DAY + early.detection_eta * k), **settings).comparisons[0]
        for k in (0.5, 2)
    )
    assert sooner.detectable_lift > 0.04 > later.detectable_lift
    assert later.detection_eta == 0


def test_the_forecast_knows_of_a_planned_ramp():
    rows, settings = traffic(6000, 4, treated=0.1), {"variants": {"A": 9, "B": 1}}
    as_is, ramped = (
        report_of(rows, phases=phases, **settings).comparisons[0].detection_eta
        for phases in ([], [phase(4, A=1, B=1)])
    )
    assert ramped / as_is == pytest.approx(0.09 / 0.25, rel=0.2)


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (traffic(30, 4), {}),
        (traffic(1000, 0), {}),
        (traffic(1000, 4)._replace(times=np.full(1000, -1)), {}),
        (traffic(1000, 4), {"expected_lift": 0.001}),
        (traffic(1000, 0.1), {"expected_lift": 0.02}),
        (traffic(20_000, 4, users=200), {}),
        (traffic(1000, 4), {"phases": [phase(4, A=1, B=0)]}),
        (traffic(1000, 4), {"end": day(4)}),
    ],
    ids=["few", "instant", "untimed", "far", "hours", "same_users", "closed", "ended"],
)
def test_there_is_no_forecast_without_a_basis(rows, settings):
    assert report_of(rows, **settings).comparisons[0].detection_eta is None


def test_awkward_data_gives_a_history_and_a_forecast_that_are_finite_or_absent():
    random = np.random.default_rng(0)
    for _ in range(60):
        count, per_user = int(random.choice([1, 5, 600])), bool(random.integers(2))
        users = random.integers(random.choice([2, 500]), size=count)
        x, y = (
            random.choice(random.choice([0, 0, 1, 1, -3, 1e18, 1e-300], 3), count) for _ in "xy"
        )
        days = random.choice(random.random(random.choice([1, 3, 100])) * 8, count)
        phases = [phase(3, A=random.integers(2).item(), B=1), phase(6, A=1, C=1)]
        rows = rows_of(users, users % random.integers(1, 4), days, x, y)
        report = report_of(rows, metrics=["ratio", "sum"], phases=phases, per_user=per_user)
        json.dumps([as_json(Report(experiments=(report,))), history_json(report)], allow_nan=False)
        assert all((comparison.detection_eta or 0) >= 0 for comparison in report.comparisons)
