from datetime import UTC, datetime

import pytest

from monitor.config import load_config, parse_config
from monitor.errors import ConfigError

TEXT = """\
kafka:
  topics: [events]
  client:
    sasl.password: hunter2
measures:
  displays: {event: display}
  clicks: {event: click}
metrics:
  ctr: {numerator: clicks, denominator: displays}
experiments:
  ranker: &ranker
    control: A
    variants: {A: 0.5, B: 0.5}
    metrics: [ctr]
"""
PASSWORD = "sasl.password: hunter2"
PHASE = "{from: 2026-03-08, variants: {A: 1, B: 1}}"
PLANNED = "    expected_lift: 0.05\n    power: 0.8\n"
RATIO = "numerator: clicks, denominator: displays"


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", encoding="utf-8"):
        """With no `old`, `new` goes at the end, which is inside the experiment if indented."""
        assert old in TEXT
        path = tmp_path / "config.yaml"
        path.write_bytes((TEXT.replace(old, new) if old else TEXT + new).encode(encoding))
        return load_config(path)

    return load


MISTAKES = [
    ("", "refresh_second: 1", "refresh_second: unknown key; did you mean 'refresh_seconds'?"),
    ("", "http: {port: 70000}", "http.port: it must be less than or equal to 65535"),
    ("", "http: 9464", "http: expected keys and values"),
    ("", "metrics: {}", "metrics: given a second time on line 15"),
    ("", "---\na: 1", "line 15, column 1: not valid YAML"),
    ("", "events: {format: avro}", "events.schema_registry: avro and protobuf need a registry"),
    ("", "events: {format: xml}", "events.format: it must be 'json'"),
    ("", "events: {topics: {event: {}}}", "events.topics.event: 'event' is not defined; did you"),
    ("", "events: {fields: {user: []}}", "events.fields.user: it is empty"),
    ("", "events: {fields: {user: @key}}", "quote values"),
    ("", "events: {fields: {user: a.b.c.d.e.f.g.h.i.j.k}}", "at most 10 parts"),
    ("", "    confidence: 95", "experiments.ranker.confidence: it must be below 1; write 95% as"),
    ("", "    confidence: 95%", "experiments.ranker.confidence: expected a number"),
    ("", "    expected_lift: nan", "experiments.ranker.expected_lift: it must be a finite"),
    ("", "    replicates: 2.5", "experiments.ranker.replicates: expected a whole number"),
    ("", "    start: 01/03/2026", "experiments.ranker.start: expected a date"),
    ("", "    start: 20260301", "experiments.ranker.start: expected a date"),
    ("", "    start: 2026-03-02\n    end: 2026-03-01", "ranker.end: it must be later than start"),
    ("", "    where: {a: {}}", "experiments.ranker.where.a: a test is empty"),
    ("", "    where: {a: {not: null}}", "experiments.ranker.where.a: a test is empty"),
    ("", "    where: {a: []}", "experiments.ranker.where.a: a test is empty"),
    ("", "    where: {a: {eq: 1}}", "experiments.ranker.where.a.eq: unknown key"),
    ("", "    exposure: seen", "ranker.exposure: attribution needs a row per user; add per_user"),
    ("", "    exposure_end: 2026-03-01", "ranker.exposure_end: knowing who has joined needs a row"),
    ("", "    exposure_end: 2026-03-02\n    end: 2026-03-01", "it must not be later than end"),
    ("", "    exposure_end: 2026-03-01\n    start: 2026-03-01", "it must be later than start"),
    ("", "    power: 0.8", "experiments.ranker.power: it is the chance of finding a certain lift"),
    ("", "    power: 80", "experiments.ranker.power: give it from 0.5 to 0.999; write 80% as"),
    ("", f"{PLANNED}    end: 2026-03-01\n    final_look: true", "power: a planned test has its"),
    ("    metrics: [ctr]", f"{PLANNED}    guardrails: {{ctr: 0.1}}", "a lift in a goal; list one"),
    ("[ctr]", "[]", "experiments.ranker.metrics: list at least one goal here, or add guardrails"),
    ("", "    secondary: [ctr]", "ranker.secondary: 'ctr' is also a goal or a guardrail"),
    ("", "    secondary: [cart]", "experiments.ranker.secondary: 'cart' is not defined"),
    ("", "    waive: [efect_fading]", "ranker.waive.0: 'efect_fading' is no check that can be"),
    ("", "    waive: too_little_data", "'too_little_data' is no check that can be waived"),
    ("", "    guardrails: {ctr: {absolut: 1}}", "guardrails.ctr.absolut: unknown key; did you"),
    ("", "    guardrails: {ctr: {absolute: -1}}", "ranker.guardrails.ctr.absolute: it must be"),
    ("{event: click}", "{cap: 1}", "ranker.per_user: the cap on measure 'clicks' needs a row"),
    ("denominator: displays", "denominator: users", "ranker.per_user: the measure users in"),
    ("{event: click}", "{default: 0}", "measures.clicks.default: it stands in for a missing"),
    ("  displays:", "  users:", "measures.users: this name is built in"),
    ("numerator: clicks", "numerator: click", "ctr.numerator: 'click' is not defined; did you"),
    ("[ctr]", "[revenue]", "experiments.ranker.metrics: 'revenue' is not defined; choose from ctr"),
    ("    control: A\n", "", "experiments.ranker.control: this key is required"),
    ("control: A", "control: C", "experiments.ranker.control: 'C' is not a variant"),
    (", B: 0.5", "", "experiments.ranker.variants: list 2 to 32"),
    ("B: 0.5", "B: 0", "ranker.variants: the control and another variant need shares above 0"),
    ("", "    min_duration: 7", "ranker.min_duration: expected a duration with its unit"),
    ("", "    final_look: true", "ranker.final_look: it is taken at the end; add end"),
    ("", "    guardrails: {ctr: 2}", "ranker.guardrails.ctr: give the tolerated harm from 0 to"),
    ("", "    guardrails: {crt: 0.1}", "ranker.guardrails: 'crt' is not defined"),
    ("", "    phases: [{variants: {A: 1}}]", "ranker.phases.0.from: this key is required"),
    ("", f"    phases: [{PHASE}, {PHASE}]", "ranker.phases.1.from: it must be later than the"),
    ("", f"    phases: [{PHASE}]\n    start: 2026-04-01", "phases.0.from: it is before start"),
    ("", f"    phases: [{PHASE}]\n    end: 2026-03-01", "phases.0.from: it must be earlier than"),
    ("", "    phases: [{from: 2026-03-08, variants: {A: 0}}]", "phases.0.variants: give some"),
    ("", "    segments: [os]", "ranker.segments: 'os' is not defined; add it under"),
    ("", "segments: {os: {field: os, values: [other]}}", "segments.os.values: other is built in"),
    ("", f"segments: {{os: {{field: os, values: {[*range(51)]}}}}}", "os.values: list at most 50"),
    ("", "    cuped: 7d\n    per_user: true", "ranker.cuped: it is the period before start"),
    ("", "    mixed_users: first", "ranker.mixed_users: a user's first variant needs a row"),
    ("", "    exposure: []", "ranker.exposure: it is empty"),
    ("", "events: {fields: {id: uuid}}", "ranker.per_user: dropping repeats of events.fields.id"),
    ("{event: click}", "{within: 1d}", "ranker.per_user: the window on measure 'clicks' needs"),
    ("{event: click}", "{after: 2d, within: 1d}", "clicks.within: it must be longer than after"),
    (RATIO, "quantile: 95, of: clicks", "metrics.ctr.quantile: give one between 0 and 1"),
    (RATIO, "quantile: 0.95, of: clicks", "metrics.ctr.of: a quantile is of events' values"),
    (RATIO, "quantile: 0.95, numerator: clicks", "metrics.ctr.numerator: a quantile has none"),
    ("numerator: clicks, ", "", "metrics.ctr.numerator: this key is required"),
    ("B: 0.5", "B: -1", "experiments.ranker.variants.B: it must be greater"),
    ("B: 0.5", "1: 1, 1.0: 1", "experiments.ranker.variants: two names spell the same value"),
    ("B: 0.5", '"B\\e[2J": 1', "variants.B\\x1b[2J: a name needs 1 to 200 printable"),
    ("[events]", "[a b]", "kafka.topics.0: a topic's name has only"),
    ("[events]", "[events]\n  group: my group", "kafka.state_topic: its name, by default made"),
    ("[events]", "[events]\n  dead_letter_topic: events", "dead_letter_topic: it is in use"),
    (PASSWORD, "group.id: hunter2", "kafka.client.group.id: set kafka.group instead"),
    (PASSWORD, "sasl.password: [hunter2]", "kafka.client.sasl.password: expected one word"),
    (PASSWORD, "sasl.password=hunter2", "kafka.client: expected keys and values"),
    (PASSWORD, "{sasl.password:hunter2}", "kafka.client: setting number 1 is not a name with"),
    (PASSWORD, "{sasl.password: a,hunter2}", "kafka.client: setting number 2 is not a name with"),
    (PASSWORD, "sasl.password: *hunter2", "line 4, column 20: not valid YAML"),
    (PASSWORD, "sasl.password: !hunter2", "sasl.password: YAML tags are not supported"),
    (PASSWORD, "sasl.password: hunter2: x", "line 4, column 27: not valid YAML"),
    (PASSWORD, 'sasl.password: "hunter2\\UFFFFFFFF"', "check the escapes"),
    (PASSWORD, "sasl.password: ${NO_SUCH_NAME}", "NO_SUCH_NAME is not in the environment"),
    (PASSWORD, "sasl.password: ${NAME:hunter2}", "sasl.password: write a variable as ${NAME}"),
    ("control: A", "control:\u00a0A", "line 12 has a no-break space"),
    (TEXT, "", "expected a mapping with the keys"),
    (TEXT, "\0\1", "this is not YAML text"),
    (TEXT, "a: &a [*a]", "nested more than 20 levels deep"),
    (TEXT, "- " * 5000, "nested more than 20 levels deep"),
    (TEXT, "#" * (2**20 + 1), "at most 1,048,576 bytes"),
    (
        TEXT,
        "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
        "more than 200,000 values",
    ),
]


