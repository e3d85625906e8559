"""A service's life as a drawn sequence of traffic, retention, edits, undos and restarts.

Beside the service it keeps, for every event, the config that the manual says it stands under. Only
two figures are taken on the service's word, `edit_since` and `metric_since`. They are checked too,
since the model applies them to the deleted events as well.
"""

import json
import random
import signal
import subprocess
from copy import deepcopy

from monitor.editions.history import progress_of
from testbed.replica import ABMONITOR
from testbed.tools import wait_for
from tests.model import comparing, drawing, reference
from tests.model.drawing import DAY, NAME, START
from tests.support.traffic import stored_plans

PARTITIONS = 2
LATE_METRICS = {"ios_rate": "ios_orders", "net": "net", "capped": "capped", "returns": "returns"}
"""Each has a measure of its own, so that it covers only what the log holds when it is added."""


class History:
    def __init__(self, cluster, start_replica, seed, steps):
        self._cluster, self._start = cluster, start_replica
        self._random, self._steps = random.Random(seed), steps
        self._topics = [cluster.create_topic(name, PARTITIONS) for name in ("views", "orders")]
        self._config = self._first_config()
        self._names = list(self._config["experiments"])
        self._coming = self._traffic()
        self._per_step = 2 * len(self._coming) // steps
        self._held_back, self._events, self._ends = [], [], []
        # For each experiment's first metrics (None) and each late one: every event's config.
        self._counted_by = {(name, None): [] for name in self._names}
        self._since = {}
        self._before_edit = None
        self._replicas = [start_replica(self._config)]
        self.done = []

    def run(self):
        steps = [self._produce, self._expire, self._edit, self._restart]
        for step in [self._produce] * 2 + self._random.choices(steps, [4, 3, 4, 1], k=self._steps):
            step()
        self._check()

    def _first_config(self):
        generator, experiments = self._random, {}
        shared = [name for name in ("lowercase", "ids") if generator.random() < 0.4]
        for name, features in (("plain", []), ("ledger", []), ("exposed", ["exposure"])):
            per_user = name != "plain" or "ids" in shared
            optional = [
                "start",
                "where",
                "segments",
                *(["first", "cuped", "exposure_end"] if per_user else ()),
            ]
            config = drawing.config_of(
                per_user=per_user,
                ramp=generator.choice(list(drawing.RAMPS)),
                metrics=["order_rate", "revenue", *(["buyers", "early"] if per_user else ())],
                features=[*shared, *features, "every event"]
                + [feature for feature in optional if generator.random() < 0.4],
            )
            patience = {"lateness_seconds": 1e9, "duplicate_window": "3650d"}
            experiments[name] = config["experiments"][NAME] | (patience if per_user else {})
        kafka = self._cluster.kafka_section(*self._topics, ledger_partitions=2, idle_seconds=0.3)
        return config | {"kafka": kafka, "refresh_seconds": 0.2, "experiments": experiments}

    def _traffic(self):
        events = []
        for name, settings in self._config["experiments"].items():
            quirks = [quirk for quirk in drawing.QUIRKS if self._random.random() < 0.5]
            own = drawing.traffic(settings, self._random, quirks, users=700, name=name)
            # Events that name no experiment count in any, so no two may share a time and a user.
            shift = self._names.index(name) / 4
            events += [event | {"timestamp": event["timestamp"] + shift} for event in own]
        now = [event for event in events if event["timestamp"] < START + drawing.LENGTH + 2 * DAY]
        return sorted(now, key=lambda event: event["timestamp"])

    def _produce(self):
        """It begins with late uploads and wrong clocks, which retention then leaves at the head."""
        generator = self._random
        batch, self._coming = self._coming[: self._per_step], self._coming[self._per_step :]
        head, self._held_back = self._held_back, []
        for event in batch[:6] if generator.random() < 0.3 else ():
            number = len(self._events) + len(head)
            head.append(event | {"user_id": f"Clock{number}", "timestamp": 1000 + number})
        for event in batch:
            (self._held_back if generator.random() < 0.005 else head).append(event)
        self._ends.append(self._log_ends())
        producer = self._cluster.producer()
        for event in head:
            topic = self._topics[event["event"] in ("order", "refund")]
            partition = generator.randrange(PARTITIONS)
            producer.produce(topic, json.dumps(event), partition=partition)
        assert producer.flush(60) == 0
        for (name, metric), own in self._counted_by.items():
            since, config = self._since.get((name, metric), 0), self._with_all_metrics(name)
            own += [config if event["timestamp"] >= since else None for event in head]
        self._events += head
        self._note(f"produced {len(head)}")

    def _expire(self, everything_before=None):
        """Each topic has a retention of its own."""
        self._await_snapshots()
        if self._before_edit and not everything_before:
            return self._settle_the_last_edit()
        for topic in self._topics:
            ends = everything_before or self._random.choice(self._ends[-3:])
            for partition, offset in ends[topic].items():
                self._cluster.delete_records(topic, offset, partition)
        return self._note("expired")

    def _restart(self):
        generator = self._random
        if len(self._replicas) > 1 or generator.random() < 0.6:
            self._replicas.pop(0).stop(generator.choice([signal.SIGKILL, signal.SIGTERM]))
        self._replicas.append(self._start(self._config))
        self._note(f"restarted, with {len(self._replicas)} replicas")

    def _edit(self):
        self._settle_the_last_edit()
        self._check()
        self._await_snapshots()
        saved = self._config, dict(self._counted_by), dict(self._since)
        self._before_edit = *saved, self._log_ends(), len(self._events)
        self._config = config = deepcopy(self._config)
        edits = [self._ignore, self._filter, self._add_metric, self._end, self._ramp, self._cap]
        edits.append(self._end_exposure)
        for edit in self._random.sample(edits, self._random.randint(1, 2)):
            edit(config)
            self._note(f"edit {edit.__name__}")
        results = self._reload()
        for name in self._names:
            self._recount(name, comparing.summary_of(results, name))
        self._check(results)

    def _recount(self, name, summary):
        """What the log holds is counted under the new config, and the rest stays as it was."""
        config, since = self._with_all_metrics(name), summary["edit_since"] or 0
        settings = self._config["experiments"][name]
        for key in [key for key in self._counted_by if key[0] == name]:
            covered = max(since, self._since.get(key, 0))
            self._counted_by[key] = [
                config
                if event["timestamp"] >= covered or self._loses_past(settings, event)
                else earlier
                for event, earlier in zip(self._events, self._counted_by[key], strict=True)
            ]
        for metric in set(settings["metrics"]) & LATE_METRICS.keys():
            if (name, metric) not in self._counted_by:
                self._begin_late(name, metric, summary["metric_since"].get(metric, 0))

    def _loses_past(self, settings, event):
        spell = str.lower if self._config["events"].get("lowercase_users") else str
        ignored = map(spell, self._config["events"].get("ignore_users", ()))
        return settings["per_user"] and spell(event["user_id"]) in ignored

    def _begin_late(self, name, metric, since):
        """With `exposure` and no window, those who were exposed earlier are in it."""
        config = self._with_all_metrics(name)
        inherits = "exposure" in config["experiments"][name] and metric != "returns"
        self._since[name, metric] = since
        self._counted_by[name, metric] = [
            config if event["timestamp"] >= since else inherits and _with_metrics(earlier, name, [])
            for event, earlier in zip(self._events, self._counted_by[name, None], strict=True)
        ]

    def _settle_the_last_edit(self):
        """It is undone, or else a prune or retention puts the earlier state out of reach."""
        if self._before_edit is None:
            return
        (config, counted_by, since, ends, count), self._before_edit = self._before_edit, None
        how = self._random.choice(["undo", "undo", "prune", "retention"])
        if how == "retention" and len(self._events) > count:
            self._produce()
            self._expire(everything_before=self._ends[-1])
            assert self._ends[-1] != ends
        elif how == "undo":
            self._config, self._since = config, since
            self._counted_by = {
                key: own[:count]
                + [
                    self._with_all_metrics(key[0]) if e["timestamp"] >= since.get(key, 0) else None
                    for e in self._events[count:]
                ]
                for key, own in counted_by.items()
            }
            self._note("undone")
            self._check(self._reload())
        if how != "retention" or len(self._events) == count:
            self._await_snapshots()
            command = [*ABMONITOR, "state", "prune", "--yes", "-c", self._replicas[0].config_path]
            subprocess.run(command, check=True, capture_output=True, timeout=90)
            self._note("pruned")

    def _ignore(self, config):
        users = [drawing.ROBOT, *(f"User{self._random.randrange(700)}" for _ in range(20))]
        config["events"]["ignore_users"] = self._random.choice([users, ["Nobody"], []])

    def _filter(self, config):
        allowed = self._random.sample(["ios", "android", "web"], self._random.randint(2, 3))
        for settings in config["experiments"].values():
            settings["where"] = {"os": allowed}

    def _add_metric(self, config):
        for settings in config["experiments"].values():
            pool = list(LATE_METRICS)[: None if settings["per_user"] else 2]
            added = self._random.sample(pool, self._random.randint(1, 2))
            # A ledger has every user's total, so this one covers the whole history.
            added += ["big_spender"] * (settings["per_user"] and self._random.random() < 0.5)
            settings["metrics"] = list(dict.fromkeys(settings["metrics"] + added))

    def _end(self, config):
        end = self._now() + self._random.randrange(-DAY, 6 * DAY)
        for settings in config["experiments"].values():
            last_phase = reference.phases(settings)[-1][0]
            if end > max(START + DAY, last_phase, settings.get("exposure_end", 0)):
                settings["end"] = end

    def _end_exposure(self, config):
        """It is set, moved or taken away, perhaps at a time that has left the log."""
        for settings in config["experiments"].values():
            moment = self._now() + self._random.randrange(-3 * DAY, 2 * DAY)
            if settings.pop("exposure_end", None) and self._random.random() < 0.4:
                continue
            if settings["per_user"] and START + DAY < moment <= settings.get("end", moment):
                settings["exposure_end"] = moment

    def _ramp(self, config):
        """A phase that is still to come, with the shares of the last."""
        start = self._now() + DAY
        for settings in config["experiments"].values():
            last, shares = reference.phases(settings)[-1]
            if max(last, START + DAY) < start < settings.get("end", start + 1):
                settings["phases"] = [
                    *settings.get("phases", ()),
                    {"from": start, "variants": shares},
                ]

    def _cap(self, config):
        config["measures"]["buyers"]["cap"] = self._random.randint(1, 3)

    def _now(self):
        return round(max(event["timestamp"] for event in self._events))

    def _reload(self):
        for replica in self._replicas:
            replica.reload(self._config)
        return comparing.settled(self._replicas[0], *self._names)

    def _check(self, results=None):
        results = results or comparing.settled(self._replicas[-1], *self._names)
        for (name, late), counted_by in self._counted_by.items():
            summary, settings = (
                comparing.summary_of(results, name),
                self._config["experiments"][name],
            )
            metrics = [late] if late else [m for m in settings["metrics"] if m not in LATE_METRICS]
            config = _with_metrics(self._config, name, metrics)
            model = reference.Experiment(config, name, self._events, counted_by)
            try:
                assert summary["coverage"]["missed_records"] == 0
                for metric in metrics:
                    assert summary["metric_since"].get(metric, 0) == self._since.get(
                        (name, late), 0
                    )
                if not late:
                    comparing.assert_same_users(results, name, model)
                comparing.assert_same_totals(results, name, model, late and [LATE_METRICS[late]])
                comparing.assert_same_values(results, name, model, metrics)
                comparing.assert_same_segments(results, name, model, metrics)
                self._check_windows(name, model, metrics)
            except (AssertionError, KeyError) as error:
                error.add_note(f"{name}, {late}: {settings}\n{summary}\nafter {self.done}")
                raise

    def _check_windows(self, name, model, metrics):
        """Once the partitions are idle, the clock has reached every participant's last event.

        Other events may take it further, but not past the newest.
        """
        reached, failures = max(model.times, default=0), []
        clocks = sorted({e["timestamp"] for e in self._events if e["timestamp"] >= reached})

        def agree():
            results = self._replicas[-1].results()
            for clock in clocks if results else ():
                try:
                    comparing.assert_same_windows(
                        results, name, model, lambda _, c=clock: c, metrics
                    )
                except AssertionError as error:
                    failures[:] = [error]
                else:
                    return True
            return False

        wait_for(agree, lambda: f"the windows to close: {failures}", interval=0.3)

    def _with_all_metrics(self, name):
        """So that an event stands under one config for whichever metric is asked about."""
        return _with_metrics(self._config, name, list(self._config["metrics"]))

    def _log_ends(self):
        return {topic: self._cluster.ends(topic) for topic in self._topics}

    def _await_snapshots(self):
        """Real retention leaves time for many of them."""
        ends = self._log_ends()

        def are_stored():
            catalog, plans = stored_plans(self._cluster, self._config)
            if not all(plans.values()):
                return False
            editions = (edition for plan in plans.values() for edition in plan.editions)
            return all(
                len(progress) == len(self._topics) * PARTITIONS
                and all(
                    at.next_offset >= max(ends[source.topic][source.partition], at.recount[1])
                    for source, at in progress.items()
                )
                for progress in (progress_of(catalog, edition).progress for edition in editions)
            )

        wait_for(are_stored, lambda: f"the snapshots, after {self.done}", interval=0.3)

    def _note(self, step):
        self.done.append(step)


def _with_metrics(config, name, metrics):
    """None stays None."""
    return config and config | {
        "experiments": {name: config["experiments"][name] | {"metrics": metrics}}
    }
