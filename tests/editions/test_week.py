"""A week of real events, with retention deleting behind the service, and edits and crashes."""

import csv
import gzip
import json
import signal
import time
from itertools import groupby

import pytest

from monitor.editions.history import progress_of
from testbed.tools import public_data, wait_for
from tests.support.traffic import assert_same_intervals, experiment, fold_edited, stored_plans

DAY = 86_400
RETENTION_DAYS = 2
NAMES = ("plain", "ledger")


def days_of_kuairand():
    """Each day's displays, and the clicks and likes that followed them, as events of their own."""
    with gzip.open(public_data("kuairand.csv.gz"), "rt") as file:
        rows = list(csv.DictReader(file))
    first = int(rows[0]["time_ms"]) // 1000
    for _, own in groupby(rows, lambda row: (int(row["time_ms"]) // 1000 - first) // DAY):
        yield [
            {"user_id": row["user_id"], "variant": row["variant"], "timestamp": int(row["time_ms"])}
            | {"event": event, "play": int(row["play_time_ms"])}
            for row in own
            for event, happened in (
                ("display", "1"),
                ("click", row["is_click"]),
                ("like", row["is_like"]),
            )
            if happened == "1"
        ]


def week_config(kafka, metrics=("ctr",), **settings):
    settings |= {"metrics": list(metrics), "correction": "none"}
    return {
        "kafka": kafka,
        "refresh_seconds": 0.1,
        "events": {"fields": {"experiment": None}},
        "measures": {
            "displays": {"event": "display"},
            "clicks": {"event": "click"},
            "likes": {"event": "like"},
            "play": {"event": "display", "value": "play"},
        },
        "metrics": {
            "ctr": {"numerator": "clicks", "denominator": "displays"},
            "like_rate": {"numerator": "likes", "denominator": "displays"},
            "play": {"numerator": "play", "denominator": "displays"},
        },
        "experiments": {
            "plain": experiment(**settings),
            "ledger": experiment(**settings, per_user=True),
        },
    }


def are_stored(cluster, config, ends):
    catalog, plans = stored_plans(cluster, config)
    editions = [
        progress_of(catalog, edition) for plan in plans.values() for edition in plan.editions
    ]
    return all(
        len(stored.progress) == 5
        and all(
            at.next_offset >= max(ends[s.topic][s.partition], at.recount[1])
            for s, at in stored.progress.items()
        )
        for stored in editions
    )


def test_each_metric_equals_an_offline_fold_of_what_it_says_it_covers(cluster, start_replica):
    kept = {"retention.ms": "-1"}  # or the broker would delete these old records at any moment
    topics = cluster.create_topic("displays", 3, kept), cluster.create_topic("actions", 2, kept)
    kafka, days = cluster.kafka_section(*topics, ledger_partitions=2), list(days_of_kuairand())
    where = {"where": {"play": {"gt": 500}}}
    end = {"end": days[-2][len(days[-2]) // 2]["timestamp"] // 1000}
    all_metrics = ["ctr", "like_rate", "play"]
    edits = {
        2: {"metrics": ["ctr", "like_rate"]},
        3: {"metrics": ["ctr", "like_rate"], **where},
        4: {"metrics": all_metrics, **where},
        len(days) - 1: {"metrics": all_metrics, **where, **end},
    }
    config, producer, ends = week_config(kafka), cluster.producer(), []
    replicas = [start_replica(config) for _ in range(2)]

    def await_the_end():
        for replica in replicas:
            replica.wait_until(
                lambda r=replica: (
                    (results := r.results())
                    and results["health"]["refreshed_at"] > sent_at
                    and all(e["coverage"]["lag"] == 0 for e in results["experiments"])
                ),
                "the end of the log",
            )

    for number, day in enumerate(days):
        for index, event in enumerate(day):
            topic = topics[event["event"] != "display"]
            partition = index % (3 if topic == topics[0] else 2)
            producer.produce(
                topic, json.dumps(event), partition=partition, timestamp=event["timestamp"]
            )
        assert producer.flush(60) == 0
        sent_at = time.time() + 0.5
        ends.append({topic: cluster.ends(topic) for topic in topics})
        for topic, own in ends[-1 - RETENTION_DAYS].items() if number >= RETENTION_DAYS else ():
            for partition, offset in own.items():
                cluster.delete_records(topic, offset, partition)
        if number in edits:
            config = week_config(kafka, **edits[number])
            for replica in replicas:
                replica.reload(config)
        if number % 2:
            replicas.pop(0).stop(signal.SIGKILL)
            replicas.append(start_replica(config))
        await_the_end()
        # A real day leaves time for many snapshots before retention comes.
        wait_for(
            lambda c=config: are_stored(cluster, c, ends[-2:][0]), "the snapshots", interval=0.3
        )

    records = [event for day in days for event in day]
    for name in NAMES:
        served = replicas[0].experiment(name)
        assert served["coverage"]["missed_records"] == 0
        assert served["metric_since"].keys() == {"like_rate", "play"}
        assert served["metric_since"]["like_rate"] == pytest.approx(
            days[1][0]["timestamp"] / 1000, abs=600
        )
        for metric in all_metrics:
            since = served["metric_since"].get(metric, 0)
            before, after = (week_config(kafka, [metric], **edit) for edit in ({}, where | end))
            eras = {since: before, max(since, served["edit_since"]): after}
            expected = fold_edited(eras, records).report().experiment(name)
            for replica in replicas:
                assert_same_intervals(replica, expected)
