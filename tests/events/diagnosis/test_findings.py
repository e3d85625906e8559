import json
import time
import tracemalloc
from dataclasses import replace
from uuid import UUID

import pytest

from monitor import analyze, as_json
from monitor.cli import main
from monitor.config import define, define_all, parse_config
from monitor.events.diagnosis import findings, repeats, unclaimed
from monitor.events.diagnosis.findings import SPARE_PATHS, Findings
from monitor.events.extraction import Extractor
from monitor.events.formats.payloads import PayloadDecoder
from monitor.export.page import page_json
from monitor.report import EventCode
from testbed.replica import Replica, write_config
from tests.events.reading import CONFIG, EVENT, config_with

NOON = 1_700_049_600
EXPOSED = config_with(ranker={"per_user": True, "exposure": "seen"})
FALLING_BACK = EXPOSED | {"events": {"fields": {"user": ["user_id", "anonymousId"]}}}
SEGMENTED = config_with(
    ranker={"segments": "os"}, segments={"os": {"field": "os", "values": "iOS"}}
)


def feed(found, records, config, batch_size=70):
    config = parse_config(config)
    extractor = Extractor(define_all(config), config.events.for_topic(None), SPARE_PATHS)
    decoder = PayloadDecoder(extractor.paths(), None)
    payloads = [json.dumps(record).encode() for record in records]
    for start in range(0, len(payloads), batch_size):
        found.add(
            extractor, extractor.extract(decoder.decode(payloads[start : start + batch_size]))
        )
    return found


def warnings(records, config=CONFIG):
    return feed(Findings(), records, config).lines()


def uuid(number):
    return str(UUID(int=0xABCDEF << 100 | number))


def visits(seen=lambda n: {}, clicked=lambda n: {}, users=100):
    """Everyone's exposure, and then everyone's click."""
    plain = [
        EVENT | {"user_id": uuid(n), "anonymousId": f"a{n}", "timestamp": NOON + n}
        for n in range(users)
    ]
    return [
        event | {"event": name, "messageId": f"{name}{n}"} | change(n)
        for name, change in (("seen", seen), ("click", clicked))
        for n, event in enumerate(plain)
    ]


CAUSES = {
    "date only": (visits(clicked=lambda n: {"timestamp": "2023-11-15"}), EXPOSED),
    "20 exposures are dated in the future": (
        visits(seen=lambda n: {"timestamp": 4e9} if n < 20 else {}),
        EXPOSED,
    ),
    "90 days past the last outcome": (
        visits(seen=lambda n: {"timestamp": NOON + 91 * 86_400} if n < 20 else {}),
        EXPOSED,
    ),
    "lowercase_users: true": (visits(clicked=lambda n: {"user_id": uuid(n).upper()}), EXPOSED),
    "anonymousId appear both with and without user_id": (
        visits(seen=lambda n: {"user_id": None}),
        FALLING_BACK,
    ),
    "anonymousId appear with more than one user_id": (
        visits(seen=lambda n: {"user_id": f"a{n}"}),
        EXPOSED,
    ),
    "3 of 203 sampled events repeat the messageId": (visits() + visits()[-3:], EXPOSED),
    "event 'Click ' does not match the config's 'click'": (
        [EVENT] * 500 + [EVENT | {"event": "Click "}],
        CONFIG,
    ),
    "event 'Seen' does not match": ([*visits(), EVENT | {"event": "Seen"}], EXPOSED),
    "event 'click.' does not match": ([EVENT, EVENT | {"event": "click."}], CONFIG),
    "event '\uff43lick' does not match": ([EVENT, EVENT | {"event": "\uff43lick"}], CONFIG),
    "experiment 'RANKER' does not match": ([EVENT, EVENT | {"experiment": "RANKER"}], CONFIG),
    "ranker's variant ' b' does not match the config's 'B'": (
        [EVENT, EVENT | {"variant": " b"}],
        CONFIG,
    ),
    "write [true, 1]": (
        [EVENT | {"bot": 1}],
        config_with(ranker={"where": {"bot": {"not": True}}}),
    ),
    "no event has a listed value in os, so all is other; seen: 'Linux'": (
        [EVENT | {"os": "Linux"}] * 60,
        SEGMENTED,
    ),
    "events of measure clicks have no listed value in os": (
        [EVENT | {"os": "iOS"}, EVENT | {"event": "click"}] * 60,
        SEGMENTED,
    ),
}


