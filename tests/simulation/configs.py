"""Configs of many shapes, and simulated traffic read back by the monitor's own stages."""

from collections import defaultdict
from types import SimpleNamespace

from monitor.analysis.offline import OfflineRun
from monitor.config import parse_config
from monitor.events.formats.messages import MessageDecoder

NOW = 1_772_355_600.0


def experiment(*metrics, **settings):
    return {
        "control": "A",
        "variants": {"A": 1, "B": 1},
        "metrics": list(metrics or ["ctr"]),
    } | settings


def config_data(**sections):
    return {
        "kafka": {"topics": ["displays", "clicks"]},
        "measures": {"displays": {"event": "display"}, "clicks": {"event": "click"}},
        "metrics": {"ctr": {"numerator": "clicks", "denominator": "displays"}},
        "experiments": {"ranker": experiment(), "blank": experiment()},
    } | sections


def make_config(**sections):
    return parse_config(config_data(**sections))


def report_on(config, records, run=None):
    """`run` holds what came before these records."""
    run, by_topic = run or OfflineRun(config), defaultdict(list)
    for record in records:
        by_topic[record.topic].append(record)
    for topic, own in by_topic.items():
        decoder = MessageDecoder(config.events, topic, run.extractor(topic).paths())
        run.add(decoder.decode(list(map(_consumed, own)), [r.value for r in own]), topic)
    return run.report()


def _consumed(record):
    return SimpleNamespace(
        key=lambda: record.key,
        headers=lambda: record.headers,
        timestamp=lambda: (1, record.timestamp_ms or int(NOW * 1000)),
    )