@pytest.mark.parametrize(("old", "new", "words"), MISTAKES, ids=[m[2][:40] for m in MISTAKES])
def test_a_mistake_gets_one_line_with_its_key_and_no_secret(load, old, new, words):
    with pytest.raises(ConfigError) as raised:
        load(old, new)
    message = str(raised.value)
    assert "config.yaml: " in message
    assert words in message
    assert message.isprintable()
    assert "hunter2" not in message


def test_a_file_that_cannot_be_read(tmp_path):
    for path, cause in ((tmp_path / "absent.yaml", "No such file"), (tmp_path, "Is a directory")):
        with pytest.raises(ConfigError, match=f"cannot read the config: {cause}"):
            load_config(path)


@pytest.mark.parametrize("names", [("off", "on"), ("no", "yes"), ("0", "1"), ("010", "1e3")])
def test_variants_keep_their_spelling(load, names):
    old = "control: A\n    variants: {A: 0.5, B: 0.5}"
    new = "control: {0}\n    variants: {{{0}: 90, {1}: 10}}".format(*names)
    experiment = load(old, new).experiments["ranker"]
    assert experiment.control == names[0]
    assert experiment.shares == {names[0]: 0.9, names[1]: 0.1}


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("${SET}", "a: #${B}"),
        ("<${SET:-x}|${EMPTY:-y}|${UNSET:-z:1}|${EMPTY}>", "<a: #${B}|y|z:1|>"),
        ("$${SET} $SET $$", "${SET} $SET $$"),
        ("007", "007"),
    ],
)
def test_variables_expand_inside_values_and_are_never_read_as_yaml(
    load, monkeypatch, written, value
):
    monkeypatch.setenv("SET", "a: #${B}")
    monkeypatch.setenv("EMPTY", "")
    assert load("hunter2", written).kafka.client["sasl.password"] == value


