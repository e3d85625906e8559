"""From state that the releases of formats 1 and 2 really wrote, run from the git history."""

import io
import random
import signal
import subprocess
import sys
import tarfile

import pytest

from testbed.replica import ABMONITOR
from testbed.tools import ROOT, wait_for
from tests.model import comparing, drawing, reference
from tests.support.traffic import (
    EPOCH,
    assert_same_tally,
    assert_serves,
    events,
    experiment,
    fold_offline,
    service_config,
    stored_tally,
)

COMMITS = {1: "9e95c79", 2: "e37c339"}
PER_USER = {"per_user": True, "metrics": ["ctr", "revenue", "conversion"]}
KINDS = {
    "plain": {},
    "ledger": PER_USER,
    "exposed": PER_USER | {"exposure": "display", "lateness_seconds": 1e6},
}


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    return command_of(COMMITS[1], tmp_path_factory.mktemp("format-1"))


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    return command_of(COMMITS[2], tmp_path_factory.mktemp("format-2"))


def command_of(commit, folder):
    """The command that runs a release."""
    archive = subprocess.run(["git", "archive", commit, "monitor"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"commit {commit} is not in this clone; run git fetch --unshallow")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "monitor"]


class Group:
    def __init__(self, cluster):
        self.cluster, self.topic = cluster, cluster.create_topic("events", 4)
        self.records = []
        self._events = events(10**6, 0, tuple(KINDS), users=9000)

    def config(self, **settings):
        experiments = {name: experiment(**kind | settings) for name, kind in KINDS.items()}
        return service_config(
            self.cluster.kafka_section(self.topic, ledger_partitions=2), **experiments
        )

    def produce(self, count):
        more = [next(self._events) for _ in range(count)]
        for event in more[::20]:
            event["variant"] = "A"
        self.cluster.produce(self.topic, more)
        self.records += more

    def await_all(self, replica):
        """For the earlier release, whose intervals differ by default."""
        expected = fold_offline(self.config(), self.records)
        for name in KINDS:
            served = replica.wait_for_events(name, expected.tally(name).events)
            assert (
                served["measures"]["clicks"]
                == expected.report().experiment(name).measures["clicks"]
            )

    def assert_unbroken(self, replica, config):
        expected = fold_offline(config, self.records)
        for name, definition in expected.definitions.items():
            served, tally = assert_serves(replica, expected, name), expected.tally(name)
            assert (served["coverage"]["history_truncated"], served["edit_since"]) == (False, None)
            wait_for(
                lambda n=name, t=tally: stored_tally(self.cluster, config, n).events == t.events,
                "it",
            )
            stored = stored_tally(self.cluster, config, name)
            assert_same_tally(stored, tally, definition)
            assert stored.attribution == tally.attribution

    def delete_log(self):
        for partition, end in self.cluster.ends(self.topic).items():
            self.cluster.delete_records(self.topic, end, partition)


def test_it_opens_whole_with_its_log_gone_and_goes_on_unbroken(cluster, start_replica, format_1):
    group = Group(cluster)
    group.produce(24_000)
    old = start_replica(group.config(), command=format_1)
    group.await_all(old)
    assert old.stop() == 0
    group.delete_log()

    def state(*arguments):
        command = [*ABMONITOR, "state", *arguments, "-c", old.config_path]
        return subprocess.run(command, capture_output=True, text=True, timeout=90)

    old.write(group.config(where={"country": "FR"}))
    assert "Upgrade with the config unchanged" in state("plan").stdout
    old.write(group.config())
    assert "Nothing to delete" in state("prune", "--yes").stdout
    assert state("plan").returncode == 0

    new = start_replica(group.config())
    assert [e["events"] for e in new.wait_until(new.results, "readiness")["experiments"]] == [
        8000
    ] * 3
    group.produce(3000)
    group.assert_unbroken(new, group.config())
    assert "Deleted 8 snapshots" in state("prune", "--yes").stdout
    new.stop(signal.SIGKILL)
    group.produce(3000)
    group.assert_unbroken(start_replica(group.config()), group.config())


def test_a_running_group_is_upgraded_rolled_back_and_upgraded_again(
    cluster, start_replica, format_1
):
    group = Group(cluster)
    group.produce(3000)
    old = [start_replica(group.config(), command=format_1) for _ in range(2)]
    for replica in old:
        replica.wait_until(
            lambda r=replica: r.series("abmonitor_assigned_partitions") == [3], "half"
        )
        group.await_all(replica)
    group.delete_log()

    new = []
    for leaving in old:
        new.append(start_replica(group.config()))
        served = new[-1].wait_until(new[-1].results, "readiness")["experiments"]
        assert min(experiment["events"] for experiment in served) >= 1000
        group.produce(1500)
        assert_serves(new[-1], fold_offline(group.config(), group.records), "plain")
        assert leaving.stop() == 0
    for replica in new:
        group.assert_unbroken(replica, group.config())
        assert replica.stop() == 0

    group.produce(1500)
    rolled_back = start_replica(group.config(), command=format_1)
    group.await_all(rolled_back)
    assert rolled_back.stop() == 0
    group.delete_log()
    group.produce(1500)
    again = start_replica(group.config())
    group.assert_unbroken(again, group.config())
    again.reload(ended := group.config(end=EPOCH + len(group.records) - 600))
    for name in ("ledger", "exposed"):
        assert_serves(again, fold_offline(ended, group.records), name)


