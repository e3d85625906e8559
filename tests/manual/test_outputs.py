"""Every output in the manual is what the program prints, and no block goes unchecked.

With `ABMONITOR_REWRITE_MANUAL=1`, a test that fails also puts the true output into its page. Then
check the page's words against it.
"""

import os
import re

import pytest

from monitor.config import parse_config
from testbed.replica import write_config
from tests.manual import example_data
from tests.manual.transcripts import PROMPTS, SAMPLES, commands, lay_out, replayed
from tests.support.manual import DOCS, PAGES, as_text, configs, fenced, prose
from tests.support.traffic import EPOCH, events, experiment, service_config

# Configs are loaded below, and test_commands.py parses `sh`. A formula is no output.
CHECKED_ALONE = {"yaml", "sh", "formula", *PROMPTS}
DIAGRAM = "    records -> "  # in architecture.md
STAGES = {"edits.md": "edited_experiment"}
"""The fixtures that prepare Kafka for a page."""


def unchecked(text):
    """The first lines of a page's blocks that no test would look at."""
    found = fenced(text)
    for place, block in enumerate(found):
        following = found[place + 1 : place + 2]
        then = " ".join(line for b in following if b.language in PROMPTS for line in commands(b))
        is_read = block.language in SAMPLES and "sample" in then.split()
        is_applied = block.language == "diff" and then
        if not (block.language in CHECKED_ALONE or is_read or is_applied):
            yield block.text.partition("\n")[0]
    other_forms = r"^.*(?:```|~~~|<pre).*|(?<=\n\n)(?: {4}|\t).*"
    yield from (s for s in re.findall(other_forms, prose(text), re.M) if not s.startswith(DIAGRAM))


def transcripts(pages):
    for page in pages:
        found = fenced(page.read_text())
        for place, block in enumerate(found):
            if block.language in PROMPTS:
                yield pytest.param(page, block, found[:place], id=f"{page.name}:{block.line}")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    example_data.write_all(folder)
    return list(folder.iterdir())


@pytest.fixture
def edited_experiment(cluster, start_replica, tmp_path):
    """Three weeks were counted, the log keeps the last, and `config.yaml` has the page's edit."""
    topic, day = cluster.create_topic("events", 1), 86_400
    records = [e | {"timestamp": EPOCH + n * day // 100} for n, e in enumerate(events(2100))]
    cluster.produce(topic, [record | {"event": "display"} for record in records])
    kafka = cluster.kafka_section(topic)
    replica = start_replica(service_config(kafka, ranker=experiment(metrics=["ctr"])))
    replica.wait_for_events("ranker", 2100)
    assert replica.stop() == 0
    cluster.delete_records(topic, 1400)
    edited = service_config(kafka) | {"events": {"ignore_users": ["robot"]}}
    write_config(tmp_path / "config.yaml", edited)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "block", "earlier"), list(transcripts(PAGES)))
def test_a_transcript_is_what_the_program_prints(page, block, earlier, examples, tmp_path, request):
    for path in examples:
        (tmp_path / path.name).symlink_to(path)
    lay_out(tmp_path, block, earlier)
    if page.name in STAGES:
        request.getfixturevalue(STAGES[page.name])
    true = replayed(tmp_path, block)
    if true != block.text and os.environ.get("ABMONITOR_REWRITE_MANUAL"):
        text = page.read_text()  # an earlier rewrite may have moved the block
        lines, first = text.splitlines(keepends=True), fenced(text)[len(earlier)].line
        lines[first : first + block.text.count("\n")] = [true]
        page.write_text("".join(lines))
    assert block.text == true


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_is_checked(page):
    advice = "show an output after its command, in a console or pycon block"
    assert list(unchecked(page.read_text())) == [], advice


def test_every_config_loads():
    for place, config in configs(as_text).items():
        assert parse_config(config).experiments, place


def test_the_first_guide_ends_in_shipping():
    """Its words would be wrong after a rewrite that changed a decision."""
    guide = (DOCS / "ramp-to-decision.md").read_text()
    assert re.findall(r"Decision on new: (\w+)", guide) == ["wait", "wait", "wait", "ship"]


@pytest.mark.parametrize(
    "block",
    [
        "```text\nship\n```",
        "```\nship\n```",
        '```json\n"ship"\n```',
        '```json\n"ship"\n```\n\n```console\n$ abmonitor --version\n```',
        "```diff\n+ship\n```",
        "~~~\nship\n~~~",
        "- It prints:\n  ```console\n  ship\n  ```",
        "    ship",
        "<pre>ship</pre>",
    ],
)
def test_an_output_in_another_form_is_noticed(block):
    assert list(unchecked(f"It prints:\n\n{block}\n"))


@pytest.mark.parametrize(
    ("true", "doctored"),
    [
        ("revenue 24.5.", "revenue 25.5."),
        ('{"revenue": 24.5}', '{"revenue": 25.5}'),
        ("Order Completed, cap: 1", "Order Completed"),
        ("$ abmonitor check", "abmonitor check"),
    ],
    ids=["output", "sample", "config", "prompt"],
)
def test_a_doctored_page_is_noticed(true, doctored, tmp_path):
    def agrees(text):
        *earlier, block = fenced(text)[:3]
        lay_out(tmp_path, block, earlier)
        return replayed(tmp_path, block) == block.text

    text = (DOCS / "recipes.md").read_text()
    assert agrees(text)
    assert not agrees(text.replace(true, doctored))