def test_a_variable_may_give_a_number_or_null(load):
    config = load("", "    end: ${UNSET:-null}\nhttp:\n  port: ${UNSET:-80}")
    assert (config.http.port, config.experiments["ranker"].end) == (80, None)


@pytest.mark.parametrize(
    "start", ["2026-03-01", "2026-03-01 00:00:00", "2026-03-01T02:00:00+02:00", "1772323200"]
)
def test_a_start_is_utc_unless_it_has_a_zone(load, start):
    found = load("", f"    start: {start}").experiments["ranker"].start
    assert found == datetime(2026, 3, 1, tzinfo=UTC)


def test_merges(load):
    other = load("", "  other: {control: B, <<: *ranker}").experiments["other"]
    assert (other.control, other.metrics) == ("B", ("ctr",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(load, encoding):
    assert load("\n", "\r\n", encoding) == load()


def test_printing_a_config_shows_no_secret(load):
    config = load("", "events: {schema_registry: {url: 'http://key:hunter2@localhost'}}")
    assert "hunter2" not in f"{config} {config!r}"


def test_a_topics_override_changes_only_what_it_gives(load):
    events = load(
        "",
        "events:\n  each: batch\n  fields: {user: uid, variant: arm}\n"
        "  topics: {events: {each: null, fields: {variant: variant}}}",
    ).events
    own, shared = events.for_topic("events"), events.for_topic(None)
    assert (own.each, own.fields.user, own.fields.variant) == (None, ("uid",), ("variant",))
    assert (shared.each, shared.fields.variant) == ("batch", ("arm",))


def test_a_dumped_config_reads_back_and_one_exposure_stays_a_string(load):
    more = (
        f"    per_user: true\n    exposure: [seen]\n    min_duration: 1.5h\n    phases: [{PHASE}]"
    )
    config = load("", more)
    dumped = config.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    assert dumped["experiments"]["ranker"]["exposure"] == "seen"
    assert parse_config(dumped).experiments == config.experiments
