"""A user who dominates a measure: the notice, the id, and the remedy."""

import csv
import json
import re

import numpy as np
import pytest
import yaml

from benchmarks.statistics_dominance import simulated, watched
from monitor import analyze, as_json
from monitor.analysis.checks.dominance import with_ids
from monitor.events.diagnosis.findings import Findings
from monitor.events.diagnosis.heavy import LONGEST_ID
from monitor.export.prometheus import exposition
from monitor.report import Code, Severity
from tests.events.diagnosis.test_findings import feed
from tests.support.tallies import report_of, rows_of
from tests.support.traffic import EPOCH, experiment, fold_offline, service_config

USERS = 2000


def config_with(ignored=(), **settings):
    config = service_config(None, ranker=experiment(**{"metrics": ["ctr"]} | settings))
    del config["kafka"]
    return config | {"events": {"ignore_users": list(ignored)}}


def traffic(robots, place="throughout", users=USERS, in_b=0.1):
    """B halves the click rate. `robots` are each one's variant and share of all displays."""
    random = np.random.default_rng(0)
    who = random.permutation(np.repeat(np.arange(users), 1 + random.poisson(2, users)))
    clicks = who[random.random(len(who)) < np.where(who % 2, in_b, 0.2)]
    events = [(f"u{u}", "AB"[u % 2], "display") for u in who]
    events += [(f"u{u}", "AB"[u % 2], "click") for u in clicks]
    whole = len(who) / (1 - sum(share for _, share in robots.values()))
    for name, (variant, share) in robots.items():
        events += [(name, variant, "display")] * round(share * whole)
    order = {
        "throughout": random.permutation(len(events)),
        "first": range(len(events))[::-1],
        "last": range(len(events)),
    }[place]
    return [
        dict(zip(("user_id", "variant", "event"), events[at], strict=True))
        | {"experiment": "ranker", "timestamp": EPOCH + 100 * n}
        for n, at in enumerate(order)
    ]


def notices_of(report):
    return [each for each in report.notices if each.code is Code.DOMINANT_USER]


def advised(remedy):
    return yaml.safe_load(re.search(r"ignore_users: (\[.*\])", remedy)[1])


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize("variant", "AB")
def test_a_robot_is_named_and_the_remedy_lets_the_harm_roll_back(variant, per_user):
    records = traffic({"robot": (variant, 0.12)})
    report = analyze(config_with(per_user=per_user), records).experiment("ranker")
    [notice] = notices_of(report)
    assert (notice.severity, notice.holds) == (Severity.ERROR, ("ship",))
    assert (notice.variant, notice.metric) == ("B", "ctr")
    assert re.match(
        rf'one user has about 2[12]% of the measure displays in {variant}.*"robot"', notice.text
    )
    assert (report.decision("B").action, report.decision("B").needs_attention) == ("wait", True)
    mended = analyze(config_with(advised(notice.remedy), per_user=per_user), records)
    assert mended.experiment("ranker").decision("B").action == "roll_back"
    assert not notices_of(mended.experiment("ranker"))


@pytest.mark.parametrize("place", ["first", "last"])
def test_it_is_found_anywhere_in_a_long_file(place, tmp_path):
    records = traffic({7_000_007: ("A", 0.15)}, place, users=18_000)
    with (path := tmp_path / "events.csv").open("w") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
    [notice] = notices_of(analyze(config_with(), path).experiment("ranker"))
    assert advised(notice.remedy) == ["7000007"]


def test_several_robots_of_different_sizes_are_all_named():
    robots = {"one": ("A", 0.16), "two": ("A", 0.13), "three": ("A", 0.1)}
    report = analyze(config_with(), traffic(robots, users=16_000)).experiment("ranker")
    [notice] = notices_of(report)
    assert (notice.severity, advised(notice.remedy)) == (Severity.ERROR, list(robots))


def test_without_an_id_the_notice_stands_and_no_other_heavy_user_is_blamed():
    records = traffic({"robot": ("A", 0.15), "keen": ("B", 0.02)})
    report = fold_offline(config_with(), records).report().experiment("ranker")
    others = [record for record in records if record["user_id"] != "robot"]
    unnamed = with_ids(report, feed(Findings(), others, config_with(), 1000).heavy_users.ids)
    [notice] = notices_of(unnamed)
    assert notice.holds == ("ship",)
    assert "keen" not in notice.sentence
    assert "abmonitor analyze" in notice.remedy
    assert with_ids(report, Findings().heavy_users.ids) == report
    named = with_ids(report, feed(Findings(), records, config_with(), 1000).heavy_users.ids)
    assert [each.identity for each in notices_of(named)] == [notice.identity]
    assert advised(notices_of(named)[0].remedy) == ["robot"]


