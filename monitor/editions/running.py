"""The running config: built from stored plans, validated, and then swapped in whole.

`Planner.build` makes a `RunningConfig` and changes nothing that runs. `ActiveConfig.validate` may
refuse it. `ActiveConfig.swap` cannot fail.
"""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial

from monitor.config import Config, Definition, define, define_all
from monitor.editions.history import Logs, progress_of, stored_editions
from monitor.editions.horizons import log_offsets, with_horizons
from monitor.editions.isolation import Isolation, fault_of, is_shared
from monitor.editions.planning import Change, Verb, changes_of, propose
from monitor.errors import StateError
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Source
from monitor.report import Cause
from monitor.state.catalog import Catalog, EditionName, StateListener, UnreadableStateError
from monitor.state.plan import LiveEdition, Plan, encode_plan, new_id, plan_fingerprint, share_of
from monitor.state.store import StateStore

log = logging.getLogger(__name__)

_LEVELS = {Verb.LOSE: logging.ERROR, Verb.LACK: logging.WARNING, Verb.REDEFINE: logging.WARNING}


@dataclass(frozen=True, slots=True)
class RunningConfig:
    """A config with the plans and editions that serve it, each by experiment in its order."""

    config: Config
    plans: Mapping[str, Plan] = field(default_factory=dict)
    editions: Mapping[str, tuple[LiveEdition, ...]] = field(default_factory=dict)
    errors: Mapping[str, Exception] = field(default_factory=dict)
    """Why some experiments could not be planned."""
    in_use: frozenset[EditionName] = frozenset()
    """The stored state that it runs on, and that which its unplanned experiments last ran on."""

    @property
    def all_editions(self) -> list[LiveEdition]:
        return [live for own in self.editions.values() for live in own]


class ActiveConfig(StateListener):
    """The config that a replica runs now, and the experiments that it has set aside."""

    def __init__(self, config: Config) -> None:
        self.isolation = Isolation()
        self._running = RunningConfig(config)

    @property
    def running(self) -> RunningConfig:
        return self._running

    @property
    def config(self) -> Config:
        return self._running.config

    @property
    def plans(self) -> dict[str, Plan]:
        """The plans of the experiments that are not set aside."""
        return {n: plan for n, plan in self._running.plans.items() if n not in self.isolation}

    @property
    def in_use(self) -> frozenset[EditionName]:
        return self._running.in_use

    def validate(self, candidate: RunningConfig) -> None:
        """Raises `StateError` if the edit would stop an experiment that is being counted."""
        for name, error in candidate.errors.items():
            plan = self.plans.get(name)
            if plan and plan.fingerprint != plan_fingerprint(define(candidate.config, name)):
                fault = fault_of(error, Cause.PLANNING)
                why = fault if isinstance(error, StateError) else fault.text
                raise StateError(f"experiment {name} cannot run as edited: {why}")

    def swap(self, candidate: RunningConfig, retried: Collection[str]) -> None:
        """Run a validated config, and try the `retried` experiments again. This cannot fail."""
        isolation = self.isolation
        isolation.lift({*retried, *isolation.own.keys() - candidate.config.experiments.keys()})
        self._running = candidate
        for name, error in candidate.errors.items():
            isolation.set_aside(name, Cause.PLANNING, error)

    def is_set_aside(self, experiment: str) -> bool:
        return experiment in self.isolation

    def on_unreadable(self, experiment: str, error: UnreadableStateError) -> None:
        self.isolation.set_aside(experiment, Cause.RESTORING, error)

    def on_repair(self, experiment: str) -> None:
        self.isolation.note_repair(experiment)

    def storing(self, experiment: str) -> AbstractContextManager[None]:
        return self.isolation.step(experiment, Cause.STORING)


