"""The demo's config, on a broker that lives inside this process."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

from confluent_kafka import Producer

from monitor.config import Config, parse_config
from monitor.config.loading import parse_yaml

LIFTS = {"ranker": 0.2, "autoplay": 0.1}
HARMS = {"autoplay": 0.2}
EVENTS_PER_SECOND = 10_000
_ANSWER_SECONDS = 30


def demo_settings(now: float) -> Any:
    """The config's keys, with the ramp moved to start at `now`."""
    data = parse_yaml(files("monitor.simulation").joinpath("demo.yaml").read_bytes())
    ranker, planned = data["experiments"]["ranker"], parse_config(data).experiments["ranker"]
    assert planned.start
    ranker["start"] = datetime.fromtimestamp(int(now), UTC)
    for phase, as_planned in zip(ranker["phases"], planned.phases, strict=True):
        phase["from"] = ranker["start"] + (as_planned.start - planned.start)
    return data


@contextmanager
def embedded_demo() -> Iterator[Config]:
    """librdkafka's built-in cluster lasts as long as the client that asked for it."""
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    data = demo_settings(time.time())
    for topic in data["kafka"]["topics"]:
        metadata = owner.list_topics(topic, _ANSWER_SECONDS)  # asking for a topic creates it
    (broker,) = metadata.brokers.values()
    data["kafka"]["client"] = {"bootstrap.servers": f"{broker.host}:{broker.port}"}
    yield parse_config(data)
