"""Breakdowns are additive, so the service and edits need nothing more of them."""

import numpy as np
import pytest

from monitor.analysis import report_experiment
from monitor.config import define
from monitor.counting.sums import (
    empty_tally,
    merged,
    projected,
    subtracted,
    tally_arrays,
    tally_from_arrays,
)
from monitor.counting.sums.breakdowns import Cells, added
from monitor.report import Coverage
from tests.metrics.events import (
    SEGMENTS,
    START,
    compared,
    definition_with,
    moment,
    only,
    requests,
    tally_of,
)

EVENTS = requests(users=1500)
EARLY, LATE = only(EVENTS, slice(2000)), only(EVENTS, slice(2000, None))
RAMP = [{"from": moment(2500), "variants": {"A": 1, "B": 1}}]


def stored(tally):
    """The arrays of breakdowns, but for samples that have no one left."""
    samples = {label: sample for label, sample in tally.samples.items() if len(sample.seeds)}
    seeds = {label: sample.seeds for label, sample in samples.items() if "segment" in label}
    return tally.breakdowns.arrays() | seeds


def assert_same(tally, expected):
    found, wanted = stored(tally), stored(expected)
    assert found.keys() == wanted.keys()
    for name, array in wanted.items():
        if array.dtype.kind == "f":
            np.testing.assert_allclose(found[name], array, atol=1e-6, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], array, err_msg=name)


@pytest.mark.parametrize("phases", [[], RAMP], ids=["one phase", "two"])
def test_batching_merging_and_subtracting_agree_with_one_fold(phases):
    definition = definition_with(phases=phases)
    whole, early, late = (tally_of(definition, events) for events in (EVENTS, EARLY, LATE))
    assert {"histograms/rows", "segments/rows"} < stored(whole).keys()
    assert_same(tally_of(definition, LATE, EARLY), whole)
    assert_same(merged([early, empty_tally(definition), late]), whole)
    assert_same(subtracted(whole, late), early)


def test_the_stored_arrays_give_the_same_report():
    definition = definition_with(phases=RAMP)
    tally = tally_of(definition, EVENTS)
    before, after = (
        report_experiment(definition, each)
        for each in (tally, tally_from_arrays(definition, tally_arrays(tally)))
    )
    assert (after.segments, after.comparisons) == (before.segments, before.comparisons)


def test_arrays_of_other_segments_are_refused():
    arrays = tally_arrays(tally_of(definition_with(), EVENTS))
    with pytest.raises(ValueError, match="segments"):
        tally_from_arrays(definition_with(segments="plan"), arrays)


@pytest.mark.parametrize(
    "edit",
    [
        {"segments": "system"},
        {"segments": "plan", "metrics": "median"},
        {"metrics": "total"},
        {"phases": []},
        {"variants": {"A": 1, "AA": 0, "B": 1}},
        {"defined": {"system": {"field": "system", "values": ["ios", "web", "android"]}}},
        {"defined": {"os": SEGMENTS["system"]}, "segments": ["plan", "os"]},
    ],
    ids=str,
)
def test_what_an_edit_keeps_is_as_if_counted_under_it(edit):
    earlier, later = definition_with(phases=RAMP), definition_with(**{"phases": RAMP} | edit)
    assert_same(projected(tally_of(earlier, EVENTS), earlier, later), tally_of(later, EVENTS))


def test_a_segment_with_other_values_starts_empty():
    earlier = definition_with(segments="plan")
    later = definition_with({"plan": {"field": "plan", "values": [1, 3]}}, segments="plan")
    report = report_experiment(later, projected(tally_of(earlier, EVENTS), earlier, later))
    assert [sum(segment.users.values()) for segment in report.segments] == [0, 0, 0]
    assert report.comparison("slow", "B").ready


def test_a_segment_and_a_quantile_that_came_late_say_since_when():
    config, since = definition_with().config, START + 2000
    first = define(config, "test", metrics=["rate"], segments=["plan"])
    second = define(config, "test", since=since * 10**6)
    later = [(second, tally_of(second, LATE), Coverage())]
    report = report_experiment(first, tally_of(first, EVENTS), Coverage(), later)
    assert report.metric_since == {"slow": since}
    assert {(s.segment, c.metric, c.since) for s in report.segments for c in s.comparisons} == {
        ("plan", "rate", None),
        ("plan", "slow", since),
        ("system", "rate", since),
        ("system", "slow", since),
    }
    whole, late = (report_experiment(second, tally_of(second, each)) for each in (EVENTS, LATE))
    assert compared(report, "1", "rate").intervals == compared(whole, "1", "rate").intervals
    assert compared(report, "ios", "rate") == compared(late, "ios", "rate")


def test_only_what_is_in_use_is_stored():
    assert not stored(tally_of(definition_with(segments=[], metrics="rate"), EVENTS))
    far_apart = EVENTS | {"ms": np.where(EVENTS["ok"], 1e-9, 1e15)}
    assert len(tally_of(definition_with(segments=[]), far_apart).breakdowns.histograms.keys) == 4


@pytest.mark.parametrize("dtype", [np.int16, np.int32])
def test_counts_widen_before_they_overflow(dtype):
    most = np.iinfo(dtype).max
    full = Cells(np.array([7]), np.array([[most, 1]], dtype))
    assert added([full, full]).rows.tolist() == [[2 * most, 2]]
    assert added([-full, -full]).rows.tolist() == [[-2 * most, -2]]