class Planner:
    """Builds running configs from stored plans, and tells when the active one is out of date."""

    def __init__(
        self, clients: Clients, cluster: Cluster, store: StateStore, active: ActiveConfig
    ) -> None:
        self._clients, self._cluster, self._store = clients, cluster, store
        self._catalog, self._active = store.catalog, active

    def build(
        self, config: Config, sources: Sequence[Source], retried: Collection[str]
    ) -> RunningConfig:
        """Find or store a readable plan for each experiment. Changes nothing that is running.

        Experiments that are set aside are left out, unless they are among the `retried`.
        """
        catalog, errors = self._catalog, dict[str, Exception]()
        skipped = self._active.isolation.remaining(retried)
        definitions = [each for each in define_all(config) if each.name not in skipped]
        self._store.catch_up()
        logs, unplanned = log_offsets(self._cluster, sources), []
        for definition in definitions:
            with _noting(errors, name := definition.name):
                plan = catalog.best_plan(name, plan_fingerprint(definition))
                catalog.require_readable(name, plan)
                if not plan or not is_sound(catalog, plan, logs):
                    unplanned.append(definition)
        if unplanned:
            self._store_plans(config, unplanned, logs, errors)
            self._store.catch_up()  # another replica may have been quicker
        plans, editions = {}, {}
        for definition in (each for each in definitions if each.name not in errors):
            with _noting(errors, name := definition.name):
                plan = catalog.best_plan(name, plan_fingerprint(definition))
                catalog.require_readable(name, plan)
                if plan is None:
                    raise KafkaUnavailableError(f"waiting for the plan of experiment {name}")
                editions[name] = tuple(
                    LiveEdition(edition, share_of(definition, edition.serves, edition.since))
                    for edition in plan.editions
                )
                plans[name] = plan
        waiting = config.experiments.keys() - plans.keys()
        kept = frozenset(each for each in self._active.in_use if each[0] in waiting)
        in_use = kept.union(*(plan.names for plan in plans.values()))
        return RunningConfig(config, plans, editions, errors, in_use)

    @property
    def are_outranked(self) -> bool:
        """Whether another replica has stored a plan that all must follow instead."""
        return any(
            other.fingerprint == plan.fingerprint and other.rank < plan.rank
            for name, plan in self._active.plans.items()
            for other in self._catalog.plans[name].values()
        )

    def are_overtaken(self, firsts: Mapping[Source, int]) -> bool:
        """Whether retention has taken records that a young edition was planned to read."""
        editions = (e for plan in self._active.plans.values() for e in plan.editions if e.extents)
        return any(progress_of(self._catalog, e).is_overtaken(firsts) for e in editions)

    def write_back(self) -> None:
        """Store the running plans again, if they were deleted."""
        for plan in self._active.plans.values():
            if plan.key not in self._catalog.in_log:
                self._store.put(plan.key, partial(encode_plan, plan))

    def _store_plans(
        self,
        config: Config,
        definitions: Sequence[Definition],
        logs: Logs,
        errors: dict[str, Exception],
    ) -> None:
        def horizons(of: Config) -> Logs:
            return with_horizons(of, self._clients, self._cluster, logs)

        try:
            shared = horizons(config)
        except Exception as error:
            if is_shared(error):
                raise
            shared = None  # some experiment cannot read the first records, so each reads alone
        values, news = {}, {}
        for definition in definitions:
            with _noting(errors, name := definition.name):
                alone = config.model_copy(update={"experiments": {name: definition.settings}})
                plan, changes = draft(self._catalog, definition, shared or horizons(alone))
                if plan.key not in self._catalog.in_log:
                    values[plan.key], news[name] = encode_plan(plan), changes
        self._store.writer.store(values)
        for name, changes in news.items():
            _log_changes(name, changes)


def is_sound(catalog: Catalog, plan: Plan, logs: Logs) -> bool:
    """Whether the logs still hold all that a plan's editions have yet to read."""
    firsts = {source: own.first for source, own in logs.items()}
    stored = [progress_of(catalog, edition) for edition in plan.editions]
    return not any(each.is_overtaken(firsts) or each.unread_and_gone(logs) for each in stored)


def draft(catalog: Catalog, definition: Definition, logs: Logs) -> tuple[Plan, list[Change]]:
    """The plan that running a definition now would follow, and what that would mean."""
    name, fingerprint = definition.name, plan_fingerprint(definition)
    catalog.require_readable(name)
    stored, last = stored_editions(catalog, definition), catalog.best_plan(name, fingerprint)
    proposal = propose(definition, stored, logs)
    if last and is_sound(catalog, last, logs):
        proposal = proposal._replace(editions=last.editions)
    changes = changes_of(
        definition, proposal, stored, logs, has_format_1=catalog.has_format_1(name)
    )
    if last and [e.id for e in last.editions] == [e.id for e in proposal.editions]:
        return last, list(changes)
    revision = last.revision + 1 if last else 0
    return Plan(name, fingerprint, revision, new_id(), proposal.editions), list(changes)


@contextmanager
def _noting(errors: dict[str, Exception], experiment: str) -> Iterator[None]:
    """Put an error of the block in `errors`, unless it concerns all experiments."""
    try:
        yield
    except Exception as error:
        if is_shared(error):
            raise
        errors[experiment] = error


def _log_changes(experiment: str, changes: Collection[Change]) -> None:
    for verb, text in changes:
        log.log(_LEVELS.get(verb, logging.INFO), "Experiment %s %s %s", experiment, verb, text)
