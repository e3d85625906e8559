"""Who is blamed for partitions that go uncounted, with a stand-in for the state topic."""

import time
from types import SimpleNamespace

import pytest

from monitor.config import parse_config
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import Source
from monitor.service import peers
from monitor.state.presence import Presence
from tests.support.traffic import service_config

CONFIG = parse_config(service_config({"topics": ["t"]}))
PLANS = {"ranker": SimpleNamespace(fingerprint="ours")}


@pytest.fixture
def blame(monkeypatch):
    """Given what reading the state topic to its end does to the known replicas."""
    monkeypatch.setattr(peers, "_ROLLOUT_SECONDS", -1000)

    def look(catch_up):
        catalog = SimpleNamespace(presences={})
        store = SimpleNamespace(catalog=catalog, catch_up=lambda: catch_up(catalog.presences))
        own = peers.Peers("own", store, SimpleNamespace(config=CONFIG, plans=PLANS), None, None)
        own.look_for_uncounted([Source("t", "id", 0)])
        return own.problem

    return look


def owner(fingerprint):
    presence = Presence(host="b", owned=[("t", 0)], plans={"ranker": fingerprint}, served={})
    return lambda presences: presences.update(other=(presence, time.monotonic()))


def test_an_owner_that_says_nothing_or_counts_otherwise_is_named(blame):
    assert "has another state topic" in blame(lambda _: None)
    assert "runs on 'b' with a config that defines it otherwise" in blame(owner("theirs"))


def test_nobody_is_blamed_for_news_that_had_not_been_read(blame):
    def is_held_up(_):
        raise KafkaUnavailableError("waiting for a transaction")

    assert blame(owner("ours")) is None
    with pytest.raises(KafkaUnavailableError, match="transaction"):
        blame(is_held_up)