def test_format_2_goes_on_in_place_and_its_release_can_take_turns(cluster, start_replica, format_2):
    group = Group(cluster)
    for command in (format_2, None, format_2, None):
        replica = start_replica(group.config(), command=command)
        group.produce(1500)
        run = fold_offline(group.config(), group.records)
        expected = run.report().experiment("ledger")
        served = replica.wait_for_events("ledger", expected.events)
        assert (served["users"], served["mixed_users"]) == (expected.users, expected.mixed_users)
        for measure, totals in expected.measures.items():
            assert served["measures"][measure] == pytest.approx(totals, rel=1e-9)
        group.await_all(replica)
        if command is None:  # that release's sequential intervals lack the allowance for skew
            assert_serves(replica, run, "ledger")
            group.assert_unbroken(replica, group.config())
        assert replica.stop() == 0
        group.delete_log()
    # Only the last turn's values are counted by arm: the earlier release let the second's go stale.
    tally = stored_tally(cluster, group.config(), "ledger")
    assert 0 < tally.missing_by_arm.sum() < tally.missing.sum() / 3
    assert tally.missing_by_arm.min() == 0


@pytest.mark.parametrize("deleted", [0, 0.25, 1])
def test_what_format_2_counted_by_its_own_rules_is_put_right_as_far_as_the_log_reaches(
    cluster, start_replica, format_2, deleted
):
    """It dropped refunds that had their order's id, and let users join while one arm was open."""
    name, topic = drawing.NAME, cluster.create_topic("events", 1)
    config = drawing.config_of(
        per_user=True, ramp="closed again", metrics=["net"], features=["ids", "exposure"]
    )
    config["experiments"][name] |= {"lateness_seconds": 1e8}
    config["metrics"] = {"net": config["metrics"]["net"]}  # the others may be of newer kinds
    config["kafka"] = cluster.kafka_section(topic, ledger_partitions=2)
    records = drawing.traffic(config["experiments"][name], random.Random(0), users=1500)
    cluster.produce(topic, records)
    old = start_replica(config, command=format_2)
    before = comparing.settled(old, name)
    assert old.stop() == 0
    cluster.delete_records(topic, round(deleted * len(records)))

    new = start_replica(config)
    after = comparing.settled(new, name)
    firsts = {
        (each["user_id"], each["id"]): each for each in reversed(records) if each["event"] != "view"
    }
    resent = [each for each in firsts.values() if each["event"] == "order"][-50:]
    cluster.produce(topic, resent)
    results = comparing.settled(new, name)
    summary, earlier = (comparing.summary_of(each, name) for each in (results, before))
    assert summary["measures"] == comparing.summary_of(after, name)["measures"]
    if deleted == 1:
        assert (summary["measures"], summary["users"]) == (earlier["measures"], earlier["users"])
        assert summary["duplicates"] == earlier["duplicates"] + len(resent)
        return
    since = summary["edit_since"] or 0
    assert since < config["experiments"][name]["phases"][0]["from"]

    def counts(event):
        """An id from before the recount has no name, so within an hour it still makes a repeat."""
        first = firsts.get((event["user_id"], event["id"]), event)
        is_close = first["timestamp"] < since and event["timestamp"] < first["timestamp"] + 3600
        return event is first or (event["timestamp"] >= since and not is_close)

    model = reference.Experiment(config, name, list(filter(counts, records)))
    comparing.assert_same_users(results, name, model)
    comparing.assert_same_totals(results, name, model)


def test_a_ramp_that_format_2_counted_gets_its_moved_users_and_closed_windows(
    cluster, start_replica, format_2
):
    """The log has lost the first days, but still holds the ramp."""
    name, topic = drawing.NAME, cluster.create_topic("events", 1)
    config = drawing.config_of(per_user=True, ramp="up", metrics=["early"], features=["exposure"])
    settings = config["experiments"][name]
    settings["lateness_seconds"] = 1e8
    config["metrics"] = {"early": config["metrics"]["early"]}
    config["kafka"] = cluster.kafka_section(topic, ledger_partitions=2, idle_seconds=0.3)
    records = drawing.traffic(settings, random.Random(0), ["by hash"], users=1500)
    cluster.produce(topic, records)
    old = start_replica(config, command=format_2)
    assert comparing.summary_of(comparing.settled(old, name), name)["mixed_users"] > 50
    assert old.stop() == 0
    cluster.delete_records(topic, len(records) // 6)

    new, model = start_replica(config), reference.Experiment(config, name, records)
    results = comparing.settled(new, name)
    assert comparing.summary_of(results, name)["edit_since"] is None
    comparing.assert_same_users(results, name, model)
    comparing.assert_same_totals(results, name, model)
    # Every window that the ramp does not cut has closed, but for a few of the last.
    closed = comparing.rows_of(results, "closed_windows", name)[0]
    assert 0.9 < closed["users"] / model.closed(drawing.DAY, max(model.times)).users("B") <= 1
