from dataclasses import replace

import msgspec

from monitor.export.json_results import as_json, history_json
from tests.export.reports import THEN, comparison, decided, edited, experiment, report, troubled


def served(report):
    return msgspec.json.decode(msgspec.json.encode(as_json(report)))


def test_the_fixed_names_and_shapes():
    document = served(report(rejected=2))
    assert document["records"] == {
        "read": 1000,
        "rejected": {"missing_user": 2},
        "ignored": {"tombstone": 1},
    }
    (ranker,) = document["experiments"]
    assert ranker["name"] == "ranker"
    assert ranker["sample_ratio_mismatch"] is False
    assert ranker["users"] == {"A": 120, "B": 120}
    assert ranker["measures"] == {"clicks": {"A": 20, "B": 20}}
    assert len(document["results"]) == 6
    assert {
        "experiment": "ranker",
        "metric": "ctr",
        "variant": "B",
        "scale": "relative",
        "method": "bootstrap_clt",
        "estimate": 0.25,
        "lower": 0.1875,
        "upper": 0.3125,
        "ready": True,
        "significant": 1,
    } in document["results"]


def test_undefined_numbers_are_null():
    results = served(report(experiment("empty", comparison(None))))["results"]
    figures = {
        (r["estimate"], r["lower"], r["upper"], r["ready"], r["significant"]) for r in results
    }
    assert figures == {(None, None, None, False, 0)}


def test_verdicts_respect_better_and_give_their_reasons():
    latency = experiment("latency", comparison(better="lower"))
    verdicts = served(report(experiment(), latency, troubled()))["verdicts"]
    assert [(verdict["verdict"], verdict["reasons"]) for verdict in verdicts] == [
        (1, []),
        (-1, []),
        (0, ["partition_behind", "sample_ratio_mismatch"]),
    ]


def test_decisions_guardrails_and_segments_have_their_own_lists():
    document, names = served(report(decided())), {"experiment": "decided", "variant": "B"}
    assert document["decisions"][0] == names | {
        "decision": "ship",
        "reasons": ["goal_better", "guardrails_safe"],
        "explanation": "ctr is better; every guardrail is safe",
        "duration_seconds": None,
        "needs_attention": False,
    }
    guardrail = {"metric": "slow", "margin": 0.1, "scale": "relative", "worst_harm": None}
    assert document["guardrails"][0] == names | guardrail | {"status": "safe"}
    assert (len(document["results"]), len(document["segments"])) == (4 * 6, 3 * 4)
    android = names | {"metric": "ctr", "segment": "platform", "value": "android", "differs": -1}
    android |= {"scale": "relative", "method": "sequential", "ready": True, "significant": -1}
    android |= {"estimate": -0.25, "lower": -0.375, "upper": -0.125}
    assert sum(row.items() >= android.items() for row in document["segments"]) == 1


def test_the_estimate_without_cuped_stands_beside_the_adjusted_one():
    document = served(report(decided()))
    row = next(row for row in document["results"] if row["scale"] == "relative")
    assert (row["estimate"], row["unadjusted_estimate"]) == (0.25, 0.375)
    assert document["verdicts"][0]["variance_reduction"] == 0.125


def test_lost_history_and_a_refused_config():
    document = served(report(edited(), reload_problem="a typo"))
    (own,) = document["experiments"]
    assert (own["metric_since"], own["edit_since"]) == ({"ctr": THEN - 3600}, THEN - 1800)
    assert own["coverage"]["whole_since"] == THEN - 7200
    assert document["health"]["reload_problem"] == "a typo"


def test_only_the_service_has_health():
    assert served(report())["health"]["caught_up"] is True
    assert "health" not in served(replace(report(), health=None))


def test_the_history_gives_each_comparison_its_own_points_with_both_bands_or_nulls():
    history = history_json(experiment("three", comparison(), comparison(None, variant="C")))
    assert history["columns"] == (
        *("time", "lift", "lower", "upper", "sequential_lower", "sequential_upper"),
    )
    assert [(each["variant"], each["points"][-1]) for each in history["series"]] == [
        ("B", [THEN, 0.25, 0.1875, 0.3125, 0.125, 0.375]),
        ("C", [THEN, None, None, None, None, None]),
    ]
