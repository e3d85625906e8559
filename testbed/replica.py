"""`abmonitor run` as a real process."""

import http.client
import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import yaml
from prometheus_client.parser import text_string_to_metric_families

from testbed.tools import free_port, wait_for

ABMONITOR = [sys.executable, "-m", "monitor"]


def write_config(path, config):
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


def http_get(port, path):
    """(status, text); status None if nothing answers."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except (OSError, http.client.HTTPException):
        return None, ""


class Replica:
    def __init__(self, folder, config, *arguments, command=None):
        self.port = free_port()
        self.config_path = self.write(config, folder / f"config-{self.port}.yaml")
        self._log_path = folder / f"replica-{self.port}.log"
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*(command or ABMONITOR), "run", "-c", self.config_path, *arguments],
                stdout=log,
                stderr=log,
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def write(self, config, path=None):
        """Save a config as this replica would run it, by default over its own."""
        http = config.get("http", {}) | {"host": "127.0.0.1", "port": self.port}
        config = {"refresh_seconds": 0.3} | config | {"http": http}
        return write_config(path or self.config_path, config)

    def reload(self, config):
        """Returns once its results are those of the new config."""
        self.wait_until(self.results, "readiness")
        reloads = self.log.count("Reloaded the config")
        self.write(config)
        self.process.send_signal(signal.SIGHUP)
        self.wait_until(lambda: self.log.count("Reloaded the config") > reloads, "the reload")
        since = time.time()
        self.wait_until(lambda: self.results()["health"]["refreshed_at"] > since, "a refresh")

    def get(self, path):
        return http_get(self.port, path)

    def results(self):
        """`/api/results`, or None while it is not ready."""
        status, text = self.get("/api/results")
        return json.loads(text) if status == 200 else None

    def experiment(self, name):
        experiments = (self.results() or {"experiments": []})["experiments"]
        return next((experiment for experiment in experiments if experiment["name"] == name), None)

    def series(self, name, **labels):
        """The values of the series with this name and these labels."""
        return [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def wait_until(self, condition, what, timeout=90):
        def holds():
            assert self.process.poll() is None, f"the replica exited:\n{self.log}"
            return condition()

        return wait_for(holds, lambda: f"{what}\n{self._diagnosis()}", timeout)

    def wait_for_log(self, text):
        self.wait_until(lambda: text in self.log, f"{text!r} in the log")

    def wait_for_events(self, name, events):
        """The experiment's JSON, once it holds this many events and nothing is left unread."""

        def settled():
            experiment = self.experiment(name)
            if not experiment or experiment["events"] is None or experiment["events"] < events:
                return None
            coverage = experiment["coverage"]
            unread = coverage["lag"] != 0 or coverage["partitions_missing"]
            return None if unread else experiment

        experiment = self.wait_until(settled, f"{events} events in {name}")
        assert experiment["events"] == events
        return experiment

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def _diagnosis(self):
        results = self.results() or {}
        progress = [(e["events"], e["coverage"]) for e in results.get("experiments", ())]
        return f"{results.get('health')}\n{progress}\n{self.log[-4000:]}"

    def stop(self, how=signal.SIGTERM):
        """Its exit status."""
        self.process.send_signal(how)
        return self.process.wait(timeout=60)
