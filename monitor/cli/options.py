"""Options that several commands share."""

import argparse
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
