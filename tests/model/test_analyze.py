"""`analyze` against the reference model, and the properties that need no model."""

import ast
import random
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.model import comparing, reference
from tests.model.comparing import analyzed, rows_of, summary_of
from tests.model.drawing import NAME, Case, cases, outsiders

seeds = st.integers(0, 2**32).map(random.Random)
# What a person acts on. The rest counts records or tells the time, by those of outsiders too.
RESULTS = ("decisions", "guardrails", "verdicts", "results", "closed_windows", "segments")
SUMMARY = ("users", "measures", "values_missing", "mixed_users", "phases", "open_windows")


def assert_same_results(results, expected, but=()):
    for kind in RESULTS:
        for row, wanted in zip(*(rows_of(r, kind, NAME) for r in (results, expected)), strict=True):
            for key in row.keys() - set(but):
                own = wanted[key]
                own = pytest.approx(own, rel=1e-7, abs=1e-9) if isinstance(own, float) else own
                assert row[key] == own, (kind, key, row)
    for key in SUMMARY:
        assert summary_of(results, NAME)[key] == summary_of(expected, NAME)[key], key


def test_the_model_shares_no_code_with_the_monitor():
    nodes = list(ast.walk(ast.parse(Path(reference.__file__).read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert modules <= {"collections", "copy", "dataclasses", "itertools", "math", "typing"}


@settings(max_examples=120)
@given(cases())
def test_it_counts_as_the_model_does(case):
    results = analyzed(case.config, case.events)
    model = reference.Experiment(case.config, NAME, case.events)
    comparing.assert_same_users(results, NAME, model)
    comparing.assert_same_totals(results, NAME, model)
    comparing.assert_same_values(results, NAME, model)
    comparing.assert_same_segments(results, NAME, model)
    comparing.assert_same_windows(results, NAME, model, model.clock_in_files)
    # Each end is known to within a slice, which is at most 2**37 microseconds for these 16 days.
    comparing.assert_same_durations(results, NAME, model, tolerance=2 * 2**37 / 1e6)


@given(cases(), seeds)
def test_events_of_people_who_are_not_participants_change_nothing(case, generator):
    case.settings["min_duration"] = "12d"
    more = case.events + outsiders(case.settings, generator)
    assert_same_results(analyzed(case.config, more), analyzed(case.config, case.events))


@given(cases(), seeds)
def test_order_and_the_division_into_files_change_nothing(case, generator):
    shuffled = generator.sample(case.events, len(case.events))
    cuts = [0, *sorted(generator.sample(range(1, len(shuffled)), 3)), len(shuffled)]
    files = [shuffled[start:end] for start, end in pairwise(cuts)]
    # These are read off the timeline, whose grid depends on the order.
    forecast = (f"detection_{each}_seconds" for each in ("soonest", "eta", "latest"))
    by_slices = *forecast, "detection_never", "detection_never_reason", "duration_seconds"
    expected = analyzed(case.config, case.events)
    assert_same_results(analyzed(case.config, files), expected, but=by_slices)


@given(cases())
def test_swapping_two_arms_mirrors_the_result(case):
    swap = {"A": "B", "B": "A"}
    mirror = Case(deepcopy(case.config), deepcopy(case.events))
    for event in mirror.events:
        if "variant" in event:
            event["variant"] = swap.get(event["variant"], event["variant"])
    for plan in (mirror.settings, *mirror.settings.get("phases", ())):
        plan["variants"] = {swap.get(v, v): share for v, share in plan["variants"].items()}
    case.settings["correction"] = mirror.settings["correction"] = "none"
    one, other = (analyzed(each.config, each.events) for each in (case, mirror))

    wanted = {"variant": "B", "scale": "absolute", "method": "bootstrap_clt"}
    pairs = zip(*(rows_of(r, "results", NAME, **wanted) for r in (one, other)), strict=True)
    for row, mirrored in pairs:
        opposites = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
        if "quantile" in case.config["metrics"][row["metric"]]:
            opposites = {"estimate": "estimate"}  # its replicates have fixed noise for each side
        for key, opposite in opposites.items():
            assert row[key] == pytest.approx(mirrored[opposite] and -mirrored[opposite], abs=1e-9)
    pairs = zip(*(rows_of(r, "verdicts", NAME, variant="B") for r in (one, other)), strict=True)
    for row, mirrored in pairs:
        assert ("values_missing" in row["reasons"]) == ("values_missing" in mirrored["reasons"])


@settings(max_examples=15)
@given(cases(quirks=["better B"], users=1200), st.booleans())
def test_making_a_metric_unready_never_gives_ship(case, is_guardrail):
    """Nor, then, does it move a decision towards `ship`."""
    case.config["measures"]["tips"] = {"event": ["order"], "value": "tip"}
    case.config["metrics"]["tips"] = {"numerator": "tips"}
    if is_guardrail:
        case.settings["guardrails"] = {"tips": 0.5}
    else:
        case.settings["metrics"].append("tips")
    for event in case.events[::2]:
        event["tip"] = 1
    results = analyzed(case.config, case.events)
    assert not any(row["ready"] for row in rows_of(results, "verdicts", NAME, metric="tips"))
    assert "ship" not in [row["decision"] for row in rows_of(results, "decisions", NAME)]
