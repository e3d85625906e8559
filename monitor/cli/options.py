"""Options that several commands share, and the log output that some of them choose."""

import argparse
import json
import logging
import secrets
from collections.abc import Callable
from datetime import UTC, datetime
from math import isfinite
from typing import TypeVar

from monitor.text import printable

Number = TypeVar("Number", int, float)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, metavar="FILE", help="the YAML config")


def positive(kind: Callable[[str], Number]) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        value = kind(text)
        if not (isfinite(value) and value > 0):
            raise argparse.ArgumentTypeError("must be a number above 0")
        return value

    return number


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed",
        type=int,
        default=secrets.randbits(32),
        metavar="N",
        help="repeat the same users (default: new ones each run)",
    )


def add_reading_options(parser: argparse.ArgumentParser, topic_help: str | None = None) -> None:
    topic_help = topic_help or "read with this topic's overrides"
    parser.add_argument("--topic", metavar="NAME", help=topic_help)
    parser.add_argument(
        "--encoding", metavar="NAME", help="for text that is not UTF-8 or UTF-16, such as cp1252"
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , where a file leaves it open"
    )


def add_log_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log-format", choices=["text", "json"], default="text")
    parser.add_argument(
        "--log-level", choices=["debug", "info", "warning", "error"], default="info"
    )


def start_logging(log_format: str = "text", level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines() if log_format == "json" else _TextLines())
    # Libraries' own information, such as each request to a schema registry, is left out.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("monitor").setLevel(level.upper())


def _timestamp(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _TextLines(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return f"{_timestamp(record)} {record.levelname:<7} {printable(record.message)}"


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(
            {
                "time": _timestamp(record),
                "level": record.levelname.lower(),
                "logger": record.name,
                "message": super().format(record),
            }
        )
