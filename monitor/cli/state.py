"""`abmonitor state list`, `plan` and `prune`."""

import argparse
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime

from monitor.cli.options import add_config
from monitor.config import Config, define_all, load_config
from monitor.editions import Verb
from monitor.editions.horizons import log_offsets, with_horizons
from monitor.editions.inventory import Inventory, Item
from monitor.editions.running import draft
from monitor.errors import InputError, MonitorError, StateError
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import Source
from monitor.state.encoding import LOSS
from monitor.state.plan import Loss
from monitor.text import excerpt, printable

_HEADINGS = ("EXPERIMENT", "DEFINITION", "TOPIC", "PARTS", "EVENTS", "BYTES", "WRITTEN", "STATUS")

Needed = Collection[tuple[str, str]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="list|plan|prune", required=True)
    add_config(actions.add_parser("list", help="Show stored state."))
    summary = "Say what running this config would keep, recount and lose; exit with 1 on a loss."
    add_config(actions.add_parser("plan", help=summary, description=summary))
    prune = actions.add_parser("prune", help="Delete state that no experiment in the config uses.")
    add_config(prune)
    prune.add_argument("--yes", action="store_true", help="do not ask")
    instead = prune.add_mutually_exclusive_group()
    instead.add_argument(
        "--unreadable", action="store_true", help="delete corrupt and newer-format records instead"
    )
    instead.add_argument(
        "--experiment", metavar="NAME", help="delete all of one experiment's state instead"
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    logging.getLogger("monitor").setLevel(logging.ERROR)  # a failure is reported once, at the end
    try:
        inventory = Inventory(config)
        sources = _sources(config, inventory)
        if arguments.action == "plan":
            return _plan(config, inventory, sources)
        if arguments.action == "prune":
            _prune(config, inventory, sources, arguments)
        elif any(item.is_listed for item in inventory.items):
            print(_table(inventory.items, inventory.needed(sources)))
        else:
            print("No state is stored.")
    except KafkaUnavailableError as error:
        raise MonitorError(str(error)) from None
    return 0


def _sources(config: Config, inventory: Inventory) -> list[Source]:
    topics = inventory.cluster.topics(config.require_kafka().topics).values()
    return [s for t in topics for s in t._replace(id=inventory.catalog.filed_id(t)).sources]


def _plan(config: Config, inventory: Inventory, sources: Sequence[Source]) -> int:
    cluster, verbs, is_blocked = inventory.cluster, set[Verb](), False
    logs = with_horizons(config, inventory.clients, cluster, log_offsets(cluster, sources))
    for topic in set(config.require_kafka().topics) - {source.topic for source in sources}:
        print(f"Topic {topic} does not exist; the service would wait for it.")
    for definition in define_all(config):
        print(printable(definition.name))
        try:
            changes = draft(inventory.catalog, definition, logs)[1]
        except StateError as error:
            print(printable(f"  CANNOT BE PLANNED: {error}"))
            is_blocked = True
            continue
        for verb, text in changes:
            print(
                printable(
                    f"  {verb.upper() if verb in (Verb.LOSE, Verb.REDEFINE) else verb} {text}"
                )
            )
            verbs.add(verb)
    stored = {item.key.experiment for item in inventory.items if item.key and item.is_listed}
    for name in sorted(stored - config.experiments.keys()):
        print(f"{printable(name)}\n  is not in this config; its state stays until it is pruned")
    if Verb.LOSE in verbs:
        print("\nHistory would be lost. Undoing an edit brings it back, until the state is pruned.")
    elif is_blocked:
        print("\nSome state cannot be read.")
    elif Verb.REDEFINE in verbs:
        print("\nAll history is kept, but who counts as a user would change.")
    else:
        print("\nAll history is kept.")
    return int(is_blocked or Verb.LOSE in verbs)


def _prune(
    config: Config, inventory: Inventory, sources: Sequence[Source], arguments: argparse.Namespace
) -> None:
    needed = inventory.needed(sources)
    doomed = _doomed(inventory.items, needed, arguments)
    if not (count := sum(item.is_listed for item in doomed)):
        print("Nothing to delete.")
        return
    print(f"This will be deleted for good:\n\n{_table(doomed, needed)}\n")
    is_rebuilt = arguments.unreadable or arguments.experiment in config.experiments
    losses = inventory.losses(doomed, sources) if is_rebuilt else []
    for loss in losses:
        print("\n".join(map(printable, _consequences(loss, inventory, sources))), end="\n\n")
    if arguments.yes or _is_confirmed():
        inventory.delete(doomed, losses)
        print(f"Deleted {count} snapshots.")
    else:
        print("Nothing was deleted.")


def _consequences(loss: Loss, inventory: Inventory, sources: Sequence[Source]) -> Iterator[str]:
    """What counting again from the logs could not bring back."""
    logs = log_offsets(inventory.cluster, sources)
    gaps = []
    for source, first in loss.firsts:
        if source not in logs:
            gaps.append(f"all of {source}, which was deleted or is no longer read")
        elif first < (kept := logs[source].first):
            gaps.append(
                f"up to {kept - first:,} records of {source}, whose log now begins at {kept}"
            )
    gaps += [f"what compaction has dropped from topic {topic}" for topic in loss.compacted_topics]
    if gaps:
        when = "" if loss.was_in_use else ", under a config that goes back to this state,"
        yield f"{loss.experiment}{when} would LOSE what it counted of:"
        yield from (f"  {gap}" for gap in gaps)
        yield "It is counted again from the rest, and its results will say if history is missing."
    else:
        yield f"{loss.experiment} loses nothing: the logs still hold all that this has counted."


def _doomed(items: Sequence[Item], needed: Needed, arguments: argparse.Namespace) -> list[Item]:
    if arguments.unreadable:
        return [item for item in items if item.problem]
    owned = [(item, item.key) for item in items if item.key and item.key.experiment]
    if (name := arguments.experiment) is None:
        return [item for item, key in owned if key[:2] not in needed and not item.problem]
    # What an earlier prune lost stays lost, so its note stays while the experiment is configured.
    notes = {(name, LOSS)}.intersection(needed)
    if theirs := [item for item, key in owned if key.experiment == name and key[:2] not in notes]:
        return theirs
    raise InputError(f"no state is stored for experiment {excerpt(name)}; see `state list`")


def _is_confirmed() -> bool:
    try:
        return input("Delete it? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print("\nNo answer; pass --yes to delete without being asked.")
        return False


def _table(items: Sequence[Item], needed: Needed) -> str:
    groups = defaultdict(list)
    for item in filter(lambda item: item.is_listed, items):
        key = item.key
        status = item.problem or ("in use" if key and key[:2] in needed else "unused")
        names = (*key[:2], key.source.topic) if key else (excerpt(item.raw_key), "", "")
        groups[(*map(printable, names), status.removeprefix("is "))].append(item)
    rows = [_HEADINGS]
    for (experiment, edition, topic, status), own in sorted(groups.items()):
        written = datetime.fromtimestamp(max(item.written_at for item in own), UTC)
        events, size = sum(item.events for item in own), sum(item.size for item in own)
        figures = f"{len(own)}", f"{events:,}", f"{size:,}", f"{written:%Y-%m-%d %H:%M}Z"
        rows.append((experiment, edition, topic, *figures, status))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
