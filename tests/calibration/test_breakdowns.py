"""Blank tests of quantiles and segments."""

import numpy as np
import pytest

import monitor
from monitor.analysis import report_experiment
from monitor.calibration.history import history_of
from monitor.calibration.scoring import look
from monitor.calibration.splits import BreakdownSplits, breakdown_of, random_splits
from monitor.counting.sums import empty_tally, with_rows
from monitor.errors import InputError
from monitor.events.extraction import Extractor
from monitor.metrics.segments import segment_estimates
from tests.metrics.events import (
    START,
    batch_of,
    compared,
    config_with,
    definition_with,
    moment,
    requests,
)
from tests.stats.runs import assert_share


def records(events):
    columns = (column.tolist() for column in events.values())
    return [dict(zip(events, row, strict=True)) for row in zip(*columns, strict=True)]


def test_a_blank_test_gives_the_services_intervals():
    phases = [{"from": moment(3000), "variants": {"A": 1, "B": 1}}]
    definition = definition_with(segments="system", variants={"A": 3, "B": 1}, phases=phases)
    extractor = Extractor([definition], definition.config.events.for_topic(None))
    rows = extractor.extract(batch_of(requests(3000))).rows["test"]
    history, looks = history_of(definition, rows), 3
    splits = next(random_splits(definition, history.hashes, tests=2, seed=0))
    whole, divided = (
        BreakdownSplits(definition, breakdown_of(definition, history, looks, segment), splits)
        for segment in (None, "system")
    )
    for place, step in enumerate(history.steps(looks)):
        splits.add(step)
        whole.add(place)
        divided.add(place)

    variants = splits.variants[history.phases, history.users, 1].astype(np.int64)
    rows = rows._replace(users=splits.seeds[history.users], variants=variants)
    tally = with_rows(definition, empty_tally(definition), rows, now=2 * START)
    report = report_experiment(definition, tally)
    bounds = look(definition, splits, 64, whole).sequential_bounds("absolute")
    served = report.comparison("slow", "B").interval("absolute", "sequential")
    assert [bound[1, 0, 1] for bound in bounds] == pytest.approx(served[3:5])
    for estimate, _ in segment_estimates(definition, *divided.segment_sums()):
        (metric,), inference = estimate.metrics, estimate.inference
        served = compared(report, "android", metric).interval("absolute", "sequential")
        bounds = inference.sequential_bounds("absolute")
        assert [bound[1, 0, 0, 0] for bound in bounds] == pytest.approx(served[3:5])


@pytest.mark.parametrize("per_user", [False, True])
def test_quantiles_cover_and_seldom_alarm(per_user):
    config, tests = config_with(metrics=["median", "slow"], per_user=per_user), 300
    found = monitor.calibrate(config, records(requests(3000)), tests=tests, looks=5)
    assert (found.ready, found.segments) == ({"median": 1, "slow": 1}, None)
    assert {row.method for row in found.coverage} == {"bootstrap_clt", "percentile"}
    for metric in found.ready:
        assert_share(found.coverage_of(metric).observed, 0.95, tests)
    assert found.false_alarms_any_metric["sequential"] <= 0.05


@pytest.mark.parametrize("confidence", [0.95, 0.01])
def test_alarms_in_any_segment_are_counted_and_stay_under_the_level(confidence):
    config = config_with(metrics="rate", segments=["system", "plan"], confidence=confidence)
    found = monitor.calibrate(config, records(requests(2000)), tests=200, looks=10, segments=True)
    alarms = found.as_json()["segments"]
    assert (alarms["values"], alarms["ready"]) == (7, 1)
    for share in (alarms["significant"], alarms["differs"]):
        assert (0 if confidence > 0.5 else 0.01) <= share <= 1 - confidence


def test_asking_for_segments_where_there_are_none():
    with pytest.raises(InputError, match="test has no segments"):
        monitor.calibrate(config_with(), records(requests(10)), segments=True)
