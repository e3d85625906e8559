"""A blank test must be the very thing that the service would report for the same split."""

import numpy as np
import pytest

from monitor.analysis.offline import OfflineRun
from monitor.calibration.history import history_of
from monitor.calibration.scoring import alarms, final_intervals, look
from monitor.calibration.splits import Splits, random_splits
from monitor.config import define, parse_config
from monitor.events.rows import NO_VARIANT, Rows
from monitor.events.values import NO_TIME
from tests.stats.runs import assert_share, config_with

VARIANTS = {"C": 0.2, "A": 0.5, "B": 0.3}


def config_of(cap=None, **settings):
    experiment = {"control": "B", "variants": VARIANTS, "metrics": ["ratio", "sum"]}
    return parse_config(
        {
            "measures": {"x": {"value": "x", "cap": cap}, "y": {"value": "y"}},
            "metrics": {"ratio": {"numerator": "x", "denominator": "y"}, "sum": {"numerator": "x"}},
            # So low a confidence that blank tests often alarm.
            "experiments": {"test": experiment | {"confidence": 0.3, "replicates": 32} | settings},
        }
    )


def random_rows(count, *, has_outcomes):
    random = np.random.default_rng(0)
    variants = random.choice([0, NO_VARIANT] if has_outcomes else [0], count)
    values = np.column_stack([random.normal(1, 1, count), random.integers(1, 4, count)])
    users = random.integers(count // 4, size=count).astype(np.uint64)
    return Rows(np.arange(count), users, variants, random.permutation(count), values)


class WithSalt(np.random.Generator):
    """Gives the splits the experiment's own weights."""

    def __init__(self, salt):
        super().__init__(np.random.PCG64(0))
        self.salt = salt

    def integers(self, _):
        return self.salt


def service_report(config, rows, history, variants):
    # Users who were never exposed are not in the history, and their variant does not matter.
    assigned = variants.take(history.hashes.searchsorted(rows.users), mode="clip").astype(np.int64)
    run = OfflineRun(config)
    run.add_rows("test", rows._replace(variants=np.where(rows.variants < 0, NO_VARIANT, assigned)))
    return run.report().experiment("test")


@pytest.mark.parametrize(
    "settings",
    [{}, {"per_user": True, "cap": 3}, {"per_user": True, "cap": 3, "exposure": "seen"}],
    ids=["constant_memory", "capped", "exposure"],
)
def test_blank_tests_give_the_services_intervals_and_alarms(settings):
    config = config_of(**settings)
    definition, rows = (
        define(config, "test"),
        random_rows(3000, has_outcomes="exposure" in settings),
    )
    history, tests = history_of(definition, rows), 4
    splits, alarmed = Splits(definition, history.hashes, tests, WithSalt(definition.salt)), []
    for number, step in enumerate(history.steps(3), 1):
        splits.add(step)
        found = alarms(look(definition, splits, 32), is_last=False)
        last_event = number * len(history.users) // 3 - 1
        so_far = rows.take(rows.times <= times_of(history, rows)[last_event])
        reports = [service_report(config, so_far, history, v) for v in splits.variants[0].T]
        for test, report in enumerate(reports):
            for place, method in enumerate(("bootstrap_clt", "sequential")):
                sides = [c.interval("absolute", method).significant for c in report.comparisons]
                assert found[place, test].T.ravel().tolist() == [side != 0 for side in sides]
                alarmed += sides
    assert set(alarmed) == {-1, 0, 1}

    moments = splits.moments(history.totals())
    compared = set()
    for kind, bounds in final_intervals(
        definition, splits, moments, levels=[0.3], replicate_counts=[32]
    ):
        if kind.method == "binomial" or (kind.method == "clt" and not settings):
            continue
        for test, report in enumerate(reports):
            expected = [c.interval(kind.scale, kind.method).upper for c in report.comparisons]
            assert bounds.upper[test].T.ravel() == pytest.approx(expected)
        compared.add(kind)
    assert len(compared) == (6 if settings else 4)


def times_of(history, rows):
    """The history's events' times, found by their values, which are all different."""
    by_value = dict(zip(rows.values.sum(axis=1).tolist(), rows.times.tolist(), strict=True))
    return [by_value[value] for value in history.values.sum(axis=1).tolist()]


def test_events_stay_in_the_order_read_unless_all_have_a_time():
    rows = random_rows(40, has_outcomes=False)
    rows.times[7] = NO_TIME
    assert np.array_equal(history_of(define(config_with(), "test"), rows).values, rows.values)


def test_splits_follow_the_shares_and_groups_have_fresh_weights():
    definition = define(config_of(), "test")
    history = history_of(definition, random_rows(2000, has_outcomes=False))
    groups = list(random_splits(definition, history.hashes, tests=45, seed=0))
    variants = np.hstack([group.variants[0] for group in groups])
    assert len(np.unique(variants, axis=1).T) == 45
    for place, name in enumerate(definition.variants):
        assert_share((variants == place).mean(), VARIANTS[name], variants.size)
    for group in groups:
        group.add(next(history.steps(1)))
    everyone = np.array([group.sums[0, 0].sum(axis=0)[0] for group in groups])
    assert everyone[:, 0] == pytest.approx([everyone[0, 0]] * len(groups))
    assert len(set(everyone[:, 1].round(6))) == len(groups) > 1
