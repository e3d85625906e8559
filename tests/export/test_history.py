from dataclasses import replace

import numpy as np
import pytest

from monitor.export.history import MAX_FRAMES, History
from tests.export.reports import THEN, comparison, experiment, report


def points_after(*reports, name="ranker", series=0):
    history = History()
    for each in reports:
        history.add(each)
    return history.as_json(reports[-1], name)["series"][series]["points"]


def test_a_point_holds_the_lift_and_both_bands_or_nulls():
    empty = report(experiment("ranker", comparison(None)))
    assert points_after(empty, report(at=THEN + 3)) == [
        [THEN, None, None, None, None, None],
        [THEN + 3, 0.25, 0.1875, 0.3125, 0.125, 0.375],
    ]


def test_each_comparison_has_its_own_points():
    three_arms = experiment("three", comparison(0.1), comparison(0.2, variant="C"))
    reports = [report(experiment(), three_arms, at=THEN + second) for second in range(2)]
    assert [point[1] for point in points_after(*reports, name="three", series=1)] == [0.2, 0.2]


@pytest.mark.parametrize("count", [MAX_FRAMES, MAX_FRAMES + 1, 1000, 20_000])
def test_thinning_keeps_the_whole_span_evenly(count):
    ranker = experiment()
    points = points_after(*(report(ranker, at=THEN + 3 * index) for index in range(count)))
    times = [point[0] for point in points]
    assert MAX_FRAMES / 2 <= len(times) <= MAX_FRAMES + 1
    assert (times[0], times[-1]) == (THEN, THEN + 3 * (count - 1))
    assert 0 < min(np.diff(times)) <= max(np.diff(times)) <= 4 * np.mean(np.diff(times))


def test_reports_that_are_not_fresh_add_nothing():
    starting = replace(report(), experiments=())
    points = points_after(starting, report(at=None), report(), report(), report(at=THEN - 60))
    assert [point[0] for point in points] == [THEN]
