"""Simulated traffic follows an experiment's phases, guardrails, segments, windows and past."""

import json
from collections import Counter, defaultdict
from datetime import UTC, datetime

import pytest

from monitor.errors import ConfigError
from monitor.simulation.traffic import Traffic
from monitor.simulation.truth import true_lifts
from tests.simulation.configs import NOW, experiment, make_config, report_on

DAY = 86400
FOUR_SIGMA = {"confidence": 0.99994, "replicates": 64}
MEASURES = {
    "displays": {"event": "display"},
    "clicks": {"event": "click"},
    "errors": {"event": "error"},
    "likes": {"event": "like"},
    "latency": {"event": "display", "value": "millis"},
    "early": {"event": "order", "within": "1h"},
    "late": {"event": "order", "after": "1d", "within": "7d"},
}
METRICS = {
    "ctr": {"numerator": "clicks", "denominator": "displays"},
    "errors": {"numerator": "errors", "denominator": "displays", "better": "lower"},
    "likes": {"numerator": "likes", "denominator": "displays"},
    "slow": {"quantile": 0.95, "of": "latency", "better": "lower"},
    "early": {"numerator": "early", "denominator": "users"},
    "late": {"numerator": "late", "denominator": "users"},
}


def at(seconds):
    return datetime.fromtimestamp(NOW + seconds, UTC)


def traffic_for(*metrics, lift=0.8, harm=0.0, events=None, **settings):
    config = make_config(
        events=events or {},
        measures=MEASURES,
        metrics=METRICS,
        segments={"os": {"field": "device.os", "values": ["ios", "android"]}},
        experiments={"test": experiment(*metrics, **FOUR_SIGMA | settings)},
    )
    return Traffic(config, {"test": lift}, 0, {"test": harm})


def finds_the_truth(traffic, records):
    (found,) = report_on(traffic.config, records).experiments
    for truth in true_lifts(traffic):
        for variant in traffic.config.experiments["test"].treatments:
            interval = found.comparison(truth.metric, variant).interval()
            assert interval.lower < truth.lift < interval.upper, truth
    assert (found.mixed_users, found.sample_ratio_mismatch) == (0, False)
    return found


@pytest.mark.parametrize("per_user", [False, True])
def test_each_phase_has_its_own_shares_and_arms(per_user):
    plans = [{"A": 0.9, "B": 0.1}, {"A": 0.5, "B": 0.25, "C": 0.25}, {"A": 0.5, "B": 0, "C": 0.5}]
    phases = [{"from": at(place), "variants": plans[place]} for place in (1, 2)]
    traffic = traffic_for(variants=plans[0], phases=phases, per_user=per_user)
    batches = [traffic.take(5000, NOW + place) for place in range(3)]
    for plan, records in zip(plans, batches, strict=True):
        variants = {e["user_id"]: e["variant"] for e in (json.loads(r.value) for r in records)}
        seen = {v: count / len(variants) for v, count in Counter(variants.values()).items()}
        wanted = {variant: share for variant, share in plan.items() if share}
        assert seen == pytest.approx(wanted, abs=4 * 0.5 / len(variants) ** 0.5)
    finds_the_truth(traffic, [record for batch in batches for record in batch])


@pytest.mark.parametrize("harm", [0, 0.5])
def test_a_lift_leaves_guardrails_alone_and_harm_worsens_each_in_its_own_direction(harm):
    traffic = traffic_for(harm=harm, guardrails=dict.fromkeys(("slow", "errors", "likes"), 0.1))
    lifts = {truth.metric: truth.lift for truth in true_lifts(traffic)}
    assert lifts == pytest.approx({"ctr": 0.8, "slow": harm, "errors": harm, "likes": -harm})
    finds_the_truth(traffic, traffic.take(12_000, NOW))


@pytest.mark.parametrize(
    "settings",
    [
        {
            "start": at(-60),
            "variants": {"A": 1, "B": 0},
            "phases": [{"from": at(-30), "variants": {"A": 1, "B": 1}}],
        },
        {"phases": [{"from": at(DAY), "variants": {"B": 1}}]},
        {"exposure_end": at(DAY)},
    ],
)
def test_the_truth_is_known_although_nobody_can_join_at_some_times(settings):
    (truth,) = true_lifts(traffic_for(per_user=True, **settings))
    assert truth.lift == pytest.approx(0.8)


def test_each_user_keeps_one_value_of_a_segment():
    seen = defaultdict(set)
    for record in traffic_for(segments=["os"]).take(3000, NOW):
        event = json.loads(record.value)
        seen[event["user_id"]].add(event.get("device", {}).get("os"))
    assert {tuple(values) for values in seen.values()} == {("ios",), ("android",), (None,)}


@pytest.mark.parametrize("settings", [{}, {"exposure": "viewed", "start": at(-30 * DAY)}])
def test_events_fall_in_their_windows_and_never_in_the_future(settings):
    traffic = traffic_for("early", "late", per_user=True, **settings)
    records = traffic.take(15_000, NOW)
    assert max(json.loads(record.value)["timestamp"] for record in records) == NOW * 1000
    found = finds_the_truth(traffic, records)
    assert min(found.measures["early"]["A"], found.measures["late"]["A"]) > 100


def test_a_window_that_cannot_have_opened_yet_stays_empty():
    traffic = traffic_for("early", "late", per_user=True, start=at(-60))
    report = report_on(traffic.config, traffic.take(3000, NOW))
    assert not any(report.records.ignored.values())
    totals = report.experiments[0].measures
    assert (totals["early"]["A"] > 0, totals["late"]["A"]) == (True, 0)


def test_with_cuped_users_have_a_past_that_resembles_their_present():
    traffic = traffic_for("ctr", per_user=True, start=at(-60), cuped="14d")
    records = traffic.take(20_000, NOW)
    found = finds_the_truth(traffic, records)
    users = sum(found.users.values())
    assert found.cuped.users_with_history_share == pytest.approx(0.7, abs=4 * 0.5 / users**0.5)
    assert not found.comparisons[0].differed_before

    events = [json.loads(record.value) for record in records]
    keen = {e["user_id"] for e in events if e["event"] == "click" and "variant" not in e}
    now = Counter((e["user_id"] in keen, e["event"]) for e in events if "variant" in e)
    by_chance = now[True, "display"] * now[False, "click"] / now[False, "display"]
    assert now[True, "click"] > by_chance + 4 * by_chance**0.5


def test_every_event_has_an_id_of_its_own():
    records = traffic_for(per_user=True, events={"fields": {"id": "uuid"}}).take(2000, NOW)
    assert len({json.loads(record.value)["uuid"] for record in records}) == len(records)


def test_a_pattern_that_it_cannot_meet_is_refused():
    traffic = traffic_for(where={"name": {"matches": r"^\p{Greek}+$"}})
    with pytest.raises(ConfigError, match="no simulated event adds to the measure"):
        true_lifts(traffic)
