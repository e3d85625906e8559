"""Options that several commands share."""

import argparse
import secrets
from collections.abc import Callable
from math import isfinite
from typing import TypeVar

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
