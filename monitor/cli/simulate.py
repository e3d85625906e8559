"""`abmonitor simulate`"""

import argparse
import logging
import secrets
import signal
import threading
import time
from collections.abc import Sequence
from math import inf
from typing import Any

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient

from monitor.cli.options import add_config, positive
from monitor.config import Config, load_config
from monitor.errors import ConfigError, InputError
from monitor.simulation.sender import Sender
from monitor.simulation.topics import create_topics, existing_topics
from monitor.simulation.traffic import Traffic
from monitor.simulation.truth import describe_truth
from monitor.simulation.users import MAX_LIFT
from monitor.text import excerpt, suggestion

_DEFAULT_LIFT = 0.2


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
    parser.add_argument(
        "--seed", type=int, metavar="N", help="repeat the same users (default: new ones each run)"
    )
    parser.add_argument(
        "--lift",
        type=_lift,
        action="extend",
        nargs="+",
        metavar="EXPERIMENT=FRACTION",
        help="a true lift, as in ranker=0.1; experiments that are not named are blank "
        f"(default: {_DEFAULT_LIFT} for the first)",
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    kafka = config.require_kafka()
    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    traffic = Traffic(config, _lifts(config, arguments.lift), seed)
    truth = list(describe_truth(traffic, time.time()))
    logging.basicConfig(level=logging.INFO)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    settings: dict[str, Any] = {
        "bootstrap.servers": "localhost:9092",
        "log_level": 2,
    } | kafka.client
    try:
        admin, producer = AdminClient(settings), Producer(settings)
    except KafkaException as error:
        raise ConfigError(f"kafka.client: {error.args[0].str()}") from None
    print(f"Simulating {arguments.rate:,.10g} events a second with seed {seed}. The truth:")
    print(*(f"  {line}" for line in truth), sep="\n", flush=True)
    sender = Sender(producer, traffic, arguments.rate)
    known = existing_topics(admin, settings["bootstrap.servers"], stop, arguments.duration)
    if known is not None:
        create_topics(admin, [topic for topic in kafka.topics if topic not in known])
        sender.run(stop, arguments.duration)
    print(f"Sent {sender.delivered:,} events.")
    return 0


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


def _lifts(config: Config, given: Sequence[tuple[str, float]] | None) -> dict[str, float]:
    lifts = dict(given or [(next(iter(config.experiments)), _DEFAULT_LIFT)])
    for name in lifts:
        if name not in config.experiments:
            remedy = suggestion(name, config.experiments)
            raise InputError(f"--lift: {excerpt(name)} is not an experiment; {remedy}")
    return lifts
