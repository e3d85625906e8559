import json

import numpy as np
import pytest

from benchmarks.statistics_forecast import replay, simulated
from benchmarks.statistics_populations import config_for
from monitor.analysis.offline import OfflineRun
from monitor.config import define, parse_config
from monitor.events.rows import joined
from monitor.export.json_results import as_json, history_json
from monitor.export.view import ExperimentView
from monitor.report import Forecast, Never, Report
from tests.stats.runs import config_with
from tests.support.tallies import DAY, START, day, phase, report_of, rows_of, visitors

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


@pytest.mark.parametrize(("users", "stay", "lift"), [(0, 0, 0.15), (8000, np.inf, 0.2)])
def test_the_verdict_comes_within_the_range_whether_or_not_users_return(users, stay, lift):
    definition = define(config_for("ctr", expected_lift=lift, replicates=64), "blank")
    random = np.random.default_rng(0)
    rows = simulated(definition, users or 120_000, stay, random)
    replays = [replay(definition, rows, random) for _ in range(20)]
    forecasts, _, waits, _ = map(np.concatenate, zip(*replays, strict=True))
    soonest, middle, latest = (np.mean((waits <= each)[each > 0]) for each in forecasts.T)
    assert soonest < 0.25 < middle < 0.75 < latest


@both
def test_a_blank_test_is_never_promised_a_verdict_now(per_user):
    rows, settings = traffic(60_000, 40), {"per_user": per_user, "expected_lift": 0.04}
    comparisons = [
        report_of(until(rows, START + days * DAY), **settings).comparisons[0]
        for days in (2, 4, 8, 12, 16, 24, 40)
    ]
    for each in comparisons:
        soonest, middle, latest, never = each.forecast
        assert not each.verdict
        assert (never is Never.RULED_OUT) == (each.interval(method="sequential").upper < 0.04)
        assert middle is None if never else 0 < soonest < middle < (latest or np.inf)
    assert [comparisons[at].forecast.never for at in (0, -1)] == [None, Never.RULED_OUT]


@pytest.mark.parametrize(
    ("metric", "forecast"),
    [("ratio", Forecast(middle=0)), ("cost", Forecast(never=Never.RULED_OUT))],
)
def test_a_gain_has_shown_and_harm_rules_it_out(metric, forecast):
    report = report_of(visitors(0, (0, 4), (2000, 2), (2000, 3)), metrics=[metric])
    assert report.comparisons[0].forecast == forecast


@pytest.mark.parametrize(("days", "never"), [(4, None), (14, Never.SAME_USERS)])
def test_the_same_few_users_will_never_do_once_a_week_shows_it(days, never):
    report = report_of(traffic(20_000, days, users=200))
    assert report.comparisons[0].forecast.middle is None
    assert report.comparisons[0].forecast.never is never
    (view,) = ExperimentView(report).comparisons
    assert ("never show: the same users" in (view.forecast or "")) == bool(never)


def test_a_planned_test_is_forecast_to_reach_its_precision():
    rows, settings = traffic(60_000, 40), {"expected_lift": 0.03, "power": 0.8}
    eta = report_of(until(rows, START + 4 * DAY), **settings).comparisons[0].detection_eta
    (then,) = report_of(until(rows, START + 4 * DAY + eta), **settings).comparisons
    assert then.plan.progress == pytest.approx(1, rel=0.25)


def windowed(rows, **settings):
    """Each user has one event, so a window of three days changes no figure so far."""
    config = config_with(per_user=True, **settings).model_dump(exclude_unset=True, by_alias=True)
    config["measures"]["x"]["within"] = "3d"
    run = OfflineRun(parse_config(config))
    run.add_rows("test", rows)
    return run.report().experiment("test").comparisons[0]


def test_a_window_is_added_to_the_wait():
    rows = traffic(3000, 2)
    plain = report_of(rows, per_user=True).comparisons[0]
    assert windowed(rows).detection_eta == pytest.approx(plain.detection_eta + 3 * DAY)
    ahead_so_far = windowed(visitors(0, (0, 2), (2000, 2), (2000, 3)))
    assert (ahead_so_far.verdict, ahead_so_far.forecast) == (0, Forecast(None, 3 * DAY, 3 * DAY))


def test_nobody_joins_after_exposure_end():
    rows = traffic(1000, 2)
    assert windowed(rows, exposure_end=day(100)).detection_eta
    assert windowed(rows, exposure_end=day(2.1)).forecast == Forecast()
    returning = rows._replace(times=rows.times + 6 * DAY * 10**6)
    closed = windowed(joined([rows, returning]), exposure_end=day(2.1))
    assert closed.forecast == Forecast(never=Never.NOBODY_JOINS)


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
        (traffic(1000, 4), {"phases": [phase(4, A=1, B=0)]}),
        (traffic(1000, 4), {"end": day(4)}),
    ],
    ids=["few", "instant", "untimed", "far", "hours", "closed", "ended"],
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
        for each in report.comparisons:
            assert all(wait is None or wait > 0 or each.verdict > 0 for wait in each.forecast[:3])
