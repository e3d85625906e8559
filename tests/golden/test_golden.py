"""All that leaves the program for one config and one set of events, against the files beside this.

A change that is meant to alter none of it, such as a restructuring, must leave them as they are.
`ABMONITOR_REWRITE_GOLDEN=1` writes them anew, for a diff to be read.
"""

import json
import os
import random
import re
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from xxhash import xxh3_64_hexdigest

from monitor import analyze, load_config
from monitor.cli import main
from monitor.config import define_all
from monitor.export.page import page_json
from monitor.export.prometheus import exposition
from monitor.kafka.cluster import Source
from monitor.state.changelog import next_entry
from monitor.state.encoding import LEDGER, StateKey
from monitor.state.plan import plan_fingerprint
from monitor.state.position import Checkpoint, Progress, Sweep
from monitor.state.snapshot import Snapshot, encode_snapshot
from tests.support.traffic import fold_offline

HERE = Path(__file__).parent
MARCH, DAY = 1_772_323_200, 86_400  # 2026-03-01
CALIBRATE = "calibrate -c config.yaml --tests 20 --experiment"
COMMANDS = {
    "analyze.txt": "analyze -c config.yaml --segments events.jsonl",
    "analyze.json": "analyze -c config.yaml --json events.jsonl",
    "check.txt": "check -c config.yaml --show 5 events.jsonl",
    "init.yaml": "init events.jsonl",
    "calibrate.txt": f"{CALIBRATE} plain --segments events.jsonl",
    "calibrate.json": f"{CALIBRATE} ledger --segments --json events.jsonl",
}


def shop_events():
    """B sells more, and is slower on Android. Amounts are quarters, so every sum is exact."""
    generator = random.Random(0)
    for user in range(3000):
        name, time = ("plain", "ledger")[user % 2], MARCH + generator.randrange(8 * DAY)
        share = 0.25 if name == "plain" and time < MARCH + 3 * DAY else 0.5
        variant = "AB"[generator.random() < share]
        who = {"user_id": f"u{user}", "os": generator.choice(["ios", "android", "web"])}
        assigned = {"experiment": name, "variant": variant}
        if name == "ledger":
            yield who | {"event": "order", "timestamp": time - DAY, "amount": user % 8 * 4}
            yield who | assigned | {"event": "seen", "timestamp": time}
        who |= assigned if name == "plain" else {}
        for visit in range(1, generator.randint(2, 4)):
            slowness = 1.3 if (variant, who["os"]) == ("B", "android") else 1
            view = {"event": "view", "millis": round(slowness * generator.uniform(100, 900))}
            if generator.random() < 0.002:
                view["millis"] = "slow"
            yield who | view | {"timestamp": time + 60 * visit}
            if generator.random() < (0.3 if variant == "B" else 0.2):
                amount = generator.randrange(40, 200) / 4 + user % 8 * 4
                yield who | {"event": "order", "timestamp": time + 60 * visit + 9, "amount": amount}


@pytest.fixture(scope="module")
def events():
    return sorted(shop_events(), key=lambda event: event["timestamp"])


def assert_golden(name, text):
    """Decimals are compared to eight digits, since processors round the last ones differently."""
    text = re.sub(r"\d+\.\d{9,}(e-?\d+)?", lambda number: f"{float(number[0]):.8g}", text)
    path = HERE / "files" / name
    if os.environ.get("ABMONITOR_REWRITE_GOLDEN"):
        path.write_text(text)
    assert text == path.read_text()


def by_rows(document):
    """JSON with each item of a list on a line of its own."""
    lines = []
    for key, value in document.items():
        rows = value if isinstance(value, list) else [value]
        lines += [json.dumps({key: row}) for row in rows]
    return "\n".join(lines) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_s_output(name, events, tmp_path, monkeypatch, capsys):
    shutil.copy(HERE / "config.yaml", tmp_path)
    (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    monkeypatch.chdir(tmp_path)
    for variable, value in {"COLUMNS": "100", "FORCE_COLOR": "", "TTY_COMPATIBLE": "0"}.items():
        monkeypatch.setenv(variable, value)
    assert main(COMMANDS[name].split()) == 0
    out, err = capsys.readouterr()
    if name.endswith(".json"):
        assert_golden(name + "l", by_rows(json.loads(out)))
    else:
        assert_golden(name, out + err)


def test_the_scrape_and_the_page(events):
    report = analyze(HERE / "config.yaml", events, on_skipped=lambda _: None)
    scrape = exposition(report).decode().replace(version("abmonitor"), "VERSION")
    assert_golden("scrape.prom", re.sub(r"(?m)^(#|process_).*\n", "", scrape))
    assert_golden("page.jsonl", by_rows(page_json(report, MARCH + 10 * DAY)))


def test_the_fingerprints_and_the_stored_bytes(events):
    config, lines = load_config(HERE / "config.yaml"), []
    run = fold_offline(config.model_dump(mode="json", by_alias=True, exclude_unset=True), events)
    for definition in define_all(config):
        name, has_ledger = definition.name, definition.settings.per_user
        key = StateKey(name, "edition", Source(LEDGER if has_ledger else "events", "-", 0))
        position = Checkpoint(1, "id", 0) if has_ledger else Progress(0, len(events))
        records = [(key.encode(), encode_snapshot(key, Snapshot(run.tally(name), position)))]
        if has_ledger:
            records += next_entry(key, run._ledgers[name], Sweep()).chunks
        lines.append(f"{name}: plan {plan_fingerprint(definition)}")
        lines += [f"{k.decode()}: {len(v)} bytes, {xxh3_64_hexdigest(v)}" for k, v in records]
    assert_golden("state.txt", "\n".join(lines) + "\n")