@pytest.mark.parametrize("name", ['a "b"\n\x1b[2J\u202e<i>\\ \U0001f916', "x" * 5000])
def test_the_id_is_inert_bounded_and_in_no_series(name):
    report = analyze(config_with(), traffic({name: ("A", 0.15)}))
    [row] = (row for row in as_json(report)["notices"] if row["code"] == "dominant_user")
    assert (row["text"] + row["remedy"]).isprintable()
    assert len(json.dumps(row)) < 1000
    is_cut = len(name) > LONGEST_ID
    assert advised(row["remedy"]) == [name[:LONGEST_ID] + "..." if is_cut else name]
    assert ("whole id" in row["remedy"]) == is_cut
    assert not re.search("2J|xxx", str(exposition(report)))


@pytest.mark.parametrize(
    ("share", "settings", "severities"),
    [
        (0.01, {}, []),
        (0.06, {}, ["warning"]),  # it is in B, whose harm it only deepens
        (0.08, {"metrics": ["revenue"], "guardrails": {"ctr": 0.9}}, ["warning"]),
        (0.15, {"metrics": ["revenue"], "secondary": ["ctr"]}, ["warning"]),
        (0.15, {"metrics": ["revenue"], "guardrails": {"ctr": 0.6}}, ["error"]),
    ],
)
def test_only_what_keeps_a_decision_from_a_verdict_holds_it(share, settings, severities):
    run = fold_offline(config_with(**settings), traffic({"robot": ("B", share)}, users=6000))
    notices = notices_of(run.report().experiment("ranker"))
    assert [(n.severity, bool(n.holds)) for n in notices] == [(s, s == "error") for s in severities]


@pytest.mark.parametrize(
    ("amounts", "severity"),
    [
        ([3000], "warning"),  # twice the data outweighs it
        ([-3000], "warning"),
        ([1e15], "error"),
        ([100] * 30, "error"),
    ],
)
def test_a_large_value_is_an_error_only_if_waiting_will_not_help(amounts, severity):
    users, random = np.arange(4000), np.random.default_rng(0)
    ordinary = rows_of(users, users % 2, users / 500, random.uniform(1, 5, len(users)))
    large = rows_of(9999, 1, np.linspace(0, 8, len(amounts), endpoint=False), np.array(amounts))
    [notice] = notices_of(report_of(ordinary, large))
    assert notice.severity == severity


def test_a_robot_that_leaves_a_goal_ready_but_hides_its_effect_is_an_error():
    records = traffic({"robot": ("A", 0.07)}, users=6000, in_b=0.15)
    report = fold_offline(config_with(), records).report().experiment("ranker")
    assert (report.comparisons[0].ready, report.comparisons[0].verdict) == (True, 0)
    assert [notice.holds for notice in notices_of(report)] == [("ship",)]


def test_ordinary_skewed_data_needs_no_attention():
    random = np.random.default_rng(0)
    runs = [(own, share) for _, own in simulated() for share in (0.5, 0.1)] * 2
    errors = sum(Severity.ERROR in watched(own(random), share, 8, random) for own, share in runs)
    assert errors == 0


def test_the_service_names_a_robot_and_rolls_back_once_it_is_ignored(cluster, start_replica):
    topic = cluster.create_topic("events", 1)
    cluster.produce(topic, traffic({"robot": ("A", 0.12)}))
    replica = start_replica(config_with() | (kafka := {"kafka": cluster.kafka_section(topic)}))

    def remedies():
        notices = (replica.results() or {}).get("notices", ())
        return [n["remedy"] for n in notices if n["code"] == "dominant_user" and n["holds"]]

    [remedy] = replica.wait_until(remedies, "the notice")
    assert "robot" not in replica.get("/metrics")[1]
    replica.reload(config_with(advised(remedy)) | kafka)
    replica.wait_until(
        lambda: [row["decision"] for row in replica.results()["decisions"]] == ["roll_back"],
        "the roll-back",
    )
