"""Keeping a fault to its own experiment.

Work for one experiment is done inside `Isolation.step`. If it raises, the experiment is set aside:
every later step passes it over, and what the replica held of it beyond whole snapshots is thrown
away. A later try begins from those snapshots, as after a crash, and so counts each record once.
"""

import logging
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager

from confluent_kafka import KafkaException

from monitor.errors import ConfigError, MonitorError, StateError
from monitor.kafka.clients import KafkaUnavailableError
from monitor.report import Cause, SetAside
from monitor.state.catalog import UnreadableStateError
from monitor.state.plan import LiveEdition

log = logging.getLogger(__name__)

_REPAIR_SECONDS = 1  # of quiet, since a prune deletes many records


def is_shared(error: Exception) -> bool:
    """Whether an error comes from Kafka or the schema registry, and so is no one experiment's."""
    is_known = isinstance(error, KafkaUnavailableError | KafkaException | MonitorError)
    return is_known and not isinstance(error, StateError | ConfigError)


def fault_of(error: Exception, step: Cause) -> SetAside:
    """What to report of an experiment whose `step` raised this error."""
    return error.fault if isinstance(error, UnreadableStateError) else SetAside.after(error, step)


class Isolation:
    """The experiments that are set aside. `name in isolation` tells whether one is."""

    def __init__(self) -> None:
        self.own: dict[str, SetAside] = {}
        """Set aside by this replica."""
        self._elsewhere: dict[str, SetAside] = {}
        self._heard: Mapping[str, SetAside] = {}
        self._repaired_at: dict[str, float] = {}

    def __contains__(self, experiment: str) -> bool:
        return experiment in self.own or experiment in self._elsewhere

    @property
    def faults(self) -> dict[str, SetAside]:
        return self._elsewhere | self.own

    def running(self, editions: Iterable[LiveEdition]) -> list[LiveEdition]:
        """Those of the editions whose experiments are not set aside."""
        if not (self.own or self._elsewhere):
            return list(editions)
        return [live for live in editions if live.name not in self]

    @contextmanager
    def step(self, experiment: str, cause: Cause) -> Iterator[None]:
        """Do work for one experiment. If it raises an error that is not shared, set it aside."""
        try:
            yield
        except Exception as error:
            if is_shared(error):
                raise
            self.set_aside(experiment, cause, error)

    def set_aside(self, experiment: str, step: Cause, error: Exception) -> None:
        """Set an experiment aside. Its first fault is kept, as later ones may follow from it."""
        if experiment in self.own:
            return
        fault = self.own[experiment] = fault_of(error, step)
        trace = None if isinstance(error, UnreadableStateError) else error
        log.error("Experiment %s is set aside: %s", experiment, fault, exc_info=trace)

    def hear(self, faults: Mapping[str, SetAside]) -> None:
        """Set aside the experiments that other replicas have, and so do not count their share of.

        Going on without them would give partial sums, and overflow a ledger's waiting outcomes.
        """
        for name, fault in faults.items():
            if name not in self:
                log.error("Experiment %s is set aside: %s", name, fault)
        self._heard = faults
        self._elsewhere |= faults

    def note_repair(self, experiment: str) -> None:
        """Note that some of an experiment's state was deleted or replaced, so a retry may work."""
        if experiment in self.own:
            self._repaired_at[experiment] = time.monotonic()

    @property
    def repaired(self) -> set[str]:
        settled = time.monotonic() - _REPAIR_SECONDS
        return {name for name, at in self._repaired_at.items() if at < settled}

    @property
    def is_retry_due(self) -> bool:
        return bool(self.repaired or self._elsewhere.keys() - self._heard.keys())

    def remaining(self, retried: Collection[str]) -> set[str]:
        """The experiments that would still be set aside after `lift(retried)`."""
        return self.own.keys() - set(retried) | self._heard.keys()

    def lift(self, retried: Collection[str]) -> None:
        """Try these experiments again, and those that the other replicas count again.

        Call it only when the replica holds nothing of them but snapshots.
        """
        for name in retried:
            self.own.pop(name, None)
            self._repaired_at.pop(name, None)
        self._elsewhere = dict(self._heard)
