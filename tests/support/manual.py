"""The manual's pages, and the examples in them."""

import json
import re
from typing import NamedTuple

import yaml

from monitor.config.loading import parse_yaml
from testbed.tools import ROOT

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
_FENCE = re.compile(r"^```([^\n]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    text: str
    line: int
    """Of its opening fence, from 1."""


def fenced(text):
    return [Block(*f.groups(), text.count("\n", 0, f.start()) + 1) for f in _FENCE.finditer(text)]


def prose(text):
    return _FENCE.sub("", text)


def blocks(page, language):
    return [block.text for block in fenced(page.read_text()) if block.language == language]


def typed(text):
    """YAML as an editor or Helm reads it: with numbers and booleans, but no dates."""
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


def as_text(text):
    """YAML as abmonitor reads it."""
    return parse_yaml(text.encode())


def configs(read):
    """Every config in the manual by its place, with what it leaves out taken from the README's."""
    first = read(blocks(README, "yaml")[0])
    return {
        f"{page.name}, example {number}": first | read(block)
        for page in PAGES
        for number, block in enumerate(blocks(page, "yaml"), start=1)
    }
