"""`abmonitor simulate`."""

import argparse
import logging
import threading
import time
from collections.abc import Sequence
from math import inf

from monitor.cli.options import add_config, add_seed, positive, start_logging
from monitor.cli.signals import stop_on_signals
from monitor.config import Config, load_config
from monitor.errors import InputError, MonitorError
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import Cluster
from monitor.kafka.throttle import ThrottledLog
from monitor.simulation.sender import Sender, create_topics
from monitor.simulation.traffic import MAX_LIFT, Traffic
from monitor.simulation.truth import describe_truth
from monitor.text import excerpt, suggestion

log = logging.getLogger(__name__)

_DEFAULT_LIFT = 0.2
_RETRY_SECONDS = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--rate",
        type=positive(float),
        default=1000,
        metavar="EVENTS_PER_SECOND",
        help="over all experiments (default: %(default)s)",
    )
    parser.add_argument(
        "--duration",
        type=positive(float),
        default=inf,
        metavar="SECONDS",
        help="stop after this long (default: run until stopped)",
    )
    add_seed(parser)
    parser.add_argument(
        "--lift",
        type=_lift,
        action="extend",
        nargs="+",
        metavar="EXPERIMENT=FRACTION",
        help="a true lift, as in ranker=0.1; experiments that are not named are blank "
        f"(default: {_DEFAULT_LIFT} for the first)",
    )
    parser.add_argument(
        "--harm",
        type=_lift,
        action="extend",
        nargs="+",
        default=[],
        metavar="EXPERIMENT=FRACTION",
        help="by how much its guardrails are truly worse, as in ranker=0.1 (default: not at all)",
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    kafka = config.require_kafka()
    lifts = _by_experiment(config, "--lift", arguments.lift or [_default_lift(config)])
    traffic = Traffic(config, lifts, arguments.seed, _harms(config, arguments.harm))
    truth = list(describe_truth(traffic, time.time()))
    start_logging()
    stop, clients = stop_on_signals(), Clients(kafka)
    # Where this user may not create a topic, the broker may still do so on first use.
    producer = clients.producer(allow_auto_create_topics=True)
    sender = Sender(producer, traffic, arguments.rate)
    pace = f"{arguments.rate:,.10g} events a second"
    print(f"Simulating {pace} with seed {arguments.seed}. The truth:")
    print(*(f"  {line}" for line in truth), sep="\n", flush=True)
    _prepare_topics(Cluster(clients), kafka.topics, stop, arguments.duration)
    sender.run(stop, arguments.duration)
    print(f"Sent {sender.delivered:,} events.")
    return 0


def _prepare_topics(
    cluster: Cluster, topics: Sequence[str], stop: threading.Event, patience: float
) -> None:
    deadline, throttled = time.monotonic() + patience, ThrottledLog(log)
    while not stop.is_set():
        try:
            existing = cluster.topics(topics)
        except KafkaUnavailableError as error:
            if time.monotonic() >= deadline:
                raise MonitorError(str(error)) from None
            throttled.warning("unavailable", "Will try again: %s", error)
            stop.wait(_RETRY_SECONDS)
        else:
            create_topics(cluster.admin, [topic for topic in topics if topic not in existing])
            return


def _lift(text: str) -> tuple[str, float]:
    name, _, fraction = text.rpartition("=")
    try:
        if name and -1 <= float(fraction) <= MAX_LIFT:
            return name, float(fraction)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"give an experiment and a fraction from -1 to {MAX_LIFT:g}, as in ranker=0.1 for +10%"
    )


def _default_lift(config: Config) -> tuple[str, float]:
    return next(iter(config.experiments)), _DEFAULT_LIFT


def _by_experiment(
    config: Config, option: str, given: Sequence[tuple[str, float]]
) -> dict[str, float]:
    for name, _ in given:
        if name not in config.experiments:
            remedy = suggestion(name, config.experiments)
            raise InputError(f"{option}: {excerpt(name)} is not an experiment; {remedy}")
    return dict(given)


def _harms(config: Config, given: Sequence[tuple[str, float]]) -> dict[str, float]:
    harms = _by_experiment(config, "--harm", given)
    for name in harms:
        if config.experiments[name].deciding_metrics == config.experiments[name].metrics:
            problem = "has no guardrail besides its goals, which --lift moves"
            raise InputError(f"--harm: {excerpt(name)} {problem}")
    return harms
