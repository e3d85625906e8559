"""`abmonitor init`: a first config, guessed from the topics' latest records or from a file."""

import argparse
import logging
import os
import sys

from monitor.errors import InputError
from monitor.starter.draft import draft_config
from monitor.starter.samples import Connection, file_sample, topic_samples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "samples",
        nargs="*",
        metavar="SAMPLE",
        help="a file of events, or - for standard input; default: the topics' latest records",
    )
    parser.add_argument(
        "--bootstrap-servers",
        metavar="S",
        help="default: $KAFKA_BOOTSTRAP_SERVERS, or else localhost:9092",
    )
    parser.add_argument(
        "--topic", action="append", default=[], metavar="T", help="a topic of events; repeatable"
    )
    parser.add_argument(
        "-X",
        dest="client",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the Kafka client, such as sasl.username=me; repeatable",
    )
    parser.add_argument("--schema-registry", metavar="URL", help="for Avro and Protobuf")
    parser.add_argument(
        "--encoding", metavar="NAME", help="for text that is not UTF-8 or UTF-16, such as cp1252"
    )


def run(arguments: argparse.Namespace) -> int:
    logging.getLogger("monitor").setLevel(logging.ERROR)  # the error says what went wrong
    connection, topics = _connection(arguments), list(dict.fromkeys(arguments.topic))
    if arguments.samples:
        is_for_kafka = bool(topics or arguments.bootstrap_servers)
        samples = [
            file_sample(sample, arguments.encoding, is_for_kafka=is_for_kafka)
            for sample in arguments.samples
        ]
        names = [sample.name for sample in samples]
        if len(set(names)) < len(names) or (topics and len(names) > 1 and {*names} - {*topics}):
            raise InputError("give each sample its own topic or name, as in orders=orders.csv")
    else:
        samples, is_for_kafka = topic_samples(connection, topics), True
    topics = topics or [sample.name for sample in samples]
    draft = draft_config(samples, connection.kafka_section(topics) if is_for_kafka else None)
    sys.stdout.buffer.write(draft.text.encode())  # a config is UTF-8, whatever the terminal is
    for gap in draft.gaps:
        print(f"abmonitor: the config is not complete: {gap}", file=sys.stderr)
    return 0


def _connection(arguments: argparse.Namespace) -> Connection:
    if not all("=" in setting for setting in arguments.client):
        raise InputError("-X takes NAME=VALUE, as in -X security.protocol=SASL_SSL")
    client = dict(setting.split("=", 1) for setting in arguments.client)
    given = client.pop("bootstrap.servers", None) or os.environ.get("KAFKA_BOOTSTRAP_SERVERS")
    servers = arguments.bootstrap_servers or given or "localhost:9092"
    return Connection(servers, client, arguments.schema_registry)
