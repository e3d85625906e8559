import re
from functools import partial

import pytest

from monitor.config import define_all, load_config
from monitor.events.extraction import Extractor
from monitor.events.formats.native.scanned import HAS_SCANNER
from monitor.events.formats.payloads import PayloadDecoder, parse_tsv, tsv_plan
from monitor.events.outcomes import Outcome
from testbed.tools import ROOT
from tests.events.reading import read

RECIPES = dict(
    section.split("\n", 1) for section in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]
)
TOTALS = {
    "Segment": {"buyers": [0, 1], "revenue": [0, 24.5], "users": [1, 1]},
    "PostHog": {"views": [1, 1], "signups": [0, 1]},
    "OpenTelemetry": {"items": [0, 3], "users": [1, 1]},
    "GA4": {"buyers": [1, 1], "revenue": [20, 12.5], "users": [1, 1]},
    "Snowplow JSON": {"buyers": [0, 1], "revenue": [0, 20], "users": [1, 1]},
    "Snowplow enriched TSV": {"buyers": [0, 1], "revenue": [0, 20], "users": [1, 1]},
    "Amplitude": {"buyers": [0, 1], "revenue": [0, 18], "users": [1, 1]},
    "GrowthBook": {"buyers": [0, 1], "revenue": [0, 31], "users": [1, 1]},
    "Unleash": {"buyers": [0, 1], "revenue": [0, 42], "users": [1, 1]},
    "Debezium": {"visits": [1, 0], "revenue": [19.9, 0]},
}


def blocks_of(name):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", RECIPES[name], re.DOTALL))
    return blocks["yaml"], blocks.get("json") or blocks["tsv"]


@pytest.fixture
def config_of(tmp_path):
    def config_of(name):
        (tmp_path / "config.yaml").write_text(blocks_of(name)[0])
        return tmp_path / "config.yaml"

    return config_of


def on_a_topic(records, config):
    reading = read(records, load_config(config))
    [definition] = reading.run.definitions.values()
    sums = reading.sums(definition.name)[:, :, 0]
    return reading, {name: sums[:, at].tolist() for name, at in definition.columns.items()}


@pytest.mark.parametrize("name", RECIPES | TOTALS)
def test_a_recipe_gives_each_variant_its_totals(name, config_of):
    sample = blocks_of(name)[1]
    assert on_a_topic(sample.encode().splitlines(), config_of(name))[1] == TOTALS[name]


@pytest.mark.skipif(not HAS_SCANNER, reason="the C module is not built")
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_takes_the_fast_path(name, config_of):
    config = load_config(config_of(name))
    paths = Extractor(define_all(config), config.events).paths()
    names = config.events.columns
    tsv = ("tsv", partial(parse_tsv, columns=names), partial(tsv_plan, names)) if names else ()
    decoder = PayloadDecoder(paths, config.events.each, *tsv)
    assert len(decoder.decode(blocks_of(name)[1].encode().splitlines()))
    assert not decoder.declined


def test_segment_keeps_the_orders_of_visitors_who_sign_in(config_of):
    records = []
    for n in range(60):
        variant = {"experiment_id": "exp-204", "variation_id": f"v{1 + n % 2}"}
        visitor = {"anonymousId": f"a{n}", "timestamp": 1_772_355_600}
        records.append(visitor | {"event": "Experiment Viewed", "properties": variant})
        if n % 3:
            account = {"userId": f"u{n}" if n % 2 else None, "properties": {"total": 1}}
            records.append(visitor | account | {"event": "Order Completed"})
    reading, totals = on_a_topic(records, config_of("Segment"))
    assert (totals["buyers"], totals["users"]) == ([20, 20], [30, 30])
    assert not reading.findings.lines()


def test_posthog_counts_a_visitor_who_signs_up_once(config_of):
    reading, _ = on_a_topic(blocks_of("PostHog")[1].encode().splitlines(), config_of("PostHog"))
    assert reading.run.report().experiments[0].users == {"control": 1, "test": 1}


@pytest.mark.parametrize(
    ("reason", "users"), [("SPLIT", 1), ("DISABLED", 0), ("default", 0), ("targeting_match", 0)]
)
def test_opentelemetry_counts_only_random_assignments(reason, users, config_of):
    record = blocks_of("OpenTelemetry")[1].splitlines()[0].replace("split", reason)
    assert on_a_topic([record.encode()], config_of("OpenTelemetry"))[1]["users"] == [0, users]


def test_a_tsv_record_with_a_cell_too_many_or_too_few_is_rejected(config_of):
    line = blocks_of("Snowplow enriched TSV")[1].encode().splitlines()[0]
    records = [line + b"\r\n", line + b"\t", line[line.index(b"\t") + 1 :], b"\xff" + line]
    reading, _ = on_a_topic(records, config_of("Snowplow enriched TSV"))
    assert reading.outcomes == ["used"] + ["malformed_row"] * 3


def test_the_page_on_events_lists_every_reason_under_the_right_heading():
    page = (ROOT / "docs/events.md").read_text()
    ignored, rejected = (
        set(re.findall(r"`(\w+)`", "".join(row.split("|")[1] for row in table.splitlines())))
        for table in re.findall(r"\| Reason \|.*?\n(?=\n)", page, re.DOTALL)
    )
    assert ignored == {outcome.label for outcome in Outcome if outcome < Outcome.USED}
    assert rejected == {outcome.label for outcome in Outcome if outcome > Outcome.USED}
