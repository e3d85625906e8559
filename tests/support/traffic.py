"""Seeded events and configs for tests of the service, and the offline fold to compare with."""

import json
import random
from itertools import pairwise

import numpy as np

from monitor.analysis.offline import OfflineRun
from monitor.config import define, define_all, parse_config
from monitor.counting.sums import empty_tally, merged
from monitor.events.formats.payloads import PayloadDecoder
from monitor.state.catalog import Catalog
from monitor.state.encoding import FRAGMENT, decode_key
from monitor.state.plan import plan_fingerprint
from monitor.state.topic import Assembler, StateRecord
from monitor.stats.user_sample import UserSample

EPOCH = 1_767_225_600  # 2026-01-01


def experiment(**settings):
    return {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["ctr", "revenue"]} | settings


def service_config(kafka, **experiments):
    return {
        "kafka": kafka,
        "measures": {
            "displays": {"event": "display"},
            "clicks": {"event": "click"},
            "revenue": {"event": "purchase", "value": "amount"},
            "buyers": {"event": "purchase", "cap": 1},
        },
        "metrics": {
            "ctr": {"numerator": "clicks", "denominator": "displays"},
            "revenue": {"numerator": "revenue"},
            "conversion": {"numerator": "buyers", "denominator": "users"},
        },
        "experiments": experiments or {"ranker": experiment()},
    }


def events(count, seed=0, experiments=("ranker",), users=3000, start=EPOCH):
    """One a second from `start`, taking the experiments in turn."""
    generator = random.Random(seed)
    for index in range(count):
        user = generator.randrange(users)
        event = {
            "user_id": f"u{user}",
            "experiment": experiments[index % len(experiments)],
            "variant": "AB"[user % 2],
            "event": generator.choices(["display", "click", "purchase"], [14, 4, 2])[0],
            "timestamp": start + index,
        }
        if event["event"] == "purchase":
            event["amount"] = round(generator.uniform(-5, 80), 2)
        yield event


def fold_offline(config, records):
    """One pass over dicts or payloads, in one batch."""
    run = OfflineRun(parse_config(config))
    payloads = [json.dumps(r).encode() if isinstance(r, dict) else r for r in records]
    run.add(PayloadDecoder(run.extractor().paths(), None).decode(payloads))
    return run


def fold_edited(configs, records):
    """Each config counts the events from its time on, given as {seconds: config}, oldest first.

    The results are on the axes of the last one, whose measures all of them must have.
    """
    payloads = [json.dumps(r).encode() if isinstance(r, dict) else r for r in records]
    runs = [OfflineRun(parse_config(config)) for config in configs.values()]
    bounds, last = [*(round(seconds * 1e6) for seconds in configs), 2**62], runs[-1]
    for run, (since, until) in zip(runs, pairwise(bounds), strict=True):
        extractor = run.extractor()
        batch = PayloadDecoder(extractor.paths(), None).decode(payloads)
        for name, rows in extractor.extract(batch).rows.items():
            rows = rows.take((rows.times >= since) & (rows.times < until))
            variants = map(last.definitions[name].variants.index, run.definitions[name].variants)
            last.add_rows(name, rows._replace(variants=np.array([*variants, -1])[rows.variants]))
    return last


def stored_plans(cluster, config):
    """A catalog of the state topic's last record of each key, and each experiment's plan in it."""
    parsed, catalog, fragments = parse_config(config), Catalog(), Assembler()
    last = {record.key(): record for record in cluster.read(parsed.kafka.state_topic_name)}
    for raw, record in sorted(last.items(), key=lambda item: b"@fragment" not in item[0]):
        if (key := decode_key(raw)).source.topic == FRAGMENT:
            fragments.add_fragment(key, record.value(), 0)
        else:
            catalog.read(StateRecord(record, key, fragments.whole(key, record.value())))
    definitions = define_all(parsed)
    return catalog, {d.name: catalog.best_plan(d.name, plan_fingerprint(d)) for d in definitions}


def stored_tally(cluster, config, name):
    """The snapshots of an experiment's oldest edition, added up."""
    catalog, plans = stored_plans(cluster, config)
    snapshots = catalog.snapshots(plans[name].editions[0]).values() if plans[name] else ()
    return merged([s.tally for s in snapshots] or [empty_tally(define(parse_config(config), name))])


def assert_same_tally(actual, expected, definition):
    """Every replicate: exactly for counts, to 1e-9 for decimals."""
    for count in ("events", "mixed_users", "duplicates", "users_with_history"):
        assert getattr(actual, count) == getattr(expected, count), count
    for column in range(definition.width):
        own, wanted = actual.sums[..., column, :], expected.sums[..., column, :]
        if np.array_equal(wanted, wanted.round()):
            np.testing.assert_array_equal(own.round(6), wanted)
        else:
            np.testing.assert_allclose(own, wanted, rtol=1e-9, atol=1e-6)
    for label in {*actual.samples, *expected.samples}:
        own, wanted = (tally.samples.get(label, UserSample()) for tally in (actual, expected))
        # Users who are taken back make no room for those that a full sample had let go.
        wanted = wanted.below(own.ceiling)
        np.testing.assert_array_equal(own.seeds, wanted.seeds)
        np.testing.assert_array_equal(own.variant_bits, wanted.variant_bits)
    if expected.moments is not None:
        np.testing.assert_allclose(actual.moments, expected.moments, rtol=1e-9, atol=1e-6)


def assert_serves(replica, run, name):
    """Waits until the replica has all of the run's events, and compares every number."""
    expected = run.report().experiment(name)
    served = replica.wait_for_events(name, expected.events)
    assert served["users"] == expected.users
    assert served["mixed_users"] == expected.mixed_users
    for measure, totals in expected.measures.items():
        tolerance = 1e-9 if measure == "revenue" else 0
        for variant, total in totals.items():
            np.testing.assert_allclose(served["measures"][measure][variant], total, rtol=tolerance)
    assert_same_intervals(replica, expected)
    return served


def assert_same_intervals(replica, expected):
    """For the metrics of an experiment's `expected` report."""
    name = expected.name
    results = [result for result in replica.results()["results"] if result["experiment"] == name]
    results = [result for result in results if result["metric"] in expected.metric_values]
    assert len(results) == sum(len(comparison.intervals) for comparison in expected.comparisons)
    for result in results:
        comparison = expected.comparison(result["metric"], result["variant"])
        interval = comparison.interval(result["scale"], result["method"])
        np.testing.assert_allclose(
            np.array([result["estimate"], result["lower"], result["upper"]], float),
            np.array([interval.estimate, interval.lower, interval.upper], float),
            rtol=1e-9,
            atol=1e-10,
        )
