"""State of formats 2 and 3, as the service stored it after an edit, opens whole.

Once a format is released its fixture stays as it is. `python -m tests.state.test_stored_formats
ADDRESS` writes that of the current format, by running the service against a broker.
"""

import base64
import json
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from monitor.analysis import offline
from monitor.config import define, parse_config
from monitor.counting.ledger import Ledger
from monitor.counting.sums import merged
from monitor.state.catalog import Catalog
from monitor.state.changelog import restore
from monitor.state.encoding import FORMAT_VERSION, decode_key, format_of
from monitor.state.plan import plan_fingerprint
from monitor.state.topic import StateRecord
from testbed.cluster import Cluster
from testbed.replica import Replica
from tests.service.fault_traffic import fault_config, fault_events
from tests.support.traffic import EPOCH, assert_same_tally, fold_offline

FIXTURES = Path(__file__).parent / "fixtures"
EVENTS = 240


def message(record):
    return SimpleNamespace(
        key=record["key"].encode, value=lambda: base64.b64decode(record["value"])
    )


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "edited"), (2, "ledger"), (2, "attributed"), (3, "ledger"), (3, "attributed")],
)
def test_it_matches_a_fold_of_its_events(version, name, monkeypatch):
    fixture, catalog = json.loads((FIXTURES / f"format-{version}.json").read_text()), Catalog()
    assert {format_of(record.value()) for record in map(message, fixture["changelog"])} == {version}
    for record in map(message, fixture["state"]):
        assert catalog.read(StateRecord(record, decode_key(record.key()), record.value())) is None
    definition = define(parse_config(fixture["config"]), name, has_format_2_rules=version == 2)
    (edition,) = catalog.best_plan(name, plan_fingerprint(definition)).editions
    assert edition.origin.definition.settings.end is None
    monkeypatch.setattr(offline, "define_all", lambda _: [definition])  # by that format's rules
    snapshots, expected = (
        catalog.snapshots(edition),
        fold_offline(fixture["config"], fixture["events"]),
    )
    assert_same_tally(
        merged([s.tally for s in snapshots.values()]), expected.tally(name), definition
    )
    for key in edition.parts:
        ledger = Ledger(definition)
        restore(ledger, key, snapshots[key.source], map(message, fixture["changelog"]))
        # Format 2 did not store these.
        loaded, wanted = ledger.tally, expected.tally(name)
        np.testing.assert_allclose(loaded.late_moments, wanted.late_moments)
        assert ledger.has_unstored == (version == 2)
        refolded = Ledger.inherit(ledger, definition, recount_from=None, parts=1)
        assert_same_tally(refolded.tally, expected.tally(name), definition)
        if version > 2:
            by_arm = refolded.tally.missing_by_arm
            assert by_arm.any()
            assert by_arm.tolist() == expected.tally(name).missing_by_arm.tolist()


def write_fixture(address, folder):
    cluster, source = Cluster(address), fault_events(0)
    topic, records = cluster.create_topic("events", 1), [next(source) for _ in range(EVENTS)]
    for index, record in enumerate(records):
        record |= {
            "user_id": f"u{int(record['user_id'][1:]) % 12}",
            "timestamp": EPOCH + 100 * index,
        }
    config = fault_config(cluster.kafka_section(topic, ledger_partitions=1), set(), has_ids=True)
    closing = {"from": EPOCH + 100 * (EVENTS - 80), "variants": {"A": 1}}
    config["experiments"]["attributed"]["phases"].append(closing)
    for settings in config["experiments"].values():
        settings["replicates"] = 4
    cluster.produce(topic, records)
    replica = Replica(folder, config)
    for end in (None, EPOCH + 100 * (EVENTS - 40)):
        for settings in config["experiments"].values():
            settings["end"] = end
        replica.reload(config)
        for experiment in fold_offline(config, records).report().experiments:
            replica.wait_for_events(experiment.name, experiment.events)
        cluster.delete_records(topic, EVENTS // 2)
    replica.stop()

    def last_records(suffix):
        last = {r.key(): r.value() for r in cluster.read(f"{config['kafka']['group']}-{suffix}")}
        return [
            {"key": k.decode(), "value": base64.b64encode(v).decode()} for k, v in last.items() if v
        ]

    stored = {"state": last_records("state"), "changelog": last_records("state-changelog")}
    config["kafka"] = {"topics": [topic], "ledger_partitions": 1}
    path = FIXTURES / f"format-{FORMAT_VERSION}.json"
    path.write_text(json.dumps({"config": config, **stored, "events": records}) + "\n")
    cluster.clean_up()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_fixture(sys.argv[1], Path(scratch))
