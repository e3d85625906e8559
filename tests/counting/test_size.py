import json
import signal
import tracemalloc

import pyarrow as pa
import pytest

import monitor
from monitor.cli import main
from monitor.config import define, parse_config
from monitor.config.identity import fingerprint, own_config
from monitor.counting.size import MIB, least_mebibytes, require_within_limit, size_of
from monitor.state.plan import Edition, Plan, decode_plan, encode_plan, plan_fingerprint
from testbed.replica import write_config
from testbed.tools import free_port
from tests.support.sizes import Shape

HUGE = Shape(variants=32, replicates=65536, values=50)
FACTORS = "65,536 replicates, 50 segment values, 32 variants and 2 measures"


def with_kafka(config):
    client = {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    return config | {"kafka": {"topics": ["events"], "client": client}}


def size(config):
    return size_of(define(parse_config(config), "test"))


@pytest.mark.parametrize("command", ["check", "analyze"])
def test_an_experiment_that_would_exhaust_memory_is_refused(tmp_path, capsys, command):
    config, sample = write_config(tmp_path / "c.yaml", HUGE.config()), tmp_path / "sample"
    sample.touch()  # with events, a missing refusal would take the machine's memory
    assert main([command, "-c", str(config), *[str(sample)] * (command == "analyze")]) == 2
    said = capsys.readouterr().err
    assert all(words in said for words in ("experiments.test:", "max_experiment_mib", FACTORS))


def test_check_shows_the_size_and_the_key_raises_the_limit(tmp_path, capsys):
    config = HUGE.config()
    needed = least_mebibytes(define(parse_config(config), "test"))
    for limit, status in ((needed - 1, 2), (needed, 0)):
        path = write_config(tmp_path / "c.yaml", config | {"max_experiment_mib": limit})
        assert main(["check", "-c", str(path)]) == status
    said, refusal = capsys.readouterr()
    assert f"at least {needed:,} MiB" in refusal
    assert f"test: about {size(config).mebibytes():,} MiB" in said
    assert "limit of 512 MiB" in said


def test_check_counts_the_topics_partitions(cluster, tmp_path, capsys):
    config = Shape(variants=8, replicates=1024, values=50).config()
    config["kafka"] = cluster.kafka_section(cluster.create_topic("events", partitions=40))
    assert main(["check", "-c", str(write_config(tmp_path / "c.yaml", config))]) == 0
    said = capsys.readouterr().out
    assert size(config).mebibytes() < 300
    assert f"on 40 partitions:\n  test: about {size(config).mebibytes(40):,} MiB" in said
    assert "limit of 512 MiB" in said


def test_run_and_a_reload_refuse_it_too(cluster, start_replica):
    topic = cluster.create_topic("events", partitions=1)
    shared = {"kafka": cluster.kafka_section(topic), "max_experiment_mib": 5}
    small, large = Shape().config() | shared, Shape(replicates=16384).config() | shared
    refused = start_replica(large)
    assert refused.process.wait(60) == 2
    assert "max_experiment_mib is 5" in refused.log

    replica = start_replica(small)
    replica.wait_until(replica.results, "readiness")
    replica.write(large)
    replica.process.send_signal(signal.SIGHUP)
    replica.wait_for_log("keeps running: experiments.test: it needs")
    cluster.produce(topic, Shape().events(10))
    replica.wait_for_events("test", 10)
    replica.reload(large | {"max_experiment_mib": 100})


def test_stored_state_knows_nothing_of_the_limit_or_the_password():
    config = with_kafka(HUGE.config())
    plain = define(parse_config(config), "test")
    keys = {"max_experiment_mib": 10**6, "http": {"password": "sesame"}}
    raised = define(parse_config(config | keys), "test")
    for identity in (fingerprint, plan_fingerprint, own_config):
        assert identity(raised) == identity(plain)
    assert "sesame" not in json.dumps(own_config(raised))

    edition = Edition("test", "1", own_config(raised), raised.metrics, raised.segments)
    plan = Plan("test", plan_fingerprint(raised), 0, "1", (edition,))
    assert decode_plan(plan.key, encode_plan(plan)).editions[0].definition.variants


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        Shape(variants=8, replicates=16384),
        Shape(variants=8, replicates=1024, values=20),
        Shape(variants=32, replicates=128, values=50),
        Shape(variants=4, replicates=512, values=20, has_quantile=True),
        Shape(variants=8, replicates=1024, values=20, per_user=True),
        Shape(variants=8, replicates=4096, per_user=True, has_windows_and_ramp=True),
    ],
    ids=str,
)
def test_the_estimate_is_near_what_is_allocated(shape):
    """`analyze` keeps fewer copies than a replica, so it takes somewhat less."""
    table = pa.Table.from_pylist(list(shape.events(8000)))
    monitor.analyze(Shape().config(), table[:10])  # imports
    tracemalloc.start()
    try:
        monitor.analyze(shape.config(), table)
        peak = tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()
    assert least_mebibytes(define(parse_config(shape.config()), "test")) <= 1.25 * peak
    assert peak <= size(shape.config()).mebibytes() <= 4 * peak


def test_shapes_that_can_fit_the_shipped_pods_are_let_through():
    for shape in (
        Shape(8, 65536),
        Shape(8, 8192, values=50),
        Shape(32, 256, values=50),
        Shape(4, 8192, values=20, has_quantile=True),  # of a rating, say
    ):
        require_within_limit(parse_config(with_kafka(shape.config())))