@pytest.mark.parametrize("words", CAUSES)
def test_each_cause_is_named_alone(words):
    [warning] = warnings(*CAUSES[words])
    assert words in warning
    assert uuid(1) not in warning.lower()


@pytest.mark.parametrize("command", ["check", "analyze"])
def test_both_commands_print_them(command, tmp_path, capsys):
    records = visits(clicked=lambda n: {"timestamp": "2023-11-15", "user_id": uuid(n).upper()})
    lines = [",".join(map(str, row)) for row in (records[0], *map(dict.values, records))]
    (tmp_path / "events.csv").write_text("\n".join([*lines, lines[-1]]))
    config = write_config(tmp_path / "config.yaml", EXPOSED)
    assert main([command, "-c", str(config), str(tmp_path / "events.csv")]) == 0
    output = "".join(capsys.readouterr())
    assert all(words in output for words in ("date only", "letter case", "fields.id: messageId"))


def test_a_column_of_variants_that_is_called_experiment():
    config = config_with(events={"fields": {"variant": "experiment"}})
    [warning] = warnings([EVENT | {"experiment": "A"}], config)
    assert "events.fields.experiment: null" in warning


@pytest.mark.parametrize(
    ("records", "config"),
    [
        (visits(), FALLING_BACK),
        (
            visits(lambda n: {"timestamp": "2023-11-15"}, lambda n: {"timestamp": "2023-11-15"}),
            EXPOSED,
        ),
        (visits(clicked=lambda n: {"timestamp": NOON + 3600 * n}, users=240), EXPOSED),
        (
            visits(clicked=lambda n: {"user_id": uuid(n).upper()}),
            EXPOSED | {"events": {"lowercase_users": True}},
        ),
        (visits() * 2, EXPOSED | {"events": {"fields": {"id": "messageId"}}}),
        ([EVENT | {"id": n % 5, "uuid": "u1"} for n in range(50)], CONFIG),
        (
            visits(clicked=lambda n: {"anonymousId": f"phone{n}"}),
            EXPOSED | {"events": {"fields": {"user": ["anonymousId", "user_id"]}}},
        ),
        ([EVENT, EVENT | {"experiment": "other", "variant": "b"}], CONFIG),
        (
            [EVENT | {"event": "Click"}, EVENT | {"event": "click"}],
            config_with(measures={"displays": {"event": "Click"}}),
        ),
    ],
    ids=[
        *("clean", "all dates", "hours", "lowercased", "id is set", "ids of other things"),
        *("two devices", "another test's variant", "both spellings are meant"),
    ],
)
def test_sound_events_get_no_warning(records, config):
    assert warnings(records, config) == []


def test_a_finding_is_told_once():
    found = feed(
        Findings(is_live=True), [EVENT | {"event": "CLICK\x1b"}, EVENT | {"event": "CLICK"}], CONFIG
    )
    [line] = found.lines()
    assert "'CLICK'" in line
    assert feed(found, [EVENT | {"event": "CLICK"}], CONFIG).lines() == [line]


def codes_of(experiment):
    return [notice.code for notice in experiment.notices if isinstance(notice.code, EventCode)]


def test_a_finding_reaches_the_results_of_the_experiments_that_it_bears_on():
    config = EXPOSED | {"experiments": dict(EXPOSED["experiments"])}
    config["experiments"]["other"] = config["experiments"]["ranker"] | {"exposure": "opened"}
    records = visits(clicked=lambda n: {"timestamp": "2023-11-15"})
    records += [records[0] | {"event": "Opened"}, records[-1] | {"event": "Click"}]
    report = analyze(config, records, on_skipped=lambda _: None)
    assert codes_of(report.experiment("ranker")) == ["near_name", "outcomes_without_time"]
    assert codes_of(report.experiment("other")) == ["near_name", "near_name"]
    document, card = as_json(report), page_json(report, 0)["experiments"][0]
    [row] = [row for row in document["notices"] if row["code"] == "outcomes_without_time"]
    assert (row["experiment"], row["holds"]) == ("ranker", [])
    assert row["remedy"].startswith("give outcomes a clock time")
    assert "have a date only" in card["warnings"][-1]
    assert not any("date only" in text for text in document["experiments"][0]["warnings"])


