"""Requests with a latency, an outcome and two segment fields, and experiments on them."""

from datetime import UTC, datetime

import numpy as np

from monitor.analysis.offline import OfflineRun
from monitor.config import define, parse_config
from monitor.counting.sums import empty_tally, seeded, with_rows
from monitor.events.batch import Batch
from monitor.events.extraction import Extractor

START = 1_700_000_000
SYSTEMS = np.array(["android", "ios", "web", "tv"])
METRICS = {
    "rate": {"numerator": "ok", "denominator": "requests"},
    "total": {"numerator": "ok"},
    "median": {"quantile": 0.5, "of": "latency", "better": "lower"},
    "slow": {"quantile": 0.95, "of": "latency", "better": "lower"},
}
SEGMENTS = {
    "system": {"field": "system", "values": ["web", "android", "ios"]},
    "plan": {"field": "plan", "values": [1, 2]},
}


def config_with(defined=None, **settings):
    experiment = {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["rate", "slow"]}
    return parse_config(
        {
            "events": {"fields": {"experiment": None}},
            "measures": {"requests": {}, "ok": {"value": "ok"}, "latency": {"value": "ms"}},
            "metrics": METRICS,
            "segments": SEGMENTS | (defined or {}),
            "experiments": {"test": experiment | {"replicates": 64} | settings},
        }
    )


def moment(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def requests(users=4000, each=3, seed=0, share=0.5, since=0):
    """Columns, one second apart in random order. A user's latencies are alike."""
    random = np.random.default_rng(seed)
    user = random.permutation(np.repeat(np.arange(users), each))
    return {
        "user_id": user + seed * 10**6,
        "timestamp": START + since + np.arange(len(user)),
        "variant": np.where(random.random(users) < share, "B", "A")[user],
        "system": random.choice(SYSTEMS, users)[user],
        "plan": random.integers(1, 4, users)[user],
        "ok": (random.random(len(user)) < 0.5).astype(int),
        "ms": np.exp(5 + random.normal(0, 0.3, users)[user] + random.normal(0, 0.3, len(user))),
    }


def only(events, chosen):
    return {name: column[chosen] for name, column in events.items()}


def together(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def batch_of(events):
    size = len(events["user_id"])
    return Batch({name: column.tolist() for name, column in events.items()}, np.arange(size), size)


def report_on(*batches, **settings):
    run = OfflineRun(config_with(**settings))
    for events in batches:
        run.add(batch_of(events))
    return run.report().experiment("test")


def definition_with(defined=None, **settings):
    return define(config_with(defined, **{"segments": list(SEGMENTS)} | settings), "test")


def tally_of(definition, *batches):
    extractor = Extractor([definition], definition.config.events.for_topic(None))
    tally = empty_tally(definition)
    for events in batches:
        rows = seeded(extractor.extract(batch_of(events)).rows["test"], definition.salt)
        tally = with_rows(definition, tally, rows, now=2 * START)
    return tally


def segment_of(report, value):
    return next(segment for segment in report.segments if segment.value == value)


def compared(report, value, metric):
    return next(each for each in segment_of(report, value).comparisons if each.metric == metric)


def exact_quantile(events, variant, quantile):
    return np.quantile(events["ms"][events["variant"] == variant], quantile, method="inverted_cdf")
