"""Results in the form of `/api/results`, against the model's."""

import time
from itertools import product

import pytest

from monitor import analyze
from monitor.export.json_results import as_json
from tests.model.reference import PARTS, measures_of, metrics_of


def analyzed(config, events):
    return as_json(analyze(config, events, on_skipped=lambda _: None))


def settled(replica, *names):
    """A replica's results, once they hold all that has been produced for these experiments."""
    since = time.time() + 1  # by then it has asked where the logs end

    def are_whole():
        results = replica.results()
        if not results or (results["health"]["refreshed_at"] or 0) < since:
            return None
        for each in results["experiments"]:
            coverage = each["coverage"]
            is_behind = coverage["partitions_missing"] or coverage["partitions_recounting"]
            if each["name"] in names and (is_behind or coverage["lag"] != 0):
                return None
        return results if {each["name"] for each in results["experiments"]} >= {*names} else None

    return replica.wait_until(are_whole, "the end of the log")


def summary_of(results, name):
    (summary,) = (each for each in results["experiments"] if each["name"] == name)
    return summary


def rows_of(results, kind, name, **wanted):
    wanted["experiment"] = name
    return [row for row in results[kind] if wanted.items() <= row.items()]


def assert_same_users(results, name, model):
    summary = summary_of(results, name)
    assert summary["users"] == {variant: model.users(variant) for variant in model.variants}
    for phase, own in enumerate(summary["phases"]):
        assert own["users"] == {v: model.users(v, [phase]) for v in model.variants}, phase
    if model.settings.get("per_user"):
        assert summary["mixed_users"] == model.mixed_users


def assert_same_totals(results, name, model, measures=None):
    summary = summary_of(results, name)
    for measure in measures_of(model.config, name) if measures is None else measures:
        expected = {variant: model.total(measure, variant) for variant in model.variants}
        assert summary["measures"][measure] == pytest.approx(expected, abs=1e-6), measure
        assert summary["values_missing"].get(measure, 0) == model.values_missing(measure), measure


def assert_same_values(results, name, model, metrics=None):
    metrics = metrics_of(model.settings) if metrics is None else metrics
    for metric, variant in product(metrics, model.treatments):
        (verdict,) = rows_of(results, "verdicts", name, metric=metric, variant=variant)
        is_held = "values_missing" in verdict["reasons"]
        assert is_held == model.lacks_values(metric, variant), (metric, variant)
        wanted = {"metric": metric, "variant": variant, "scale": "absolute"}
        (result,) = rows_of(results, "results", name, method="bootstrap_clt", **wanted)
        values = model.values(metric, variant)
        estimate = result.get("unadjusted_estimate", result["estimate"])
        assert estimate == _effect(model, metric, values), (
            metric,
            variant,
        )
        if values and "cuped" not in model.settings:
            assert (verdict["control_value"], verdict["value"]) == pytest.approx(
                values, abs=_tolerance(model, metric, values)
            )


def assert_same_segments(results, name, model, metrics=None):
    for row in rows_of(results, "segments", name, scale="absolute", method="bootstrap_clt"):
        if metrics is None or row["metric"] in metrics:
            own = {row["segment"]: row["value"]}
            values = model.values(row["metric"], row["variant"], **own)
            assert row["estimate"] == _effect(model, row["metric"], values), row
            if metrics is None:
                assert row["users"] == {v: model.users(v, **own) for v in model.variants}, own


def assert_same_windows(results, name, model, clock, metrics=None):
    """`clock` gives the event time for each length of window."""
    metrics = metrics_of(model.settings) if metrics is None else metrics
    shares = summary_of(results, name)["open_windows"]
    for metric in metrics:
        measures = [model.config["metrics"][metric].get(part) for part in PARTS]
        for measure in measures:
            if window := model.window(measure):
                closed = model.closed(window, clock(window))
                users = {v: model.users(v) for v in model.variants if model.users(v)}
                expected = {v: 1 - closed.users(v) / count for v, count in users.items()}
                assert shares[measure] == pytest.approx(expected), measure
        rows = rows_of(results, "closed_windows", name, metric=metric, scale="absolute")
        rows = [row for row in rows if row["method"] == "bootstrap_clt"]
        window = model.window(*measures)
        assert {row["variant"] for row in rows} == set(model.treatments if window else ())
        for row in rows:
            closed, variant = model.closed(window, clock(window)), row["variant"]
            users = [
                closed.users(v, model.shared_phases(variant)) for v in (model.control, variant)
            ]
            assert [row["control_users"], row["users"]] == users, row
            if "cuped" not in model.settings:  # these rows have no unadjusted estimate
                assert row["estimate"] == _effect(model, metric, closed.values(metric, variant)), (
                    row
                )


def assert_same_durations(results, name, model, tolerance):
    for variant in model.treatments:
        (decision,) = rows_of(results, "decisions", name, variant=variant)
        # The last ten users may pass for stragglers if they changed no total, as past a cap.
        least, most = model.duration(variant, without_last_users=10), model.duration(variant)
        assert min(least, most) - tolerance <= decision["duration_seconds"] <= most + tolerance


def _effect(model, metric, values):
    return values and pytest.approx(values[1] - values[0], abs=_tolerance(model, metric, values))


def _tolerance(model, metric, values):
    """A histogram keeps values to 0.4% within a segment."""
    return 1e-9 + 0.004 * sum(map(abs, values)) * ("quantile" in model.config["metrics"][metric])
