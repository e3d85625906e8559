"""Finding the plan that each experiment of a config runs by, and storing a new one if need be."""

import logging
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from monitor.config import Config, Definition, define_all
from monitor.kafka.clients import Clients
from monitor.kafka.cluster import Cluster, Source
from monitor.service.edits.horizons import log_offsets, with_horizons
from monitor.state.catalog import Catalog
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
    catalog.require_readable([name])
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


class Plans:
    def __init__(self, clients: Clients, cluster: Cluster, store: StateStore) -> None:
        self.running: dict[str, Plan] = {}
        self.editions: dict[str, list[LiveEdition]] = {}
        """By experiment, in the config's order."""
        self._clients, self._cluster, self._store = clients, cluster, store
        self._catalog = store.catalog

    def prepare(self, config: Config, sources: Sequence[Source]) -> dict[str, Plan]:
        """A stored plan for each experiment. Changes nothing that is running."""
        catalog, definitions = self._catalog, define_all(config)
        fingerprints = {definition.name: plan_fingerprint(definition) for definition in definitions}
        self._store.catch_up()
        logs = log_offsets(self._cluster, sources)
        unplanned = [
            definition
            for definition in definitions
            if not (plan := catalog.best_plan(definition.name, fingerprints[definition.name]))
            or not is_sound(catalog, plan, logs)
        ]
        if unplanned:
            logs = with_horizons(config, self._clients, self._cluster, logs)
            drafts = [draft(catalog, definition, logs) for definition in unplanned]
            new = [(plan, changes) for plan, changes in drafts if plan.key not in catalog.in_log]
            self._store.writer.store({plan.key: encode_plan(plan) for plan, _ in new})
            for plan, changes in new:
                _log_changes(plan.experiment, changes)
            self._store.catch_up()  # another replica may have been quicker
        plans = {name: catalog.best_plan(name, mark) for name, mark in fingerprints.items()}
        return {name: plan for name, plan in plans.items() if plan}

    def follow(self, config: Config, plans: dict[str, Plan]) -> None:
        self.running = plans
        self.editions = {
            definition.name: [
                LiveEdition(edition, share_of(definition, edition.serves, edition.since))
                for edition in plans[definition.name].editions
            ]
            for definition in define_all(config)
        }
        editions = [edition for plan in plans.values() for edition in plan.editions]
        self._catalog.in_use = {plan.key[:2] for plan in plans.values()}
        self._catalog.in_use |= {(edition.experiment, edition.id) for edition in editions}
        self._catalog.require_readable()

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
