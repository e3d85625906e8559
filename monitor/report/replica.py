"""The whole report: what one process has read, its health, and its experiments."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from monitor.report.experiment import ExperimentReport


@dataclass(frozen=True, slots=True)
class RecordCounts:
    """What this process has read. Reasons come from fixed lists, and every one is present."""

    read: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    ignored: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Health:
    """The state of one replica of the service."""

    caught_up: bool = False
    """It has read the state topic, so its results are whole."""
    problem: str | None = None
    """What it is waiting for, in plain words."""
    refresh_seconds: float = 3.0
    refreshed_at: float | None = None
    """The last refresh for which Kafka answered."""
    refresh_duration: float | None = None
    assigned_partitions: int = 0
    rebalances: int = 0
    snapshots_written: int = 0
    snapshots_failed: int = 0
    snapshot_bytes: int = 0
    dead_letters: int = 0
    reload_problem: str | None = None
    """Why the config file on disk is refused, while an earlier config keeps running."""
    stray_records: str | None = None
    """About unreadable records in the state topic that no running experiment needs."""


@dataclass(frozen=True, slots=True)
class Report:
    records: RecordCounts = field(default_factory=RecordCounts)
    experiments: tuple[ExperimentReport, ...] = ()
    """Empty until a replica has caught up."""
    health: Health | None = None
    """None for results from files."""

    def experiment(self, name: str) -> ExperimentReport:
        for experiment in self.experiments:
            if experiment.name == name:
                return experiment
        raise KeyError(name)
