import json

import pytest

from monitor.cli import main
from testbed.replica import write_config
from testbed.tools import free_port
from tests.events import shapes
from tests.events.reading import CONFIG, EVENT, config_with
from tests.events.shapes import without
from tests.support.registry import Registry

PURCHASE = EVENT | {"event": "purchase", "amount": 2.5, "timestamp": 1_772_355_600}


@pytest.fixture
def check(tmp_path, capsys):
    def check(records=None, config=CONFIG, options=(), status=0):
        words = ["check", "-c", str(write_config(tmp_path / "config.yaml", config)), *options]
        if records is not None:
            lines = (line if isinstance(line, str) else json.dumps(line) for line in records)
            (tmp_path / "sample").write_text("\n".join(lines))
            words.append(str(tmp_path / "sample"))
        assert main(words) == status
        return "".join(capsys.readouterr())

    return check


def test_a_config_alone(check):
    assert "config.yaml: the config is valid.\nIt has no kafka section" in check()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"metrics": ["week"]}, "the window of week, 7 days, cannot close in the 5 days from"),
        ({"min_duration": "6d"}, "B can never ship, since it is open beside A for 5 days"),
        ({"guardrails": {"day": {"absolute": 0}}}, "it ships only if day is clearly better"),
        ({"guardrails": {"one": 0.1}}, "it can never ship, since one is a measure over itself"),
        ({"min_duration": "5d", "secondary": ["week", "one"]}, None),
    ],
)
def test_a_config_that_can_never_ship_gets_a_warning(check, settings, words):
    measures = {"day": {"within": "1d"}, "week": {"within": "7d"}}
    metrics = {name: {"numerator": name} for name in measures}
    metrics["one"] = {"numerator": "day", "denominator": "day"}
    test = {"control": "A", "variants": {"A": 1, "B": 1}, "per_user": True, "metrics": ["day"]}
    test |= {"start": "2026-03-01", "end": "2026-03-06"} | settings
    output = check(config={"measures": measures, "metrics": metrics, "experiments": {"t": test}})
    assert words in output if words else "Warning" not in output


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (config_with(ranker={"control": "C"}), "experiments.ranker.control"),
        (CONFIG | {"kafka": {"topics": "t", "client": {"no.such": 1}}}, "kafka.client"),
        (
            config_with(
                kafka={"topics": "t"}, events={"format": "avro", "schema_registry": {"url": "x"}}
            ),
            "events.schema_registry.url",
        ),
    ],
)
@pytest.mark.parametrize("sample", [None, [EVENT]])
def test_a_config_that_the_service_would_refuse_is_not_called_valid(check, config, words, sample):
    output = check(sample, config, status=2)
    assert words in output
    assert "is valid" not in output


def test_it_shows_how_each_event_was_read_and_sums_them(check):
    output = check([PURCHASE, EVENT | {"variant": "B"}, "{broken", EVENT | {"event": "scroll"}])
    assert output.splitlines()[6:] == [
        "  line 1: used in ranker: user 'u1', variant A, 2026-03-01T09:00:00Z, revenue +2.5",
        "  line 2: used in ranker: user 'u1', variant B, no usable time, displays +1",
        "  line 3: rejected as invalid_json: it is not JSON in UTF-8; for Avro or Protobuf, "
        "set events.format",
        "  line 4: ignored as other_event: no measure takes event 'scroll'; choose from click, "
        "display, purchase",
        "  Records read: 4. Events: 2 used, 1 rejected (invalid_json 1), 1 ignored "
        "(other_event 1).",
        "  ranker: events by variant A 1, B 1; sums: displays 1, clicks 0, revenue 2.5.",
    ]


def test_an_exposure_is_shown_as_assigning_its_user(check):
    config = config_with(ranker={"per_user": True, "exposure": "seen"})
    output = check([PURCHASE | {"event": "seen"}, PURCHASE], config)
    assert "variant A, 2026-03-01T09:00:00Z, assigns the user\n" in output
    assert "exposures by variant A 1, B 0; sums before attribution: displays 0," in output


