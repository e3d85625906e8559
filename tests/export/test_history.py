from monitor.export.json_results import history_json
from tests.export.reports import THEN, comparison, experiment


def test_each_comparison_has_its_own_points_with_both_bands_or_nulls():
    history = history_json(experiment("three", comparison(), comparison(None, variant="C")))
    assert history["columns"] == (
        *("time", "lift", "lower", "upper", "sequential_lower", "sequential_upper"),
    )
    assert [(each["variant"], each["points"][-1]) for each in history["series"]] == [
        ("B", [THEN, 0.25, 0.1875, 0.3125, 0.125, 0.375]),
        ("C", [THEN, None, None, None, None, None]),
    ]