def test_they_reach_the_services_results_and_its_log_once(cluster, tmp_path):
    topic = cluster.create_topic("events", 1)
    records = visits(clicked=lambda n: {"user_id": uuid(n).upper()}, users=40)
    cluster.produce(topic, [*records[::2], *records[1:40:2], records[-1] | {"event": "Click"}])
    replica = Replica(tmp_path, EXPOSED | {"kafka": cluster.kafka_section(topic)})

    def texts():
        return {row["code"]: row["text"] for row in (replica.results() or {}).get("notices", ())}

    try:
        replica.wait_for_log("Experiment ranker: event 'Click' does not match the config's 'click'")
        replica.wait_for_log("another letter case")
        first = replica.wait_until(lambda: texts().get("ids_differ_by_case"), "the notice")
        assert replica.series("abmonitor_notice", code="near_name", severity="warning") == [1]
        assert "another letter case" in replica.get("/api/page")[1]

        def has_grown():  # the service looks at only some batches
            cluster.produce(topic, records)
            return texts()["ids_differ_by_case"] != first

        replica.wait_until(has_grown, "a greater count")
        assert replica.log.count("another letter case") == 1
    finally:
        replica.stop()


def test_the_service_stops_looking_once_its_share_of_time_is_spent(monkeypatch):
    clock = iter(range(1000))
    monkeypatch.setattr(time, "thread_time", lambda: next(clock))
    found = feed(Findings(is_live=True), [EVENT, EVENT | {"event": "CLICK"}], CONFIG, batch_size=1)
    assert found.lines() == []


def test_a_long_file_is_still_looked_at_past_its_start(monkeypatch):
    monkeypatch.setattr(findings, "FIRST_EVENTS", 100)
    records = visits(
        clicked=lambda n: {"user_id": uuid(n % 50).upper(), "anonymousId": None}, users=5000
    )
    assert "letter case" in warnings(records, EXPOSED)[0]


def test_memory_and_output_stay_bounded(monkeypatch):
    monkeypatch.setattr(unclaimed, "MAX_REMEMBERED", 100)
    monkeypatch.setattr(repeats, "MAX_REMEMBERED", 100)
    records = visits(users=4000) + [EVENT | {"event": "click" + " " * n} for n in range(300)]
    found = feed(Findings(), records[-300:], FALLING_BACK)
    tracemalloc.start()
    feed(found, records, FALLING_BACK, batch_size=200)
    kept = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/diagnosis/*")])
    tracemalloc.stop()
    assert sum(stat.size for stat in kept.statistics("filename")) < 200_000
    assert len(found.lines()) == 30


def test_editions_of_one_experiment_are_looked_at_apart():
    """After an edit the service reads one name under definitions with different measures."""
    config = parse_config(
        config_with(
            ranker={"per_user": True, "exposure": "seen", "segments": "os"},
            segments={"os": {"field": "os", "values": "iOS"}},
        )
    )
    records = visits(seen=lambda n: {"os": "iOS"}, clicked=lambda n: {"timestamp": "2023-11-15"})
    payloads, found = [json.dumps(record).encode() for record in records], Findings()
    for metrics in (["revenue"], ["ctr"]):
        extractor = Extractor([define(config, "ranker", metrics=metrics)], config.events)
        batch = PayloadDecoder(extractor.paths(), None).decode(payloads)
        found.add(extractor, extractor.extract(batch))
    [line] = found.lines()
    assert "100 of 100 outcomes of measure clicks have a date only" in line


@pytest.mark.parametrize("method", ["add", "findings"])
def test_a_check_that_fails_changes_no_result_and_no_other_check(monkeypatch, method):
    records, said = visits(clicked=lambda n: {"user_id": uuid(n).upper()}), []
    expected = analyze(EXPOSED, records)
    monkeypatch.setattr(unclaimed.Clocks, method, lambda *_: [][0])
    report = analyze(EXPOSED, records, on_skipped=said.append)
    [own] = report.experiments
    assert own.notices[-1].code == "event_check_failed"
    assert replace(report, experiments=(replace(own, notices=own.notices[:-1]),)) == expected
    [failure] = [line for line in said if "IndexError in events/diagnosis/findings.py" in line]
    assert "No result is affected" in failure
    assert any("another letter case" in line for line in said)
    assert any(
        "IndexError" in line for line in feed(Findings(is_live=True), records, EXPOSED).lines()
    )