@pytest.mark.parametrize(
    ("key", "instead", "hint"),
    [
        ("user_id", {"userId": 1}, "missing_user: no user_id; the record has userId"),
        ("user_id", {"distinct_id": 1}, "no user_id; the record has distinct_id"),
        ("user_id", {"actor": {"user": {"id": 1}}}, "the record has actor.user.id"),
        ("user_id", {"colour": 1}, "missing_user: no user_id\n"),
        ("user_id", {"user_id": [1]}, "user_id is [1], which is not text or an exact number"),
        ("variant", {"p": '{"$feature/x": "B"}'}, "no variant; the record has p.$feature/x"),
        ("variant", {"variant": "AA"}, "variant is 'AA', no variant of ranker; did you mean 'A'?"),
        ("experiment", {"test": "ranker"}, "no experiment; the record has test"),
        ("experiment", {"experiment": "rankr"}, "not in the config; did you mean 'ranker'?"),
        ("event", {"kind": "click"}, "no event; the record has kind"),
        ("amount", {"properties": {"amount": 1}}, "no amount; the record has properties.amount"),
        ("amount", {"amount": "1,5"}, "amount is '1,5', which is not a number"),
        ("timestamp", {"ts": 1}, "no timestamp; the record has ts"),
        ("timestamp", {"timestamp": "1/3/26"}, "timestamp is '1/3/26', which is not ISO 8601"),
    ],
)
def test_hints(check, key, instead, hint):
    config = config_with(ranker={"start": "2026-01-01"})
    assert hint in check([without(PURCHASE, key) | instead], config)


def test_a_long_sample_shows_its_start_and_each_later_problem(check):
    records = [EVENT] * 50 + [EVENT | {"variant": "Z"}] * 50
    output = check(records, options=["--show", "5", "--records", "60"])
    shown = [line.split(":")[0].split()[1] for line in output.splitlines() if "  line" in line]
    assert shown == ["1", "2", "3", "4", "5", "51", "52", "53"]
    assert "Stopped after 60 records" in output
    assert "50 used, 10 rejected" in output


def test_it_refuses_a_topic_with_no_user(check):
    config = config_with(kafka={"topics": "t"}, events={"fields": {"user": None}})
    assert "for files only, and topic t needs a user" in check(config=config, status=2)


def test_a_table_and_a_topics_overrides(check):
    config = config_with(kafka={"topics": "t"}, events={"topics": {"t": {"event": "click"}}})
    table = ["user_id,experiment,variant", "7,ranker,B"]
    assert "line 2: used in ranker: user '7', variant B" in check(table, config, ["--topic", "t"])
    assert "no column 'event'" in check(table, config, status=2)
    assert "no topic 'u'" in check(table, config, ["--topic", "u"], status=2)


def test_text_from_events_cannot_drive_the_terminal(check):
    output = check([without(EVENT, "user_id") | {"\x1b[2J\n": {"userId": 1}}])
    assert "the record has \\x1b[2J\\n.userId" in output


@pytest.mark.parametrize(
    ("records", "status"), [([EVENT], 0), ([EVENT, "{"], 1), ([EVENT | {"event": "x"}], 1)]
)
def test_strict(check, records, status):
    assert "Records read" in check(records, options=["--strict"], status=status)


def test_with_no_broker_it_says_what_it_could_not_do(check):
    address = f"127.0.0.1:{free_port()}"
    output = check(
        config=CONFIG | {"kafka": {"topics": "t", "client": {"bootstrap.servers": address}}}
    )
    assert f"is valid.\nNo record was checked: cannot reach Kafka at {address}" in output


def test_it_reads_the_latest_records_and_leaves_no_trace(check, cluster):
    events, empty = (
        cluster.create_topic("events", 2),
        cluster.create_topic("empty", 1, {"cleanup.policy": "compact"}),
    )
    cluster.produce(events, [EVENT] * 100 + [without(EVENT, "user_id") | {"userId": 1}, None])
    kafka = cluster.kafka_section(
        events, empty, cluster.name("absent"), dead_letter_topic=cluster.name("dead")
    )
    output = check(config=CONFIG | {"kafka": kafka}, options=["--records", "10"])
    assert "0 offset 50: rejected as missing_user: no user_id; the record has userId" in output
    assert "10. Events: 8 used, 1 rejected (missing_user 1), 1 ignored (tombstone 1)" in output
    assert "It has no records yet." in output
    assert output.count("is compacted") == output[output.index(empty) :].count("is compacted") == 1
    assert f"Topic {events} takes" in output
    assert "the topic does not exist" in output
    topics = cluster.admin.list_topics(timeout=30).topics
    assert {name for name in topics if name.startswith(cluster.prefix)} == {events, empty}
    groups = cluster.admin.list_consumer_groups().result().valid
    assert kafka["group"] not in [group.group_id for group in groups]


def test_it_reads_avro_and_says_when_the_registry_is_down(check, cluster):
    topic = cluster.create_topic("events", 1)
    with Registry() as registry:
        records, config = shapes.avro(shapes.stream(30), registry)
        cluster.produce(topic, [record.payload for record in records])
        config |= {"kafka": cluster.kafka_section(topic)}
        assert "20 used, 0 rejected" in check(config=config)
    output = check(config=config, options=["--strict"], status=1)
    assert "No record was checked: the schema registry gave no usable answer" in output
