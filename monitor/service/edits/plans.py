"""Finding the plan that each experiment of a config runs by, and storing a new one if need be."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from monitor.config import Config, Definition, define, define_all
from monitor.errors import StateError
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster, Source
from monitor.report import Cause
from monitor.service.edits.horizons import log_offsets, with_horizons
from monitor.state.catalog import Catalog
from monitor.state.isolation import fault_of, is_shared
from monitor.state.plan import LiveEdition, Plan, encode_plan, new_id, plan_fingerprint, share_of
from monitor.state.planning import Change, Logs, Verb, changes_of, propose, stored_editions
from monitor.state.planning.stored import progress_of
from monitor.state.store import StateStore

log = logging.getLogger(__name__)

_LEVELS = {Verb.LOSE: logging.ERROR, Verb.LACK: logging.WARNING, Verb.REDEFINE: logging.WARNING}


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


@dataclass(slots=True)
class Prepared:
    """What a config would run by. All is by experiment, in the config's order."""

    plans: dict[str, Plan] = field(default_factory=dict)
    editions: dict[str, list[LiveEdition]] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)
    """Of those that cannot run."""

    @contextmanager
    def trying(self, experiment: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_shared(error):
                raise
            self.errors[experiment] = error


class Plans:
    def __init__(self, clients: Clients, cluster: Cluster, store: StateStore) -> None:
        self.editions: dict[str, list[LiveEdition]] = {}
        """By experiment, in the config's order."""
        self._plans: dict[str, Plan] = {}
        self._clients, self._cluster, self._store = clients, cluster, store
        self._catalog = store.catalog

    @property
    def running(self) -> dict[str, Plan]:
        """Those of the experiments that are not set aside."""
        return {n: plan for n, plan in self._plans.items() if n not in self._catalog.isolation}

    def prepare(
        self, config: Config, sources: Sequence[Source], skipped: Collection[str]
    ) -> Prepared:
        """A stored and readable plan for each experiment. Changes nothing that is running."""
        catalog, prepared = self._catalog, Prepared()
        definitions = [each for each in define_all(config) if each.name not in skipped]
        self._store.catch_up()
        logs, unplanned = log_offsets(self._cluster, sources), []
        for definition in definitions:
            with prepared.trying(name := definition.name):
                plan = catalog.best_plan(name, plan_fingerprint(definition))
                catalog.require_readable(name, plan)
                if not plan or not is_sound(catalog, plan, logs):
                    unplanned.append(definition)
        if unplanned:
            self._store_plans(config, unplanned, logs, prepared)
            self._store.catch_up()  # another replica may have been quicker
        for definition in (each for each in definitions if each.name not in prepared.errors):
            with prepared.trying(name := definition.name):
                plan = catalog.best_plan(name, plan_fingerprint(definition))
                catalog.require_readable(name, plan)
                if plan is None:
                    raise KafkaUnavailableError(f"waiting for the plan of experiment {name}")
                prepared.editions[name] = [
                    LiveEdition(edition, share_of(definition, edition.serves, edition.since))
                    for edition in plan.editions
                ]
                prepared.plans[name] = plan
        return prepared

    def require_harmless(self, config: Config, prepared: Prepared) -> None:
        """Raises `StateError` if an edit would stop an experiment that is being counted."""
        for name, error in prepared.errors.items():
            plan = self.running.get(name)
            if plan and plan.fingerprint != plan_fingerprint(define(config, name)):
                fault = fault_of(error, Cause.PLANNING)
                why = fault if isinstance(error, StateError) else fault.text
                raise StateError(f"experiment {name} cannot run as edited: {why}")

    def follow(self, config: Config, prepared: Prepared) -> None:
        """Run by what was prepared. This cannot fail."""
        catalog, self._plans, self.editions = self._catalog, prepared.plans, prepared.editions
        waiting = config.experiments.keys() - prepared.plans.keys()
        catalog.in_use = {name for name in catalog.in_use if name[0] in waiting}
        catalog.in_use.update(*(plan.names for plan in prepared.plans.values()))
        for name, error in prepared.errors.items():
            catalog.isolation.set_aside(name, Cause.PLANNING, error)

    def _store_plans(
        self, config: Config, definitions: Sequence[Definition], logs: Logs, prepared: Prepared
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
            with prepared.trying(name := definition.name):
                alone = config.model_copy(update={"experiments": {name: definition.settings}})
                plan, changes = draft(self._catalog, definition, shared or horizons(alone))
                if plan.key not in self._catalog.in_log:
                    values[plan.key], news[name] = encode_plan(plan), changes
        self._store.writer.store(values)
        for name, changes in news.items():
            _log_changes(name, changes)

    @property
    def are_outranked(self) -> bool:
        """Whether another replica has stored a plan that all must follow instead."""
        return any(
            other.fingerprint == plan.fingerprint and other.rank < plan.rank
            for name, plan in self.running.items()
            for other in self._catalog.plans[name].values()
        )

    def are_overtaken(self, firsts: Mapping[Source, int]) -> bool:
        """Whether retention has taken records that a young edition was planned to read."""
        editions = (e for plan in self.running.values() for e in plan.editions if e.extents)
        return any(progress_of(self._catalog, e).is_overtaken(firsts) for e in editions)

    def write_back(self) -> None:
        """Store the running plans again, if they were deleted."""
        for plan in self.running.values():
            if plan.key not in self._catalog.in_log:
                self._store.put(plan.key, partial(encode_plan, plan))


def _log_changes(experiment: str, changes: Collection[Change]) -> None:
    for verb, text in changes:
        log.log(_LEVELS.get(verb, logging.INFO), "Experiment %s %s %s", experiment, verb, text)
